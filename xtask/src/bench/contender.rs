//! Something whose speed is measured, and one turn of it.

use super::cases::{Case, DRIVE};
use super::peer::Peer;
use super::{INITIATOR_CPU, fio, simulator};
use anyhow::{Result, ensure};
use leap_initiator::load::{self, Report};
use leap_initiator::{Controller, Disk};
use leap_tests::Node;
use leap_tests::usage;
use rustix::thread::{CpuSet, sched_setaffinity};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub enum Contender<'a> {
    Leap { node: &'a Node, case: &'a Case },
    Peer(&'a Peer),
    Fio(PathBuf),
    Simulated(&'a Case),
}

/// The result of one turn.
#[derive(Clone, Copy)]
pub struct Sample {
    pub iops: f64,
    pub mean_us: f64,
    pub p99_us: f64,
    /// The target's CPU time for each I/O, polling included, where its processes are known.
    pub cpu_ns: Option<f64>,
}

impl Contender<'_> {
    /// Writes the whole drive, since holes and untouched pages read faster than data.
    pub fn fill(&self) -> Result<()> {
        let fill = load::Options { fill: true, io_bytes: 128 << 10, ..Default::default() };
        let fill = load::Options { depth: 16, duration: Duration::ZERO, unique: true, ..fill };
        match self {
            // fio reads the file that Leap has filled, and a simulation starts afresh each turn.
            Self::Fio(_) | Self::Simulated(_) => Ok(()),
            // The writer then goes on, and leaves the published version wholly in the log.
            Self::Leap { node, case: Case { writer: Some(socket), .. } } => {
                sample(node.path(socket), &[], &fill)?;
                node.leap(&["version", "publish", DRIVE]).success();
                sample(node.path(socket), &[], &fill).map(drop)
            }
            _ => self.run(&fill).map(drop),
        }?;
        if let Self::Leap { node, .. } = self {
            wait_for_rest(node);
        }
        Ok(())
    }

    pub fn turn(&self, options: &load::Options, duration: Duration) -> Result<Sample> {
        // New offsets each turn, so that no cache has seen them.
        let seed = load::Options::default().seed;
        self.run(&load::Options { duration, seed, ..options.clone() })
    }

    fn run(&self, options: &load::Options) -> Result<Sample> {
        match self {
            Self::Leap { node, case } => {
                let attach =
                    |socket| Disk::new(Controller::connect(node.path(socket), case.idle_style)?);
                let _idle = case.idle_sockets.iter().map(attach).collect::<io::Result<Vec<_>>>()?;
                let is_url = case.target.contains("://");
                let target = if is_url { (&case.target).into() } else { node.path(&case.target) };
                sample(target, &[node.pid(), node.runtime_pid()], options)
            }
            Self::Peer(peer) => {
                peer.while_running(|| sample((&peer.target).into(), peer.pid.as_slice(), options))
            }
            Self::Fio(file) => fio::run(file, options),
            Self::Simulated(case) => Ok(simulator::turn(case, options)),
        }
    }
}

/// A `memory` store turns what was written into huge pages in the background. That work would
/// otherwise fall into some contender's turn.
pub fn wait_for_rest(node: &Node) {
    let pids = [node.runtime_pid()];
    for _ in 0..100 {
        let before = usage::cpu_time(&pids);
        std::thread::sleep(Duration::from_millis(100));
        if usage::cpu_time(&pids) - before <= Duration::from_millis(10) {
            return;
        }
    }
}

pub fn sample(target: PathBuf, pids: &[u32], options: &load::Options) -> Result<Sample> {
    let before = usage::cpu_time(pids);
    let report = run_pinned(target, options.clone())?;
    let cpu = usage::cpu_time(pids) - before;
    ensure!(report.is_clean(), "{}", report.findings.problems.join("; "));
    let commands = (report.reads + report.writes) as f64;
    Ok(Sample {
        iops: report.iops,
        mean_us: report.latency.mean_us,
        p99_us: report.latency.p99_us,
        cpu_ns: (!pids.is_empty()).then(|| cpu.as_nanos() as f64 / commands),
    })
}

/// On a thread of its own, so that the nodes which we start do not inherit the pinning.
pub fn run_pinned(target: PathBuf, options: load::Options) -> io::Result<Report> {
    let thread = std::thread::spawn(move || {
        let mut cpus = CpuSet::new();
        cpus.set(INITIATOR_CPU);
        sched_setaffinity(None, &cpus)?;
        load::run(target, &options)
    });
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
