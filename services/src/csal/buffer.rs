//! The chunks on the fast store: appending to them, pacing those who do, and compacting them.

use super::table::{Step, Table};
use crate::log::{BLOCK, Move, Pin, Tag, has_metadata};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{Time, pieces};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

/// Even while compaction is stalled, a write goes in this often until the buffer is full.
const LONGEST_SLEEP: Duration = Duration::from_millis(10);
/// A shorter debt is carried over, since a sleep has its own cost.
const SHORTEST_SLEEP: Duration = Duration::from_micros(50);

pub struct WriteBuffer {
    table: Rc<Table>,
    open: Cell<Option<Chunk>>,
    /// With fewer free chunks than this, compaction runs and writers are paced.
    low: u64,
    chunks_per_pass: usize,
    /// Held by the writer that is first in line.
    turn: Semaphore,
    /// What compaction has lately taken to free a block, and when the next write may start.
    block_nanos: Cell<u64>,
    due: Cell<Time>,
    /// Since when the next pass has been needed. It may be waiting for garbage collection.
    since: Cell<Option<Time>>,
    pub taken_blocks: Cell<u64>,
    compacted_blocks: Cell<u64>,
    paced: Cell<Duration>,
    context: Context,
}

#[derive(Clone, Copy)]
struct Chunk {
    number: usize,
    sequence: u64,
    used: u64,
}

impl WriteBuffer {
    pub fn new(context: &Context, table: &Rc<Table>, chunks_per_pass: u64) -> Self {
        let (open, since, taken_blocks, compacted_blocks, paced) = Default::default();
        Self {
            table: table.clone(),
            low: table.fast.space.extent.segments.div_ceil(5),
            chunks_per_pass: chunks_per_pass as usize,
            turn: Semaphore::new(1),
            block_nanos: 4000.into(),
            due: context.now().into(),
            context: context.clone(),
            open,
            since,
            taken_blocks,
            compacted_blocks,
            paced,
        }
    }

    #[inline]
    fn free_blocks(&self) -> u64 {
        let (space, open) = (&self.table.fast.space, self.open.get());
        space.free() * space.extent.blocks + open.map_or(0, |it| space.extent.blocks - it.used)
    }

    /// Lets writers run freely at the low mark, at compaction's rate half way from there to full,
    /// and ever slower after that. So the rates meet before the buffer fills.
    #[inline]
    async fn pace(&self, blocks: u64) {
        let (free, now) = (self.free_blocks().max(1), self.context.now());
        let Some(short) = (self.low * self.table.fast.space.extent.blocks).checked_sub(free) else {
            return;
        };
        // A pass that is slower than those before it counts before it ends.
        let pass_blocks = self.chunks_per_pass as u64 * self.table.fast.space.extent.blocks;
        let so_far =
            self.since.get().map_or(0, |since| (now - since).as_nanos() as u64 / pass_blocks);
        let cost = (blocks * so_far.max(self.block_nanos.get())).saturating_mul(short) / free;
        // A sleep that ran over is made up for.
        let start = if self.due.get() + SHORTEST_SLEEP < now { now } else { self.due.get() };
        self.due.set(start + Duration::from_nanos(cost).min(LONGEST_SLEEP));
        if self.due.get() > now + SHORTEST_SLEEP {
            self.paced.update(|total| total + (self.due.get() - now));
            self.context.sleep_until(self.due.get()).await;
        }
    }

    /// Room for up to `wanted` blocks: the chunk as it was, and how many they are.
    #[inline]
    async fn allocate(&self, wanted: u64) -> Result<(Chunk, u64, Pin<'_>)> {
        let (space, _turn) = (&*self.table.fast.space, self.turn.acquire(1).await);
        let size = space.extent.blocks;
        let blocks = wanted.min(size - self.open.get().map_or(0, |chunk| chunk.used));
        self.pace(blocks).await;
        let chunk = match self.open.take() {
            Some(chunk) => chunk,
            None => {
                let number = space.progress.wait(|| space.open(|_| 0)).await?;
                Chunk { number, sequence: space.sequence(number), used: 0 }
            }
        };
        match chunk.used + blocks {
            used if used == size => space.close(chunk.number, size),
            used => self.open.set(Some(Chunk { used, ..chunk })),
        }
        Ok((chunk, blocks, space.pin_for_write(chunk.number)))
    }

    #[inline]
    pub async fn write(&self, offset: u64, from: &Source, request: Request) -> Result {
        let (table, store) = (&*self.table, &self.table.fast.store);
        let (mut block, end) = (offset / BLOCK, (offset + from.len() as u64) / BLOCK);
        while block < end {
            let (Chunk { number, sequence, used }, count, _pin) =
                self.allocate(end - block).await?;
            let (place, blocks) = (table.fast.space.place(number, used), block..block + count);
            let mut data = from.piece(offset, &(block * BLOCK..blocks.end * BLOCK));
            let tags = blocks.clone().map(|block| Tag { block, tenant: request.tenant, sequence });
            if has_metadata(store) {
                let mut copy = self.context.copy(&data).await?;
                Tag::attach(tags.clone().map(Some), 0, store, &mut copy);
                data = copy.freeze().source();
            }
            store.write(table.fast.space.offset(place), data, request.with_fua(false)).await?;
            let steps = blocks.zip(place..).map(|(block, to)| Step { block, from: None, to });
            let transaction = table.remap(steps, |change| {
                for (tag, place) in tags.clone().zip(place..).filter(|_| !has_metadata(store)) {
                    change.set(table.tag_key(place), tag.word())?;
                }
                change.set(table.sequence_key(number), sequence).map(drop)
            });
            transaction.await?;
            self.taken_blocks.update(|total| total + count);
            block += count;
        }
        Ok(())
    }

    /// What a chunk's blocks are, or were in an earlier use of it. The map tells which.
    async fn tags(&self, chunk: usize) -> Result<Vec<Move>> {
        let (table, store, space) = (&self.table, &self.table.fast.store, &self.table.fast.space);
        let (places, mut found) = (space.place(chunk, 0)..space.place(chunk + 1, 0), Vec::new());
        let sequence = space.sequence(chunk);
        for part in pieces(places, 128) {
            let mut tags = Vec::new();
            if has_metadata(store) {
                let mut data = Buffer::new(((part.end - part.start) * BLOCK) as usize);
                Tag::attach(std::iter::empty(), 0, store, &mut data);
                store.read(space.offset(part.start), data.sink(), Request::new()).await?;
                let (all, size) =
                    (data.metadata().ok_or(Error::Io)?, store.geometry().metadata_size);
                tags.extend(all.chunks(size as usize).map(|bytes| Tag::decode(bytes, 0)));
            } else {
                for place in part.clone() {
                    tags.push(Tag::from_words([
                        table.map.get(table.tag_key(place)).await?,
                        sequence,
                    ]));
                }
            }
            found.extend(part.zip(tags).filter_map(|(from, tag)| Some(Move { from, tag: tag? })));
            self.context.yield_now().await;
        }
        Ok(found)
    }

    /// Moves the emptiest chunks to the capacity store, until the drive is closed.
    pub async fn compact(self: Rc<Self>) {
        let (log, fast) = (&self.table.log, &self.table.fast);
        let since = &self.since;
        let is_due = || {
            let is_low = fast.space.free() < self.low;
            since.set(is_low.then(|| since.get().unwrap_or(self.context.now())));
            is_low && log.shared.has_room()
        };
        let pass = async || {
            let victims = fast.space.victims(self.chunks_per_pass, u64::MAX);
            let blocks = victims.len() as u64 * fast.space.extent.blocks;
            let outcome =
                log.empty(&self.table, fast, victims, async |it| self.tags(it).await).await;
            let elapsed = since.take().map_or(Duration::ZERO, |since| self.context.now() - since);
            let moved = outcome?;
            self.compacted_blocks.update(|count| count + moved);
            if let Some(nanos) = (elapsed.as_nanos() as u64).checked_div(blocks) {
                self.block_nanos.update(|old| (7 * old + nanos) / 8);
            }
            Ok(blocks > 0)
        };
        log.tend(fast, is_due, pass).await;
    }

    pub fn status(&self, status: &mut Status) {
        let used =
            1.0 - self.free_blocks() as f64 / self.table.fast.space.extent.total_blocks() as f64;
        let (compacted, paced) =
            (self.compacted_blocks.get() * BLOCK, self.paced.get().as_micros());
        status.gauge("buffer_used_ratio", "How much of the write buffer is in use.", used);
        status.counter("compacted_bytes", "What has been moved from `cache` to `on`.", compacted);
        status.counter("paced_microseconds", "How long writers have been held back.", paced as u64);
    }
}
