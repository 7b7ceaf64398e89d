//! What each class has in flight, and how much of the device the background has had.
//!
//! Work is counted in bytes read. A written byte counts for as many as writes are slower.

use super::depth::Depth;
use leap_sdk::{Status, Time};
use std::time::Duration;

/// The background's share of the device at its useful depth. Over ten seconds, less what `BANK`
/// takes off, and against a deeper queue's throughput, that is still a tenth.
const SHARE: f64 = 0.14;
/// How many nanoseconds of the device the background can be ahead by. It then sits out a burst
/// of `BANK / SHARE`, which is 1.4 s.
const BANK: f64 = 200e6;
/// How far it can be behind, so that an idle spell does not earn it a long turn.
const DEBT: f64 = 2e6;
/// Beside a deep foreground queue, the background gets one part for this many.
const PARTS: u64 = 5;
/// With no foreground for so long, the background may have so many times the useful depth.
const DESERTED: (Duration, u64) = (Duration::from_secs(10), 4);
const SIZES: usize = 9;
const LEAST_BYTES: usize = 4096;
/// A quicker read has not reached the medium.
const QUICKEST_READ: u64 = 20_000;
const HEAVIEST_WRITE: u64 = 32;

pub struct Work {
    pub is_background: bool,
    amount: u64,
    /// How many doublings of 4 KiB it is long.
    size: usize,
    /// Set for a request that moves data: whether it writes.
    kind: Option<bool>,
    began: Time,
    /// All the work in flight when it began, with its own.
    queue: u64,
}

pub struct Account {
    pub quiet: Duration,
    foreground: u64,
    background: u64,
    foreground_seen: Option<Time>,
    /// How many nanoseconds of the device the background has had beyond its share, and when.
    lead: (f64, Time),
    /// The least that a read and a write have taken, in nanoseconds.
    quickest: [u64; 2],
    /// The same for each size, of the background alone.
    alone: [[u64; SIZES]; 2],
    write_weight: u64,
    /// Whether the background's last request was a write.
    background_writes: bool,
    depth: Depth,
}

impl Account {
    pub fn new(quiet: Duration) -> Self {
        Self {
            quiet,
            foreground: 0,
            background: 0,
            foreground_seen: None,
            lead: (0.0, Time::default()),
            quickest: [u64::MAX; 2],
            alone: [[u64::MAX; SIZES]; 2],
            write_weight: 1,
            background_writes: false,
            depth: Depth::default(),
        }
    }

    #[inline]
    fn weigh(&self, len: usize, is_write: bool) -> u64 {
        len.max(LEAST_BYTES) as u64 * if is_write { self.write_weight } else { 1 }
    }

    /// A device that has all that it can use serves each class in proportion to its queue.
    fn settle(&mut self, now: Time) {
        let whole = self.depth.useful().max(self.foreground + self.background).max(1);
        let share = self.background as f64 / whole as f64;
        let change = (share - SHARE) * (now.as_nanos() - self.lead.1.as_nanos()) as f64;
        self.lead = ((self.lead.0 + change).clamp(-DEBT, BANK), now);
    }

    #[inline]
    pub fn begin(&mut self, len: usize, is_write: bool, is_background: bool, now: Time) -> Work {
        if is_background || self.background > 0 {
            self.settle(now);
        }
        let amount = self.weigh(len, is_write);
        *if is_background { &mut self.background } else { &mut self.foreground } += amount;
        let (kind, queue) = ((len > 0).then_some(is_write), self.foreground + self.background);
        let size = ((len / LEAST_BYTES).max(1).ilog2() as usize).min(SIZES - 1);
        Work { is_background, amount, size, kind, began: now, queue }
    }

    #[inline]
    pub fn end(&mut self, work: &Work, now: Time) {
        if self.background > 0 {
            self.settle(now);
        }
        if work.is_background {
            self.background -= work.amount;
        } else {
            (self.foreground, self.foreground_seen) = (self.foreground - work.amount, Some(now));
        }
        let Some(is_write) = work.kind else { return };
        let latency = now.as_nanos() - work.began.as_nanos();
        if latency < self.quickest[usize::from(is_write)] {
            self.note_quickest(is_write, latency, now);
        }
        if work.is_background {
            self.background_writes = is_write;
            let alone = &mut self.alone[usize::from(is_write)][work.size];
            *alone = latency.min(*alone);
            self.depth.learn(work.queue, latency, *alone, now);
        }
    }

    #[cold]
    fn note_quickest(&mut self, is_write: bool, latency: u64, now: Time) {
        self.quickest[usize::from(is_write)] = latency;
        let ratio = match self.quickest {
            [_, u64::MAX] => 1,
            [read, write] => (write / read.max(QUICKEST_READ)).clamp(1, HEAVIEST_WRITE),
        };
        let old = std::mem::replace(&mut self.write_weight, 1 << ratio.ilog2());
        // What is known of depths is in the old weight.
        if old != self.write_weight {
            let new = if self.background_writes { self.write_weight } else { old };
            self.depth.start_again(self.depth.useful() * new / old, now);
        }
    }

    /// Nothing if a background request may start now. Otherwise when to ask again, unless another
    /// ends first.
    pub fn next_chance(&mut self, len: usize, is_write: bool, now: Time) -> Option<Time> {
        self.settle(now);
        let seen = if self.foreground > 0 { Some(now) } else { self.foreground_seen };
        let quiet_at = seen.map_or(now, |seen| seen + self.quiet);
        if (self.foreground > 0 || now < quiet_at) && self.lead.0 > 0.0 {
            let owed_at = now + Duration::from_nanos((self.lead.0 / SHARE) as u64);
            return Some(owed_at.min(quiet_at).max(now + Duration::from_micros(100)));
        }
        let is_deserted = seen.is_none_or(|seen| now >= seen + DESERTED.0);
        let window = self.depth.window(is_deserted.then_some(DESERTED.1));
        let room = window.saturating_sub(self.foreground).max(self.foreground / PARTS);
        let fits = self.background == 0 || self.background + self.weigh(len, is_write) <= room;
        (!fits).then_some(Time::NEVER)
    }

    pub fn status(&self, status: &mut Status) {
        let help = "The bytes of reads in flight beyond which the device gets little faster.";
        status.gauge("useful_depth_bytes", help, self.depth.useful() as f64);
        let help = "How many bytes read a written one counts for.";
        status.gauge("write_weight", help, self.write_weight as f64);
    }
}
