//! A queue's ring and doorbell, as pointers into memory that the guest shares.

use super::address::Address;
use super::client::Client;
use super::state::{Layout, State};
use leap_proto::link::MAX_QUEUES;
use leap_proto::nvme::{Command, Completion};
use std::arch::asm;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use zerocopy::transmute;

/// How many doorbells there are, in the register page and in each shadow page.
pub const DOORBELLS: usize = 2 * MAX_QUEUES as usize;
/// An event index that asks for no doorbell write, other than one at each wrap of the ring.
pub const POLLING: u32 = u32::MAX;

/// A ring of `Entry`, while its memory is mapped.
pub struct Ring<Entry> {
    start: *mut Entry,
    pub entries: u32,
    doorbell: *const AtomicU32,
    /// Set if `doorbell` is a shadow one.
    event_index: Option<*const AtomicU32>,
    /// The quarter of the ring that we were in when the event index was last moved out of the way.
    dodged: Cell<Option<u32>>,
    /// Keeps all that mapped.
    client: Arc<Client>,
}

/// A doorbell, and the value that it had.
pub struct Doorbell {
    word: *const AtomicU32,
    seen: u32,
    /// Keeps it mapped.
    _client: Arc<Client>,
}

impl Doorbell {
    pub fn has_moved(&self) -> bool {
        // SAFETY: it is a ring's, and its client keeps it mapped.
        unsafe { &*self.word }.load(Relaxed) != self.seen
    }
}

impl<Entry> Ring<Entry> {
    /// Finds a ring. `doorbell` is its place among the doorbells.
    pub fn find(
        client: &Arc<Client>,
        state: &State,
        layout: Layout,
        doorbell: usize,
    ) -> Option<Self> {
        let (memory, entries) = (&client.memory, layout.entries);
        let is_completion = doorbell % 2 == 1;
        let start = memory.array(Address::new(layout.address), entries as usize, is_completion)?;
        let shadow = |page: usize| {
            let address = Address::new(state.shadow[page].load(Acquire));
            Some(
                memory
                    .array::<AtomicU32>(address, DOORBELLS, true)?
                    .wrapping_add(doorbell)
                    .cast_const(),
            )
        };
        // Linux and SPDK never shadow the admin queue, whatever the specification says.
        let (doorbell, event_index) = match state.shadow[0].load(Acquire) != 0 && doorbell >= 2 {
            true => (shadow(0)?, Some(shadow(1)?)),
            false => (std::ptr::from_ref(&client.doorbells()?[doorbell]), None),
        };
        Some(Self {
            start,
            entries,
            doorbell,
            event_index,
            dodged: Cell::new(None),
            client: client.clone(),
        })
    }

    /// The doorbell's value, if that is a place in the ring.
    #[inline]
    pub fn doorbell(&self) -> Option<u32> {
        // SAFETY: `find` checked the place, and the client keeps it mapped.
        Some(unsafe { &*self.doorbell }.load(Acquire)).filter(|&value| value < self.entries)
    }

    pub fn is_shadowed(&self) -> bool {
        self.event_index.is_some()
    }

    /// On a card, where the doorbell is a copy.
    pub fn set_doorbell(&self, value: u32) {
        // SAFETY: as in `doorbell`. Doorbells are always writable.
        unsafe { &*self.doorbell }.store(value, Relaxed);
    }

    /// Asks a guest with shadow doorbells to write the real one when it moves past `index`.
    fn set_event_index(&self, index: u32) {
        // SAFETY: as in `doorbell`.
        self.event_index.inspect(|&place| unsafe { &*place }.store(index, Relaxed));
    }

    /// Keeps the event index so many quarters ahead of our `place`, where the guest's doorbell does
    /// not get to. With [`POLLING`] it would wake the glue at each wrap.
    #[inline]
    fn dodge(&self, place: u32, quarters: u32) {
        if self.is_shadowed() {
            let quarter = 4 * place / self.entries;
            if self.dodged.replace(Some(quarter)) != Some(quarter) {
                self.set_event_index((quarter + quarters) % 4 * self.entries / 4);
            }
        }
    }

    /// How far it is from one place in the ring forward to another.
    #[inline]
    pub fn distance(&self, from: u32, to: u32) -> u32 {
        if to >= from { to - from } else { to + self.entries - from }
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut Entry {
        assert!(index < self.entries);
        self.start.wrapping_add(index as usize)
    }
}

impl Ring<Command> {
    /// We have fetched up to `head` and are polling, so the guest need not write its real doorbell.
    #[inline]
    pub fn keep_quiet(&self, head: u32) {
        self.dodge(head, 3);
    }

    /// Asks for the real doorbell with the next command, and says whether none has come yet.
    pub fn ask_for_doorbell(&self, head: u32) -> bool {
        self.dodged.set(None);
        self.set_event_index(head);
        // Pairs with the guest's barrier between writing its shadow tail and reading the index.
        fence(SeqCst);
        self.doorbell() == Some(head)
    }

    /// For watching an empty queue, whose head is at `seen`.
    pub fn doorbell_at(&self, seen: u32) -> Doorbell {
        Doorbell { word: self.doorbell, seen, _client: self.client.clone() }
    }

    /// On a card, where the ring is a copy.
    pub fn place(&self, index: u32, entry: [u64; 8]) {
        // SAFETY: as in `read`, and a card maps all its copies writable.
        unsafe { self.entry(index).cast::<[u64; 8]>().write_volatile(entry) }
    }

    /// Copies an entry out, once: the guest may change it at any time.
    #[inline]
    pub fn read(&self, index: u32) -> Command {
        // SAFETY: the entry is inside the ring, which is mapped and aligned. Any bytes will do.
        transmute!(unsafe { self.entry(index).cast::<[u64; 8]>().read_volatile() })
    }
}

impl Ring<Completion> {
    /// We have posted up to `tail`. Nothing ever waits for the guest's real doorbell here.
    #[inline]
    pub fn keep_quiet(&self, tail: u32) {
        self.dodge(tail, 2);
    }

    #[inline]
    fn words(&self, index: u32) -> &[AtomicU64; 2] {
        // SAFETY: the entry is inside the ring, which is mapped, writable and aligned.
        unsafe { &*self.entry(index).cast() }
    }

    /// Starts taking the cache lines of `count` entries from the guest, all at once and while the
    /// commands run. The first line is left alone, since the guest is polling it.
    #[inline]
    pub fn prepare_to_write(&self, first: u32, count: u32) {
        for index in (first + 4..first + count).step_by(4) {
            let index = if index < self.entries { index } else { index - self.entries };
            prefetch_for_write(self.entry(index));
        }
    }

    #[inline]
    pub fn write(&self, index: u32, completion: Completion) {
        let ([result, last], place): ([u64; 2], _) = (transmute!(completion), self.words(index));
        place[0].store(result, Relaxed);
        // The phase tag hands the entry, and the data before it, to the guest.
        place[1].store(last, Release);
    }

    pub fn copy(&self, index: u32) -> [u64; 2] {
        self.words(index).each_ref().map(|word| word.load(Relaxed))
    }

    pub fn phase(&self, index: u32) -> bool {
        self.words(index)[1].load(Acquire) >> 48 & 1 == 1
    }
}

#[inline]
fn prefetch_for_write<T>(place: *mut T) {
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("prefetchw [{}]", in(reg) place, options(nostack, preserves_flags, readonly));
        #[cfg(target_arch = "aarch64")]
        asm!("prfm pstl1keep, [{}]", in(reg) place, options(nostack, preserves_flags, readonly));
    }
}
