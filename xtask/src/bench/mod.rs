//! `cargo xtask bench`.

mod cases;
mod contender;
mod fio;
mod idle;
mod log;
mod object;
mod openssl;
mod parity;
mod pause;
mod peer;
mod placements;
mod pool;
mod rack;
mod rebuild;
mod scale;
mod simulator;
mod sizes;
mod table;

use crate::process::{self, cargo};
use anyhow::{Context, Result, ensure};
use cases::{Baseline, Case};
pub use contender::sample;
use contender::{Contender, Sample};
use leap_tests::Node;
use peer::Peer;
use std::path::{Path, PathBuf};
use std::time::Duration;

const INITIATOR_CPU: usize = 0;
pub const TARGET_CPU: usize = 1;
/// The measurements that compare with nothing.
const ALONE: &[&str] = &[
    parity::NAME,
    simulator::NAME,
    pause::NAME,
    placements::NAME,
    idle::NAME,
    rebuild::ALONE,
    rebuild::WITH_GUEST,
    pool::PAUSE,
    pool::OPEN,
    object::NAME,
    log::VAST,
    log::CORES,
    rack::NAME,
    rack::LOAD,
    scale::NAME,
    sizes::NAME,
];

#[derive(clap::Args)]
pub struct Options {
    /// Run only these cases
    #[arg(long, value_name = "CASE,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Turns that each contender gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a turn
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// Another target, whose data is overwritten. With its pid, it is stopped between its turns
    #[arg(long = "peer", value_name = "CASE=SOCKET-or-URL[,pid=PID][,snapshot=COMMAND]")]
    peers: Vec<Peer>,
    /// ISA-L's shared library, to run beside the parity kernels
    #[arg(long, value_name = "PATH")]
    isal: Option<PathBuf>,
    /// An S3 server and bucket for the case `object`, in place of moto. Credentials come from the environment
    #[arg(long, value_name = "http://HOST:PORT/BUCKET")]
    bucket: Option<String>,
    /// Measure this program, and not a fresh release build
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    /// Where nodes keep their files [default: cargo's target folder]
    #[arg(long, value_name = "PATH")]
    folder: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?)?;
    ensure!(duration >= Duration::from_millis(1), "that is too short");
    Ok(duration)
}

pub fn run(options: Options) -> Result<()> {
    let cases = [cases::all(), pool::cases()].concat();
    options.check_names(&cases)?;
    let beside_us = std::env::current_exe()?.with_file_name("leap");
    if options.binary.is_none() {
        process::run(cargo().args(["build", "--release", "--package", "leap"]))?;
    }
    let binary = options.binary.as_deref().unwrap_or(&beside_us);
    let folder = options.folder.as_deref().or(beside_us.parent()).context("no target folder")?;
    let bench = Bench { options: &options, binary, folder };

    leap_tests::raise_descriptor_limit();
    let _paused = peer::Paused::all(&options.peers)?;
    table::print_heading();
    for case in cases.iter().filter(|case| options.wants(case.name)) {
        bench.measure(case).with_context(|| format!("in the case {}", case.name))?;
    }
    if options.wants(object::NAME) {
        let start = |manifest: &str| bench.start(manifest);
        object::measure(options.bucket.as_deref(), start, options.rounds)?;
    }
    if options.wants(parity::NAME) {
        parity::measure(options.isal.as_deref(), options.rounds, options.seconds)?;
    }
    if options.wants(rebuild::ALONE) {
        rebuild::alone(|manifest| bench.start(manifest), options.rounds, options.seconds)?;
    }
    if options.wants(rebuild::WITH_GUEST) {
        rebuild::with_guest(|manifest| bench.start(manifest), options.rounds, options.seconds)?;
    }
    if options.wants(simulator::NAME) {
        simulator::measure(options.seconds)?;
    }
    if options.wants(pause::NAME) {
        for case in cases.iter().filter(|case| pause::CASES.contains(&case.name)) {
            pause::measure(&bench.start(&case.manifest), case, options.rounds);
        }
    }
    if options.wants(pool::PAUSE) {
        pool::measure_pause(&bench.start(&pool::manifest("4GiB", "1GiB")), options.rounds);
    }
    if options.wants(pool::OPEN) {
        pool::measure_opening(|manifest| bench.start(manifest), options.rounds)?;
    }
    if options.wants(placements::NAME) {
        let new_node = || bench.prepare(placements::MANIFEST);
        placements::measure(new_node, options.binary.is_none(), options.seconds)?;
    }
    if options.wants(log::VAST) {
        log::measure_vast(bench.start(&log::vast_manifest()), options.seconds)?;
    }
    if options.wants(log::CORES) {
        if options.binary.is_none() {
            let build = ["build", "--release", "--package", "leap-tests", "--bin", log::PROGRAM];
            process::run(cargo().args(build))?;
        }
        log::measure_cores(&binary.with_file_name(log::PROGRAM), options.rounds, options.seconds)?;
    }
    if options.wants(rack::NAME) {
        rack::measure(&bench)?;
    }
    if options.wants(rack::LOAD) {
        rack::measure_etcd()?;
    }
    if options.wants(scale::NAME) {
        scale::measure(&bench)?;
    }
    if options.wants(sizes::NAME) {
        sizes::measure(&bench)?;
    }
    if options.wants(idle::NAME) {
        idle::measure(&bench.start(&cases::idle_manifest()), options.seconds)?;
    }
    Ok(())
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|wanted| wanted == name)
    }

    fn check_names(&self, cases: &[Case]) -> Result<()> {
        let names: Vec<_> =
            cases.iter().map(|case| case.name).chain(ALONE.iter().copied()).collect();
        for name in self.only.iter().chain(self.peers.iter().map(|peer| &peer.case)) {
            ensure!(names.contains(&&**name), "no case {name:?}; there are {}", names.join(", "));
        }
        for peer in &self.peers {
            ensure!(!ALONE.contains(&&*peer.case), "`{}` takes no peer", peer.case);
        }
        Ok(())
    }
}

struct Bench<'a> {
    options: &'a Options,
    binary: &'a Path,
    folder: &'a Path,
}

impl Bench<'_> {
    fn prepare(&self, manifest: &str) -> Node {
        let manifest = format!("node.cores = [{TARGET_CPU}]\n{manifest}");
        Node::new_in(self.folder, &manifest).with_binary(self.binary)
    }

    fn start(&self, manifest: &str) -> Node {
        let mut node = self.prepare(manifest);
        node.write(cases::KEY_FILE, "0123456789abcdef".repeat(4) + &"fedcba9876543210".repeat(4));
        node.run_command(&mut node.command(&["run", "-f", "leap.toml"]));
        node
    }

    fn measure(&self, case: &Case) -> Result<()> {
        let node = self.start(&case.manifest);
        let other_node;
        let mut contenders = vec![Contender::Leap { node: &node, case }];
        match &case.baseline {
            Baseline::Peer => {}
            Baseline::Simulated => contenders.push(Contender::Simulated(case)),
            Baseline::Fio(file) => contenders.push(Contender::Fio(node.path(file))),
            Baseline::Leap(other) => {
                other_node = self.start(&other.manifest);
                contenders.push(Contender::Leap { node: &other_node, case: other });
            }
        }
        let peers = self.options.peers.iter();
        let peers = peers.filter(|peer| peer.case == case.name || peer.case == case.family);
        contenders.extend(peers.map(Contender::Peer));

        contenders.iter().try_for_each(Contender::fill)?;
        if case.name == pool::SNAPSHOTS {
            pool::take_snapshots(&node)?;
        }
        let samples = self.compare(case, &contenders)?;
        if case.name == pool::FIRST_WRITE {
            pool::measure_copying(&node, case)?;
        }
        if case.name == openssl::CASE {
            openssl::compare(&samples[0], &samples[1])?;
        }
        Ok(())
    }

    /// Has the contenders take turns, and prints their rows.
    fn compare(&self, case: &Case, contenders: &[Contender]) -> Result<Vec<Vec<Sample>>> {
        let mut samples = vec![Vec::new(); contenders.len()];
        for round in 0..self.options.rounds as usize {
            // A different one goes first each round, so that drift favours none.
            for turn in round..round + contenders.len() {
                let index = turn % contenders.len();
                if case.name == pool::FIRST_WRITE {
                    pool::take_snapshot(&contenders[index])?;
                }
                samples[index].push(contenders[index].turn(&case.load, self.options.seconds)?);
            }
        }
        table::print_case(case, contenders, &samples);
        Ok(samples)
    }
}
