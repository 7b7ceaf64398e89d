//! The map, and what changes with it in each transaction.
//!
//! Its keys are, in order: each of the drive's blocks, with its place; each place on the fast
//! store, with its tag; each chunk and segment, with its count of valid blocks; and each again,
//! with a chunk's sequence number or how much of a segment is written.

use super::Isolation;
use crate::log::{Area, Extent, Frame, LONGEST, Log, Move, Owner, Space, Tag};
use leap_sdk::persist::{Change, Interruption, Map};
use leap_sdk::prelude::*;
use std::ops::Range;
use std::rc::Rc;

pub struct Table {
    pub map: Map,
    pub fast: Area,
    pub log: Rc<Log>,
    keys: Keys,
    isolation: Isolation,
}

/// Where each kind of key starts.
#[derive(Clone, Copy)]
struct Keys {
    tags: u64,
    counts: u64,
    marks: u64,
    /// The segments are numbered after the chunks.
    chunks: u64,
    first_stored: u64,
}

/// Points a block at a place, or at none: in any case, or only if it is at `from`.
#[derive(Clone, Copy)]
pub struct Step {
    pub block: u64,
    pub from: Option<u64>,
    pub to: u64,
}

impl Keys {
    fn new(blocks: u64, buffered: &Space, stored: &Space) -> Self {
        let (counts, chunks) = (blocks + buffered.end(), buffered.extent.segments);
        let marks = counts + chunks + stored.extent.segments;
        Self { tags: blocks, counts, marks, chunks, first_stored: buffered.end() }
    }
}

impl Table {
    /// The bytes that the map may need, beside a fast store of that many blocks.
    pub fn space_for(segments: Extent, fast_blocks: u64) -> u64 {
        Map::space_for([segments.total_blocks() + 2 * segments.segments + fast_blocks * 9 / 8 + 1])
    }

    /// Reads the counts, and restores the chunks. Returns how much of each segment is written.
    pub async fn restore(
        map: &Map,
        blocks: u64,
        buffered: &Space,
        stored: &Space,
    ) -> Result<Vec<u64>> {
        let (keys, mut written) = (Keys::new(blocks, buffered, stored), Vec::new());
        for number in 0..keys.marks - keys.counts {
            let (valid, mark) =
                (map.get(keys.counts + number).await?, map.get(keys.marks + number).await?);
            if let Some(segment) = number.checked_sub(keys.chunks) {
                stored.set_valid(segment as usize, valid);
                written.push(mark);
            } else {
                buffered.set_valid(number as usize, valid);
                buffered.restore(
                    number as usize,
                    if valid == 0 { 0 } else { buffered.extent.blocks },
                    mark,
                );
            }
        }
        Ok(written)
    }

    pub fn new(map: Map, blocks: u64, fast: Area, log: Rc<Log>, isolation: Isolation) -> Self {
        let keys = Keys::new(blocks, &fast.space, &log.area.space);
        Self { map, fast, log, keys, isolation }
    }

    #[inline]
    pub fn area(&self, place: u64) -> &Area {
        if place < self.keys.first_stored { &self.fast } else { &self.log.area }
    }

    /// The number of the chunk or segment around a place.
    #[inline]
    fn number(&self, place: u64) -> u64 {
        let skipped = if place < self.keys.first_stored { 0 } else { self.keys.chunks };
        skipped + self.area(place).space.segment(place) as u64
    }

    #[inline]
    fn add_valid(&self, number: u64, blocks: i64) {
        match number.checked_sub(self.keys.chunks) {
            Some(segment) => self.log.area.space.add_valid(segment as usize, blocks),
            None => self.fast.space.add_valid(number as usize, blocks),
        }
    }

    /// Takes up to [`LONGEST`] steps, which all lead into one segment or nowhere, and does `also`,
    /// in one transaction.
    #[inline]
    pub async fn remap(
        &self,
        steps: impl Iterator<Item = Step> + Clone,
        also: impl Fn(&mut Change) -> Result<(), Interruption>,
    ) -> Result {
        // What each chunk or segment gains. The first is the one that the steps lead into.
        let mut gains = [(0u32, 0i32); LONGEST + 1];
        let transaction = self.map.update(|change| {
            let mut len = 1;
            gains[0] = (0, 0);
            for Step { block, from, to } in steps.clone() {
                if from.is_some() && from != Some(change.get(block)?) {
                    continue;
                }
                let old = change.set(block, to)?;
                if to != 0 {
                    gains[0] = (
                        if gains[0].1 == 0 { self.number(to) as u32 } else { gains[0].0 },
                        gains[0].1 + 1,
                    );
                }
                if old != 0 {
                    let number = self.number(old) as u32;
                    if len == 1 || gains[len - 1].0 != number {
                        (gains[len], len) = ((number, 0), len + 1);
                    }
                    gains[len - 1].1 -= 1;
                }
            }
            for &(number, blocks) in &gains[..len] {
                change.add(self.keys.counts + u64::from(number), blocks.into())?;
            }
            also(change).map(|()| len)
        });
        let len = transaction.await?;
        gains[..len]
            .iter()
            .for_each(|&(number, blocks)| self.add_valid(number.into(), blocks.into()));
        Ok(())
    }

    pub fn tag_key(&self, place: u64) -> u64 {
        self.keys.tags + place
    }

    pub fn sequence_key(&self, chunk: usize) -> u64 {
        self.keys.marks + chunk as u64
    }

    fn written_key(&self, segment: usize) -> u64 {
        self.keys.marks + self.keys.chunks + segment as u64
    }
}

impl Owner for Table {
    const COUNTS_EXACTLY: bool = true;

    fn prefetch(&self, blocks: impl Iterator<Item = u64>) {
        self.map.prefetch(blocks);
    }

    async fn is_valid(&self, Move { from, tag: Tag { block, .. } }: Move) -> Result<bool> {
        Ok(block < self.keys.tags && self.map.get(block).await? == from)
    }

    async fn moved(&self, blocks: &[Option<Move>], frame: &Frame) -> Result {
        let (key, end) = (self.written_key(frame.segment), frame.blocks.end);
        self.map
            .update(|change| change.get(key).and_then(|old| change.set(key, old.max(end))))
            .await?;
        self.prefetch(blocks.iter().flatten().map(|block| block.tag.block));
        let parts = blocks.chunks(LONGEST).zip((frame.place()..).step_by(LONGEST));
        join_all(parts.map(|(blocks, first)| {
            let steps = blocks.iter().zip(first..).filter_map(|(block, to)| {
                block.map(|Move { from, tag }| Step { block: tag.block, from: Some(from), to })
            });
            self.remap(steps, |_| Ok(()))
        }))
        .await
    }

    async fn settle(&self, area: &Area, segments: &[usize]) -> Result {
        for &segment in segments.iter().filter(|_| std::ptr::eq(area, &self.log.area)) {
            self.map.update(|change| change.set(self.written_key(segment), 0)).await?;
        }
        self.map.flush().await
    }

    fn lanes(&self, tenant: u16, is_collection: bool) -> Range<usize> {
        let (kind, tenants) = (usize::from(is_collection), self.log.shared.limits.lanes / 2);
        let lane = match self.isolation {
            Isolation::None => 0,
            Isolation::Gc => kind,
            Isolation::Tenant => 2 * (usize::from(tenant) % tenants) + kind,
        };
        lane..lane + 1
    }
}
