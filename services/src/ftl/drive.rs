//! One core's instance.

use super::Common;
use super::ring::Ring;
use super::table::BUFFERED;
use crate::log::{Area, BLOCK, Frame, Log, Move, Owner, Reads, Tag};
use leap_sdk::persist::Memory;
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub struct FtlDrive {
    pub(super) core: Rc<Core>,
    pub(super) geometry: Geometry,
    /// The home instance has it.
    pub(super) memory: Option<Memory>,
}

pub(super) struct Core {
    pub common: Arc<Common>,
    pub log: Rc<Log>,
    /// The one that it writes to.
    ring: usize,
    /// Held by the write that is first in line.
    turn: Semaphore,
    pub is_closed: Cell<bool>,
    pub context: Context,
}

impl Core {
    pub fn new(context: &Context, common: Arc<Common>, log: Rc<Log>, number: usize) -> Self {
        let (ring, turn) = (number % common.rings.len(), Semaphore::new(1));
        Self { common, log, ring, turn, is_closed: false.into(), context: context.clone() }
    }

    /// Makes durable all that any ring has now.
    async fn flush(&self) -> Result {
        let rings = &self.common.rings;
        let heads = Vec::from_iter(rings.iter().map(Ring::head));
        for (ring, &head) in rings.iter().zip(&heads) {
            if ring.wanted.fetch_max(head, SeqCst) < head {
                ring.filled.ring();
            }
        }
        let is_drained = || rings.iter().zip(&heads).all(|(ring, &head)| ring.tail() >= head);
        self.log.progress().wait(|| is_drained().then_some(())).await?;
        self.log.area.store.flush(Request::new()).await
    }
}

impl Owner for Core {
    const COUNTS_EXACTLY: bool = false;

    fn prefetch(&self, blocks: impl Iterator<Item = u64>) {
        let table = &self.common.table;
        blocks.filter(|&block| block < table.blocks).for_each(|block| table.prefetch(block));
    }

    async fn is_valid(&self, Move { from, tag }: Move) -> Result<bool> {
        Ok(tag.block < self.common.table.blocks && self.common.table.get(tag.block) == from)
    }

    async fn moved(&self, blocks: &[Option<Move>], frame: &Frame) -> Result {
        self.common.table.relocate(blocks.iter().copied(), frame.place());
        Ok(())
    }

    /// What replaced a block may still be in a ring.
    async fn settle(&self, _: &Area, _: &[usize]) -> Result {
        self.flush().await
    }

    fn lanes(&self, _: u16, _: bool) -> Range<usize> {
        0..self.log.shared.limits.lanes
    }
}

impl Drive for FtlDrive {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (Common { table, rings, .. }, area) = (&*self.core.common, &self.core.log.area);
        let mut reads = Reads::default();
        for (index, start) in (0..into.len()).step_by(BLOCK as usize).enumerate() {
            let (block, part) =
                (offset / BLOCK + index as u64, || into.slice(start..start + BLOCK as usize));
            // Another core may move the block meanwhile.
            loop {
                match table.get(block) {
                    0 => break part().zero(),
                    entry @ BUFFERED.. => {
                        let (ring, position) = Ring::locate(entry);
                        if rings[ring].read(position, &part()) {
                            break;
                        }
                    }
                    place => {
                        let pin = area.space.pin_for_read(area.space.segment(place));
                        if table.get(block) == place {
                            break reads.add(index, area, place, pin);
                        }
                    }
                }
            }
        }
        reads.fill(&into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let (core, turn) = (&*self.core, self.core.turn.acquire(1).await);
        let Common { table, rings, log, .. } = &*core.common;
        for piece in pieces(offset..offset + from.len() as u64, BLOCK) {
            let tag = Tag { block: piece.start / BLOCK, tenant: request.tenant, sequence: 0 };
            let data = from.piece(offset, &piece);
            // Writes stop here, and not on their way out, because collection waits for the rings.
            let put = || log.has_room().then(|| rings[core.ring].put(table, tag, &data))?;
            core.log.progress().wait(put).await??;
        }
        drop(turn);
        if request.fua { core.flush().await } else { Ok(()) }
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.core.common.table.prefetch(offset / BLOCK);
        true
    }

    async fn flush(&self, _: Request) -> Result {
        self.core.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, _: Request) -> Result {
        for blocks in pieces(offset / BLOCK..(offset + len) / BLOCK, 4096) {
            blocks.for_each(|block| self.core.common.table.trim(block));
            self.core.context.yield_now().await;
        }
        Ok(())
    }

    async fn quiesce(&self) -> Result {
        self.core.log.pause().await?;
        self.core.flush().await
    }

    fn resume(&self) {
        self.core.log.resume();
    }

    async fn close(&self) -> Result {
        self.quiesce().await?;
        self.core.is_closed.set(true);
        if let Some(memory) = &self.memory {
            memory.end().await;
        }
        Ok(())
    }

    fn status(&self, status: &mut Status) {
        let (Some(memory), Core { common, log, .. }) = (&self.memory, &*self.core) else { return };
        let sum = |each: fn(&Ring) -> u64| common.rings.iter().map(each).sum::<u64>();
        status.used_bytes =
            Some(((log.area.space.all_valid() + sum(Ring::used)) * BLOCK).min(self.geometry.size));
        let used = sum(Ring::used) as f64 / sum(|ring| ring.slots) as f64;
        status.gauge("buffer_used_ratio", "How much of the write buffer is in use.", used);
        log.status(status, sum(Ring::taken));
        memory.status(status);
    }
}
