//! One node, for as long as `cargo xtask soak` says, under all that can happen to it.

use leap_initiator::load::{Options, Pattern};
use leap_tests::{Node, stacks, under_load, usage};
use std::time::{Duration, Instant};

const STAYING: &str = "store.ram = { type = 'memory', size = '8MiB' }\n\
                       drive.stays = { on = 'ram', attach = ['vfio-user:stays.sock'] }\n";

fn verified(random: &mut fastrand::Rng) -> Options {
    Options {
        pattern: Pattern::RandomMixed,
        io_bytes: [512, 4096, 24 << 10][random.usize(..3)],
        span_bytes: Some(stacks::SPAN_BYTES),
        depth: 16,
        verify: true,
        trapped: random.bool(),
        seed: random.u64(..),
        ..Options::default()
    }
}

fn apply(node: &Node, stack: &str) {
    node.apply(&format!("{STAYING}{stack}")).success();
}

/// Adds a stack, disturbs it under load, and takes it away again.
fn round(node: &Node, top: &str, [kills, upgrades]: [bool; 2], random: &mut fastrand::Rng) {
    let stack = stacks::random_manifest(top, random.u32(1..=3), random);
    println!("{stack}");
    apply(node, &stack);
    under_load(&node.path("d.sock"), verified(random), |wait_for_progress| {
        for _ in 0..8 {
            std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
            match random.u8(..5) {
                0 | 1 if kills => node.kill_runtime(),
                2 if upgrades => drop(node.leap(&["upgrade"]).success()),
                3 => apply(node, &stack.replace("attach", "chain = [{ type = 'pass' }], attach")),
                _ => apply(node, &stack),
            }
            wait_for_progress();
        }
    });
    apply(node, "");
    let _ = std::fs::remove_dir_all(node.path("bucket"));
    let files = std::fs::read_dir(node.folder()).unwrap().map(|entry| entry.unwrap().path());
    for image in files.filter(|path| path.extension().is_some_and(|it| it == "img")) {
        std::fs::remove_file(image).unwrap();
    }
}

#[test]
#[ignore = "it runs for as long as it is told to"]
fn random_stacks_under_kills_upgrades_and_changes_leak_nothing() {
    let seconds = std::env::var("LEAP_SOAK_SECONDS").map_or(60, |it| it.parse().unwrap());
    let seed = std::env::var("LEAP_SEED").map_or(fastrand::u64(..), |it| it.parse().unwrap());
    eprintln!("LEAP_SEED={seed}");
    let (mut random, node) = (fastrand::Rng::with_seed(seed), Node::start(STAYING));
    node.write("key", Vec::from_iter(0..64u8));
    under_load(&node.path("stays.sock"), Options { depth: 1, ..verified(&mut random) }, |_| {
        // An upgrade renews both processes and a kill the runtime, which would hide their leaks.
        for (upsets, share) in [([true, true], 2), ([true, false], 4), ([false, false], 4)] {
            let (start, mut costs) = (Instant::now(), Vec::new());
            while costs.len() < 3 || start.elapsed() < Duration::from_secs(seconds) / share {
                stacks::TOPS.iter().for_each(|top| round(&node, top, upsets, &mut random));
                let pids = [node.pid(), node.runtime_pid()];
                costs.push([usage::descriptors(&pids), usage::resident_bytes(&pids) >> 20]);
            }
            let [early, late] = [costs[1], costs[costs.len() - 1]];
            let stacks = costs.len() * stacks::TOPS.len();
            eprintln!(
                "kills, upgrades {upsets:?}: {stacks} stacks; descriptors, MiB {early:?} to {late:?}"
            );
            assert!(late[0] <= early[0] + 8 && late[1] <= early[1] * 5 / 4 + 16, "{costs:?}");
        }
    });
}
