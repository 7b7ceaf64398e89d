//! A guest's requests.

use super::buffer::WriteBuffer;
use super::table::{Step, Table};
use crate::log::{BLOCK, LONGEST, Reads};
use leap_sdk::prelude::*;
use std::rc::Rc;

pub struct CsalDrive {
    pub(super) table: Rc<Table>,
    pub(super) buffer: Rc<WriteBuffer>,
    pub(super) geometry: Geometry,
    pub(super) context: Context,
}

impl Drive for CsalDrive {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let mut reads = Reads::default();
        for (index, start) in (0..into.len()).step_by(BLOCK as usize).enumerate() {
            match self.table.map.get(offset / BLOCK + index as u64).await? {
                0 => into.slice(start..start + BLOCK as usize).zero(),
                place => {
                    let area = self.table.area(place);
                    reads.add(
                        index,
                        area,
                        place,
                        area.space.pin_for_read(area.space.segment(place)),
                    );
                }
            }
        }
        reads.fill(&into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.buffer.write(offset, &from, request).await?;
        self.table.map.finish(request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        if let Some(place @ 1..) = self.table.map.peek(offset / BLOCK) {
            let area = self.table.area(place);
            area.store.prefetch(area.space.offset(place));
        }
        true
    }

    async fn flush(&self, _: Request) -> Result {
        self.table.map.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let (mut blocks, mut rounds) = (offset / BLOCK..(offset + len) / BLOCK, 0u32);
        while let Some((first, _)) = self.table.map.next(blocks.clone()).await? {
            blocks.start = blocks.end.min(first + LONGEST as u64);
            let steps = (first..blocks.start).map(|block| Step { block, from: None, to: 0 });
            self.table.remap(steps, |_| Ok(())).await?;
            rounds += 1;
            if rounds % 32 == 0 {
                self.context.yield_now().await;
            }
        }
        self.table.map.finish(request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn quiesce(&self) -> Result {
        self.table.log.pause().await?;
        self.table.map.checkpoint().await
    }

    fn resume(&self) {
        self.table.log.resume();
    }

    async fn close(&self) -> Result {
        self.table.log.pause().await?;
        self.table.map.close().await
    }

    fn status(&self, status: &mut Status) {
        let Table { map, fast, log, .. } = &*self.table;
        status.used_bytes = Some((fast.space.all_valid() + log.area.space.all_valid()) * BLOCK);
        self.buffer.status(status);
        log.status(status, self.buffer.taken_blocks.get());
        map.status(status);
        let figure =
            |name| status.metrics.iter().find(|it| it.name == name).map_or(0.0, |it| it.value);
        let hits = (1.0 - figure("map_misses") / figure("map_lookups").max(1.0)).max(0.0);
        status.gauge("map_hit_ratio", "The share of look-ups that read no page.", hits);
    }
}
