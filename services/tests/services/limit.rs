//! `limit`'s rates, in virtual time.

use crate::node::running;
use leap_sdk::prelude::*;
use leap_sdk::testing::seeds;
use std::time::Duration;

/// How many reads of `len` bytes each of 16 readers, spread over the cores, starts in `span`.
fn reads(keys: &str, len: usize, span: Duration, seed: u64) -> [u64; 16] {
    let stack = format!(
        "store.null = {{ type = 'null', size = '1M' }}\n\
         store.limit = {{ type = 'limit', on = 'null', {keys} }}"
    );
    let node = running(&stack, seed);
    // Time that was not used must not pile up.
    node.pass(Duration::from_secs(60));
    let (node, end, mut counts) = (&node, node.now() + span, [0; 16]);
    let instances = node.instances("limit");
    let readers =
        counts.iter_mut().zip(instances.iter().cycle()).map(|(count, store)| async move {
            loop {
                store.read(0, Buffer::new(len).sink(), Request::new()).await?;
                if node.now() >= end {
                    return Ok::<(), Error>(());
                }
                *count += 1;
            }
        });
    node.run(join_all(readers)).unwrap();
    counts
}

#[test]
fn the_tighter_rate_holds_with_a_burst_of_10_ms() {
    for (keys, len, millis, per_second) in [
        ("iops = 7", 512, 100_000, 7),
        ("iops = 3000000", 512, 10, 3_000_000),
        ("bandwidth = '1M'", 4096, 10_000, 256),
        ("iops = 1000, bandwidth = '1M'", 512, 2000, 1000),
        ("iops = 1000, bandwidth = '1M'", 8192, 10_000, 128),
    ] {
        for seed in seeds(3) {
            let total: u64 = reads(keys, len, Duration::from_millis(millis), seed).iter().sum();
            let expected = per_second * (millis + 10) / 1000;
            assert!(total.abs_diff(expected) <= 1 + expected / 1000, "{keys}: {total}");
        }
    }
}

#[test]
fn readers_get_equal_shares() {
    for seed in seeds(4) {
        let counts = reads("iops = 100", 512, Duration::from_secs(16), seed);
        assert!(counts.iter().all(|count| count.abs_diff(100) <= 2), "{counts:?}");
    }
}
