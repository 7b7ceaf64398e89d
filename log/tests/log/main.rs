//! The drive of `object`, on a simulated bucket.

mod bucket;
mod crashes;
mod fixture;
mod trouble;
mod writers;

use leap_sdk::testing::Simulation;
use std::time::Duration;

const SEGMENT: usize = 32 << 10;

fn stack(size: &str) -> String {
    format!("store.s = {{ type = 'simulated', size = '{size}' }}\n")
}

/// A stopped node with a store `s`, and an empty bucket.
fn node(size: &str) -> Simulation {
    bucket::reset(0);
    Simulation::new(bucket::TYPES, &stack(size), 0)
}

fn started(size: &str) -> Simulation {
    let node = node(size);
    node.start().unwrap();
    node
}

fn flush(node: &Simulation, store: &str) -> leap_sdk::Result {
    node.run(node.store(store).flush(Default::default()))
}

fn metric(node: &Simulation, name: &str) -> f64 {
    node.store("s").status().metrics.iter().find(|it| it.name == name).unwrap().value
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
