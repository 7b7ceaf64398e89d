//! What every layer counts, on each core.

use crate::Error;
use std::cell::{Cell, RefCell};
use std::ops::AddAssign;
use std::time::Duration;

/// Latencies by size, four buckets to each doubling, from 1 ns to 18 minutes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Latencies {
    /// How many fell in each bucket. Missing ones are empty.
    pub counts: Vec<u64>,
    /// All of them added up.
    pub total: Duration,
}

impl Latencies {
    /// How many buckets there are.
    pub const BUCKETS: usize = 156;

    /// The first latency that is too long for a bucket.
    pub fn limit_of(bucket: usize) -> Duration {
        let (doublings, step) = (bucket / 4, bucket as u64 % 4);
        Duration::from_nanos(if doublings == 0 { step + 1 } else { (5 + step) << (doublings - 1) })
    }

    fn record(&mut self, latency: Duration) {
        let nanos = latency.as_nanos() as u64;
        let shift = nanos.max(4).ilog2() - 2;
        let bucket = (4 * u64::from(shift) + (nanos >> shift)) as usize;
        self.counts.resize(Self::BUCKETS, 0);
        self.counts[bucket.min(Self::BUCKETS - 1)] += 1;
        self.total += latency;
    }
}

/// A reading of [`Counters`]. Those of several cores add up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Traffic {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    /// Flushes, discards and all the rest.
    pub others: u64,
    pub errors: u64,
    /// Requests that are waiting now.
    pub in_flight: u64,
    /// Of a sample of reads and writes.
    pub latencies: Latencies,
}

impl AddAssign<&Self> for Traffic {
    fn add_assign(&mut self, other: &Self) {
        self.reads += other.reads;
        self.read_bytes += other.read_bytes;
        self.writes += other.writes;
        self.written_bytes += other.written_bytes;
        self.others += other.others;
        self.errors += other.errors;
        self.in_flight += other.in_flight;
        self.latencies.total += other.latencies.total;
        let counts = &mut self.latencies.counts;
        counts.resize(counts.len().max(other.latencies.counts.len()), 0);
        counts.iter_mut().zip(&other.latencies.counts).for_each(|(sum, count)| *sum += count);
    }
}

/// What one store was asked for on one core.
#[derive(Debug, Default)]
pub struct Counters {
    reads: Cell<u64>,
    read_bytes: Cell<u64>,
    writes: Cell<u64>,
    written_bytes: Cell<u64>,
    others: Cell<u64>,
    errors: Cell<u64>,
    /// Waiting requests, by the parity of the period in which they began to wait.
    pub(super) waiting: [Cell<u64>; 2],
    pub(super) period: Cell<bool>,
    latencies: RefCell<Latencies>,
}

impl Counters {
    /// Counts a read.
    #[inline]
    pub fn count_read(&self, len: u64) {
        self.reads.update(|count| count + 1);
        self.read_bytes.update(|bytes| bytes.wrapping_add(len));
    }

    /// Counts a write.
    #[inline]
    pub fn count_write(&self, len: u64) {
        self.writes.update(|count| count + 1);
        self.written_bytes.update(|bytes| bytes.wrapping_add(len));
    }

    /// Counts any other request.
    pub fn count_other(&self) {
        self.others.update(|count| count + 1);
    }

    /// Counts an error, unless the requester brought it about.
    pub fn count_error(&self, error: Error) {
        if !matches!(error, Error::Aborted | Error::Busy { .. }) {
            self.errors.update(|count| count + 1);
        }
    }

    /// Records the latency of a sampled request.
    pub fn record(&self, latency: Duration) {
        self.latencies.borrow_mut().record(latency);
    }

    /// Reads them.
    pub fn traffic(&self) -> Traffic {
        Traffic {
            reads: self.reads.get(),
            read_bytes: self.read_bytes.get(),
            writes: self.writes.get(),
            written_bytes: self.written_bytes.get(),
            others: self.others.get(),
            errors: self.errors.get(),
            in_flight: self.waiting.iter().map(Cell::get).sum(),
            latencies: self.latencies.borrow().clone(),
        }
    }

    /// Counts the requests that have been waiting since before the last call, or longer.
    pub fn overdue(&self) -> u64 {
        let overdue = self.waiting[usize::from(!self.period.get())].get();
        if overdue == 0 {
            self.period.set(!self.period.get());
        }
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_lies_between_its_buckets_limits() {
        for nanos in (1..70).chain([999, 1024, 1 << 39]) {
            let (mut latencies, latency) = (Latencies::default(), Duration::from_nanos(nanos));
            latencies.record(latency);
            let bucket = latencies.counts.iter().position(|&count| count == 1).unwrap();
            assert!(
                (Latencies::limit_of(bucket - 1)..Latencies::limit_of(bucket)).contains(&latency)
            );
        }
    }
}
