//! Stands in for the commands that measure, and passes them to an optimised xtask that has them.

use crate::process::{self, cargo};

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    #[arg(allow_hyphen_values = true)]
    arguments: Vec<std::ffi::OsString>,
}

pub fn run(_: Options) -> anyhow::Result<()> {
    let again = ["run", "--release", "--package", "xtask", "--features", "measure", "--"];
    process::run(cargo().args(again).args(std::env::args_os().skip(1)))
}
