//! Predicting on a device whose insides are hidden: from what reads have lately taken, beside as
//! many reads and as much writing.

use super::{Job, Kind, SIZE_CLASSES, size_class};

/// Loads are told apart by their doublings, up to this many.
const LOADS: usize = 12;
/// The last write's age is told apart in so many parts of what writes take.
const AGES: usize = 8;
/// What a zone's reset counts for.
const ERASE_BYTES: u64 = 1 << 20;

/// Running averages, in nanoseconds. Both are 0 until there is a sample.
#[derive(Clone, Copy, Default)]
struct Latency {
    mean: u64,
    deviation: u64,
}

pub struct Booking {
    situation: usize,
}

pub struct Opaque {
    /// By situation.
    latencies: Vec<Latency>,
    reads: u64,
    written_bytes: u64,
    /// When the last write began, and a running average of what writes take.
    write_began: u64,
    write_nanos: u64,
    /// When a read last ended, or else began on a device that had none.
    progress: u64,
}

impl Default for Opaque {
    fn default() -> Self {
        let latencies = vec![Latency::default(); SIZE_CLASSES * LOADS * LOADS * AGES];
        Self { latencies, reads: 0, written_bytes: 0, write_began: 0, write_nanos: 0, progress: 0 }
    }
}

fn written_by(job: &Job) -> u64 {
    if job.kind == Kind::Erase { ERASE_BYTES } else { job.len }
}

impl Opaque {
    #[inline]
    fn situation(&self, job: &Job) -> usize {
        let load =
            |count: u64| (count.checked_ilog2().map_or(0, |it| it as usize + 1)).min(LOADS - 1);
        let writes = load(self.written_bytes.div_ceil(4096));
        let age = match writes {
            0 => 0,
            _ => (job.began - self.write_began) * AGES as u64 / self.write_nanos.max(1),
        };
        ((size_class(job.len) * LOADS + writes) * AGES + (age as usize).min(AGES - 1)) * LOADS
            + load(self.reads)
    }

    /// Which chip a read will meet is unknown, so this leans to the slow side: a needless refusal
    /// costs less than a late read.
    #[inline]
    pub fn predict(&self, job: &Job) -> u64 {
        let Latency { mean, deviation } = self.latencies[self.situation(job)];
        let stalled_for = if self.reads > 0 { job.began - self.progress } else { 0 };
        stalled_for.max(mean + deviation)
    }

    #[inline]
    pub fn begin(&mut self, job: &Job) -> Booking {
        let situation = self.situation(job);
        if job.kind == Kind::Read {
            self.progress = if self.reads == 0 { job.began } else { self.progress };
            self.reads += 1;
        } else {
            (self.written_bytes, self.write_began) =
                (self.written_bytes + written_by(job), job.began);
        }
        Booking { situation }
    }

    #[inline]
    pub fn end(&mut self, job: &Job, booking: &Booking, now: u64, learns: bool) {
        if job.kind != Kind::Read {
            self.written_bytes -= written_by(job);
            self.write_nanos = (7 * self.write_nanos + now - job.began) / 8;
            return;
        }
        (self.reads, self.progress) = (self.reads - 1, now);
        let (latency, took) = (&mut self.latencies[booking.situation], now - job.began);
        if learns && latency.mean == 0 {
            latency.mean = took;
        } else if learns {
            latency.deviation = (7 * latency.deviation + took.abs_diff(latency.mean)) / 8;
            latency.mean = (7 * latency.mean + took) / 8;
        }
    }
}
