//! Which planes a zone's pages lie on, and so how long its requests take.

use crate::flash::design::{Design, ZoneLayout};
use crate::flash::nand::Nand;
use crate::flash::tally::{Count, Tally};
use leap_sdk::pieces;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

pub struct Placement {
    pub nand: Nand,
    pages_per_zone: u64,
    is_open_channel: bool,
    /// How many pages the buffer holds, and when each of those in it will have been programmed.
    capacity: usize,
    buffered: BinaryHeap<Reverse<u64>>,
    access_time: u64,
    tally: Tally,
}

impl Placement {
    pub fn new(design: &Design, layout: &ZoneLayout, tally: Tally) -> Self {
        Self {
            nand: Nand::new(design.hardware),
            pages_per_zone: layout.zone_size / design.hardware.page_size,
            is_open_channel: layout.is_open_channel,
            capacity: (design.buffer / design.hardware.page_size) as usize,
            buffered: BinaryHeap::new(),
            access_time: design.access_time(),
            tally,
        }
    }

    /// How many planes a zone's pages go round: those of one chip, or all.
    fn width(&self) -> u64 {
        let hardware = &self.nand.hardware;
        if self.is_open_channel { hardware.planes_per_chip } else { hardware.planes() }.into()
    }

    /// The plane of one of the drive's pages, and the page's number in its block.
    fn locate(&self, page: u64) -> (u32, u32) {
        let (hardware, width) = (&self.nand.hardware, self.width());
        let position = (page % self.pages_per_zone / width) as u32 % hardware.pages_per_block;
        if !self.is_open_channel {
            return ((page % width) as u32, position);
        }
        let chips = u64::from(hardware.channels * hardware.chips_per_channel);
        ((page / self.pages_per_zone % chips + page % width * chips) as u32, position)
    }

    pub fn read(&mut self, range: Range<u64>) -> u64 {
        let page_size = self.nand.hardware.page_size;
        let read = |piece: Range<u64>| {
            let (plane, page) = self.locate(piece.start / page_size);
            self.nand.read(plane, page, piece.end - piece.start)
        };
        pieces(range, page_size).map(read).fold(0, u64::max)
    }

    /// Programs the pages that a write completes. A part of one waits in the controller.
    pub fn write(&mut self, range: Range<u64>) -> u64 {
        let (page_size, now) = (self.nand.hardware.page_size, self.nand.now);
        let mut end = now + self.access_time;
        for page in range.start / page_size..range.end / page_size {
            let (plane, page) = self.locate(page);
            self.buffered.push(Reverse(self.nand.program(plane, self.nand.program_time(page))));
            self.tally.add(Count::HostBytes, page_size);
            while let Some(&Reverse(first)) = self.buffered.peek()
                && (first <= now || self.buffered.len() > self.capacity)
            {
                end = end.max(first);
                self.buffered.pop();
            }
        }
        end
    }

    /// A zone that is smaller than its planes' blocks takes its share of their time.
    pub fn erase(&mut self, zone: u64) -> u64 {
        let (hardware, planes) = (self.nand.hardware, self.width().min(self.pages_per_zone));
        let span = hardware.erase * self.pages_per_zone.div_ceil(planes)
            / u64::from(hardware.pages_per_block);
        let first = zone * self.pages_per_zone;
        let erase = |page| self.nand.occupy(self.locate(page).0, span);
        (first..first + planes).map(erase).fold(0, u64::max)
    }
}
