//! The back ends, and the services that can be changed while they run.

mod azurite;
mod dedup;
mod encrypt;
mod file;
mod in_guest;
mod live;
mod meddler;
mod mirror;
mod object;
mod page_blob;
mod raid;
mod spill;
mod versioned;

use crate::raw_host::noise;
use leap_initiator::{Disk, status_of};
use leap_proto::nvme::Status;
use leap_tests::{Node, wait_until};
use serde_json::Value;

const MIB: u64 = 1 << 20;

/// A store `s` with these keys, under a drive `d`.
fn manifest(keys: &str) -> String {
    format!("[drive.d]\non = 's'\nattach = ['vfio-user:d.sock']\n[store.s]\n{keys}\n")
}

fn attach(node: &Node) -> Disk {
    Disk::open(node.path("d.sock")).unwrap()
}

fn store(node: &Node) -> Value {
    node.json(&["status"])["stores"]["s"].take()
}

#[track_caller]
fn wait_for_state(node: &Node, state: &str) {
    wait_until(&format!("the store to be {state}"), || store(node)["state"] == state);
}

#[track_caller]
fn failure<T>(outcome: std::io::Result<T>) -> Status {
    status_of(&outcome.err().expect("the command should have failed")).expect("an NVMe status")
}

/// What `leap run` says when it will not start.
#[track_caller]
fn refusal(node: &Node) -> String {
    let finished = node.leap(&["run"]);
    assert!(matches!(finished.status.code(), Some(1 | 2)), "{finished:?}");
    // Messages are wrapped to fit a terminal.
    Vec::from_iter(finished.stderr.split_whitespace().filter(|word| *word != "│")).join(" ")
}

/// Writes, zeroes and trims the first 4 MiB at random, checks them, and gives what they hold.
fn scribble(disk: &mut Disk, rounds: u64) -> Vec<u8> {
    let mut model = disk.read(0, 4 << 20).unwrap();
    let mut random = fastrand::Rng::with_seed(rounds);
    for round in 0..rounds {
        let start = 512 * random.usize(..model.len() / 512);
        let blocks = random.choice([1, 7, 8, 300, 2500]).unwrap();
        let part = &mut model[start..];
        let len = part.len().min(512 * blocks);
        let (part, offset) = (&mut part[..len], start as u64);
        part.copy_from_slice(&if round % 5 < 3 { noise(round, len) } else { vec![0; len] });
        match round % 5 {
            0 => disk.write_fua(offset, part),
            1 | 2 => disk.write(offset, part),
            3 => disk.write_zeroes(offset, len as u64),
            _ => disk.discard(&[(offset, len as u64)]),
        }
        .unwrap();
    }
    disk.flush().unwrap();
    assert!(disk.read(0, model.len()).unwrap() == model);
    model
}
