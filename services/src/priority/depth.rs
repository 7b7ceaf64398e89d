//! Finding how much work in flight a device can use.
//!
//! By Little's law, throughput goes with the queue that a request joins, divided by how many times
//! longer it takes than it would alone. That is averaged for each doubling of the queue, and the
//! useful depth is the first that comes near the best.

use leap_sdk::Time;
use std::time::Duration;

/// A doubling is worth its wait if it brings this much more throughput.
const GAIN: f64 = 1.15;
/// It takes so many requests to go on from a level, and so many to find that it brings too little.
const KNOWN: u32 = 8;
const SURE: u32 = 48;
/// A level's averages are of about the last so many.
const MEMORY: u32 = 256;
/// After so long, and so many requests, the search starts again: the load may have changed.
const LIFETIME: (Duration, u32) = (Duration::from_secs(10), 4096);

#[derive(Clone, Copy, Default)]
struct Level {
    count: u32,
    queue: f64,
    latency: f64,
    alone: f64,
}

impl Level {
    fn throughput(&self) -> f64 {
        self.queue * self.alone / self.latency
    }
}

#[derive(Default)]
pub struct Depth {
    /// By how many doublings of 4 KiB the queue fits in.
    levels: [Level; 32],
    useful: u64,
    window: u64,
    is_searching: bool,
    samples: u32,
    began: Time,
}

impl Depth {
    /// The best guess so far.
    pub fn useful(&self) -> u64 {
        self.useful
    }

    /// How much to have in flight, or so many `times` that once the search is over.
    pub fn window(&self, times: Option<u64>) -> u64 {
        self.window * times.filter(|_| !self.is_searching).unwrap_or(1)
    }

    /// Forgets what was measured. `guess` serves until the search has ended.
    pub fn start_again(&mut self, guess: u64, now: Time) {
        *self = Self { useful: guess, began: now, ..Self::default() };
    }

    /// `alone` is the least that a request of its kind and size has taken.
    pub fn learn(&mut self, queue: u64, latency: u64, alone: u64, now: Time) {
        if self.samples >= LIFETIME.1 && now >= self.began + LIFETIME.0 {
            self.start_again(self.useful, now);
        }
        let index = (queue.div_ceil(4096).next_power_of_two().ilog2() as usize).min(31);
        let level = &mut self.levels[index];
        level.count = MEMORY.min(level.count + 1);
        level.queue += (queue as f64 - level.queue) / f64::from(level.count);
        level.latency += (latency.max(1) as f64 - level.latency) / f64::from(level.count);
        level.alone += (alone.max(1) as f64 - level.alone) / f64::from(level.count);
        self.samples = self.samples.saturating_add(1);
        if self.samples.is_multiple_of(KNOWN) {
            self.choose();
        }
    }

    fn choose(&mut self) {
        let known = (0u32..).zip(&self.levels).filter(|(_, level)| level.count >= KNOWN);
        let best = known.clone().map(|(_, level)| level.throughput()).fold(0.0, f64::max);
        let knee = known.clone().find(|(_, level)| level.throughput() * GAIN >= best);
        let (Some((index, level)), Some((last, deepest))) = (knee, known.last()) else { return };
        let (index, is_searching) = match last - index {
            0 => (last + 1, true),
            1 if deepest.count < SURE => (last, true),
            _ => (index, false),
        };
        self.useful = (level.queue as u64).max(if is_searching { self.useful } else { 0 });
        (self.window, self.is_searching) = (4096 << index, is_searching);
    }
}
