//! Leap's development commands.

#[cfg(feature = "measure")]
mod bench;
mod cross;
mod install;
mod package;
#[cfg(feature = "measure")]
mod papers;
mod process;
#[cfg(not(feature = "measure"))]
mod relay;
#[cfg(feature = "measure")]
mod soak;
mod test;

use clap::Parser;
#[cfg(not(feature = "measure"))]
use {relay as bench, relay as papers, relay as soak};

/// Leap's development commands.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, then run them all
    Test(test::Options),
    /// Only install what the tests need
    Install,
    /// Build `leap` for another processor, as a SoC VM or a card needs it
    Cross(cross::Options),
    /// Build a .deb and a tarball for each processor, in target/packages
    Package(package::Options),
    /// Measure speed, beside any peers
    Bench(bench::Options),
    /// Run the papers' experiments again, and rewrite docs/papers.md
    Papers(papers::Options),
    /// Put random stacks through simulated faults and crashes, and run the slow system tests
    Soak(soak::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Test(options) => test::run(options),
        Task::Install => install::run(),
        Task::Cross(options) => options.build(),
        Task::Package(options) => package::run(options),
        Task::Papers(options) => papers::run(options),
        Task::Soak(options) => soak::run(options),
        Task::Bench(options) => bench::run(options),
    }
}
