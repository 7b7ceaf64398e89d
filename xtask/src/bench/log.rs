//! `csal` at 16 TB, and `ftl` on one core and two.

use super::cases::DRIVE;
use super::{sample, table};
use anyhow::{Context, Result, ensure};
use leap_initiator::load::{self, Pattern};
use leap_tests::usage;
use leap_tests::{Node, wait_until};
use std::path::Path;
use std::time::{Duration, Instant};

pub const VAST: &str = "csal-16tb";
pub const CORES: &str = "ftl-cores";
/// It makes load inside the loops.
pub const PROGRAM: &str = "leap-with-test-types";
const GOAL_MIB: f64 = 512.0;
const GOAL_SECONDS: f64 = 5.0;
const GOAL_SCALING: f64 = 1.7;

/// The map takes nearly all of the fast store, so that compaction starts soon.
pub fn vast_manifest() -> String {
    format!(
        "store.fast = {{ type = 'file', path = 'fast.img', size = '59GiB' }}
         store.dense = {{ type = 'file', path = 'dense.img', size = '16TB' }}
         store.top = {{ type = 'csal', on = 'dense', cache = 'fast' }}
         drive.{DRIVE} = {{ on = 'top', block_size = 4096, attach = ['vfio-user:busy.sock'] }}"
    )
}

/// Writes at random all over it, and then restarts the whole node, with its kept memory lost.
pub fn measure_vast(mut node: Node, duration: Duration) -> Result<()> {
    let options = load::Options { pattern: Pattern::RandomWrite, duration, ..Default::default() };
    let iops = sample(node.path("busy.sock"), &[], &options)?.iops;
    let mib = usage::resident_bytes(&[node.pid(), node.runtime_pid()]) as f64 / f64::from(1 << 20);
    node.kill();
    let start = Instant::now();
    node.run();
    let seconds = start.elapsed().as_secs_f64();
    println!(
        "\n{VAST}, on sparse files: {iops:.0} writes a second, {mib:.0} MiB resident (under {GOAL_MIB}: {}), \
         and {seconds:.2} s to start after a kill of the node (under {GOAL_SECONDS}: {})",
        table::verdict(mib < GOAL_MIB),
        table::verdict(seconds < GOAL_SECONDS),
    );
    Ok(())
}

/// The paper's drive, which its run does not fill either. Its data goes nowhere, as a real drive's
/// costs the host nothing.
fn rate(program: &Path, cores: &str, without: &str, duration: Duration) -> Result<f64> {
    // Few enough that no garbage is collected.
    let writes = ((duration.as_secs_f64() * 1e6) as u64).clamp(1024, 4_000_000);
    let mut node = Node::new(&format!(
        "node.cores = [{cores}]
         store.data = {{ type = 'null', size = '64GiB' }}
         store.ssd = {{ type = 'flash', on = 'data', size = '64GiB', preset = 'qblk', mode = 'open-channel', delays = false }}
         store.top = {{ type = 'ftl', on = 'ssd', without = [{without}] }}
         store.load = {{ type = 'hammer', on = 'top', writes = {writes} }}"
    ))
    .with_binary(program);
    node.run();
    let status = || node.json(&["status"])["stores"]["load"].take();
    wait_until("the load's end", || {
        // Asking takes time from the cores.
        std::thread::sleep(duration);
        let status = status();
        status["state"] != "healthy" || status["metrics"]["busy_cores"].as_f64() == Some(0.0)
    });
    let status = status();
    ensure!(status["state"] == "healthy", "the load failed: {status}");
    status["metrics"]["writes_per_second"].as_f64().context("the load has no rate")
}

pub fn measure_cores(program: &Path, rounds: u32, duration: Duration) -> Result<()> {
    let setups = [
        ("one core", "1", ""),
        ("two cores", "1, 0", ""),
        ("two, with one buffer", "1, 0", "'core-buffers'"),
        ("two, with a locked map", "1, 0", "'lock-free-map'"),
    ];
    let mut rates = setups.map(|_| Vec::new());
    for _ in 0..rounds {
        for ((_, cores, without), rates) in setups.iter().zip(&mut rates) {
            rates.push(rate(program, cores, without, duration)?);
        }
    }
    let medians = rates.map(|rates| table::quantiles(rates)[1]);
    println!("\n{CORES}, with delays off:");
    for ((name, ..), rate) in setups.iter().zip(medians) {
        println!("  {name}: {rate:.0} writes a second, {:.2} times one core", rate / medians[0]);
    }
    let verdict = table::verdict(medians[1] >= GOAL_SCALING * medians[0]);
    println!("  two cores should do {GOAL_SCALING} times one: {verdict}");
    Ok(())
}
