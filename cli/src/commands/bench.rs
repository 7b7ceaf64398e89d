//! `leap bench`.

use crate::connection::Connection;
use crate::failure::{Failure, Outcome};
use crate::session::{Session, find_drive};
use crate::terminal::{columns, confirm, count, nanoseconds, warn};
use leap_initiator::load::{self, Options, Pattern, Report};
use leap_sdk::Size;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Bench {
    /// A drive of the manifest, or any target's vfio-user:SOCKET, or its tcp:// or rdma://HOST:PORT[/NQN]
    #[arg(value_name = "DRIVE-or-URL")]
    target: OsString,
    /// read, write, randread, randwrite or randrw. Writes destroy the drive's data
    #[arg(long, default_value = "randread")]
    rw: Pattern,
    /// The size of each command
    #[arg(long, default_value = "4k", value_name = "SIZE")]
    bs: Size,
    /// How many commands to keep in flight
    #[arg(long, default_value_t = 128)]
    depth: usize,
    /// How long to run. Ctrl-C ends it early, with a report
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Check every read against what was written, and read all of that back at the end
    #[arg(long)]
    verify: bool,
    /// Write no block twice, so that a `dedup` can share none
    #[arg(long)]
    unique: bool,
    /// Write the whole span once before the clock starts
    #[arg(long)]
    fill: bool,
    /// Use only this much of the drive, from its start
    #[arg(long, value_name = "SIZE")]
    span: Option<Size>,
    /// Repeat the offsets and data of an earlier run
    #[arg(long)]
    seed: Option<u64>,
    /// Ring doorbells as Linux under QEMU does, and not as SPDK does
    #[arg(long)]
    trapped: bool,
    /// Do not ask before overwriting a file system or a partition table
    #[arg(short, long)]
    yes: bool,
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a number of seconds above 0")
}

impl Bench {
    pub fn run(self, session: &Session) -> Outcome {
        let target = self.resolve(session)?;
        if (self.rw.writes() || self.fill)
            && !self.yes
            && let Some(found) = contents(&target)?
        {
            confirm(&format!("this destroys {found} on {}", self.target.display()), false)?;
        }
        let defaults = Options::default();
        let options = Options {
            pattern: self.rw,
            io_bytes: self.bs.0.try_into().unwrap_or(usize::MAX),
            depth: self.depth,
            duration: self.seconds,
            verify: self.verify,
            unique: self.unique,
            fill: self.fill,
            span_bytes: self.span.map(|span| span.0),
            seed: self.seed.unwrap_or(defaults.seed),
            trapped: self.trapped,
            ..defaults
        };
        let interrupted = interruption()?;
        let report = measure(&target, &options, &interrupted)?;
        session.report(&report, &describe(&options, &report))?;
        if self.verify && report.findings.verified_reads == 0 {
            warn("nothing was verified: no read found data from a run with --verify that writes");
        }
        judge(&report)
    }

    /// A drive's name wins over a file's.
    fn resolve(&self, session: &Session) -> Outcome<OsString> {
        let name = self.target.to_string_lossy();
        let is_address = name.contains('/') || name.starts_with("vfio-user:");
        match session.manifest().and_then(|manifest| find_drive(&manifest, &name).map(drop)) {
            Ok(()) => address_of(session, &name),
            Err(_) if is_address || Path::new(&self.target).exists() => Ok(self.target.clone()),
            Err(failure) => Err(failure),
        }
    }
}

/// Where the running node offers a drive: its socket if it has one, or else its first port.
fn address_of(session: &Session, name: &str) -> Outcome<OsString> {
    let mut node = Connection::open(session)?;
    let drive = node.status()?.drives.into_iter().find(|drive| drive.name == name);
    let drive =
        drive.ok_or_else(|| Failure::new(format!("drive `{name}` needs `leap apply` first")))?;
    if let Some(socket) = drive.attach.iter().find_map(|it| it.strip_prefix("vfio-user:")) {
        return Ok(Path::new(&node.manifest).with_file_name("").join(socket).into());
    }
    let port = drive.attach.iter().find(|it| it.starts_with("tcp:")).or(drive.attach.first());
    let port = port.ok_or_else(|| Failure::Usage(format!("drive `{name}` has no `attach`")))?;
    Ok(format!("{port}/{}", drive.nqn).into())
}

/// What a drive holds, if it is of a known kind.
fn contents(target: &OsStr) -> Outcome<Option<&'static str>> {
    // Btrfs has the last of the signatures, just past 64 KiB.
    let start = load::read_start(target, 17).map_err(|error| failure(target, &error))?;
    // Noise, as from an earlier run, can match a short signature, but has no stretch of zeroes.
    let is_noise = !start.windows(16).any(|bytes| bytes == [0; 16]);
    Ok(leap_sdk::label::recognise(&start).filter(|_| !is_noise))
}

fn failure(target: &OsStr, error: &io::Error) -> Failure {
    match error.kind() {
        ErrorKind::InvalidInput => Failure::Usage(error.to_string()),
        _ => Failure::new(format!("{}: {error}", target.display())),
    }
}

/// A flag that the first Ctrl-C or SIGTERM sets. The second ends the process.
pub fn interruption() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&flag))?;
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

/// Runs a load until its time is up or `interrupted` is set.
pub fn measure(target: &OsStr, options: &Options, interrupted: &AtomicBool) -> Outcome<Report> {
    let (running, ended) = std::sync::mpsc::channel::<()>();
    let result = std::thread::scope(|scope| {
        scope.spawn(move || {
            let tick = Duration::from_millis(100);
            while ended.recv_timeout(tick) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                if interrupted.load(std::sync::atomic::Ordering::Relaxed) {
                    options.control.stop();
                }
            }
        });
        let _running = running;
        load::run(target, options)
    });
    result.map_err(|error| failure(target, &error))
}

pub fn describe(options: &Options, report: &Report) -> String {
    let (latency, findings) = (&report.latency, &report.findings);
    let time = |micros: f64| nanoseconds(micros * 1e3);
    let (size, rate) = (Size(options.io_bytes as u64), Size(report.bytes_per_second as u64));
    let mut rows = vec![
        ("IOPS", format!("{} ({rate}/s)", count(report.iops))),
        ("latency", {
            let [mean, p50, p99, p999, max] =
                [latency.mean_us, latency.p50_us, latency.p99_us, latency.p999_us, latency.max_us]
                    .map(time);
            format!("mean {mean}, p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
        }),
        ("longest pause", time(report.longest_pause_ms * 1e3)),
    ];
    if options.verify {
        let (reads, wrong, seed) = (findings.verified_reads, findings.mismatches, report.seed);
        rows.push(("verified", format!("{reads} reads, {wrong} wrong (seed {seed})")));
    }
    if findings.errors > 0 {
        rows.push(("failed", format!("{} commands", findings.errors)));
    }
    let rows: Vec<_> =
        rows.into_iter().map(|(name, value)| vec![format!("  {name}"), value]).collect();
    let (pattern, depth, seconds) = (options.pattern.name(), options.depth, report.seconds);
    format!("{pattern}, {size}, depth {depth}, {seconds:.1} s\n{}", columns(&rows))
}

/// Fails if a run found anything wrong.
pub fn judge(report: &Report) -> Outcome {
    report.findings.problems.iter().for_each(|problem| warn(&format!("error: {problem}")));
    if report.is_clean() { Ok(()) } else { Err(Failure::Exit(std::process::ExitCode::FAILURE)) }
}
