//! How much each extent has been used lately.

use std::cell::Cell;

/// Beyond this many extents, they share counters.
const COUNTERS: u64 = 1 << 20;

pub struct Heat {
    counters: Box<[Cell<u16>]>,
    shift: u32,
    /// Where the last request ended.
    next: Cell<u64>,
}

impl Heat {
    pub fn new(size: u64, extent: u64) -> Self {
        let count = size.div_ceil(extent).next_power_of_two().min(COUNTERS) as usize;
        Self { counters: vec![Cell::new(0); count].into(), shift: extent.ilog2(), next: 0.into() }
    }

    #[inline]
    fn counter(&self, extent: u64) -> &Cell<u16> {
        &self.counters[extent as usize & (self.counters.len() - 1)]
    }

    /// Counts a request. A scan counts once in each extent, so that a backup heats nothing.
    #[inline]
    pub fn touch(&self, offset: u64, len: u64) {
        if self.next.replace(offset + len) != offset || offset.trailing_zeros() >= self.shift {
            self.counter(offset >> self.shift).update(|count| count.saturating_add(1));
        }
    }

    pub fn of(&self, extent: u64) -> u32 {
        self.counter(extent).get().into()
    }

    pub fn halve(&self) {
        self.counters.iter().for_each(|counter| counter.update(|count| count / 2));
    }
}
