//! What an I/O costs the host in each placement, and how little of that is the glue's.

use super::contender::run_pinned;
use super::table;
use crate::cross;
use anyhow::{Result, ensure};
use leap_initiator::load;
use leap_tests::soc_vm::{self, ARM64, X86_64};
use leap_tests::usage;
use leap_tests::{Node, needs};
use std::path::Path;
use std::time::{Duration, Instant};

pub const NAME: &str = "placements";
pub const MANIFEST: &str = "[store.ram]\ntype = 'memory'\nsize = '64MiB'\n\
                            [drive.a]\non = 'ram'\nattach = ['vfio-user:a.sock']\n";
const GLUE_GOAL_PERCENT: f64 = 2.0;
/// CPU time comes in ticks of 10 ms, too coarse for any shorter look.
const SHORTEST: Duration = Duration::from_secs(3);

/// `new_node` gives one that does not run yet. `build` also builds the program for ARM64.
pub fn measure(new_node: impl Fn() -> Node, build: bool, duration: Duration) -> Result<()> {
    if ![needs::LAB, needs::ARM64_KERNEL].iter().all(needs::Need::is_met) {
        println!("\n{NAME}: skipped, since it needs the lab; `cargo xtask install` builds that");
        return Ok(());
    }
    if build {
        cross::Options::arm64(true).build()?;
    }
    println!("\n{NAME}: 4 KiB random reads of `memory` at depth 32, with no interrupts");
    for arch in [None, Some(X86_64), Some(ARM64)] {
        let mut node = new_node();
        let program = Path::new(node.command(&[]).get_program()).with_file_name("leap-aarch64");
        if arch == Some(ARM64) && !program.exists() {
            println!("  emulated {ARM64} SoC VM: skipped, since {} is missing", program.display());
            continue;
        }
        match arch {
            Some(arch) => node.run_command(&mut soc_vm::command(&node, arch)),
            None => node.run(),
        }
        let name = arch.map_or("host".into(), |arch| format!("emulated {arch} SoC VM"));
        println!("  {name}: {}", turn(&node, arch.is_some(), duration.max(SHORTEST))?);
    }
    Ok(())
}

fn turn(node: &Node, has_vm: bool, duration: Duration) -> Result<String> {
    let options = load::Options { depth: 32, trapped: true, duration, ..Default::default() };
    let run = |options| run_pinned(node.path("a.sock"), options);
    run(load::Options { fill: true, duration: Duration::ZERO, ..options.clone() })?;
    // The launcher passes the glue's bells on, so it counts as a part of the glue.
    let (mut glue, mut runtime) = (vec![node.pid()], node.runtime_pid());
    if has_vm {
        glue.push(std::mem::replace(&mut runtime, soc_vm::qemu_pid(node)));
    }
    let times = || anyhow::Ok((usage::cpu_time(&glue), usage::cpu_time(&[runtime])));
    let (start, before) = (Instant::now(), times()?);
    let report = run(options)?;
    let (after, elapsed) = (times()?, start.elapsed());
    ensure!(report.is_clean(), "{}", report.findings.problems.join("; "));
    let (glue, runtime) = (after.0 - before.0, after.1 - before.1);
    let percent = 100.0 * glue.div_duration_f64(elapsed);
    Ok(format!(
        "{:.0} IOPS, {:.0} ns of host CPU for each; the glue takes {percent:.1}% of a core (under \
         {GLUE_GOAL_PERCENT}%: {})",
        report.iops,
        (glue + runtime).as_nanos() as f64 / report.reads as f64,
        table::verdict(percent < GLUE_GOAL_PERCENT),
    ))
}
