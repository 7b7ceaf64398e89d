//! Which segments are free, and how much of each of the others is valid.

use super::{Extent, Progress, lock};
use leap_sdk::Kept;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};

/// Data that has stayed while other segments were emptied this much more often is moved.
const WEAR_GAP: u64 = 16;

/// A block's place is a number from `base` on. No place is 0.
pub struct Space {
    pub extent: Extent,
    pub progress: Arc<Progress>,
    base: u64,
    /// From `at`: each segment's count of valid blocks, and then each one's erases.
    ledger: Kept,
    at: u64,
    /// For each segment: the reads and the writes that are in flight.
    pins: Box<[[AtomicU32; 2]]>,
    table: Mutex<Table>,
    free: AtomicU64,
}

#[derive(Default)]
struct Table {
    records: Vec<Record>,
    free: Vec<usize>,
    /// Partly written, and in no lane.
    unfinished: Vec<usize>,
    last_sequence: u64,
}

#[derive(Clone, Copy, Default)]
struct Record {
    state: State,
    written: u64,
    /// Rises with each segment that is opened.
    sequence: u64,
    /// It could not be emptied, so it goes last.
    is_suspect: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Bad,
    Free,
    Open,
    Closed,
}

/// Keeps a segment from being emptied.
pub struct Pin<'a>(&'a AtomicU32);

impl Pin<'_> {
    #[inline]
    pub(super) fn is_like(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Drop for Pin<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Space {
    pub fn ledger_bytes(extent: Extent) -> u64 {
        16 * extent.segments
    }

    /// Every segment is bad until it has been restored.
    pub fn new(extent: Extent, base: u64, ledger: Kept, at: u64, progress: Arc<Progress>) -> Self {
        let records = vec![Record::default(); extent.segments as usize];
        let pins = records.iter().map(|_| Default::default()).collect();
        let table = Table { records, ..Table::default() }.into();
        Self { extent, progress, base, ledger, at, pins, table, free: 0.into() }
    }

    pub fn restore(&self, segment: usize, written: u64, sequence: u64) {
        let mut table = lock(&self.table);
        let state = if written == 0 {
            self.set_valid(segment, 0);
            table.free.push(segment);
            self.free.fetch_add(1, SeqCst);
            State::Free
        } else if written < self.extent.blocks {
            table.unfinished.push(segment);
            State::Open
        } else {
            State::Closed
        };
        table.records[segment] = Record { state, written, sequence, is_suspect: false };
        table.last_sequence = table.last_sequence.max(sequence);
    }

    pub fn segments(&self) -> Range<usize> {
        0..self.pins.len()
    }

    /// The first place that is not one of these.
    pub fn end(&self) -> u64 {
        self.place(self.pins.len(), 0)
    }

    #[inline]
    pub fn place(&self, segment: usize, block: u64) -> u64 {
        self.base + segment as u64 * self.extent.stride + block
    }

    #[inline]
    pub fn segment(&self, place: u64) -> usize {
        ((place - self.base) / self.extent.stride) as usize
    }

    #[inline]
    pub fn offset(&self, place: u64) -> u64 {
        self.extent.offset(0, place - self.base)
    }

    #[inline]
    pub fn free(&self) -> u64 {
        self.free.load(SeqCst)
    }

    /// A count can dip below zero while two cores change it.
    pub fn valid(&self, segment: usize) -> u64 {
        (self.ledger.load(self.at + 8 * segment as u64) as i64).max(0) as u64
    }

    pub fn all_valid(&self) -> u64 {
        self.segments().map(|segment| self.valid(segment)).sum()
    }

    pub fn set_valid(&self, segment: usize, blocks: u64) {
        self.ledger.store(self.at + 8 * segment as u64, blocks);
    }

    #[inline]
    pub fn add_valid(&self, segment: usize, blocks: i64) {
        self.ledger.word(self.at + 8 * segment as u64).fetch_add(blocks as u64, Relaxed);
    }

    pub fn erases(&self, segment: usize) -> &AtomicU64 {
        self.ledger.word(self.at + 8 * (self.extent.segments + segment as u64))
    }

    #[inline]
    fn pin(&self, segment: usize, kind: usize) -> Pin<'_> {
        self.pins[segment][kind].fetch_add(1, SeqCst);
        Pin(&self.pins[segment][kind])
    }

    /// It holds only if the map still has a place in the segment afterwards.
    #[inline]
    pub fn pin_for_read(&self, segment: usize) -> Pin<'_> {
        self.pin(segment, 0)
    }

    /// For a write that may outlast the segment's closing. Hold it until the map has been told.
    #[inline]
    pub fn pin_for_write(&self, segment: usize) -> Pin<'_> {
        self.pin(segment, 1)
    }

    pub(super) fn is_being_read(&self, segment: usize) -> bool {
        self.pins[segment][0].load(SeqCst) != 0
    }

    pub fn written(&self, segment: usize) -> u64 {
        lock(&self.table).records[segment].written
    }

    pub fn sequence(&self, segment: usize) -> u64 {
        lock(&self.table).records[segment].sequence
    }

    /// Opens an unfinished segment, or else the least worn of the free ones that are nearest.
    pub fn open(&self, distance: impl Fn(usize) -> u8) -> Option<usize> {
        let table = &mut *lock(&self.table);
        let is_fresh = table.unfinished.is_empty();
        let list = if is_fresh { &mut table.free } else { &mut table.unfinished };
        let rank = |segment| (distance(segment), self.erases(segment).load(Relaxed), segment);
        let segment = list.swap_remove((0..list.len()).min_by_key(|&index| rank(list[index]))?);
        table.last_sequence += 1;
        let record = &mut table.records[segment];
        (record.state, record.sequence) = (State::Open, table.last_sequence);
        self.free.fetch_sub(is_fresh.into(), SeqCst);
        // Collection may now be due.
        self.progress.bell.ring();
        Some(segment)
    }

    pub fn close(&self, segment: usize, written: u64) {
        let record = &mut lock(&self.table).records[segment];
        (record.state, record.written) = (State::Closed, written);
    }

    /// Frees a segment that has been emptied, or retires it.
    pub(super) fn release(&self, segment: usize, is_sound: bool) {
        self.erases(segment).fetch_add(1, Relaxed);
        self.set_valid(segment, 0);
        match is_sound {
            true => self.restore(segment, 0, 0),
            false => lock(&self.table).records[segment] = Record::default(),
        }
        self.progress.bell.ring();
    }

    pub(super) fn suspect(&self, segment: usize) {
        lock(&self.table).records[segment].is_suspect = true;
    }

    /// Gives the segments that could not be emptied another chance.
    pub(super) fn pardon(&self) {
        lock(&self.table).records.iter_mut().for_each(|record| record.is_suspect = false);
    }

    /// Up to `most` closed segments with fewer valid blocks than `limit`: the emptiest first, and
    /// of equals the oldest.
    pub fn victims(&self, most: usize, limit: u64) -> Vec<usize> {
        let table = lock(&self.table);
        let ranked = table.records.iter().enumerate().filter_map(|(segment, record)| {
            let is_idle = record.state == State::Closed && self.pins[segment][1].load(SeqCst) == 0;
            let valid = is_idle.then(|| self.valid(segment)).filter(|&valid| valid < limit)?;
            Some((record.is_suspect, valid, record.sequence, segment))
        });
        let mut ranked = Vec::from_iter(ranked);
        drop(table);
        if ranked.len() > most {
            ranked.select_nth_unstable(most);
            ranked.truncate(most);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|rank| rank.3).collect()
    }

    /// How many segments are bad, and the most erases of any other.
    pub(super) fn wear_and_tear(&self) -> (usize, u64) {
        let table = lock(&self.table);
        let sound = self.segments().filter(|&segment| table.records[segment].state != State::Bad);
        let most = sound.clone().map(|segment| self.erases(segment).load(Relaxed)).max();
        (table.records.len() - sound.count(), most.unwrap_or_default())
    }

    /// The least worn closed segment, if it has fallen far behind the others.
    pub(super) fn laggard(&self) -> Option<usize> {
        let (most, table) = (self.wear_and_tear().1, lock(&self.table));
        let erases = |&segment: &usize| self.erases(segment).load(Relaxed);
        let is_fit = |record: Record| record.state == State::Closed && !record.is_suspect;
        let closed = self.segments().filter(|&segment| is_fit(table.records[segment]));
        closed.min_by_key(erases).filter(|least| erases(least) + WEAR_GAP <= most)
    }
}
