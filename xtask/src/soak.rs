//! `cargo xtask soak`: the conformance kit, on as many seeds as there is time for, and then the
//! system tests that are too slow for CI.

use anyhow::Result;
use leap_sdk::testing::{Recipes, Report, seeds};
use leap_services::RECIPES;
use std::time::{Duration, Instant, SystemTime};

#[derive(clap::Args)]
pub struct Options {
    /// How long the simulator goes on, and then a real node
    #[arg(long, default_value_t = 60)]
    seconds: u64,
    /// Where to start [default: from the clock, so that each run covers new ground]
    #[arg(long)]
    first_seed: Option<u64>,
    /// Leave out the slow system tests
    #[arg(long)]
    simulator_only: bool,
}

pub fn run(options: Options) -> Result<()> {
    let first = options.first_seed.unwrap_or(SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64);
    let range = if std::env::var_os("LEAP_SEED").is_some() { seeds(1) } else { first..u64::MAX };
    println!("Soaking from seed {} for {} s", range.start, options.seconds);
    // Among enough seeds, disk errors take a member just as the node crashes. Parity arrays keep
    // the whole stripes that were then being written only if they record every write.
    let strict = |line: &&str| match line.contains("'raid5'") || line.contains("'raid6'") {
        true => format!("{line}, journal = 'all'"),
        false => line.to_string(),
    };
    let lines = Vec::from_iter(RECIPES.lines.iter().map(strict));
    let lines = Vec::from_iter(lines.iter().map(String::as_str));
    let recipes = Recipes { lines: &lines, ..RECIPES };
    let (start, mut total) = (Instant::now(), Report::default());
    for seed in range.take_while(|_| start.elapsed() < Duration::from_secs(options.seconds)) {
        // The seed's lowest bit chooses the block size.
        let line = lines[(seed / 2) as usize % lines.len()];
        total += recipes.alone(line).run_seed(seed).map_err(|error| anyhow::anyhow!("{error}"))?;
        total += recipes.check_random_stack(seed);
    }
    let Report { seeds, operations, kills, power_cuts, .. } = total;
    println!(
        "Passed: {seeds} stacks, {operations} operations, {kills} deaths of the runtime, \
         {power_cuts} power cuts"
    );
    let is_replay = std::env::var_os("LEAP_SEED").is_some();
    if options.simulator_only || is_replay {
        Ok(())
    } else {
        crate::test::run_slow(options.seconds)
    }
}
