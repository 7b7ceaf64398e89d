//! How fast a mirror rebuilds, and what that leaves of a guest's rate.

use super::contender::run_pinned;
use super::table::{quantiles, verdict};
use anyhow::{Context, Result, ensure};
use leap_initiator::load::{Control, Options, Pattern};
use leap_tests::{Node, free_port, http};
use std::time::{Duration, Instant};

pub const ALONE: &str = "rebuild";
pub const WITH_GUEST: &str = "rebuild-guest";
const BYTES: f64 = (1u64 << 30) as f64;
const DRIVE: &str = "[drive.d]\non = 'top'\nattach = ['vfio-user:d.sock']\n";
const POLL_PERIOD: Duration = Duration::from_millis(20);

/// As much as a rebuild has in flight.
fn copying() -> Options {
    Options { io_bytes: 256 << 10, depth: 4, duration: Duration::ZERO, ..Options::default() }
}

/// Returns the seconds that it took.
fn run(node: &Node, options: Options) -> Result<f64> {
    let began = Instant::now();
    ensure!(run_pinned(node.path("d.sock"), options)?.is_clean(), "a command failed");
    Ok(began.elapsed().as_secs_f64())
}

/// A node whose full mirror has one member.
struct Mirror {
    node: Node,
    one_member: String,
    port: u16,
}

impl Mirror {
    fn new(start: &impl Fn(&str) -> Node) -> Result<Self> {
        let port = free_port();
        let node = start(&format!(
            "node.metrics = '127.0.0.1:{port}'\n[store.top]\ntype = 'mirror'\non = ['a']\n\
             [store.a]\ntype = 'memory'\nsize = '1025MiB'\n{DRIVE}"
        ));
        run(&node, Options { fill: true, ..copying() })?;
        Ok(Self { one_member: std::fs::read_to_string(node.path("leap.toml"))?, node, port })
    }

    fn apply(&self, manifest: &str) {
        self.node.write_manifest(manifest);
        self.node.leap(&["apply"]).success();
    }

    fn left_bytes(&self) -> Result<f64> {
        let metrics = http(self.port, "GET /metrics");
        let series = "leap_mirror_rebuild_left_bytes{store=\"top\"} ";
        let value = metrics.lines().find_map(|line| line.strip_prefix(series));
        Ok(value.context("the mirror reports no progress")?.parse()?)
    }

    /// Adds a member. Returns the bytes copied and the guest's commands, for each second between
    /// the first and the last look that found the rebuild running.
    fn rebuild(&self, guest: &Control) -> Result<[f64; 2]> {
        self.apply(&self.one_member);
        let second = "[store.b]\ntype = 'memory'\nsize = '1025MiB'\n";
        self.apply(&(self.one_member.replace("['a']", "['a', 'b']") + second));
        let mut looks = Vec::new();
        while let Some(left) = Some(self.left_bytes()?).filter(|&left| left > 0.0) {
            looks.push((Instant::now(), left, guest.completed() as f64));
            std::thread::sleep(POLL_PERIOD);
        }
        let [first, .., last] = &looks[..] else { anyhow::bail!("it was over too soon to time") };
        let seconds = (last.0 - first.0).as_secs_f64();
        Ok([(first.1 - last.1) / seconds, (last.2 - first.2) / seconds])
    }
}

/// Bytes a second, if one core reads a full `memory` store and writes a new one.
fn plain_copy(start: &impl Fn(&str) -> Node, turn: Duration) -> Result<f64> {
    let node = start(&format!("[store.top]\ntype = 'memory'\nsize = '1GiB'\n{DRIVE}"));
    let attaching = run(&node, copying())?;
    let writing = run(&node, Options { fill: true, ..copying() })? - attaching;
    let reads = Options { pattern: Pattern::Read, duration: turn, ..copying() };
    let read_rate = run_pinned(node.path("d.sock"), reads)?.iops * copying().io_bytes as f64;
    Ok(BYTES / (writing + BYTES / read_rate))
}

pub fn alone(start: impl Fn(&str) -> Node, rounds: u32, turn: Duration) -> Result<()> {
    let (mirror, mut rebuilds, mut copies) = (Mirror::new(&start)?, Vec::new(), Vec::new());
    for _ in 0..rounds {
        rebuilds.push(mirror.rebuild(&Control::default())?[0]);
        copies.push(plain_copy(&start, turn)?);
    }
    let [rebuild, copy] = [rebuilds, copies].map(|rates| quantiles(rates)[1] / 1e9);
    let (ratio, verdict) = (rebuild / copy, verdict(rebuild / copy >= 0.8));
    println!("\n{ALONE}: {rebuild:.2} GB/s, a plain copy {copy:.2}: {ratio:.2} (0.80: {verdict})");
    Ok(())
}

pub fn with_guest(start: impl Fn(&str) -> Node, rounds: u32, turn: Duration) -> Result<()> {
    let mirror = Mirror::new(&start)?;
    println!("\n{WITH_GUEST}:");
    for pattern in [Pattern::RandomRead, Pattern::RandomWrite] {
        let load = Options { pattern, duration: Duration::MAX, ..Options::default() };
        let guest = load.control.clone();
        let round = |_| {
            let [copied, during] = mirror.rebuild(&guest)?;
            let (began, before) = (Instant::now(), guest.completed());
            std::thread::sleep(turn);
            Ok([
                copied,
                during,
                (guest.completed() - before) as f64 / began.elapsed().as_secs_f64(),
            ])
        };
        let socket = mirror.node.path("d.sock");
        let running = std::thread::spawn(move || run_pinned(socket, load));
        let samples: Result<Vec<_>> = (0..rounds).map(round).collect();
        guest.stop();
        ensure!(running.join().expect("the load does not panic")?.is_clean(), "a command failed");
        let samples = samples?;
        let [copied, during, after] =
            [0, 1, 2].map(|at| quantiles(samples.iter().map(|it| it[at]))[1]);
        let (name, ratio, copied) = (pattern.name(), during / after, copied / 1e9);
        println!(
            "  {name}: {during:.0} IOPS beside a rebuild at {copied:.2} GB/s, {after:.0} after it: \
             {ratio:.2} (0.70: {})",
            verdict(ratio >= 0.7)
        );
    }
    Ok(())
}
