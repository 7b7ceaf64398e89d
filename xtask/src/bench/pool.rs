//! The cases of `pool`, over `memory`.

use super::cases::{Baseline, Case, DRIVE, SOCKET, case};
use super::contender::{Contender, run_pinned};
use super::table;
use anyhow::{Context, Result, ensure};
use leap_initiator::Disk;
use leap_initiator::load::{Options, Pattern};
use leap_tests::usage;
use leap_tests::{Node, under_load};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub const FIRST_WRITE: &str = "pool-first-write";
pub const SNAPSHOTS: &str = "pool-snapshots";
pub const PAUSE: &str = "pool-pause";
pub const OPEN: &str = "pool-open";
/// The cluster of SPDK's lvol, so that each write is the first to its part in either target.
const CLUSTER: u64 = 4 << 20;
const MIB: f64 = (1 << 20) as f64;

pub fn manifest(pool: &str, volume: &str) -> String {
    format!(
        "[store.ram]\ntype = 'memory'\nsize = '{pool}'\n[store.tank]\ntype = 'pool'\non = 'ram'\n\
         [drive.{DRIVE}]\non = 'tank'\nsize = '{volume}'\nattach = ['vfio-user:{SOCKET}']\n"
    )
}

pub fn cases() -> Vec<Case> {
    let read = case("pool", manifest("4GiB", "1GiB"), 1.2);
    let overwrite = Options { pattern: Pattern::RandomWrite, ..Options::default() };
    let once_in_bytes = Some(CLUSTER);
    let first = Options { pattern: Pattern::Write, depth: 1, once_in_bytes, ..Options::default() };
    let like_read = |name, goal| case(name, read.manifest.clone(), goal);
    vec![
        read.clone(),
        Case { family: "pool", load: overwrite, ..like_read("pool-write", 1.2) },
        Case { family: "pool", load: first, ..like_read(FIRST_WRITE, 5.0) },
        Case { baseline: Baseline::Leap(Box::new(read.clone())), ..like_read(SNAPSHOTS, 0.9) },
    ]
}

fn new_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("bench{}", COUNT.fetch_add(1, Ordering::Relaxed))
}

fn snapshot(node: &Node) {
    node.leap(&["snapshot", "create", DRIVE, &new_name()]).success();
}

pub fn take_snapshot(contender: &Contender) -> Result<()> {
    match contender {
        Contender::Peer(peer) => peer.take_snapshot(&new_name())?,
        Contender::Leap { node, .. } => snapshot(node),
        _ => unreachable!("the case has no other baseline"),
    }
    Ok(())
}

/// Takes 1,000 snapshots, no two of which are the same.
pub fn take_snapshots(node: &Node) -> Result<()> {
    let mut disk = Disk::open(node.path(SOCKET))?;
    for write in 0..4000 {
        if write % 4 == 0 {
            snapshot(node);
        }
        disk.write(write * 0x9e37_79b9 * 4096 % disk.size_bytes(), &[1; 4096])?;
    }
    Ok(())
}

/// Prints what the pool writes to its store for each first write, its map included.
pub fn measure_copying(node: &Node, case: &Case) -> Result<()> {
    let written = || {
        let bytes = node.json(&["status"])["stores"]["ram"]["written_bytes"].as_f64();
        bytes.context("the status lacks the store")
    };
    snapshot(node);
    let before = written()?;
    let writes = run_pinned(node.path(SOCKET), case.load.clone())?.writes;
    node.leap(&["control", "tank", "flush"]).success();
    let kib = (written()? - before) / writes as f64 / 1024.0;
    let verdict = table::verdict(kib <= 64.0);
    println!("  {FIRST_WRITE} writes {kib:.1} KiB to the store each time (64 at most: {verdict})");
    Ok(())
}

/// The longest time with no completion, under writes. A turn with no snapshot shows the noise.
pub fn measure_pause(node: &Node, rounds: u32) {
    let socket = node.path(SOCKET);
    let fill = Options { fill: true, duration: Duration::ZERO, ..Options::default() };
    run_pinned(socket.clone(), fill).expect("the drive is filled");
    println!("\n{PAUSE}:");
    for (what, takes_one) in [("with no snapshot", false), ("with a snapshot", true)] {
        let round = |_| {
            let options = Options { pattern: Pattern::RandomMixed, ..Options::default() };
            let name = new_name();
            let report = under_load(&socket, options, |wait_for_progress| {
                let create = ["snapshot", "create", DRIVE, &name];
                node.leap(if takes_one { &create } else { &["status"] }).success();
                wait_for_progress();
            });
            if takes_one {
                node.leap(&["snapshot", "delete", DRIVE, &name, "--yes"]).success();
            }
            report.longest_pause_ms
        };
        let [_, median, longest] = table::quantiles((0..rounds).map(round));
        let goal = takes_one.then(|| format!(" (under 5: {})", table::verdict(longest < 5.0)));
        let goal = goal.unwrap_or_default();
        println!("  {what}: median {median:.1} ms, longest {longest:.1} ms{goal}");
    }
}

/// From a kill of the runtime to the first read from a pool that has data all over 16 TiB.
pub fn measure_opening(start: impl Fn(&str) -> Node, rounds: u32) -> Result<()> {
    let began = Instant::now();
    let node = start(&manifest("16TiB", "16TiB"));
    let first_start = began.elapsed().as_secs_f64();
    let mut disk = Disk::open(node.path(SOCKET))?;
    for offset in (0..disk.size_bytes()).step_by(16 << 30) {
        disk.write(offset, &[1; 4096])?;
    }
    let (mut seconds, mut mib) = (0f64, 0f64);
    for _ in 0..rounds {
        let began = Instant::now();
        node.kill_runtime();
        ensure!(disk.read(8 << 40, 4096)? == [1; 4096], "the pool has lost a write");
        seconds = seconds.max(began.elapsed().as_secs_f64());
        mib = mib.max(usage::resident_bytes(&[node.pid(), node.runtime_pid()]) as f64 / MIB);
    }
    println!(
        "\n{OPEN}, 16 TiB: formats and starts in {first_start:.3} s; opens after a crash in \
         {seconds:.3} s (under 1: {}), with {mib:.1} MiB resident (64 at most: {})",
        table::verdict(seconds < 1.0),
        table::verdict(mib <= 64.0),
    );
    Ok(())
}
