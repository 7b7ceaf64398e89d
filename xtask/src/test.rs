//! `cargo xtask test`: installs what the tests need, runs them all, and says what was skipped.

use crate::cross;
use crate::install::install_all;
use crate::process::{self, cargo};
use anyhow::{Result, ensure};
use leap_tests::needs::{
    ALL, ARM64_RUST, ARM64_TOOLS, FOR_SOAK, SKIP_LIST_VARIABLE, WHOLE_SELECTION, under_ci,
};

#[derive(clap::Args)]
pub struct Options {
    /// Passed to the test programs: a part of a test's name, `--nocapture`, ...
    #[arg(allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn run(options: Options) -> Result<()> {
    run_tests(&options.arguments, None)
}

/// The tests that are marked `#[ignore]`, being too slow for CI. One goes on for `seconds`.
#[cfg(feature = "measure")]
pub fn run_slow(seconds: u64) -> Result<()> {
    run_tests(&["--ignored".into()], Some(seconds))
}

fn run_tests(arguments: &[String], soak_seconds: Option<u64>) -> Result<()> {
    let is_soak = soak_seconds.is_some();
    let missing = [install_all(ALL), install_all(if is_soak { FOR_SOAK } else { &[] })].concat();
    ensure!(missing.is_empty() || !under_ci(), "under CI nothing may be missing: {missing:#?}");
    let skip_list = tempfile::NamedTempFile::new()?;
    let arm64 = (ARM64_RUST.is_met() && ARM64_TOOLS.is_met()).then(|| cross::Options::arm64(false));
    arm64.iter().try_for_each(cross::Options::build)?;
    // One run for unit, integration and doc tests, so that every crate is compiled once.
    let outcome = process::run(
        cargo()
            .arg("test")
            .args(WHOLE_SELECTION)
            .args(is_soak.then_some("--tests"))
            .envs(soak_seconds.map(|it| ("LEAP_SOAK_SECONDS", it.to_string())))
            .args(["--no-fail-fast", "--"])
            .args(arguments)
            .env(SKIP_LIST_VARIABLE, skip_list.path()),
    );
    let emulated = arm64.iter().filter(|_| !is_soak).try_for_each(|arm64| arm64.test(arguments));
    let skipped = std::fs::read_to_string(skip_list.path())?;
    if skipped.is_empty() {
        eprintln!("No test was skipped.");
    }
    for line in skipped.lines() {
        eprintln!("Skipped {line}");
    }
    for line in missing {
        eprintln!("Could not install {line}");
    }
    outcome.and(emulated)
}
