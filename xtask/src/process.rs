//! Running other programs.

use anyhow::{Context, Result, ensure};
pub use leap_tests::cargo;
use std::process::Command;

/// Runs `command` on our terminal, and fails if it does.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    let status = command.status().with_context(|| format!("cannot start {program}"))?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}
