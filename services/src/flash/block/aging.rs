//! The steady state of random writes, without making them.
//!
//! Under uniform writes a block's units go stale at a steady rate. So from the newest full block
//! to the oldest, which is the next victim, the valid share falls geometrically.

use super::ftl::{Cells, Ftl};
use crate::flash::design::BlockLayout;

/// The valid share of each of `blocks` blocks, oldest first, when the oldest has `least`.
fn shares(least: f64, blocks: u32) -> impl Iterator<Item = f64> {
    (0..blocks).map(move |block| least.powf(1.0 - f64::from(block) / f64::from(blocks)))
}

/// The valid share of a victim, on a full drive in its steady state.
pub fn victim_share(layout: &BlockLayout, planes: u32) -> f64 {
    let blocks = f64::from(layout.data_blocks + layout.garbage_blocks - 1);
    let valid = f64::from(layout.slots.div_ceil(planes)) / f64::from(layout.units_per_block);
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..40 {
        let least: f64 = f64::midpoint(low, high);
        // The sum of `shares`.
        let sum = (1.0 - least) / (least.powf(-1.0 / blocks) - 1.0);
        if sum < valid { low = least } else { high = least }
    }
    high
}

/// Maps every slot of a new drive.
pub fn age(ftl: &mut Ftl, layout: &BlockLayout, planes: u32, mut random: impl FnMut() -> u64) {
    let per_block = layout.units_per_block;
    let blocks = layout.data_blocks + layout.garbage_blocks - 1;
    let mut total = 0.0;
    let count = |share: f64| {
        let before: f64 = total;
        total += share * f64::from(per_block);
        (total.ceil() - before.ceil()) as u32
    };
    let counts: Vec<_> = shares(victim_share(layout, planes), blocks).map(count).collect();
    let starts: Vec<Vec<_>> =
        (0..planes).map(|plane| (0..blocks).map(|_| ftl.take_block(plane)).collect()).collect();

    // Neighbouring slots go to different planes, and then to different blocks.
    let mut slots = 0..layout.slots;
    for position in 0..per_block {
        for block in (0..counts.len()).filter(|&block| position < counts[block]) {
            for (plane, slot) in (0..planes).zip(&mut slots) {
                ftl.map(slot, starts[plane as usize][block] + position, plane, false);
            }
        }
    }
    // Planes that began in step would collect in step.
    for plane in 0..planes {
        for _ in 0..=random() % u64::from(per_block) {
            ftl.next_place(plane, Cells::Dense);
        }
    }
}
