//! The running node: its start and stop, `apply`, and stores that fail.

mod allocations;
mod apply;
mod commands;
mod cores;
mod crashes;
mod failures;
mod log;
mod lost_writes;
mod refusals;
mod start;

use leap_initiator::Disk;
use leap_initiator::load::{Options, Pattern};
use leap_tests::{Node, wait_until};
use serde_json::Value;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const MIB: u64 = 1 << 20;
const WITH_TEST_TYPES: &str = env!("CARGO_BIN_EXE_leap-with-test-types");

/// A running node that also has the types `allocations`, `crash`, `hammer`, `probe` and `shelf`.
fn start_with_test_types(manifest: &str) -> Node {
    let mut node = Node::new(manifest).with_binary(WITH_TEST_TYPES);
    node.run();
    node
}

/// A manifest's line for a drive on the socket `NAME.sock`.
fn drive(name: &str, keys: &str) -> String {
    format!("drive.{name} = {{ {keys}, attach = ['vfio-user:{name}.sock'] }}\n")
}

/// A manifest's line for a store in the image `NAME.img`.
fn file(name: &str, size: &str) -> String {
    format!("store.{name} = {{ type = 'file', path = '{name}.img', size = '{size}' }}\n")
}

fn memory(name: &str, size: &str) -> String {
    format!("store.{name} = {{ type = 'memory', size = '{size}' }}\n")
}

/// A manifest's line for loops on two CPUs, or on the only one.
pub fn two_cores() -> String {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpus = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    format!("node.cores = {:?}\n", Vec::from_iter(cpus.take(2)))
}

#[track_caller]
fn apply(node: &Node, manifest: &str) -> String {
    node.apply(manifest).success()
}

/// Applies a manifest that must be refused, and returns why.
#[track_caller]
fn refused(node: &Node, manifest: &str) -> String {
    node.apply(manifest).failure(1)
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in:\n{text}");
}

fn status(node: &Node) -> Value {
    node.json(&["status"])
}

#[track_caller]
fn wait_for_state(node: &Node, store: &str, state: &str) {
    wait_until(&format!("{store} to be {state}"), || {
        status(node)["stores"][store]["state"] == state
    });
}

#[track_caller]
fn disk(node: &Node, drive: &str) -> Disk {
    wait_until("the last host to leave", || status(node)["drives"][drive]["hosts"] == 0);
    Disk::open(node.path(format!("{drive}.sock"))).unwrap()
}

fn pattern(seed: u64) -> Vec<u8> {
    crate::raw_host::noise(seed, 64 << 10)
}

#[track_caller]
fn assert_holds(disk: &mut Disk, seed: u64) {
    assert!(disk.read(0, 64 << 10).unwrap() == pattern(seed), "the drive's data has changed");
}

fn verified() -> Options {
    let span_bytes = Some(2 * MIB);
    let pattern = Pattern::RandomMixed;
    Options { pattern, depth: 16, verify: true, trapped: true, span_bytes, ..Options::default() }
}

/// What the probes have noted since the last call.
fn events(node: &Node) -> String {
    let text = fs::read_to_string(node.path("events")).unwrap_or_default();
    node.write("events", "");
    Vec::from_iter(text.lines()).join(", ")
}

fn remove(node: &Node, name: &str) {
    fs::remove_file(node.path(name)).unwrap();
}

/// Everything in a folder but the manifest, with a digest of each file.
fn listing(folder: &Path) -> BTreeMap<PathBuf, u64> {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    let mut all = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            all.extend(listing(&path));
        }
        let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(fs::read(&path).ok());
        all.extend((!path.ends_with("leap.toml")).then_some((path, digest)));
    }
    all
}
