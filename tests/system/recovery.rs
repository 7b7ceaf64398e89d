//! Guests live through crashes, hangs and upgrades.

use leap_initiator::load::{Options, Pattern};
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

/// Adds a random stack of stores to `manifest`, and returns the name of its top.
/// A new type joins the test as one more arm.
fn random_stack(random: &mut fastrand::Rng, depth: u32, manifest: &mut String) -> String {
    let name = format!("s{}", random.u32(..));
    let choice = if depth == 0 { random.u8(..2) } else { random.u8(2..11) };
    let choice = if depth == 0 { random.u8(..2) } else { random.u8(2..12) };
    let choice = if depth == 0 { random.u8(..2) } else { random.u8(2..13) };
    let mut below = || random_stack(random, depth - 1, manifest);
    let keys = match choice {
        0 => "type = 'memory', size = '16MiB'".into(),
        1 => format!("type = 'file', path = '{name}.img', size = '16MiB'"),
        2 => {
            let filter = ["pass", "priority", "deadline"][depth as usize % 3];
            format!("type = '{filter}', on = '{}'", below())
        }
        3 => format!("type = 'limit', on = '{}', iops = 200_000", below()),
        4 => format!(
            "type = 'slice', on = '{}', offset = '1MiB', size = '{}MiB'",
            below(),
            10 - 2 * depth
        ),
        5 => format!("type = 'encrypt', on = '{}', key_file = 'key'", below()),
        6 => format!("type = 'cache', on = '{}', size = '1MiB', mode = 'write-back'", below()),
        // It keeps some of its store for itself, so it gets a whole one.
        7 => format!("type = 'checksum', on = '{}'", random_stack(random, 0, manifest)),
        8 => format!("type = 'mirror', on = ['{}', '{}']", below(), below()),
        9 => {
            let level = random.u8(5..=6);
            let on = [0; 4].map(|depth| random_stack(random, depth, manifest));
            format!("type = 'raid{level}', on = {on:?}, chunk = '4KiB'")
        9 => format!("type = 'versioned', on = '{}'", random_stack(random, 0, manifest)),
        // The load's 2 MiB lie on both tiers.
        10 => {
            let [near, far] = [(); 2].map(|()| random_stack(random, 0, manifest));
            *manifest += &format!(
                "store.{name}n = {{ type = 'slice', on = '{near}', offset = 0, size = '2560KiB' }}\n"
            );
            format!("type = 'spill', on = ['{name}n', '{far}'], size = '12MiB', extent = '64KiB'")
        }
        11 => {
            let on = [(); 2].map(|()| random_stack(random, 0, manifest));
            format!("type = 'dedup', on = {on:?}, replica_budget = '256KiB'")
        }
        _ => format!("type = 'raid0', on = ['{}', '{}'], chunk = '4KiB'", below(), below()),
    };
    *manifest += &format!("store.{name} = {{ {keys} }}\n");
    name
}

/// Stacks that are little larger than the load's span, so that they are always collecting garbage.
const TIGHT: [&str; 2] = [
    "store.fast = { type = 'memory', size = '2MiB' }
     store.dense = { type = 'file', path = 'dense.img', size = '4MiB' }
     store.top = { type = 'csal', on = 'dense', cache = 'fast' }\n",
    "store.ssd = { type = 'flash', mode = 'zoned', size = '4MiB', zone_size = '64k', delays = false }
     store.top = { type = 'ftl', on = 'ssd' }\n",
];

#[test]
fn a_thousand_kills_lose_nothing() {
    let mut stacks = String::new();
    for seed in 0..20 + TIGHT.len() as u64 {
        let (mut random, mut manifest) = (fastrand::Rng::with_seed(seed), String::new());
        let top = random_stack(&mut random, seed as u32 % 4, &mut manifest);
        // Only a drive can stand on a pool.
        let mut keys = format!("on = '{top}'");
        if seed % 12 == 4 {
            manifest += &format!("store.tank = {{ type = 'pool', {keys} }}\n");
            keys = "on = 'tank', size = '1TiB'".into();
        }
        manifest += &format!("drive.d = {{ {keys}, attach = ['vfio-user:d.sock'] }}");
        let mut top = random_stack(&mut random, seed as u32 % 4, &mut manifest);
        // Every fourth stack is a bare store, so logs take the place of some of those.
        if matches!(seed, 4 | 12) {
            manifest =
                format!("store.{top} = {{ type = 'object', url = 'file://a', size = '16M' }}\n");
        }
        if matches!(seed, 8 | 12) {
            manifest += &format!("store.packed = {{ type = 'compress', on = '{top}' }}\n");
            top = "packed".into();
        }
        let top = match seed.checked_sub(20) {
            Some(index) => {
                manifest += TIGHT[index as usize];
                "top".into()
            }
            None => random_stack(&mut random, seed as u32 % 4, &mut manifest),
        };
        manifest += &format!("drive.d = {{ on = '{top}', attach = ['vfio-user:d.sock'] }}");
        println!("seed {seed}:\n{manifest}");
        let mut node = Node::new(&manifest);
        node.write("key", Vec::from_iter(0..64u8));
        node.run();
        let io_bytes = [512, 4096, 24 << 10][seed as usize % 3];
        let options = Options { seed, io_bytes, span_bytes: Some(2 << 20), ..verified(seed < 10) };
        under_load(&node.path("d.sock"), options, |wait_for_progress| {
            for kill in 0..50 {
                std::thread::sleep(Duration::from_micros(random.u64(..4000)));
                node.kill_runtime();
                // Every fifth kill lands while the runtime is still recovering from the last.
                if kill % 5 != 0 {
                    wait_for_progress();
                }
            }
        });
        assert!(restarts(&node) >= 50);
        node.stop();
        stacks += &manifest;
    }
    for name in ["raid0", "raid5", "raid6", "mirror", "encrypt", "cache", "checksum"] {
    for name in ["raid0", "mirror", "encrypt", "cache", "checksum", "versioned", "spill"] {
    for name in ["raid0", "mirror", "encrypt", "cache", "checksum", "versioned", "spill", "dedup"] {
        assert!(stacks.contains(name), "no seed gave a stack with {name}");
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
