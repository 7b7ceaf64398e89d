//! How fast the conformance kit runs, and what a case gives in virtual time.

use super::cases::{Case, DRIVE};
use super::contender::Sample;
use super::table;
use anyhow::{Result, anyhow};
use leap_initiator::load;
use leap_papers::{Arrivals, Lab, Length, Speed, Workload};
use leap_services::RECIPES;
use std::time::{Duration, Instant};

pub const NAME: &str = "simulator";
const GOAL: f64 = 200_000.0;

/// The time includes crashes, recovery and reading back, none of which count as operations.
pub fn measure(duration: Duration) -> Result<()> {
    let check = RECIPES.alone("type = 'raid0', on = [BELOW, BELOW]");
    let (start, mut operations) = (Instant::now(), 0);
    for seed in (0..).take_while(|_| start.elapsed() < duration) {
        operations += check.run_seed(seed).map_err(|error| anyhow!("{error}"))?.operations;
    }
    let rate = operations as f64 / start.elapsed().as_secs_f64();
    let verdict = table::verdict(rate >= GOAL);
    println!("\n{NAME}, checking raid0: {rate:.0} operations a second ({GOAL} or more: {verdict})");
    Ok(())
}

/// Fills the case's drive, as the real one is, and reads it at random.
pub fn turn(case: &Case, options: &load::Options) -> Sample {
    let lines = case.manifest.lines().filter(|line| !line.starts_with("attach"));
    let node = Lab { seed: options.seed, real: None }.start(&Vec::from_iter(lines).join("\n"));
    Workload::fill(&node, DRIVE);
    let (arrivals, length) = (Arrivals::Depth(options.depth), Length::Time(options.duration));
    let workload = Workload::random(100, options.io_bytes as u64, arrivals, length);
    let Speed { iops, mean_us, p99_us } = workload.run(&node, DRIVE).into();
    Sample { iops, mean_us, p99_us, cpu_ns: None }
}
