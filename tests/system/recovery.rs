//! Guests live through crashes, hangs and upgrades.

use leap_initiator::load::{Options, Pattern};
use leap_tests::stacks;
use leap_tests::{Guest, Node, Signal, leap_binary, require, send_signal, under_load, wait_until};
use std::fs;
use std::time::Duration;

const TWO_DRIVES: &str = r#"
store.disk = { type = "file", path = "disk.img", size = "32MiB" }
store.ram = { type = "memory", size = "32MiB" }
drive.disk = { on = "disk", attach = ["vfio-user:disk.sock"] }
drive.ram = { on = "ram", attach = ["vfio-user:ram.sock"] }
"#;

fn verified(trapped: bool) -> Options {
    Options {
        pattern: Pattern::RandomMixed,
        depth: 32,
        verify: true,
        trapped,
        ..Options::default()
    }
}

fn restarts(node: &Node) -> u64 {
    node.json(&["status"])["runtime"]["restarts"].as_u64().unwrap()
}

fn program_of(pid: u32) -> std::path::PathBuf {
    fs::read_link(format!("/proc/{pid}/exe")).unwrap()
}

#[test]
fn a_thousand_kills_lose_nothing() {
    let kills = 1000u64.div_ceil(stacks::TOPS.len() as u64);
    for (seed, top) in (0..).zip(stacks::TOPS) {
        let mut random = fastrand::Rng::with_seed(seed);
        let manifest = stacks::random_manifest(top, 1 + seed as u32 % 3, &mut random);
        println!("seed {seed}:\n{manifest}");
        let mut node = Node::new(&manifest);
        node.write("key", Vec::from_iter(0..64u8));
        node.run();
        let io_bytes = [512, 4096, 24 << 10][random.usize(..3)];
        let span_bytes = Some(stacks::SPAN_BYTES);
        let options = Options { seed, io_bytes, span_bytes, ..verified(random.bool()) };
        under_load(&node.path("d.sock"), options, |wait_for_progress| {
            for kill in 0..kills {
                std::thread::sleep(Duration::from_micros(random.u64(..4000)));
                node.kill_runtime();
                // Every fifth kill lands while the runtime is still recovering from the last.
                if kill % 5 != 0 || kill + 1 == kills {
                    wait_for_progress();
                }
            }
        });
        assert!(restarts(&node) >= kills);
        node.stop();
    }
}

#[test]
fn a_frozen_runtime_is_replaced() {
    let node = Node::start(TWO_DRIVES);
    under_load(&node.path("disk.sock"), verified(true), |wait_for_progress| {
        send_signal(node.runtime_pid(), Signal::STOP);
        node.wait_for_log("hung");
        wait_for_progress();
    });
    assert_eq!(restarts(&node), 1);
}

#[test]
fn upgrades_keep_the_pid_and_bad_ones_change_nothing() {
    let mut node = Node::start(TWO_DRIVES);
    let new = node.path("new leap");
    // Another process copies it, since a fork here could keep the file open, and so busy.
    leap_tests::run(std::process::Command::new("cp").arg(leap_binary()).arg(&new)).success();
    let name = || fs::read_to_string(format!("/proc/{}/comm", node.pid())).unwrap();
    let old_name = name();
    under_load(&node.path("ram.sock"), verified(true), |wait_for_progress| {
        let runtime = node.runtime_pid();
        for bad in ["missing", "leap.toml", "/bin/true"] {
            assert!(node.leap(&["upgrade", "--binary", bad]).failure(1).contains("not upgraded"));
        }
        assert_eq!(node.runtime_pid(), runtime);

        // What was applied is served, whatever has become of the file.
        node.write_manifest("not a manifest");
        node.leap(&["upgrade", "--binary", "new leap"]).success();
        assert_eq!([node.pid(), node.runtime_pid()].map(program_of), [new.as_path(); 2]);
        assert_eq!((name(), restarts(&node)), (old_name, 0));
        wait_for_progress();

        fs::remove_file(&new).unwrap();
        node.kill_runtime();
        wait_for_progress();
        node.leap(&["upgrade"]).success();
        assert_eq!(program_of(node.pid()), leap_binary().canonicalize().unwrap());
    });
    node.stop();
    assert!(!node.path("ram.sock").exists());
    assert!(node.leap(&["upgrade"]).failure(1).contains("no node is running"));
}

#[test]
fn sighup_applies_the_manifest() {
    let node = Node::start(TWO_DRIVES);
    let added = "store.more = { type = 'null', size = '1GiB' }\n\
                 drive.more = { on = 'more', attach = ['vfio-user:more.sock'] }";
    node.write_manifest(&format!("{TWO_DRIVES}{added}"));
    send_signal(node.pid(), Signal::HUP);
    wait_until("the new drive", || node.json(&["status"])["drives"].get("more").is_some());
}

#[test]
fn a_stock_guest_lives_through_kills_and_upgrades() {
    require!(LAB);
    let mut node = Node::start(TWO_DRIVES);
    let script = r#"
        churn() { until [ -e enough.signal ]; do verify_io "$1" --size=8M; done; }
        churn "$(drive 0)" & disk=$!
        churn "$(drive 1)" & ram=$!
        wait $disk; wait $ram
        expect_quiet_kernel"#;
    let mut guest = Guest::new(script).drive(&node, "disk").drive(&node, "ram").start();
    let mut random = fastrand::Rng::with_seed(4);
    for round in 0..110 {
        // Counters start again with each runtime, so this finds one that is in the midst of I/O.
        guest.qemu().wait_until(Duration::from_secs(420), "the guest's I/O", || {
            let store = &node.json(&["status"])["stores"][["disk", "ram"][round % 2]];
            let moved = |key: &str| store[key].as_u64().unwrap();
            moved("written_bytes") + moved("read_bytes") > 64 << 10
        });
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        if round % 11 == 10 {
            node.leap(&["upgrade"]).success();
        } else {
            node.kill_runtime();
        }
    }
    guest.signal("enough");
    guest.finish();
    assert!(restarts(&node) >= 100);
    node.stop();
}
