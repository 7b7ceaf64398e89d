//! The controller of a drive in block mode. Times are in nanoseconds.

mod aging;
mod buffer;
mod collector;
mod drive;
mod ftl;
mod parity;

pub use drive::BlockDrive;

use super::commands::Chips;
use super::design::{BlockLayout, Design};
use super::nand::{Nand, busy};
use super::tally::{Count, Tally};
use buffer::WriteBuffer;
use collector::Collector;
use ftl::{Cells, Ftl};
use leap_sdk::prelude::*;
use leap_sdk::{Lifetime, pieces};
use parity::Stripes;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

pub struct Controller {
    layout: BlockLayout,
    nand: Nand,
    ftl: Ftl,
    stripes: Stripes,
    buffer: WriteBuffer,
    collector: Collector,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    /// Without parity or partitions, writes go to each plane in turn.
    next_plane: u32,
    tally: Tally,
}

/// What the drive does by itself.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A unit has been programmed, and leaves the buffer.
    Programmed,
    /// A plane may be able to collect garbage.
    Collect { plane: u32 },
    /// What a stripe's eviction had to read has arrived. `members` are to be programmed.
    Fetched { stripe: u32, members: u64, is_transient: bool },
    /// A plane may be able to take its next unit from the buffer.
    Feed { plane: u32 },
}

/// A write on its way through the controller.
pub struct Write {
    /// What has yet to be taken.
    rest: Range<u64>,
    is_transient: bool,
    has_waited: bool,
    is_blocked: bool,
}

impl Write {
    pub fn new(range: Range<u64>, request: Request) -> Self {
        let is_transient = request.lifetime == Lifetime::Transient;
        Self { rest: range, is_transient, has_waited: false, is_blocked: false }
    }
}

pub enum Progress {
    EndsAt(u64),
    /// It must be offered again then.
    WaitsUntil(u64),
}

impl Controller {
    pub fn new(design: &Design, layout: BlockLayout, tally: Tally, context: &Context) -> Self {
        let planes = design.hardware.planes();
        let mut ftl = Ftl::new(layout, planes);
        if layout.is_aged {
            aging::age(&mut ftl, &layout, planes, || context.random());
        }
        Self {
            layout,
            nand: Nand::new(design.hardware),
            ftl,
            stripes: Stripes::new(&design.hardware, &layout),
            buffer: WriteBuffer::new(design, layout.unit),
            collector: Collector::new(&design.hardware),
            events: BinaryHeap::new(),
            next_plane: 0,
            tally,
        }
    }

    /// Does all that has fallen due by `now`, each thing at its own time.
    pub fn advance(&mut self, now: u64) {
        while self.events.peek().is_some_and(|next| next.0.0 <= now) {
            let Some(Reverse((time, event))) = self.events.pop() else { break };
            self.nand.now = self.nand.now.max(time);
            match event {
                Event::Programmed => self.release(),
                Event::Collect { plane } => self.take_turn(plane, time),
                Event::Fetched { stripe, members, is_transient } => {
                    self.dispatch(stripe, members, is_transient);
                }
                Event::Feed { plane } => self.feed(plane),
            }
        }
        self.nand.now = self.nand.now.max(now);
    }

    fn schedule(&mut self, time: u64, event: Event) {
        self.events.push(Reverse((time, event)));
    }

    /// Cuts a range into slots, and the bytes within each.
    fn units(&self, range: Range<u64>) -> impl Iterator<Item = (u32, Range<u64>)> + use<> {
        let (unit, stripes) = (self.layout.unit, self.stripes);
        pieces(range, unit).map(move |piece| {
            let base = piece.start - piece.start % unit;
            (stripes.slot_of((base / unit) as u32), piece.start - base..piece.end - base)
        })
    }

    fn collection_wait(&self, slot: u32) -> u64 {
        self.nand.collection_wait(self.ftl.locate(slot).0)
    }

    /// Says when a read ends.
    pub fn read(&mut self, range: Range<u64>, fail_fast: bool) -> Result<u64> {
        let stripe_bytes = self.stripe_bytes();
        let (mut wait, mut is_rebuilt) = (0, false);
        for part in pieces(range.clone(), stripe_bytes) {
            if let Some(slot) = self.first_blocked(part.clone()) {
                let has_detour = self.is_worth_rebuilding(slot, part.clone());
                is_rebuilt |= has_detour;
                wait = wait.max(if has_detour { 0 } else { self.collection_wait(slot) });
            }
        }
        if wait > 0 && fail_fast {
            self.tally.add(Count::RefusedReads, 1);
            return Err(busy(wait));
        }
        self.tally.add(Count::BlockedReads, (wait > 0).into());
        self.tally.add(Count::RebuiltReads, is_rebuilt.into());

        let mut end = self.nand.now;
        for part in pieces(range, stripe_bytes) {
            let blocked = is_rebuilt.then(|| self.first_blocked(part.clone())).flatten();
            if let Some(slot) = blocked.filter(|&it| self.is_worth_rebuilding(it, part.clone())) {
                end = end.max(self.rebuild(slot));
                continue;
            }
            for (slot, bytes) in self.units(part) {
                end = end.max(match self.buffer.holds(slot, &bytes) {
                    true => self.nand.now + self.buffer.access_time,
                    false => self.read_flash(slot, bytes),
                });
            }
        }
        Ok(end)
    }

    /// The first slot of a range that would be read from behind garbage collection.
    fn first_blocked(&self, range: Range<u64>) -> Option<u32> {
        let is_blocked = |(slot, bytes): &(u32, Range<u64>)| {
            self.collection_wait(*slot) > 0 && !self.buffer.holds(*slot, bytes)
        };
        self.units(range).find(is_blocked).map(|(slot, _)| slot)
    }

    fn read_flash(&mut self, slot: u32, bytes: Range<u64>) -> u64 {
        let ((plane, position), page_size) = (self.ftl.locate(slot), self.nand.hardware.page_size);
        let start = u64::from(position) * self.layout.unit;
        let read = |piece: Range<u64>| {
            self.nand.read(
                plane,
                ((start + piece.start) / page_size) as u32,
                piece.end - piece.start,
            )
        };
        pieces(bytes, page_size).map(read).fold(0, u64::max)
    }

    pub fn write(&mut self, write: &mut Write) -> Progress {
        let progress = match self.buffer.capacity {
            0 => self.write_through(write),
            _ => self.absorb(write),
        };
        match progress {
            Progress::EndsAt(_) => self.tally.add(Count::BlockedWrites, write.is_blocked.into()),
            Progress::WaitsUntil(_) => write.has_waited = true,
        }
        progress
    }

    fn write_through(&mut self, write: &mut Write) -> Progress {
        let (now, unit) = (self.nand.now, self.layout.unit);
        let mut end = now;
        // A unit is programmed whole, so what the write leaves of one is read first.
        for (slot, bytes) in self.units(write.rest.clone()).filter(|_| !write.has_waited) {
            if bytes != (0..unit) && self.ftl.is_mapped(slot) {
                write.is_blocked |= self.collection_wait(slot) > 0;
                end = end.max(self.read_flash(slot, 0..unit));
            }
        }
        if end > now {
            return Progress::WaitsUntil(end);
        }
        for (slot, _) in self.units(write.rest.clone()) {
            let plane = self.plane_for(slot);
            end = end.max(self.program(slot, plane, write.is_transient));
            write.is_blocked |= self.collection_wait(slot) > 0;
        }
        Progress::EndsAt(end)
    }

    fn plane_for(&mut self, slot: u32) -> u32 {
        let planes = self.nand.hardware.planes();
        if self.layout.has_parity || self.layout.chip_units.is_some() {
            return slot % planes;
        }
        let plane = self.next_plane;
        self.next_plane = (plane + 1) % planes;
        plane
    }

    /// Programs a slot on that plane or, if it is full of valid data, on another.
    fn program(&mut self, slot: u32, plane: u32, is_transient: bool) -> u64 {
        self.ftl.unmap(slot);
        let plane = self.ftl.plane_with_room(plane);
        let (cells, count) = match (self.layout.slc_blocks, self.stripes.is_parity(slot)) {
            (1.., _) => (Cells::Slc, Count::SlcBytes),
            (0, true) => (Cells::Dense, Count::ParityBytes),
            (0, false) => (Cells::Dense, Count::HostBytes),
        };
        self.tally.add(count, self.layout.unit);
        self.make_room(plane, cells);
        let position = self.ftl.append(slot, plane, cells, is_transient && cells == Cells::Slc);
        let (pages, mut end) = (self.pages_per_unit(), 0);
        for page in position * pages..(position + 1) * pages {
            let span = match cells {
                Cells::Dense => self.nand.program_time(page),
                Cells::Slc => self.nand.hardware.slc_program,
            };
            end = self.nand.program(plane, span);
        }
        self.want_turn(plane);
        end
    }

    fn pages_per_unit(&self) -> u32 {
        (self.layout.unit / self.nand.hardware.page_size) as u32
    }

    /// The bytes that are freed together by [`Controller::discard`].
    pub fn stripe_bytes(&self) -> u64 {
        self.layout.unit * u64::from(self.stripes.data)
    }

    pub fn chips(&self) -> Option<Chips> {
        let (unit, planes) = (self.layout.unit, self.nand.hardware.planes_per_chip as u8);
        let bytes = u64::from(self.layout.chip_units?) * unit;
        Some(Chips { bytes, planes, unit_shift: unit.ilog2() })
    }

    /// The mean erases of a block: on the chip that holds a byte, if that is fixed, or else on any.
    pub fn wear(&self, offset: u64) -> u64 {
        let (hardware, each) = (&self.nand.hardware, u64::from(self.layout.blocks_per_plane()));
        let planes = u64::from(hardware.planes());
        let Some(chips) = self.chips() else {
            return self.tally.get(Count::Erases) / (planes * each);
        };
        let own =
            (offset / chips.bytes..planes).step_by(planes as usize / usize::from(chips.planes));
        let blocks = own.flat_map(|plane| plane * each..(plane + 1) * each);
        blocks.map(|block| self.tally.erases(block)).sum::<u64>() / (each * u64::from(chips.planes))
    }

    pub fn is_empty(&self) -> bool {
        self.ftl.mapped() == 0 && self.buffer.is_empty()
    }

    /// Forgets the whole stripes within a range.
    pub fn discard(&mut self, range: Range<u64>) {
        for stripe in range.start.div_ceil(self.stripe_bytes())..range.end / self.stripe_bytes() {
            let first = self.stripes.slot_of(stripe as u32 * self.stripes.data);
            for slot in self.stripes.slots(first / self.stripes.width) {
                self.ftl.unmap(slot);
                self.buffer.forget(slot);
            }
        }
    }
}
