//! `cargo xtask papers`.

use crate::bench::{TARGET_CPU, sample};
use crate::process::{self, cargo};
use anyhow::{Result, bail};
use leap_initiator::load::{self, Pattern};
use leap_papers::{Arrivals, Lab, Length, RealNode, SEED, Speed, Workload};
use leap_tests::Node;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Options {
    /// The experiments to run [default: all]
    names: Vec<String>,
    /// Any other seed prints its figures, and changes nothing
    #[arg(long, default_value_t = SEED)]
    seed: u64,
    /// Also take the figures that need real time. It needs a release build and a quiet machine
    #[arg(long)]
    real: bool,
    /// With --real: measure this program, and build nothing
    #[arg(long, value_name = "PATH", requires = "real")]
    binary: Option<PathBuf>,
}

pub fn run(Options { names, seed, real, binary }: Options) -> Result<()> {
    if real && binary.is_none() {
        process::run(cargo().args(["build", "--release", "--package", "leap"]))?;
    }
    let binary = binary.unwrap_or(std::env::current_exe()?.with_file_name("leap"));
    let measure: RealNode = &|stack, store, workload| measure(&binary, stack, store, workload);
    leap_papers::run(&names, &Lab { seed, real: real.then_some(measure) })
}

fn measure(binary: &Path, stack: &str, store: &str, workload: &Workload) -> Result<Speed> {
    let (Arrivals::Depth(depth), Length::Time(duration)) = (workload.arrivals, workload.length)
    else {
        bail!("a real node's load needs a depth and a time");
    };
    let pattern = match workload.read_percent {
        0 => Pattern::RandomWrite,
        50 => Pattern::RandomMixed,
        100 => Pattern::RandomRead,
        percent => bail!("a real node's load cannot have {percent}% reads"),
    };
    let manifest = format!(
        "node.cores = [{TARGET_CPU}]
         drive.busy = {{ on = '{store}', attach = ['vfio-user:busy.sock'] }}
         {stack}"
    );
    let mut node = Node::new(&manifest).with_binary(binary);
    node.run_command(&mut node.command(&["run", "-f", "leap.toml"]));
    let io_bytes = *workload.read_bytes.end() as usize;
    let options = load::Options { pattern, io_bytes, depth, duration, ..Default::default() };
    let found = sample(node.path("busy.sock"), &[], &options)?;
    Ok(Speed { iops: found.iops, mean_us: found.mean_us, p99_us: found.p99_us })
}
