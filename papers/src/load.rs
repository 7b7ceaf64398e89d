//! Starts requests of any kind at the right times, and measures them.

use crate::Latencies;
use fastrand::Rng;
use leap_executor::{Group, now, sleep_until, spawn};
use leap_sdk::task::Signal;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub enum Arrivals {
    /// This many are always in flight.
    Depth(usize),
    /// At random, this far apart on average, however many are in flight.
    Poisson(Duration),
    /// This many at once, at this interval, however many are in flight.
    Bursts(usize, Duration),
}

/// When to stop starting requests.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    Requests(u64),
    Time(Duration),
}

/// What a request turned out to be, and its bytes.
pub enum Done {
    Read(u64),
    Write(u64),
}

pub struct Outcome {
    pub reads: Latencies,
    pub writes: Latencies,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Until the last request ended.
    pub elapsed: Duration,
}

impl Outcome {
    pub fn all(&self) -> Latencies {
        self.reads.values().iter().chain(self.writes.values()).copied().collect()
    }

    pub fn requests(&self) -> usize {
        self.reads.values().len() + self.writes.values().len()
    }

    pub fn iops(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    /// Read and written, in millions of bytes.
    pub fn megabytes_per_second(&self) -> f64 {
        (self.read_bytes + self.written_bytes) as f64 / 1e6 / self.elapsed.as_secs_f64()
    }
}

#[derive(Default)]
struct Shared {
    /// For reads and for writes: the latencies, and the bytes.
    seen: RefCell<[(Vec<f64>, u64); 2]>,
    in_flight: Cell<usize>,
    ended: Signal,
}

/// Runs what `request` makes, each as a task of its own. Join several for several tenants.
pub async fn generate<F: Future<Output = Done> + 'static>(
    arrivals: Arrivals,
    length: Length,
    seed: u64,
    mut request: impl FnMut(&mut Rng) -> F,
) -> Outcome {
    let (mut random, shared) = (Rng::with_seed(seed), Rc::new(Shared::default()));
    let (start, mut due) = (now(), now());
    for count in 0.. {
        match arrivals {
            Arrivals::Depth(depth) => shared.ended.until(|| shared.in_flight.get() < depth).await,
            Arrivals::Poisson(gap) => due += gap.mul_f64(-(1.0 - random.f64()).ln()),
            Arrivals::Bursts(size, gap) => due = start + gap * (count / size as u64) as u32,
        }
        match length {
            Length::Requests(most) if count == most => break,
            Length::Time(time) if due.max(now()) - start >= time => break,
            _ => sleep_until(due).await,
        }
        let (work, shared) = (request(&mut random), shared.clone());
        shared.in_flight.update(|count| count + 1);
        spawn(Group::default(), async move {
            let began = now();
            let (kind, bytes) = match work.await {
                Done::Read(bytes) => (0, bytes),
                Done::Write(bytes) => (1, bytes),
            };
            let (latencies, total) = &mut shared.seen.borrow_mut()[kind];
            latencies.push((now() - began).as_nanos() as f64 / 1e3);
            *total += bytes;
            shared.in_flight.update(|count| count - 1);
            shared.ended.notify();
        });
    }
    shared.ended.until(|| shared.in_flight.get() == 0).await;
    let [(reads, read_bytes), (writes, written_bytes)] = shared.seen.take();
    let (reads, writes) = (reads.into_iter().collect(), writes.into_iter().collect());
    Outcome { reads, writes, read_bytes, written_bytes, elapsed: now() - start }
}
