//! A controller's queues and commands in flight, in memory that the glue keeps.
//!
//! The runtime may die between any two stores, and its successor goes on from what is here. So
//! each change is committed by one last store. The layout is covered by `link::VERSION`.

use crate::nvme::Records;
use leap_proto::link::{MAX_QUEUES, Registers, STATE_BYTES};
use leap_proto::nvme::Command;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};
use zerocopy::transmute;

/// The most commands that one completion queue has in flight. The rest wait in their queues.
pub const SLOTS: usize = 256;
const QUEUES: usize = MAX_QUEUES as usize;

/// All zeroes is a controller that was never enabled.
#[repr(C)]
pub struct State {
    pub registers: Registers,
    pub records: Records,
    /// The guest's pages of shadow doorbells and event indexes. The first commits both.
    pub shadow: [AtomicU64; 2],
    pub submissions: [Queue; QUEUES],
    pub completions: [Queue; QUEUES],
    /// By completion queue. Low slots are reused first, so most pages are never touched.
    pub slots: [[Slot; SLOTS]; QUEUES],
}

const _: () = assert!(size_of::<State>() <= STATE_BYTES);

impl State {
    /// Forgets every queue. None is being polled.
    pub fn clear(&self) {
        for queue in self.submissions.iter().chain(&self.completions) {
            queue.set(Life::Absent);
            queue.ticket.store(0, Release);
        }
        self.shadow[0].store(0, Release);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Absent,
    Present,
    /// Its poller makes it absent when its last command has ended.
    Deleting,
}

/// What a host said when it created a queue.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub address: u64,
    pub entries: u32,
    /// A submission queue's completion queue, or a completion queue's vector or [`NO_VECTOR`].
    pub partner: u32,
}

pub const NO_VECTOR: u32 = u32::MAX;

#[repr(C, align(64))]
pub struct Queue {
    /// How many entries have been fetched, or posted. It gives the head, or the tail and phase.
    pub count: AtomicU64,
    /// The admin command that last created or deleted it, which succeeds again if it is run again.
    pub ticket: AtomicU64,
    address: AtomicU64,
    entries: AtomicU32,
    partner: AtomicU32,
    life: AtomicU32,
    /// For a completion queue: its slots from this one up mean nothing.
    pub slots_used: AtomicU32,
}

impl Queue {
    pub fn life(&self) -> Life {
        match self.life.load(Acquire) {
            0 => Life::Absent,
            1 => Life::Present,
            _ => Life::Deleting,
        }
    }

    pub fn set(&self, life: Life) {
        self.life.store(life as u32, Release);
    }

    pub fn create(&self, layout: Layout, ticket: u64) {
        self.count.store(0, Relaxed);
        self.slots_used.store(0, Relaxed);
        self.ticket.store(ticket, Relaxed);
        self.address.store(layout.address, Relaxed);
        self.entries.store(layout.entries, Relaxed);
        self.partner.store(layout.partner, Relaxed);
        self.set(Life::Present);
    }

    pub fn layout(&self) -> Layout {
        let (entries, partner) = (self.entries.load(Relaxed), self.partner.load(Relaxed));
        Layout { address: self.address.load(Relaxed), entries, partner }
    }
}

/// How far a slot's command has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Free,
    Running,
    /// Its completion is becoming this entry of the queue, counted from the queue's creation.
    Posting(u64),
}

/// A command that was fetched. Its queue entry may be overwritten long before it ends.
#[repr(C)]
pub struct Slot {
    command: [AtomicU64; 8],
    stage: AtomicU64,
    /// Its place among all that were fetched from its submission queue.
    number: AtomicU64,
    queue: AtomicU32,
    /// How many runtimes died in the very act of starting it again.
    pub deaths: AtomicU32,
}

impl Slot {
    #[inline]
    pub fn fill(&self, command: Command, queue: u16, number: u64) {
        let words: [u64; 8] = transmute!(command);
        self.command.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
        self.number.store(number, Relaxed);
        self.queue.store(queue.into(), Relaxed);
        self.deaths.store(0, Relaxed);
        self.set(Stage::Running);
    }

    #[inline(always)]
    pub fn command(&self) -> Command {
        transmute!(self.command.each_ref().map(|word| word.load(Relaxed)))
    }

    /// Gives an append the ticket by which its store will know it if it is run again.
    #[cold]
    pub fn issue_ticket(&self, repeated: bool) {
        let metadata = &self.command[std::mem::offset_of!(Command, metadata) / 8];
        if !repeated || metadata.load(Relaxed) == 0 {
            metadata.store(fastrand::u64(1..), Release);
        }
    }

    #[inline]
    pub fn command_id(&self) -> u16 {
        (self.command[0].load(Relaxed) >> 16) as u16
    }

    #[inline]
    pub fn number(&self) -> u64 {
        self.number.load(Relaxed)
    }

    #[inline]
    pub fn queue(&self) -> u16 {
        self.queue.load(Relaxed) as u16
    }

    pub fn stage(&self) -> Stage {
        match self.stage.load(Acquire) {
            0 => Stage::Free,
            1 => Stage::Running,
            entry => Stage::Posting(entry - 2),
        }
    }

    #[inline]
    pub fn set(&self, stage: Stage) {
        let word = match stage {
            Stage::Free => 0,
            Stage::Running => 1,
            Stage::Posting(entry) => entry + 2,
        };
        self.stage.store(word, Release);
        // A dead process has made all its stores up to some point, so program order is enough.
        compiler_fence(Release);
    }
}
