//! Conformance, and space.

use super::*;
use leap_sdk::testing::{Check, Crash, seeds};

/// Once late uploads have been swept, the bucket holds just what the ledger says, and that is
/// not much more than the data.
fn expect_no_leak(node: &Simulation) {
    bucket::with(|world| world.error_rate = 0.0);
    if node.random(4) == 0 {
        node.pass(seconds(80));
        let used = node.store("s").status().used_bytes.unwrap();
        assert_eq!(bucket::segment_bytes(), used);
        assert!(used as f64 <= 2.0 * metric(node, "live_bytes") + SEGMENT as f64);
    }
}

#[test]
fn it_conforms_and_leaks_nothing() {
    for seed in seeds(16) {
        bucket::reset(seed);
        let size = ["512k", "200T"][seed as usize % 2];
        let stack =
            format!("store.s = {{ type = 'simulated', size = '{size}', cache_size = '64k' }}");
        let check = Check::new(bucket::TYPES, &stack)
            .span(512 << 10)
            .without_disk_errors()
            .meanwhile(async |node| {
                bucket::with(|world| world.error_rate = [0.0, 0.0, 0.05][node.random(3) as usize]);
            })
            .after_crash(|_| bucket::with(|world| world.error_rate = 0.0))
            .inspect(expect_no_leak);
        assert!(check.run_seed(seed).unwrap().operations > 0);
    }
}

#[test]
fn it_reopens_from_the_bucket_alone_and_trims_give_all_back() {
    let node = started("16T");
    // Each is under a page of its own, and they are more than may be changed at once.
    let places = || (0..1500u64).map(|index| (index << 33, [index as u8 | 1; 4096]));
    places().for_each(|(offset, block)| node.write("s", offset, &block).unwrap());
    flush(&node, "s").unwrap();
    node.crash(Crash::PowerCut);
    node.lose_records();
    node.start().unwrap();
    places().for_each(|(offset, block)| assert!(node.read("s", offset, 4096).unwrap() == block));

    node.run(node.store("s").discard(0, 16 << 40, Default::default())).unwrap();
    node.pass(seconds(130));
    assert_eq!(metric(&node, "data_bytes"), 0.0);
    assert!(bucket::segment_bytes() < 8 << 10, "{}", bucket::segment_bytes());
}

#[test]
fn small_writes_are_gathered_and_small_objects_are_merged() {
    let node = started("16M");
    let count = || bucket::with(|world| world.objects.len());
    (0..70).for_each(|block| node.write("s", block * 8192, &[1; 4096]).unwrap());
    flush(&node, "s").unwrap();
    assert!(count() <= 10 + 4, "{}", count());
    // The listing that follows each start must not be counted.
    node.pass(Duration::from_millis(300));
    let requests = metric(&node, "requests");
    node.write("s", 8 << 20, &[2; 4096 * 7]).unwrap();
    flush(&node, "s").unwrap();
    assert_eq!(node.read("s", 8 << 20, 4096 * 7).unwrap(), [2; 4096 * 7]);
    assert_eq!(metric(&node, "requests") - requests, 3.0 + 1.0);

    // Each of these makes two objects with next to nothing in them.
    for block in 0..60 {
        node.write("s", block * 8192, &[0; 4096]).unwrap();
        flush(&node, "s").unwrap();
    }
    node.pass(seconds(10));
    assert!(count() < 10, "{}", count());
}

#[test]
fn an_idle_drive_only_shows_that_it_lives() {
    let node = started("1M");
    (0..200).for_each(|block| node.write("s", block % 64 * 4096, &[1; 4096]).unwrap());
    node.pass(seconds(200));
    let (commits, requests) = (metric(&node, "commits"), metric(&node, "requests"));
    node.pass(seconds(500));
    assert_eq!(metric(&node, "commits"), commits);
    assert!(metric(&node, "requests") - requests <= 100.0);
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert_eq!(node.read("s", 63 * 4096, 4096).unwrap(), [1; 4096]);
}
