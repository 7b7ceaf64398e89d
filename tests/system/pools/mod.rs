//! Pools, snapshots, and raw images in and out, as an operator uses them.

mod guest;
mod images;
mod snapshots;

use leap_initiator::Disk;
use leap_tests::{Finished, Node, wait_until};
use std::os::unix::fs::MetadataExt;

const MIB: u64 = 1 << 20;
const ENCRYPT: &str = "{ type = 'encrypt', key_file = 'key' }";

fn pool(size: &str) -> String {
    format!(
        "store.disk = {{ type = 'file', path = 'pool.img', size = '{size}' }}\n\
         store.tank = {{ type = 'pool', on = 'disk' }}\n"
    )
}

/// A drive on the pool, at the socket `NAME.sock`.
fn drive(name: &str, keys: &str) -> String {
    format!("drive.{name} = {{ on = 'tank', {keys}, attach = ['vfio-user:{name}.sock'] }}\n")
}

fn start(manifest: &str) -> Node {
    let mut node = Node::new(manifest);
    node.write("key", Vec::from_iter(0..64u8));
    node.run();
    node
}

/// Runs a command line whose words have no spaces.
#[track_caller]
fn leap(node: &Node, line: &str) -> Finished {
    node.leap(&Vec::from_iter(line.split(' ')))
}

#[track_caller]
fn assert_refused(node: &Node, line: &str, status: i32, reason: &str) {
    let text = leap(node, line).failure(status);
    assert!(text.contains(reason), "`leap {line}` should say {reason:?}:\n{text}");
}

#[track_caller]
fn apply(node: &Node, manifest: &str) -> String {
    node.apply(manifest).success()
}

#[track_caller]
fn wait_for_no_host(node: &Node, drive: &str) {
    wait_until("the host to leave", || node.json(&["status"])["drives"][drive]["hosts"] == 0);
}

#[track_caller]
fn attach(node: &Node, drive: &str) -> Disk {
    wait_for_no_host(node, drive);
    Disk::open(node.path(format!("{drive}.sock"))).unwrap()
}

fn used(node: &Node) -> u64 {
    node.json(&["status"])["stores"]["tank"]["used_bytes"].as_u64().unwrap()
}

fn allocated(node: &Node, file: &str) -> u64 {
    node.path(file).metadata().unwrap().blocks() * 512
}

fn noise(seed: u64, len: u64) -> Vec<u8> {
    crate::raw_host::noise(seed, len as usize)
}
