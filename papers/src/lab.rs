//! What an experiment has to work with.

use crate::{Outcome, Workload};
use leap_sdk::testing::Simulation;
use leap_services::TYPES;

/// Measures a workload of one size and a fixed depth and time, in real time, from the far side of
/// a guest's queues. It is given a stack, and the name of the store to serve.
pub type RealNode<'a> = &'a dyn Fn(&str, &str, &Workload) -> anyhow::Result<Speed>;

pub struct Lab<'a> {
    pub seed: u64,
    pub real: Option<RealNode<'a>>,
}

/// What a real node and a simulated one both report, of reads and writes together.
#[derive(Clone, Copy)]
pub struct Speed {
    pub iops: f64,
    pub mean_us: f64,
    pub p99_us: f64,
}

impl From<Outcome> for Speed {
    fn from(outcome: Outcome) -> Self {
        let all = outcome.all();
        Self { iops: outcome.iops(), mean_us: all.mean(), p99_us: all.percentile(99.0) }
    }
}

impl Lab<'_> {
    /// A simulated node, from the `store` and `drive` tables of a manifest. A thread can have only
    /// one at a time. A `flash` whose data is never looked at is best put `on` a `null`.
    pub fn start(&self, stack: &str) -> Simulation {
        let node = Simulation::new(&[TYPES, crate::stand_ins::TYPES].concat(), stack, self.seed);
        node.start().unwrap_or_else(|error| panic!("the stack does not start: {error}"));
        node
    }
}

/// One of a store's figures, as `leap status` shows it.
pub fn figure(node: &Simulation, store: &str, name: &str) -> f64 {
    let metrics = node.instances(store).into_iter().flat_map(|store| store.status().metrics);
    let values = metrics.filter(|metric| metric.name == name).map(|metric| metric.value);
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("{store} has no {name}"))
}
