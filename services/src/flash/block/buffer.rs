//! The capacitor-backed write buffer.
//!
//! Once it is four fifths full, the oldest stripes are evicted: what their new units or parity need
//! is read, and then each unit waits in line for its plane. A plane is given one unit at a time, so
//! reads never queue behind more than that. A write waits only when the buffer is full.

use super::{Controller, Event, Progress, Write};
use crate::flash::design::Design;
use crate::flash::tally::Count;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;

/// How many stripes a tolerant flush passes over before it takes one that must wait.
const PATIENCE: usize = 16;

pub struct WriteBuffer {
    /// In units.
    pub capacity: usize,
    pub access_time: u64,
    dirty: FxHashMap<u32, Dirty>,
    /// The stripes with dirty units, oldest first, and some whose units have been discarded.
    order: VecDeque<u32>,
    /// The units that have been evicted, and not yet programmed.
    leaving: usize,
    /// For each plane, the slots that wait for it, and whether they are transient.
    lines: Vec<VecDeque<(u32, bool)>>,
}

#[derive(Clone, Copy, Default)]
struct Dirty {
    /// A bit for each 512 bytes that were written.
    sectors: u128,
    is_transient: bool,
}

fn sectors(bytes: &Range<u64>) -> u128 {
    u128::MAX >> (128 - (bytes.end - bytes.start) / 512) << (bytes.start / 512)
}

impl WriteBuffer {
    pub fn new(design: &Design, unit: u64) -> Self {
        Self {
            capacity: (design.buffer / unit) as usize,
            access_time: design.access_time(),
            dirty: FxHashMap::default(),
            order: VecDeque::new(),
            leaving: 0,
            lines: vec![VecDeque::new(); design.hardware.planes() as usize],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.dirty.is_empty()
    }

    pub fn holds(&self, slot: u32, bytes: &Range<u64>) -> bool {
        self.dirty.get(&slot).is_some_and(|dirty| sectors(bytes) & !dirty.sectors == 0)
    }

    pub fn forget(&mut self, slot: u32) {
        self.dirty.remove(&slot);
    }
}

impl Controller {
    pub fn is_buffered(&self) -> bool {
        self.buffer.capacity > 0
    }

    /// Takes as much of a write as there is room for.
    pub(super) fn absorb(&mut self, write: &mut Write) -> Progress {
        for (slot, bytes) in self.units(write.rest.clone()) {
            let WriteBuffer { capacity, dirty, order, leaving, .. } = &mut self.buffer;
            if !dirty.contains_key(&slot) && dirty.len() + *leaving >= *capacity {
                self.evict_excess();
                self.note_stall(write);
                let next = self.events.peek().expect("a full buffer is being emptied");
                return Progress::WaitsUntil(next.0.0);
            }
            let stripe = slot / self.stripes.width;
            if !self.stripes.slots(stripe).any(|slot| dirty.contains_key(&slot)) {
                order.push_back(stripe);
            }
            let unit = dirty.entry(slot).or_default();
            unit.sectors |= sectors(&bytes);
            unit.is_transient = write.is_transient;
            write.rest.start += bytes.end - bytes.start;
        }
        self.evict_excess();
        Progress::EndsAt(self.nand.now + self.buffer.access_time)
    }

    /// Counts a write that has to wait for room, or has waited behind one that did.
    pub fn note_stall(&self, write: &mut Write) {
        self.tally.add(Count::StalledWrites, (!write.has_waited).into());
        let mut planes = 0..self.nand.hardware.planes();
        write.is_blocked = write.is_blocked || planes.any(|it| self.nand.collection_wait(it) > 0);
        write.has_waited = true;
    }

    fn evict_excess(&mut self) {
        // Units in line for a plane that is collecting will be a while, so others go as well.
        let mut stuck = 0;
        if self.layout.tolerant_flush {
            let lines = (0..).zip(&self.buffer.lines).filter(|(_, line)| !line.is_empty());
            let lines = lines.filter(|(plane, _)| self.nand.collection_wait(*plane) > 0);
            stuck = lines.map(|(_, line)| line.len()).sum();
        }
        let (capacity, mut passed) = (self.buffer.capacity, 0);
        while self.buffer.dirty.len() + stuck > capacity * 4 / 5
            || self.buffer.order.len() > capacity
        {
            let Some(stripe) = self.buffer.order.pop_front() else { break };
            let (members, reads) = self.plan_eviction(stripe);
            if self.layout.tolerant_flush && passed < PATIENCE && self.is_blocked(stripe, reads) {
                self.buffer.order.push_back(stripe);
                passed += 1;
            } else if members != 0 {
                self.evict(stripe, members, reads);
            }
        }
    }

    /// Some slots of a stripe, from a bit for each.
    fn members(&self, stripe: u32, bits: u64) -> impl Iterator<Item = u32> + use<> {
        let slots = self.stripes.slots(stripe);
        slots.clone().filter(move |slot| bits >> (slot - slots.start) & 1 != 0)
    }

    fn is_blocked(&self, stripe: u32, members: u64) -> bool {
        self.members(stripe, members).any(|slot| self.collection_wait(slot) > 0)
    }

    /// The members of a stripe that must be programmed, and those that must be read first.
    fn plan_eviction(&self, stripe: u32) -> (u64, u64) {
        let (mut dirty, mut partial, mut mapped) = (0u64, 0, 0);
        for (member, slot) in self.stripes.slots(stripe).enumerate() {
            mapped |= u64::from(self.ftl.is_mapped(slot)) << member;
            if self.buffer.dirty.contains_key(&slot) {
                dirty |= 1 << member;
                partial |= u64::from(!self.buffer.holds(slot, &(0..self.layout.unit))) << member;
            }
        }
        if !self.layout.has_parity || dirty == 0 {
            return (dirty, partial & mapped);
        }
        // The new parity follows from what stays, or from the old parity and what is replaced.
        let written = dirty | 1 << self.stripes.parity_member(stripe);
        let ways = [(!written | partial) & mapped, written & mapped];
        let cost = |&reads: &u64| {
            (self.layout.tolerant_flush && self.is_blocked(stripe, reads), reads.count_ones())
        };
        (written, std::cmp::min_by_key(ways[0], ways[1], cost))
    }

    fn evict(&mut self, stripe: u32, members: u64, reads: u64) {
        let mut is_transient = true;
        for slot in self.members(stripe, members) {
            is_transient &= self.buffer.dirty.remove(&slot).is_none_or(|unit| unit.is_transient);
        }
        self.buffer.leaving += members.count_ones() as usize;
        let (now, unit) = (self.nand.now, self.layout.unit);
        let ends = self.members(stripe, reads).map(|slot| self.read_flash(slot, 0..unit));
        let fetched = ends.fold(now, u64::max);
        self.schedule(fetched, Event::Fetched { stripe, members, is_transient });
    }

    /// Puts a stripe's units in line for their planes.
    pub(super) fn dispatch(&mut self, stripe: u32, members: u64, is_transient: bool) {
        for slot in self.members(stripe, members) {
            let plane = self.plane_for(slot);
            let line = &mut self.buffer.lines[plane as usize];
            line.push_back((slot, is_transient));
            if line.len() == 1 {
                self.feed(plane);
            }
        }
    }

    /// A plane with a line has one `Feed` event.
    pub(super) fn feed(&mut self, plane: u32) {
        if self.nand.ready_at(plane) == self.nand.now
            && let Some((slot, is_transient)) = self.buffer.lines[plane as usize].pop_front()
        {
            let end = self.program(slot, plane, is_transient);
            self.schedule(end, Event::Programmed);
        }
        if !self.buffer.lines[plane as usize].is_empty() {
            self.schedule(self.nand.ready_at(plane), Event::Feed { plane });
        }
    }

    pub(super) fn release(&mut self) {
        self.buffer.leaving -= 1;
    }
}
