//! The newest segments, in memory that outlives the runtime.

use crate::Entry;
use leap_sdk::label::Uuid;
use leap_sdk::persist::Memory;
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::AtomicU64;

/// In kept memory: the medium's notes, three words for each slot, and the slots.
const NOTES: u64 = 8;
const WORDS: u64 = 64;
const DATA: u64 = 4096;
/// A slot's words. Its order is 0 while it is free.
const ORDER: u64 = 0;
const SEGMENT: u64 = 8;
const LEN: u64 = 16;

/// A segment in memory.
#[derive(Clone, Copy)]
pub struct Staged {
    pub segment: u64,
    pub len: usize,
    /// How much of it the medium has.
    pub stored: usize,
    /// Nothing more will be added.
    pub is_sealed: bool,
    slot: u64,
}

impl Staged {
    fn word(&self, word: u64) -> u64 {
        WORDS + 24 * self.slot + word
    }
}

pub struct Staging {
    pub memory: Memory,
    pub segment_bytes: usize,
    /// Oldest first. Only the last can be open.
    staged: RefCell<Vec<Staged>>,
    free: RefCell<Vec<u64>>,
    order: Cell<u64>,
    /// Told when a segment is sealed.
    pub sealed: Signal,
}

impl Staging {
    /// Finds the segments that a dead runtime left, and seals them.
    pub async fn open(
        context: &Context,
        origin: Uuid,
        slots: u64,
        segment_bytes: usize,
    ) -> Setup<Self> {
        let len = DATA + slots * segment_bytes as u64;
        let memory = Memory::attach(context, origin, "segments", len).await?;
        let load = |staged: &Staged, word| memory.kept.load(staged.word(word));
        let slots = (0..slots).rev().map(|slot| {
            let blank = Staged { segment: 0, len: 0, stored: 0, is_sealed: true, slot };
            Staged { segment: load(&blank, SEGMENT), len: load(&blank, LEN) as usize, ..blank }
        });
        let (mut staged, free): (Vec<_>, Vec<_>) = slots.partition(|it| load(it, ORDER) != 0);
        staged.sort_by_key(|it| load(it, ORDER));
        let order = staged.last().map_or(0, |it| load(it, ORDER)).into();
        let free = Vec::from_iter(free.iter().map(|it| it.slot)).into();
        Ok(Self {
            memory,
            segment_bytes,
            staged: staged.into(),
            free,
            order,
            sealed: Signal::default(),
        })
    }

    /// One of a few words that are kept with the segments.
    pub(crate) fn note(&self, index: u64) -> &AtomicU64 {
        self.memory.kept.word(NOTES + 8 * index)
    }

    fn start_of(&self, staged: &Staged) -> u64 {
        DATA + staged.slot * self.segment_bytes as u64
    }

    pub fn list(&self) -> Vec<Staged> {
        self.staged.borrow().clone()
    }

    #[inline]
    pub fn find(&self, segment: u64) -> Option<Staged> {
        self.staged.borrow().iter().find(|it| it.segment == segment).copied()
    }

    pub fn count_sealed(&self) -> usize {
        self.staged.borrow().iter().filter(|it| it.is_sealed).count()
    }

    pub fn has_free_slot(&self) -> bool {
        !self.free.borrow().is_empty()
    }

    /// Opens a segment that begins with these bytes. A slot must be free, and none open.
    pub fn begin(&self, segment: u64, bytes: &[u8]) {
        let slot = self.free.borrow_mut().pop().expect("a slot is free");
        let (kept, len) = (&self.memory.kept, bytes.len());
        let staged = Staged { segment, len, stored: len, is_sealed: false, slot };
        kept.write(self.start_of(&staged), bytes);
        kept.store(staged.word(SEGMENT), segment);
        kept.store(staged.word(LEN), len as u64);
        self.order.update(|order| order + 1);
        kept.store(staged.word(ORDER), self.order.get());
        self.staged.borrow_mut().push(staged);
    }

    /// Where a record of that length would go, if it fits in the open segment.
    #[inline]
    pub(crate) fn place(&self, len: usize) -> Option<Entry> {
        let open = self.staged.borrow().last().copied()?;
        let fits = !open.is_sealed && open.len + len <= self.segment_bytes;
        fits.then(|| Entry::new(open.segment, open.len, len))
    }

    /// Puts a record in its [`Staging::place`].
    #[inline]
    pub(crate) fn append(&self, record: &[u8]) {
        let mut staged = self.staged.borrow_mut();
        let open = staged.last_mut().expect("a segment is open");
        self.memory.kept.write(self.start_of(open) + open.len as u64, record);
        open.len += record.len();
        self.memory.kept.store(open.word(LEN), open.len as u64);
    }

    /// Ends the open segment, if there is one.
    pub fn seal(&self) {
        if let Some(last) = self.staged.borrow_mut().last_mut() {
            last.is_sealed = true;
        }
        self.sealed.notify();
    }

    /// Copies out of a segment that has not been released.
    #[inline]
    pub fn read(&self, staged: &Staged, start: usize, into: &mut [u8]) {
        self.memory.kept.read(self.start_of(staged) + start as u64, into);
    }

    /// All of a sealed segment, without holding up the loop.
    pub(crate) async fn copy(&self, context: &Context, staged: &Staged) -> Vec<u8> {
        let mut bytes = vec![0; staged.len];
        for Range { start, end } in leap_sdk::pieces(0..staged.len as u64, 256 << 10) {
            self.read(staged, start as usize, &mut bytes[start as usize..end as usize]);
            context.yield_now().await;
        }
        bytes
    }

    /// Notes that the medium has all that the segment held when it was listed.
    pub fn mark_stored(&self, listed: &Staged) {
        let mut staged = self.staged.borrow_mut();
        staged.iter_mut().filter(|it| it.slot == listed.slot).for_each(|it| it.stored = listed.len);
    }

    pub fn release(&self, staged: &Staged) {
        self.memory.kept.store(staged.word(ORDER), 0);
        self.staged.borrow_mut().retain(|it| it.slot != staged.slot);
        self.free.borrow_mut().push(staged.slot);
    }

    /// Gives the memory back to the system, if none is in use.
    pub(crate) fn shrink(&self) {
        if self.staged.borrow().is_empty() {
            self.memory.kept.zero(DATA, self.memory.kept.size() - DATA);
        }
    }
}
