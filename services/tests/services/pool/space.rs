//! Where space goes, and what a full pool does.

use super::*;
use crate::node::running;
use leap_sdk::testing::Crash;
use leap_sdk::{Error, State};
use std::time::Duration;

const GIB: u64 = 1 << 30;

fn trim(node: &Simulation, volume: &Store, offset: u64, len: u64) {
    node.run(volume.discard(offset, len, Request::new())).unwrap();
}

/// Writes chunks from `first` on until the pool is full, and returns the one that failed.
fn fill(node: &Simulation, volume: &Store, first: u64) -> u64 {
    let fails = |chunk: &u64| match put(node, volume, chunk * CHUNK, CHUNK, 1) {
        Ok(()) => false,
        outcome => outcome == Err(Error::Full) || panic!("{outcome:?}"),
    };
    (first..).find(fails).unwrap()
}

#[test]
fn trims_large_and_small_return_space_to_the_disk() {
    let node = started("16M", "drive.v = { on = 'p', size = '16T' }");
    let volume = node.store("v");
    for offset in [0, 5 << 40] {
        put(&node, &volume, offset, 2 << 20, 7).unwrap();
    }
    let before = node.disk("a").used_bytes();
    (0..256).rev().for_each(|block| trim(&node, &volume, block * 4096, 4096));
    assert_eq!(used(&node), 3 << 20);
    trim(&node, &volume, 512, (16 << 40) - 512);
    assert_eq!((used(&node), metric(&node, "nodes_used_ratio")), (0, 0.0));
    node.pass(Duration::from_secs(2));
    assert!(node.disk("a").used_bytes() + (3 << 20) + (1 << 19) < before);
}

#[test]
fn a_trim_never_takes_space() {
    let node = started("8M", "drive.v = { on = 'p', size = '1G' }");
    let volume = node.store("v");
    put(&node, &volume, 0, 4 * CHUNK, 1).unwrap();
    order(&node, "snapshot", "v@s");
    trim(&node, &volume, 512, 2 * CHUNK);
    assert_eq!(used(&node), 4 * CHUNK);
    order(&node, "delete", "v@s");
    (0..8).for_each(|block| trim(&node, &volume, 3 * CHUNK + block * 4096, 4096));
    assert_eq!(used(&node), 2 * CHUNK);
}

#[test]
fn a_full_pool_warns_first_and_harms_nothing() {
    let node = started("8M", "drive.v = { on = 'p', size = '1G' }");
    let (volume, status) = (node.store("v"), || node.store("p").status());
    let room = node.store("p").size() / CHUNK;
    put(&node, &volume, 0, room / 2 * CHUNK, 1).unwrap();
    assert_eq!(status().message, None);
    put(&node, &volume, 0, (room * 4).div_ceil(5) * CHUNK, 1).unwrap();
    assert!(status().message.unwrap().contains("80% of its space"));
    assert_eq!((fill(&node, &volume, 0), status().state), (room, State::Degraded));
    put(&node, &volume, 0, 4096, 2).unwrap();

    order(&node, "snapshot", "v@s");
    assert_eq!(put(&node, &volume, 0, 4096, 3), Err(Error::Full));
    trim(&node, &volume, 4096, 4 * CHUNK);
    assert_eq!(get(&node, &volume, 0, 4096).unwrap(), [2; 4096]);
    order(&node, "delete", "v@s");
    assert_eq!(fill(&node, &volume, room), room + 3);
    // What the snapshot shared can be overwritten again, with no room to copy it.
    put(&node, &volume, 5 * CHUNK + 512, 512, 4).unwrap();
    assert_eq!(get(&node, &volume, 5 * CHUNK, 1024).unwrap(), [[1; 512], [4; 512]].concat());
    trim(&node, &volume, 0, GIB);
    assert_eq!((status().state, status().message), (State::Healthy, None));
    assert_eq!(fill(&node, &volume, 0), room);
}

#[test]
fn running_out_of_nodes_or_records_harms_nothing() {
    let node = started("8M", "");
    let volume = node.run(open(&node, "v", 1 << 50, None)).unwrap();
    let fails = |index: &u64| put(&node, &volume, index << 30, 512, 1) == Err(Error::Full);
    let count = (0..).find(fails).unwrap();
    assert!(node.store("p").status().message.unwrap().contains("100% of its room for maps"));
    let fails = |index: &u64| node.run(command(&node, "snapshot", &format!("v@{index}"))).is_err();
    let snapshots = (0..).find(fails).unwrap();
    assert!(refusal(&node, "snapshot", "v@more").contains("the most that it can"));
    trim(&node, &volume, 0, 1 << 50);
    drop(volume);
    order(&node, "rollback", "v@3");
    (0..snapshots).for_each(|index| order(&node, "delete", &format!("v@{index}")));
    let volume = node.run(open(&node, "v", 1 << 50, None)).unwrap();
    assert_eq!(get(&node, &volume, (count - 1) << 30, 512).unwrap(), [1; 512]);
    trim(&node, &volume, 0, 4 << 30);
    put(&node, &volume, count << 30, 512, 1).unwrap();
}

#[test]
fn a_pool_grows_with_its_store() {
    let drive = "drive.v = { on = 'p', size = '1G' }";
    let (node, mut end) = (started("4M", drive), 0);
    for size in ["4100k", "5M", "12M", "12M"] {
        end = fill(&node, &node.store("v"), end);
        assert_eq!(end * CHUNK, node.store("p").size());
        node.stop().unwrap();
        node.set_stack(&stack(size, drive));
        node.start().unwrap();
    }
    assert!(end * CHUNK > 9 << 20);
    let data = Vec::from_iter((0..end * CHUNK).map(|index| (index / 509) as u8));
    node.write("v", 0, &data).unwrap();
    assert!(node.read("v", 0, data.len()).unwrap() == data);
}

#[test]
fn a_new_volume_never_shows_an_earlier_ones_data() {
    let stack = stack("4M", "").replace("discarded_zero = true", "discarded_zero = false");
    let node = running(&stack, 0);
    let chunks = fill(&node, &node.run(open(&node, "v", GIB, None)).unwrap(), 0);
    order(&node, "delete", "v");
    let volume = node.run(open(&node, "v", GIB, None)).unwrap();
    (0..chunks).for_each(|chunk| put(&node, &volume, chunk * CHUNK + 512, 512, 0).unwrap());
    assert!(get(&node, &volume, 0, 8 << 20).unwrap().iter().all(|&byte| byte == 0));
}

/// The other clone's leaving is not durable, so the chunk that both had must stay as it is.
#[test]
fn a_power_cut_never_shows_one_clone_what_another_wrote() {
    for seed in 0..8 {
        let node = running(&stack("4M", ""), seed);
        let first = node.run(open(&node, "first", GIB, None)).unwrap();
        put(&node, &first, 0, CHUNK, 1).unwrap();
        order(&node, "snapshot", "first@s");
        let second = node.run(open(&node, "second", GIB, Some("first@s"))).unwrap();
        order(&node, "delete", "first@s");
        put(&node, &first, 0, CHUNK, 2).unwrap();
        put(&node, &second, 0, CHUNK, 3).unwrap();
        drop((first, second));
        node.crash(Crash::PowerCut);
        node.start().unwrap();
        let first = node.run(open(&node, "first", GIB, None)).unwrap();
        assert!(!get(&node, &first, 0, CHUNK).unwrap().contains(&3));
    }
}

#[test]
fn snapshots_cost_no_io_of_their_own_and_a_first_write_copies_one_chunk() {
    let node = started("64M", "drive.v = { on = 'p', size = '1G' }");
    let volume = node.store("v");
    put(&node, &volume, 0, 20 << 20, 1).unwrap();
    let lookups_of_a_read = || {
        let before = metric(&node, "map_lookups");
        get(&node, &volume, 17 << 20, 4096).unwrap();
        metric(&node, "map_lookups") - before
    };
    let lookups = lookups_of_a_read();
    for index in 0..50 {
        node.run(node.quiesce()).unwrap();
        node.resume();
        let start = node.traffic("a").written_bytes;
        order(&node, "snapshot", &format!("v@{index}"));
        assert_eq!(node.traffic("a").written_bytes - start, 4096);
        put(&node, &volume, index * CHUNK, 4096, 2).unwrap();
        assert_eq!(node.traffic("a").written_bytes - start, 4096 + CHUNK);
    }
    assert_eq!(lookups_of_a_read(), lookups);
    let space =
        |name: &str| ["own_bytes", "shared_bytes"].map(|key| list(&node)[name][key].clone());
    assert_eq!(space("v"), [CHUNK, (20 << 20) - CHUNK]);
    assert_eq!(space("v@7"), [0, 20 << 20]);
}
