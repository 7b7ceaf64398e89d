//! The search engine of the dissertation's 4.3.3, and the job that rebuilds its index.

use crate::{Addresses, Arrivals, Done, Latencies, Length, Workload, generate};
use fastrand::Rng;
use leap_executor::{now, sleep};
use leap_sdk::task::join;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request, Store, Time};
use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

/// The paper's SSD has no table. Of the dissertation's drives, this one is the nearest in speed.
pub const SSD: &str = "store.data = { type = 'null', size = '4GiB' }
    store.ssd = { type = 'flash', on = 'data', size = '4GiB', preset = 'ocssd' }";
pub const RUN: Duration = Duration::from_secs(12);
/// The paper says nothing of rates or bursts, so these are ours.
pub const BURSTS: Queries = Queries::Bursts(Duration::from_secs(1));
const QUERY_GAP: Duration = Duration::from_micros(100);
const MEDIAN_BYTES: f64 = 32768.0;
const MEAN_BYTES: f64 = 36864.0;
const BATCH: (usize, u64) = (32, 128 << 10);
/// The batch job has been running for so long when the queries begin.
const HEAD_START: Duration = Duration::from_secs(1);
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Queries {
    /// Bursts and pauses are each from a half of this to one and a half.
    Bursts(Duration),
    /// 4 KiB, one at a time, with no pause.
    Steady,
}

pub struct Found {
    pub queries: Latencies,
    /// The batch job's millions of bytes a second, in its worst ten seconds.
    pub batch: f64,
}

/// Writes a drive from end to end, as an index is written.
pub fn fill(node: &Simulation, drive: &str) {
    let length = Length::Requests(node.store(drive).size() / BATCH.1);
    let writes = Workload::random(0, BATCH.1, Arrivals::Depth(BATCH.0), length);
    Workload { addresses: Addresses::Sequential, ..writes }.run(node, drive);
}

/// Runs queries on one drive, and the batch job on another, or either alone.
pub async fn contend(seed: u64, search: Option<(Store, Queries)>, batch: Option<Store>) -> Found {
    let start = now() + HEAD_START;
    let queries = async {
        sleep(HEAD_START).await;
        let Some((store, queries)) = search else { return Latencies::default() };
        ask(store, queries, seed).await
    };
    let ends = async {
        let Some(store) = batch else { return Vec::new() };
        rebuild(store, seed).await
    };
    let (queries, ends) = join(queries, ends).await;
    let done_by = |time| ends.partition_point(|&end| end < time) as u64;
    let starts =
        (0..=(RUN - WINDOW).as_millis() as u64).map(|it| start + Duration::from_millis(it));
    let least = starts.map(|from| done_by(from + WINDOW) - done_by(from)).min().unwrap_or(0);
    Found { queries, batch: (least * BATCH.1) as f64 / 1e6 / WINDOW.as_secs_f64() }
}

async fn read(store: Store, offset: u64, len: u64, request: Request) -> Done {
    store.read(offset, Buffer::new(len as usize).sink(), request).await.expect("reads succeed");
    Done::Read(len)
}

async fn ask(store: Store, queries: Queries, seed: u64) -> Latencies {
    let Queries::Bursts(mean) = queries else {
        let steady = Workload::random(100, 4096, Arrivals::Depth(1), Length::Time(RUN));
        return steady.on(store, seed).await.reads;
    };
    // Log-normal, by Box and Muller's method.
    let query = |random: &mut Rng| {
        let spread = (2.0 * (MEAN_BYTES / MEDIAN_BYTES).ln()).sqrt();
        let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
        let normal = radius * (std::f64::consts::TAU * random.f64()).cos();
        let len = ((MEDIAN_BYTES * (spread * normal).exp() / 4096.0).round() as u64).max(1) * 4096;
        read(store.clone(), random.u64(..=(store.size() - len) / 4096) * 4096, len, Request::new())
    };
    let (mut random, end, mut all) = (Rng::with_seed(seed), now() + RUN, Vec::new());
    while now() < end {
        let [burst, pause] = [(); 2].map(|()| mean.mul_f64(0.5 + random.f64()));
        let (next, length) = (now() + burst + pause, Length::Time(burst.min(end - now())));
        let outcome = generate(Arrivals::Poisson(QUERY_GAP), length, random.u64(..), query).await;
        all.extend(outcome.reads.values());
        leap_executor::sleep_until(next.min(end)).await;
    }
    all.into_iter().collect()
}

/// Half of its requests read at random, and half write in order. It gives the time of each end.
async fn rebuild(store: Store, seed: u64) -> Vec<Time> {
    let (ends, (depth, len)) = (Rc::new(RefCell::new(Vec::new())), BATCH);
    let (data, places, mut written) =
        (Buffer::zeroed(len as usize).freeze(), store.size() / len, 0);
    let issue = |random: &mut Rng| {
        let is_write = random.bool();
        let offset = if is_write { written % places } else { random.u64(..places) } * len;
        written += u64::from(is_write);
        let (store, data, ends) = (store.clone(), data.clone(), ends.clone());
        async move {
            let done = if is_write {
                let outcome = store.write(offset, data.source(), Request::background()).await;
                outcome.map(|()| Done::Write(len)).expect("writes succeed")
            } else {
                read(store, offset, len, Request::background()).await
            };
            ends.borrow_mut().push(now());
            done
        }
    };
    generate(Arrivals::Depth(depth), Length::Time(HEAD_START + RUN), seed, issue).await;
    ends.take()
}
