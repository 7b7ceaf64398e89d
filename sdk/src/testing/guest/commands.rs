//! Choosing a guest's next command.

use super::Mind;
use crate::testing::model::{ANYTHING, REPETITIVE, SECTOR, Tags};
use crate::{Request, pieces};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Read,
    Write,
    Zeroes,
    Discard,
    Flush,
}

/// What a guest does to its memory while a command runs.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mischief {
    Scribble(Tags),
    Revoke,
}

#[derive(Clone, Debug)]
pub(super) struct Command {
    pub kind: Kind,
    pub sectors: Range<usize>,
    pub tags: Tags,
    pub request: Request,
    pub mischief: Option<Mischief>,
    /// When it was first issued.
    pub begin: u64,
}

impl Mind {
    fn choose_sectors(&mut self) -> Range<usize> {
        let (block, random) = (self.geometry.block_size as usize / SECTOR, &mut self.random);
        let (mut len, mut align) = match random.u8(..100) {
            0..40 => (8, 8),
            40..90 => (random.usize(1..=16), 1),
            90..99 => (random.usize(1..=64), 1),
            _ => (random.usize(1..=600), [1, 128][random.usize(..2)]),
        };
        (len, align) = (len.next_multiple_of(block).min(self.window.0), align.max(block));
        // Half of the commands go near the last one, to overlap it or share its blocks.
        let near = (self.last_sector + random.usize(..24)).saturating_sub(12) % self.sectors;
        let wanted = if random.bool() { near } else { random.usize(..self.sectors) };
        let within = (wanted % self.window.0).min(self.window.0 - len);
        self.last_sector = wanted - wanted % self.window.0 + within - within % align;
        self.last_sector..self.last_sector + len
    }

    /// Data that no other write has.
    fn new_tags(&mut self) -> Tags {
        self.writes += 1;
        let kind = if self.random.bool() { REPETITIVE } else { 0 };
        Tags::Rising(kind | self.random.u64(..1 << 20) << 42 | self.writes << 12)
    }

    /// Chooses a command, and tells the model that it has begun.
    pub(super) fn issue(&mut self) -> Command {
        let kind = match self.random.u8(..100) {
            _ if self.geometry.read_only => Kind::Read,
            0..38 => Kind::Read,
            38..88 => Kind::Write,
            88..92 => Kind::Zeroes,
            92..96 => Kind::Discard,
            _ => Kind::Flush,
        };
        let (sectors, begin) = (self.choose_sectors(), self.model.tick());
        let is_unique = kind == Kind::Write && self.random.u8(..4) > 0;
        let tags = match kind {
            _ if is_unique => self.new_tags(),
            // Zeroes, and data that other blocks have too.
            Kind::Write => Tags::Same(self.random.u64(..4)),
            Kind::Discard if !self.geometry.discarded_zero => Tags::Same(ANYTHING),
            _ => Tags::Same(0),
        };
        let mischief = match (kind, self.random.u8(..40)) {
            _ if !self.is_hostile => None,
            (Kind::Read | Kind::Write, 0) => Some(Mischief::Revoke),
            (Kind::Write, 1..3) => Some(Mischief::Scribble(self.new_tags())),
            _ => None,
        };
        let fua = matches!(kind, Kind::Write | Kind::Zeroes) && self.random.u8(..8) == 0;
        let mut request = Request { tenant: self.random.u16(1..3), ..Request::new().with_fua(fua) };
        // A guest must never be refused, even if its deadline cannot be met.
        if sectors.start % 5 == 0 {
            request.deadline = leap_executor::now();
        }
        if !matches!(kind, Kind::Read | Kind::Flush) {
            let oldest = self.slots.iter().flatten().map(|(_, began)| *began).fold(begin, u64::min);
            self.model.begin_write(sectors.clone(), tags, begin, oldest);
            match mischief {
                Some(Mischief::Scribble(tags)) => {
                    self.model.begin_write(sectors.clone(), tags, begin, oldest);
                }
                None if is_unique && self.is_atomic(&sectors) => {
                    self.model.expect_atomic(sectors.clone(), tags, begin);
                }
                _ => {}
            }
        }
        Command { kind, sectors, tags, request, mischief, begin }
    }

    fn is_atomic(&self, sectors: &Range<usize>) -> bool {
        let (start, len) = (self.offset_of(sectors.start), (sectors.len() * SECTOR) as u64);
        let boundary = self.geometry.boundary.map_or(u64::MAX, u64::from);
        len <= self.geometry.atomic_size.min(self.geometry.max_transfer).into()
            && pieces(start..start + len, boundary).count() == 1
    }
}
