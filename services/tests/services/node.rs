//! What every service's tests do with a simulated node.

use leap_sdk::testing::Simulation;
use leap_services::TYPES;

#[track_caller]
pub fn running(stack: &str, seed: u64) -> Simulation {
    let node = Simulation::new(TYPES, stack, seed);
    node.start().unwrap();
    node
}

#[track_caller]
pub fn metric_of(node: &Simulation, store: &str, name: &str) -> f64 {
    node.store(store).status().metrics.iter().find(|it| it.name == name).unwrap().value
}
