//! The map, which every core changes.
//!
//! Each block has two words. Its entry is 0, a place in the log, or a slot of a ring. Its counter
//! gives its writes their sequence numbers, so that no two cores contend for one unless they write
//! neighbouring blocks.

use crate::log::{Log, Move, Space, lock};
use leap_sdk::Kept;
use leap_sdk::prelude::*;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

/// Marks an entry that is a slot.
pub const BUFFERED: u64 = 1 << 63;

pub struct Table {
    pub blocks: u64,
    kept: Kept,
    at: u64,
    space: Arc<Space>,
    /// Only to measure what its absence is worth.
    lock: Option<Mutex<()>>,
}

impl Table {
    pub fn bytes(blocks: u64) -> u64 {
        16 * blocks
    }

    pub fn new(kept: Kept, at: u64, blocks: u64, space: Arc<Space>, has_lock: bool) -> Self {
        Self { blocks, kept, at, space, lock: has_lock.then(Mutex::default) }
    }

    #[inline]
    fn entry(&self, block: u64) -> &AtomicU64 {
        self.kept.word(self.at + 16 * block)
    }

    #[inline]
    fn counter(&self, block: u64) -> &AtomicU64 {
        self.kept.word(self.at + 16 * block + 8)
    }

    #[inline]
    fn guard(&self) -> Option<MutexGuard<'_, ()>> {
        self.lock.as_ref().map(lock)
    }

    #[inline]
    pub fn prefetch(&self, block: u64) {
        self.kept.prefetch(self.at + 16 * block);
    }

    #[inline]
    pub fn get(&self, block: u64) -> u64 {
        let _guard = self.guard();
        self.entry(block).load(SeqCst)
    }

    /// A crash here leaves a count that is one out, until its zone is emptied.
    #[inline]
    fn invalidate(&self, old: u64) {
        if old != 0 && old & BUFFERED == 0 {
            self.space.add_valid(self.space.segment(old), -1);
        }
    }

    /// Points a block at a new write, after `publish` has stored that write's sequence number.
    /// The number is drawn after the old entry was read, so the write that wins has the highest.
    #[inline]
    pub fn write(&self, block: u64, new: u64, publish: impl Fn(u64)) {
        let _guard = self.guard();
        let old = self.entry(block).fetch_update(SeqCst, SeqCst, |_| {
            publish(self.counter(block).fetch_add(1, SeqCst) + 1);
            Some(new)
        });
        self.invalidate(old.unwrap_or_default());
    }

    pub fn trim(&self, block: u64) {
        if self.get(block) != 0 {
            self.invalidate(self.entry(block).swap(0, SeqCst));
        }
    }

    /// Points blocks at their copies, which lie from `first` on, unless they have been written or
    /// trimmed meanwhile.
    pub fn relocate(&self, blocks: impl Iterator<Item = Option<Move>> + Clone, first: u64) {
        blocks.clone().flatten().for_each(|it| self.prefetch(it.tag.block));
        let mut count = 0;
        for (block, to) in blocks.zip(first..) {
            let (Some(Move { from, tag }), _guard) = (block, self.guard()) else { continue };
            if self.entry(tag.block).compare_exchange(from, to, SeqCst, SeqCst).is_ok() {
                self.invalidate(from);
                count += 1;
            }
        }
        self.space.add_valid(self.space.segment(first), count);
    }

    /// Fills an empty map from the log's tags.
    pub async fn rebuild(&self, context: &Context, log: &Log) -> Result {
        let space = &*self.space;
        let replay = async |segment| {
            for Move { from, tag } in log.tags(segment).await? {
                if tag.block < self.blocks
                    && self.counter(tag.block).fetch_max(tag.sequence, Relaxed) < tag.sequence
                {
                    self.invalidate(self.entry(tag.block).swap(from, Relaxed));
                    space.add_valid(segment, 1);
                }
            }
            context.yield_now().await;
            Result::<()>::Ok(())
        };
        let (used, empty): (Vec<_>, Vec<_>) =
            space.segments().partition(|&it| space.written(it) > 0);
        // Enough at once to keep every chip busy.
        join_all(used.chunks(16).map(|some| join_all(some.iter().copied().map(&replay)))).await?;
        // An empty zone has no trailer to say how worn it is.
        let erases: u64 = used.iter().map(|&segment| space.erases(segment).load(Relaxed)).sum();
        let mean = erases.div_ceil(used.len().max(1) as u64);
        empty.into_iter().for_each(|segment| space.erases(segment).store(mean, Relaxed));
        Ok(())
    }
}
