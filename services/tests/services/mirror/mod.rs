mod apart;
mod bad_input;
mod chaos;
mod healing;
mod rebuild;

use crate::node::{metric_of, running};
use leap_sdk::testing::Simulation;
use leap_sdk::{Setup, State};
use leap_services::TYPES;
use serde_json::{Value, json};
use std::time::Duration;

const MIB: u64 = 1 << 20;
/// Where the data starts on a member that has a label.
const START: u64 = MIB;
const SECOND: Duration = Duration::from_secs(1);

/// The disks `a` to `d` with these keys, and the mirror `m` with those.
fn stack(disk: &str, mirror: &str) -> String {
    let disks =
        ["a", "b", "c", "d"].map(|it| format!("store.{it} = {{ type = 'disk', {disk} }}\n"));
    format!("{}store.m = {{ type = 'mirror', {mirror} }}\n", disks.concat())
}

fn plain(mirror: &str) -> String {
    stack("size = '33MiB'", mirror)
}

fn started(stack: &str) -> Simulation {
    running(stack, 0)
}

fn restart(node: &Simulation, stack: &str) -> Setup {
    let _ = node.stop();
    node.set_stack(stack);
    node.start()
}

fn state(node: &Simulation) -> State {
    node.store("m").status().state
}

fn message(node: &Simulation) -> String {
    node.store("m").status().message.unwrap_or_default()
}

fn figure(node: &Simulation, name: &str) -> f64 {
    metric_of(node, "m", name)
}

async fn reaches(node: &Simulation, wanted: State) {
    let deadline = node.now() + 600 * SECOND;
    while state(node) != wanted {
        assert!(node.now() < deadline, "it stays {:?}: {}", state(node), message(node));
        node.sleep(Duration::from_millis(20)).await;
    }
}

fn becomes(node: &Simulation, wanted: State) {
    node.run(reaches(node, wanted));
}

fn member(node: &Simulation, verb: &str, name: &str) -> Setup<Value> {
    node.run(node.control("m", verb, json!({ "member": name })))
}

/// Runs a scrub to its end, and returns the bytes repaired, mismatched and lost.
fn scrub(node: &Simulation) -> [u64; 3] {
    let mut report = node.run(node.control("m", "scrub", Value::Null)).unwrap();
    while report["running"] == true {
        node.pass(SECOND / 10);
        report = node.run(node.control("m", "scrub-status", Value::Null)).unwrap();
    }
    ["repaired_bytes", "mismatched_bytes", "lost_bytes"].map(|key| report[key].as_u64().unwrap())
}

/// Gives each of these MiB of a store the byte `tag`.
fn fill(node: &Simulation, store: &str, mebibytes: std::ops::Range<u64>, tag: u8) {
    mebibytes.for_each(|at| node.write(store, at * MIB, &vec![tag; MIB as usize]).unwrap());
}

fn holds(node: &Simulation, store: &str, mut mebibytes: std::ops::Range<u64>, tag: u8) -> bool {
    mebibytes.all(|at| node.read(store, at * MIB, MIB as usize).unwrap() == vec![tag; MIB as usize])
}

fn assert_alike(node: &Simulation, first: &str, second: &str) {
    let (first, second) = (node.disk(first), node.disk(second));
    for at in (START..first.geometry().size).step_by(MIB as usize) {
        assert!(
            first.peek(at, MIB as usize) == second.peek(at, MIB as usize),
            "they differ at {at}"
        );
    }
}
