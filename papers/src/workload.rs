//! Synthetic mixes of reads and writes.

use crate::{Arrivals, Done, Length, Outcome, generate};
use fastrand::Rng;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request, Store};
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

const BLOCK: u64 = 4096;

#[derive(Clone, Debug)]
pub struct Workload {
    pub read_percent: u32,
    /// Sizes are drawn evenly from these, in whole blocks of 4 KiB.
    pub read_bytes: RangeInclusive<u64>,
    pub write_bytes: RangeInclusive<u64>,
    pub addresses: Addresses,
    /// Every address is a multiple of this.
    pub alignment: u64,
    /// The part of the drive that is used; by default, all.
    pub span: Option<Range<u64>>,
    pub arrivals: Arrivals,
    pub length: Length,
    /// Every request's tenant and priority.
    pub request: Request,
    /// How long a read may take, as with a drive's `deadline`.
    pub deadline: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub enum Addresses {
    Uniform,
    /// From the span's start, and round again.
    Sequential,
    /// The `n`th most popular is chosen as `1 / n^this`. The popular ones lie scattered.
    Zipf(f64),
}

/// What the dissertation's Table 3.3 says of a block trace. Sizes are in KiB.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    pub name: &'static str,
    read_percent: u32,
    mean_read: u64,
    mean_write: u64,
    largest: u64,
    gap_micros: u64,
}

const fn trace(name: &'static str, read_percent: u32, sizes: [u64; 3], gap_micros: u64) -> Trace {
    let [mean_read, mean_write, largest] = sizes;
    Trace { name, read_percent, mean_read, mean_write, largest, gap_micros }
}

pub const TRACES: [Trace; 9] = [
    trace("AST", 18, [24, 20, 64], 1417),
    trace("BIDX", 36, [60, 104, 288], 6974),
    trace("BSEL", 4, [260, 78, 11 << 10], 21951),
    trace("COSM", 8, [214, 91, 16 << 10], 8936),
    trace("DTRS", 72, [42, 53, 64], 2034),
    trace("EST", 24, [15, 43, 1 << 10], 8445),
    trace("LMBE", 89, [12, 191, 192], 539),
    trace("MSNFS", 74, [8, 128, 128], 3696),
    trace("TPCC", 64, [8, 137, 4 << 10], 721),
];

impl Workload {
    /// Uniformly random requests of one size, and aligned to it.
    pub fn random(read_percent: u32, bytes: u64, arrivals: Arrivals, length: Length) -> Self {
        Self {
            read_percent,
            read_bytes: bytes..=bytes,
            write_bytes: bytes..=bytes,
            addresses: Addresses::Uniform,
            alignment: bytes,
            span: None,
            arrivals,
            length,
            request: Request::new(),
            deadline: None,
        }
    }

    /// One of [`TRACES`]: its mix and its means, with uniform addresses and Poisson arrivals.
    pub fn trace(name: &str, length: Length) -> Self {
        let trace = TRACES.iter().find(|trace| trace.name == name).expect("the table has it");
        let around = |mean: u64| {
            let reach = (mean - 4).min(trace.largest - mean);
            (mean - reach) << 10..=(mean + reach) << 10
        };
        let arrivals = Arrivals::Poisson(Duration::from_micros(trace.gap_micros));
        Self {
            read_bytes: around(trace.mean_read),
            write_bytes: around(trace.mean_write),
            ..Self::random(trace.read_percent, BLOCK, arrivals, length)
        }
    }

    /// Writes all of a store or drive, in order.
    pub fn fill(node: &Simulation, store: &str) -> Outcome {
        let (bytes, size) = (128 << 10, node.store(store).size());
        let workload = Self::random(0, bytes, Arrivals::Depth(16), Length::Requests(size / bytes));
        Self { addresses: Addresses::Sequential, ..workload }.run(node, store)
    }

    /// Runs it alone on a node's store or drive. Each run on a node gets other addresses.
    pub fn run(&self, node: &Simulation, store: &str) -> Outcome {
        node.run(self.on(node.store(store), node.random(u64::MAX)))
    }

    /// The same as a future, to join with others. Writes all have the same bytes. An error panics.
    pub async fn on(&self, store: Store, seed: u64) -> Outcome {
        let (span, request) = (self.span.clone().unwrap_or(0..store.size()), self.request);
        let mut data = Buffer::new(self.write_bytes.end().next_multiple_of(BLOCK) as usize);
        Rng::with_seed(seed).fill(&mut data);
        let data = data.freeze();
        let mut places = Places::new(self, span.end - span.start);
        let issue = |random: &mut Rng| {
            let is_read = random.u32(..100) < self.read_percent;
            let sizes = if is_read { &self.read_bytes } else { &self.write_bytes };
            // Rounding up or down at random keeps the mean.
            let len = ((random.u64(sizes.clone()) + random.u64(..BLOCK)) / BLOCK).max(1) * BLOCK;
            let offset = span.start + places.next(len, random);
            let (store, data, mut request) = (store.clone(), data.clone(), request);
            if let Some(deadline) = self.deadline.filter(|_| is_read) {
                request.deadline = leap_executor::now() + deadline;
            }
            async move {
                let (outcome, done) = if is_read {
                    let mut into = Buffer::new(len as usize);
                    (store.read(offset, into.sink(), request).await, Done::Read(len))
                } else {
                    let from = data.source().slice(0..len as usize);
                    (store.write(offset, from, request).await, Done::Write(len))
                };
                outcome.unwrap_or_else(|error| panic!("{store:?} at byte {offset}: {error}"));
                done
            }
        };
        generate(self.arrivals, self.length, seed, issue).await
    }
}

struct Places {
    addresses: Addresses,
    alignment: u64,
    size: u64,
    cursor: u64,
    /// For Zipf: the running sum of the ranks' weights.
    weights: Vec<f64>,
}

impl Places {
    fn new(workload: &Workload, size: u64) -> Self {
        let Workload { addresses, alignment, .. } = *workload;
        let (mut weights, mut sum) = (Vec::new(), 0.0);
        if let Addresses::Zipf(skew) = addresses {
            weights.extend((1..=size / alignment).map(|rank| {
                sum += (rank as f64).powf(-skew);
                sum
            }));
        }
        Self { addresses, alignment, size, cursor: 0, weights }
    }

    fn next(&mut self, len: u64, random: &mut Rng) -> u64 {
        let last = (self.size - len) / self.alignment;
        match self.addresses {
            Addresses::Uniform => random.u64(..=last) * self.alignment,
            Addresses::Sequential => {
                let offset = if self.cursor + len > self.size { 0 } else { self.cursor };
                self.cursor = offset + len;
                offset
            }
            Addresses::Zipf(_) => {
                let drawn = random.f64() * self.weights[self.weights.len() - 1];
                let rank = self.weights.partition_point(|&sum| sum < drawn) as u64;
                // A prime above any count of places, so that no two ranks meet.
                (rank * 2_654_435_761 % self.weights.len() as u64).min(last) * self.alignment
            }
        }
    }
}

#[test]
fn a_trace_has_the_means_of_its_table() {
    let node = crate::Lab { seed: 1, real: None }.start("store.a = { type = 'null', size = '1G' }");
    let outcome = Workload::trace("DTRS", Length::Requests(20_000)).run(&node, "a");
    let (reads, writes) = (outcome.reads.values().len(), outcome.writes.values().len());
    let pairs = [
        (reads as f64 / 200.0, 72.0),
        ((outcome.read_bytes >> 10) as f64 / reads as f64, 42.0),
        ((outcome.written_bytes >> 10) as f64 / writes as f64, 53.0),
        (1e6 / outcome.iops(), 2034.0),
    ];
    assert!(pairs.iter().all(|(found, wanted)| (found / wanted - 1.0).abs() < 0.02), "{pairs:?}");
}
