//! A write buffer in kept memory.
//!
//! A position counts the blocks that have been put in. Those from the tail to the head are in their
//! slots, and have yet to reach the flash. Nothing is overwritten in place.

use super::table::{BUFFERED, Table};
use crate::log::{BLOCK, Bell, Move, Tag, lock};
use leap_sdk::Kept;
use leap_sdk::prelude::*;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Mutex, PoisonError, RwLock};

/// An entry of the map has a position in these bits, and its ring's number above.
const POSITION_BITS: u32 = 53;
/// The first page has these words. The slots' data follows, and then their tags.
const HEAD: u64 = 0;
const TAIL: u64 = 128;

/// Aligned, so that two cores' rings share no cache line.
#[repr(align(128))]
pub struct Ring {
    kept: Kept,
    at: u64,
    number: u64,
    pub slots: u64,
    /// The head when it was opened.
    first: u64,
    /// Held while a block is put in. Only its own core takes it, unless all share one ring.
    writer: Mutex<()>,
    /// Held while a block is copied out to a read.
    readers: RwLock<()>,
    /// The head at which its drainer has enough for a frame.
    pub worthwhile: AtomicU64,
    /// A flush waits for all before this position.
    pub wanted: AtomicU64,
    pub filled: Bell,
}

impl Ring {
    pub fn bytes(slots: u64) -> u64 {
        (1 + slots) * BLOCK + (16 * slots).next_multiple_of(BLOCK)
    }

    pub fn new(kept: &Kept, number: u64, slots: u64, is_warm: bool) -> Self {
        let (kept, at) = (kept.clone(), number * Self::bytes(slots));
        if !is_warm {
            [HEAD, TAIL].into_iter().for_each(|word| kept.store(at + word, 0));
        }
        let (first, (writer, readers, worthwhile, wanted, filled)) =
            (kept.load(at + HEAD), Default::default());
        Self { kept, at, number, slots, first, writer, readers, worthwhile, wanted, filled }
    }

    /// The ring and the position that an entry of the map stands for.
    #[inline]
    pub fn locate(entry: u64) -> (usize, u64) {
        (((entry & !BUFFERED) >> POSITION_BITS) as usize, entry % (1 << POSITION_BITS))
    }

    #[inline]
    fn entry(&self, position: u64) -> u64 {
        BUFFERED | self.number << POSITION_BITS | position
    }

    /// Where a position's data and tag are.
    #[inline]
    fn slot(&self, position: u64) -> (u64, u64) {
        let slot = position % self.slots;
        (self.at + (1 + slot) * BLOCK, self.at + (1 + self.slots) * BLOCK + 16 * slot)
    }

    #[inline]
    pub fn head(&self) -> u64 {
        self.kept.load(self.at + HEAD)
    }

    /// The head, with every block before it in the map.
    pub fn settled_head(&self) -> u64 {
        let _alone = lock(&self.writer);
        self.head()
    }

    #[inline]
    pub fn tail(&self) -> u64 {
        self.kept.load(self.at + TAIL)
    }

    pub fn used(&self) -> u64 {
        self.head().saturating_sub(self.tail())
    }

    /// How many blocks it has taken since it was opened.
    pub fn taken(&self) -> u64 {
        self.head() - self.first
    }

    /// Takes one block, unless it is full.
    #[inline]
    pub fn put(&self, table: &Table, tag: Tag, from: &Source) -> Option<Result> {
        let alone = lock(&self.writer);
        let position = self.head();
        if position - self.tail() == self.slots {
            return None;
        }
        let (data, at) = self.slot(position);
        if let Err(error) = self.kept.write_from(data, from) {
            return Some(Err(error));
        }
        self.kept.store(at, tag.word());
        // The head moves before the map does, so that a flush covers whatever the map has.
        table.write(tag.block, self.entry(position), |sequence| {
            self.kept.store(at + 8, sequence);
            self.kept.store(self.at + HEAD, position + 1);
        });
        drop(alone);
        // The map's compare-and-swap has ordered this after the head's store.
        if position + 1 == self.worthwhile.load(SeqCst) {
            self.filled.ring();
        }
        Some(Ok(()))
    }

    /// Copies a block out, unless it has left. The map then has its place.
    #[inline]
    pub fn read(&self, position: u64, into: &Sink) -> bool {
        let _reading = self.readers.read().unwrap_or_else(PoisonError::into_inner);
        (position >= self.tail()).then(|| self.kept.read_to(self.slot(position).0, into)).is_some()
    }

    /// Copies blocks to the start of a frame's buffer, and says what they are.
    pub fn copy(&self, positions: Range<u64>, into: &mut [u8]) -> Vec<Option<Move>> {
        let copy = |(position, into)| {
            let (data, at) = self.slot(position);
            self.kept.read(data, into);
            let tag = Tag::from_words([at, at + 8].map(|word| self.kept.word(word).load(Relaxed)));
            tag.map(|tag| Move { from: self.entry(position), tag })
        };
        positions.zip(into.chunks_mut(BLOCK as usize)).map(copy).collect()
    }

    /// Frees the slots before `tail`, which the map has left.
    pub fn release(&self, tail: u64) {
        let _alone = self.readers.write().unwrap_or_else(PoisonError::into_inner);
        self.kept.store(self.at + TAIL, tail);
    }
}
