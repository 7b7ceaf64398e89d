//! Outages, a full bucket, damage, and what is not ours.

use super::*;
use leap_sdk::testing::Crash;
use leap_sdk::{Error, State};

/// Writes blocks from the second on, until one fails. Gives how many there then are, and why.
fn fill(node: &Simulation) -> (u64, Error) {
    (1..).find_map(|block| Some((block, node.write("s", block * 4096, &[2; 4096]).err()?))).unwrap()
}

fn expect_recovery(node: &Simulation, blocks: u64) {
    node.pass(seconds(10));
    assert_eq!(node.store("s").status().state, State::Healthy);
    node.write("s", blocks * 4096, &[2; 4096]).unwrap();
    flush(node, "s").unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert!(node.read("s", 4096, blocks as usize * 4096).unwrap().iter().all(|&byte| byte == 2));
}

#[test]
fn an_outage_fails_requests_in_time_and_loses_nothing() {
    let node = started("1M");
    node.write("s", 0, &[1; 4096]).unwrap();
    flush(&node, "s").unwrap();
    bucket::with(|world| world.is_cut_off = true);
    let began = node.now();
    let (blocks, error) = fill(&node);
    assert_eq!(error, Error::Unavailable);
    node.pass(seconds(1));
    assert_eq!(node.read("s", 0, 4096), Err(Error::Unavailable));
    assert_eq!(flush(&node, "s"), Err(Error::Unavailable));
    assert!(node.now() - began < seconds(22));
    let status = node.store("s").status();
    assert!(status.state == State::Failed && status.message.unwrap().contains("no route"));
    assert!(metric(&node, "retries") < 250.0, "it does not back off");

    node.crash(Crash::Kill);
    assert!(node.start().unwrap_err().is_outage);
    bucket::with(|world| world.is_cut_off = false);
    node.start().unwrap();
    expect_recovery(&node, blocks);
}

#[test]
fn a_full_bucket_refuses_writes_until_there_is_room() {
    let node = started("1M");
    node.write("s", 0, &[1; 4096]).unwrap();
    flush(&node, "s").unwrap();
    bucket::with(|world| world.is_full = true);
    let (blocks, error) = fill(&node);
    assert_eq!((error, flush(&node, "s")), (Error::Full, Err(Error::Full)));
    assert_eq!(node.read("s", 0, 8192).unwrap(), [[1; 4096], [2; 4096]].concat());
    assert_eq!(node.store("s").status().state, State::Degraded);
    bucket::with(|world| world.is_full = false);
    expect_recovery(&node, blocks);
}

#[test]
fn a_damaged_or_missing_object_is_an_error_and_never_data() {
    let node = started("1M");
    node.write("s", 0, &[1; 14 * 4096]).unwrap();
    flush(&node, "s").unwrap();
    bucket::with(|world| {
        let mut bytes = world.objects["segment-000000000"].to_vec();
        bytes[100] ^= 1;
        world.objects.insert("segment-000000000".into(), bytes.into());
        world.objects.remove("segment-000000001").unwrap();
    });
    node.write("s", 2 * 4096, &[2; 5 * 4096]).unwrap();
    node.pass(seconds(100));
    assert_eq!(node.store("s").status().state, State::Degraded);
    assert_eq!(node.read("s", 0, 4096), Err(Error::Corrupt));
    assert_eq!(node.read("s", 4096, 4096).unwrap(), [1; 4096]);
    assert_eq!(node.read("s", 7 * 4096, 4096), Err(Error::Corrupt));
    node.write("s", 0, &[3; 14 * 4096]).unwrap();
    node.pass(seconds(100));
    assert_eq!(bucket::segment_bytes(), node.store("s").status().used_bytes.unwrap());
}

#[test]
fn what_is_not_this_drive_is_refused_and_left_alone() {
    let node = started("1M");
    node.write("s", 512 << 10, &[1; 4096]).unwrap();
    node.stop().unwrap();
    let refused = |words: &str| {
        let before = bucket::with(|world| world.objects.clone());
        let message = node.start().unwrap_err().message;
        assert!(message.contains(words), "{message}");
        assert!(bucket::with(|world| world.objects == before));
    };
    let root = bucket::with(|world| world.objects.remove("root").unwrap());
    refused("missing from the bucket");
    node.lose_records();
    refused("holds no drive there");
    bucket::with(|world| world.objects.insert("root".into(), root.slice(..root.len() - 1)));
    refused("damaged");
    bucket::with(|world| world.objects.insert("root".into(), root));
    node.set_stack(&stack("512k"));
    assert!(node.start().unwrap_err().message.contains("holds data beyond"));

    bucket::with(|world| world.objects.insert("photo.jpg".into(), "a photo".into()));
    node.format("s");
    node.start().unwrap();
    node.pass(seconds(5));
    assert!(bucket::with(|world| world.objects.keys().eq(["photo.jpg", "root"])));
}
