//! What one zone must hold, given the requests that it has had.

use crate::testing::model::{ANYTHING, SECTOR};
use crate::{Error, Geometry, Request, Result, Zone, ZoneAction, ZoneState};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// At this offset in the zone.
    Write(u64),
    Append,
    Manage(ZoneAction),
    /// A write at this offset, which must get one of these errors.
    Misstep(u64, [Error; 2]),
    Read(u64),
    Flush,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Command {
    pub kind: Kind,
    pub len: u64,
    pub first_tag: u64,
    pub request: Request,
    /// With where the data went, in the zone.
    pub outcome: Option<Result<u64>>,
}

pub(super) struct Expected {
    pub start: u64,
    capacity: u64,
    has_cache: bool,
    /// Each sector's tag, up to the furthest that the write pointer may be.
    pub tags: Vec<u64>,
    /// The nearest that it may be, now and after a power cut.
    least: u64,
    durable: u64,
    /// The states that it may be in, or none if that follows only from the pointer.
    states: Vec<ZoneState>,
    may_wear_out: bool,
    /// The commands that are in flight together.
    pub batch: Vec<Command>,
}

pub(super) fn sectors(range: Range<u64>) -> Range<usize> {
    range.start as usize / SECTOR..range.end as usize / SECTOR
}

impl Expected {
    pub fn new(start: u64, geometry: &Geometry) -> Self {
        Self {
            start,
            capacity: geometry.zones.map_or(0, |zones| zones.capacity),
            has_cache: geometry.volatile_cache,
            tags: Vec::new(),
            least: 0,
            durable: 0,
            states: vec![ZoneState::Empty],
            may_wear_out: true,
            batch: Vec::new(),
        }
    }

    pub fn written(&self) -> u64 {
        (self.tags.len() * SECTOR) as u64
    }

    /// Its state, once a report has been accepted.
    pub fn state(&self) -> ZoneState {
        self.states[0]
    }

    pub fn is_offline(&self) -> bool {
        self.states == [ZoneState::Offline]
    }

    pub fn flushed(&mut self) {
        self.durable = self.least;
    }

    pub fn lose_power(&mut self) {
        self.settle();
        self.least = if self.has_cache { self.durable } else { self.least };
    }

    /// Takes in what the batch has done, or may have done.
    pub fn settle(&mut self) {
        let (batch, before) = (std::mem::take(&mut self.batch), self.written());
        let writes = batch.iter().filter(|it| matches!(it.kind, Kind::Write(_) | Kind::Append));
        let end = before + writes.clone().map(|write| write.len).sum::<u64>();
        self.tags.resize(sectors(0..end).end, ANYTHING);
        for write in writes {
            let offset = match (write.kind, write.outcome) {
                (Kind::Write(offset), _) | (_, Some(Ok(offset))) => offset,
                _ => continue,
            };
            let place = self.tags.get_mut(sectors(offset..offset + write.len));
            let place = place.filter(|place| place.iter().all(|&tag| tag == ANYTHING));
            let Some(place) = place.filter(|_| offset >= before) else {
                panic!("the zone at {}: {write:?} went to a place that is not free", self.start);
            };
            place.iter_mut().zip(write.first_tag..).for_each(|(place, tag)| *place = tag);
            if let Some(Ok(_)) = write.outcome {
                self.least = self.least.max(offset + write.len);
                if write.request.fua {
                    self.durable = self.durable.max(offset + write.len);
                }
            }
        }
        if end > before {
            self.states = vec![ZoneState::Open, ZoneState::HeldOpen, ZoneState::Closed];
        }
        for command in batch {
            match (command.kind, command.outcome) {
                (Kind::Flush, Some(Ok(_))) => self.flushed(),
                (Kind::Manage(action), outcome) => self.change(action, outcome),
                _ => {}
            }
        }
    }

    fn change(&mut self, action: ZoneAction, outcome: Option<Result<u64>>) {
        let is_sure = matches!(outcome, Some(Ok(_)));
        if is_sure {
            self.states.clear();
        }
        self.states.push(match action {
            ZoneAction::Reset => ZoneState::Empty,
            ZoneAction::Finish => ZoneState::Full,
            ZoneAction::Open => ZoneState::HeldOpen,
            ZoneAction::Close => ZoneState::Closed,
        });
        match action {
            ZoneAction::Reset => {
                (self.least, self.durable, self.may_wear_out) = (0, 0, true);
                self.tags.truncate(if is_sure { 0 } else { usize::MAX });
            }
            ZoneAction::Finish if is_sure => self.flushed(),
            _ => {}
        }
    }

    /// Whether a report is possible. If so, it is the only truth from now on.
    pub fn accept(&mut self, report: Zone) -> bool {
        use ZoneState::*;
        let (written, state) = (report.write_pointer.wrapping_sub(self.start), report.state);
        let is_possible = match state {
            _ if report.start != self.start => false,
            Offline => self.may_wear_out || self.is_offline(),
            Full => self.states.contains(&Full) || self.written() == self.capacity,
            // A power cut or a failure may leave a zone less open than it was.
            _ => {
                (self.least..=self.written().min(self.capacity - 1)).contains(&written)
                    && (self.states != [Full] || self.least < self.capacity.min(self.written()))
                    && (state != Empty || written == 0)
                    && (!matches!(state, Open | HeldOpen) || self.states.contains(&state))
            }
        };
        if is_possible {
            if state != Full {
                self.tags.truncate(if state == Offline { 0 } else { sectors(0..written).end });
            }
            self.least = self.written();
            self.durable = self.durable.min(self.least);
            (self.states, self.may_wear_out) = (vec![state], false);
        }
        is_possible
    }

    pub fn describe(&self) -> String {
        format!("{} to {} bytes, and one of {:?}", self.least, self.written(), self.states)
    }
}
