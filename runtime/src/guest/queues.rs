//! Fetching from one completion queue's submission queues, and posting to it, so that a crash at
//! any point loses no command and completes none twice.

mod exchange;

pub use exchange::{Exchanged, Next};

use super::commands::Commands;
use super::direct::Direct;
use super::rings::{Doorbell, Ring};
use super::state::{Life, Queue, SLOTS, Slot, Stage, State};
use crate::nvme::{Event, Outcome};
use leap_proto::link::MAX_QUEUES;
use leap_proto::nvme::opcode::io::READ;
use leap_proto::nvme::register::{completion_doorbell, submission_doorbell};
use leap_proto::nvme::{Command, Completion, Status};
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

/// The most commands taken from a queue in one turn. Completions go out in as large a burst, so
/// that the guest does not pull their cache lines away between our writes.
const BATCH: usize = 32;
/// A guest that resets again and again must not pile up commands in a slow store without end.
const MAX_ORPHANS: usize = SLOTS * MAX_QUEUES as usize;
/// A command that kills this many runtimes as it starts is failed instead.
const MAX_DEATHS: u32 = 3;

pub struct Queues<'a> {
    state: &'a State,
    id: u16,
    record: &'a Queue,
    slots: &'a [Slot; SLOTS],
    commands: Rc<Commands>,
    direct: Direct,
    /// Empty while its memory is unmapped.
    ring: Option<Ring<Completion>>,
    submissions: Vec<(u16, Ring<Command>)>,
    /// Submission queues that go once their commands have ended.
    deleting: Vec<u16>,
    /// Of each submission queue.
    heads: [u32; MAX_QUEUES as usize],
    /// The completion queue's, as last read, and where and how we write next.
    head: u32,
    tail: u32,
    phase: bool,
    free: Vec<u16>,
    in_flight: u32,
    recovered: bool,
    posting: Vec<(u16, Outcome)>,
}

impl<'a> Queues<'a> {
    pub fn new(state: &'a State, id: u16, commands: Rc<Commands>) -> Self {
        Self {
            state,
            id,
            record: &state.completions[usize::from(id)],
            slots: &state.slots[usize::from(id)],
            commands,
            direct: Direct::default(),
            ring: None,
            submissions: Vec::new(),
            deleting: Vec::new(),
            heads: [0; _],
            head: 0,
            tail: 0,
            phase: true,
            free: Vec::new(),
            in_flight: 0,
            recovered: false,
            posting: Vec::new(),
        }
    }

    /// Picks up the present client and queues.
    pub fn reload(&mut self) {
        let (state, client) = (self.state, self.commands.function.client());
        self.commands.client.replace(client.clone());
        self.ring = Ring::find(&client, state, self.record.layout(), completion_doorbell(self.id));
        let unfinished = if self.recovered { Vec::new() } else { self.recover() };
        self.submissions.clear();
        self.deleting.clear();
        for (id, queue) in (0..).zip(&state.submissions) {
            let (life, layout) = (queue.life(), queue.layout());
            if life == Life::Absent || layout.partner != u32::from(self.id) {
                continue;
            }
            self.heads[usize::from(id)] =
                (queue.count.load(Relaxed) % u64::from(layout.entries)) as u32;
            if life == Life::Deleting {
                self.deleting.push(id);
            } else if let Some(ring) = Ring::find(&client, state, layout, submission_doorbell(id)) {
                self.submissions.push((id, ring));
            }
        }
        unfinished.into_iter().for_each(|index| self.start_again(index));
        self.finish_deletions();
    }

    fn used_slots(&self) -> impl Iterator<Item = (u16, &'a Slot)> + use<'a> {
        (0..).zip(&self.slots[..self.record.slots_used.load(Relaxed) as usize])
    }

    /// Settles what an earlier poller was in the middle of, and lists the commands that it left.
    fn recover(&mut self) -> Vec<u16> {
        let Some(ring) = &self.ring else { return Vec::new() };
        let entries = u64::from(ring.entries);
        let position = |count: u64| ((count % entries) as u32, (count / entries).is_multiple_of(2));
        let mut unfinished = Vec::new();
        for (index, slot) in self.used_slots() {
            if let Stage::Posting(entry) = slot.stage() {
                // The phase tag tells whether the guest was given the completion.
                let (place, phase) = position(entry);
                // A card delivers only what has been counted.
                let posted = entry < self.record.count.load(Relaxed)
                    || self.commands.function.distant.is_none() && ring.phase(place) == phase;
                self.record.count.fetch_max(entry + u64::from(posted), Release);
                slot.set(if posted { Stage::Free } else { Stage::Running });
            }
            if slot.stage() == Stage::Free {
                self.free.push(index);
            } else {
                let fetched = &self.state.submissions[usize::from(slot.queue())].count;
                fetched.fetch_max(slot.number() + 1, Release);
                unfinished.push(index);
            }
        }
        (self.tail, self.phase) = position(self.record.count.load(Relaxed));
        // Take the queue to be full until its doorbell has been read, but for what is owed.
        self.head = (self.tail + unfinished.len() as u32 + 1) % ring.entries;
        (self.in_flight, self.recovered) = (unfinished.len() as u32, true);
        unfinished.sort_by_key(|&index| self.slots[usize::from(index)].number());
        unfinished
    }

    fn start_again(&self, index: u16) {
        let slot = &self.slots[usize::from(index)];
        if slot.deaths.fetch_add(1, SeqCst) < MAX_DEATHS {
            self.commands.start(index, slot, true);
            slot.deaths.store(0, SeqCst);
        } else {
            let (drive, command) = (&self.commands.subsystem.identity.name, slot.command());
            tracing::error!(drive, ?command, "failing a command that kills the runtime");
            self.commands.finish(index, Err(Status::INTERNAL_ERROR.do_not_retry()));
        }
    }

    /// Whether we have heard of every map and vector that the guest may be using.
    #[inline]
    fn is_current(&self) -> bool {
        self.state.registers.events.load(Acquire) <= self.commands.client.borrow().events
    }

    /// How many more commands have a slot and a completion entry waiting for them.
    #[inline]
    fn room(&mut self, wanted: u32) -> u32 {
        let Some(ring) = &self.ring else { return 0 };
        if self.id != 0 && self.commands.function.orphans.load(Relaxed) > MAX_ORPHANS {
            return 0;
        }
        let (tail, in_flight) = (self.tail, self.in_flight);
        let room = |head| {
            (ring.entries - 1 - ring.distance(head, tail))
                .min(SLOTS as u32)
                .saturating_sub(in_flight)
        };
        if room(self.head) < wanted {
            let unread = ring.distance(self.head, tail);
            match ring.doorbell().filter(|&head| ring.distance(head, tail) <= unread) {
                Some(head) => self.head = head,
                None => self.commands.controller().raise(Event::InvalidDoorbell),
            }
        }
        room(self.head).min(wanted)
    }

    /// Takes and starts new commands, and says whether there were any.
    #[inline]
    pub fn fetch(&mut self) -> bool {
        let mut fetched = false;
        for place in 0..self.submissions.len() {
            let (id, ring) = &self.submissions[place];
            let (id, mut head) = (*id, self.heads[usize::from(*id)]);
            let waiting = match ring.doorbell() {
                Some(tail) if tail == head => continue,
                Some(tail) => ring.distance(head, tail),
                None => {
                    self.commands.controller().raise(Event::InvalidDoorbell);
                    continue;
                }
            };
            let count = if self.is_current() { self.room(waiting.min(BATCH as u32)) } else { 0 };
            let (ring, queue) =
                (&self.submissions[place].1, &self.state.submissions[usize::from(id)]);
            // Copying them all first lets their cache misses overlap.
            let mut batch = [0; BATCH];
            for index in &mut batch[..count as usize] {
                *index = self.free.pop().unwrap_or_else(|| self.open_slot());
                let number = queue.count.load(Relaxed);
                self.slots[usize::from(*index)].fill(ring.read(head), id, number);
                queue.count.store(number + 1, Release);
                head = if head + 1 == ring.entries { 0 } else { head + 1 };
            }
            ring.keep_quiet(head);
            (self.heads[usize::from(id)], self.in_flight) = (head, self.in_flight + count);
            let batch = &batch[..count as usize];
            if id == 0 || self.commands.function.distant.is_some() {
                batch
                    .iter()
                    .for_each(|&at| self.commands.start(at, &self.slots[usize::from(at)], false));
            } else {
                self.ring.as_ref().inspect(|ring| ring.prepare_to_write(self.tail, count));
                self.direct.start(&self.commands, self.slots, batch);
            }
            fetched |= count > 0;
        }
        if fetched && self.submissions.len() > 1 {
            // Room goes to the first in line.
            self.submissions.rotate_left(1);
        }
        fetched
    }

    #[cold]
    fn open_slot(&self) -> u16 {
        let index = self.record.slots_used.load(Relaxed);
        self.slots[index as usize].set(Stage::Free);
        self.record.slots_used.store(index + 1, Release);
        index as u16
    }

    #[inline]
    pub fn can_post(&self) -> bool {
        self.ring.is_some() && !self.commands.finished.borrow().is_empty()
    }

    /// Posts the commands that have ended, and says whether there were any.
    #[inline]
    pub fn post(&mut self) -> bool {
        let Some(ring) = self.ring.as_ref().filter(|_| self.can_post()) else { return false };
        std::mem::swap(&mut self.posting, &mut self.commands.finished.borrow_mut());
        self.in_flight -= self.posting.len() as u32;
        for (index, outcome) in self.posting.drain(..) {
            let (slot, entry) = (&self.slots[usize::from(index)], self.record.count.load(Relaxed));
            let completion = Completion {
                result: outcome.unwrap_or(0),
                submission_head: self.heads[usize::from(slot.queue())] as u16,
                submission_queue: slot.queue(),
                id: slot.command_id(),
                status_and_phase: outcome.err().unwrap_or(Status::SUCCESS).with_phase(self.phase),
            };
            slot.set(Stage::Posting(entry));
            ring.write(self.tail, completion);
            self.record.count.store(entry + 1, Release);
            slot.set(Stage::Free);
            self.free.push(index);
            self.tail += 1;
            if self.tail == ring.entries {
                (self.tail, self.phase) = (0, !self.phase);
            }
        }
        ring.keep_quiet(self.tail);
        self.commands.client.borrow().interrupt(self.record.layout().partner);
        if !self.deleting.is_empty() {
            self.finish_deletions();
        }
        true
    }

    fn finish_deletions(&mut self) {
        let busy = self.used_slots().filter(|(_, slot)| slot.stage() != Stage::Free);
        let busy = busy.fold(0u64, |queues, (_, slot)| queues | 1 << slot.queue());
        for id in self.deleting.extract_if(.., |id| busy >> *id & 1 == 0) {
            self.state.submissions[usize::from(id)].set(Life::Absent);
        }
    }

    /// Interrupts again if the guest has completions to read. Returns false if it is too soon,
    /// since the vector may be about to change.
    pub fn resignal(&self) -> bool {
        let Some(ring) = self.ring.as_ref().filter(|_| self.is_current()) else { return false };
        if ring.doorbell() != Some(self.tail) {
            self.commands.client.borrow().interrupt(self.record.layout().partner);
        }
        true
    }

    /// Gets ready to sleep, and says whether the submission queues are empty.
    pub fn ask_for_doorbells(&self) -> bool {
        let ask = |(id, ring): &(u16, Ring<_>)| ring.ask_for_doorbell(self.heads[usize::from(*id)]);
        // Commands that wait for room count too: nothing rings when a shadow head moves.
        self.submissions.iter().fold(true, |are_empty, queue| ask(queue) & are_empty)
    }

    pub fn doorbells(&self) -> impl Iterator<Item = Doorbell> {
        self.submissions.iter().map(|(id, ring)| ring.doorbell_at(self.heads[usize::from(*id)]))
    }

    /// The slots of the I/O commands that this poller started and has not posted, and whether
    /// each may change the drive.
    pub fn unfinished(&self) -> Vec<(u16, bool)> {
        let started = |slot: &Slot| self.id != 0 && self.recovered && slot.stage() != Stage::Free;
        let slots = self.used_slots().filter(|(_, slot)| started(slot));
        slots.map(|(index, slot)| (index, slot.command().opcode != READ)).collect()
    }
}
