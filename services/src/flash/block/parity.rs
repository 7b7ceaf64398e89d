//! Parity across channels, and reads that use it to go around garbage collection (ttFlash).

use super::Controller;
use crate::flash::design::BlockLayout;
use crate::flash::presets::Hardware;
use std::ops::Range;

/// To work out one unit from the others.
const XOR_TIME: u64 = 3000;

/// A stripe is a run of slots, one on each channel, which always lie on the same group of planes.
/// Without parity it is a single slot, which can lie anywhere.
#[derive(Clone, Copy)]
pub struct Stripes {
    pub width: u32,
    /// How many of its slots hold data.
    pub data: u32,
    groups: u32,
    chips: u32,
    chip_units: Option<u32>,
}

impl Stripes {
    pub fn new(hardware: &Hardware, layout: &BlockLayout) -> Self {
        let BlockLayout { has_parity, chip_units, .. } = *layout;
        let width = if has_parity { hardware.channels } else { 1 };
        let (data, groups) = (width - u32::from(has_parity), hardware.planes() / width);
        Self {
            width,
            data,
            groups,
            chips: hardware.channels * hardware.chips_per_channel,
            chip_units,
        }
    }

    pub fn slots(self, stripe: u32) -> Range<u32> {
        stripe * self.width..(stripe + 1) * self.width
    }

    /// It moves on a channel from each stripe to the next, and from each of a group's to its next.
    pub fn parity_member(self, stripe: u32) -> u32 {
        (stripe % self.groups + stripe / self.groups) % self.width
    }

    pub fn is_parity(self, slot: u32) -> bool {
        self.width > 1 && slot % self.width == self.parity_member(slot / self.width)
    }

    /// The slot of one of the drive's units.
    pub fn slot_of(self, unit: u32) -> u32 {
        if self.width == 1 {
            // Slots go round the chips, and then round their planes.
            return self.chip_units.map_or(unit, |each| unit % each * self.chips + unit / each);
        }
        let stripe = unit / self.data;
        stripe * self.width + (self.parity_member(stripe) + 1 + unit % self.data) % self.width
    }

    fn others(self, slot: u32) -> impl Iterator<Item = u32> + Clone {
        self.slots(slot / self.width).filter(move |&other| other != slot)
    }
}

impl Controller {
    /// Whether a read of `part` of a stripe should go around the blocked `slot`. The extra reads
    /// are free on idle channels, and on the others must cost less than the wait.
    pub(super) fn is_worth_rebuilding(&self, slot: u32, part: Range<u64>) -> bool {
        let others = self.stripes.others(slot);
        if !self.layout.tolerant_read || others.clone().any(|it| self.collection_wait(it) > 0) {
            return false;
        }
        let extra = others.filter(|&other| self.units(part.clone()).all(|(it, _)| it != other));
        let busy = extra.filter(|&it| self.nand.is_channel_busy(self.ftl.locate(it).0)).count();
        let Hardware { read, transfer, .. } = self.nand.hardware;
        let cost = u64::from(self.pages_per_unit()) * (read[0] + transfer);
        self.collection_wait(slot) > busy as u64 * cost
    }

    /// Reads all the rest of a slot's stripe.
    pub(super) fn rebuild(&mut self, slot: u32) -> u64 {
        let reads = self.stripes.others(slot).map(|it| self.read_flash(it, 0..self.layout.unit));
        reads.fold(0, u64::max) + XOR_TIME
    }
}
