//! The load generator: one thread that keeps one queue full.

mod engine;
mod fabrics;
mod options;
#[cfg(feature = "rdma")]
mod rdma;
mod report;
mod stamp;
mod tcp;
#[cfg(test)]
mod tests;
mod transport;
mod verifier;
mod vfio_user;

pub use options::{Control, MAX_DEPTH, Options, Pattern};
pub use report::{Findings, Latency, Report};

use crate::invalid_input;
use engine::{Access, Engine};
use leap_proto::nvme::PAGE_BYTES;
use leap_proto::nvme::opcode::io as opcode;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use transport::Transport;
use vfio_user::VfioUser;

/// Puts a load on `target`: a vfio-user socket or a folder that holds `cntrl`, with or without
/// `vfio-user:` before it; or `tcp://` or `rdma://` and what [`crate::tcp::Host::new`] takes.
///
/// Options that cannot work give [`io::ErrorKind::InvalidInput`]. Failed commands and wrong data
/// are no error here: see [`Report::is_clean`].
pub fn run(target: impl AsRef<OsStr>, options: &Options) -> io::Result<Report> {
    options.check()?;
    connect::<Load>(target.as_ref(), options)
}

/// Reads whole pages from the start of `target`. Those that cannot be read hold noise.
pub fn read_start(target: impl AsRef<OsStr>, pages: usize) -> io::Result<Vec<u8>> {
    let span_bytes = Some((pages * PAGE_BYTES) as u64);
    // Only a verifying run is sure to keep what it reads.
    let options = Options {
        io_bytes: PAGE_BYTES,
        depth: pages,
        span_bytes,
        verify: true,
        ..Options::default()
    };
    connect::<ReadStart>(target.as_ref(), &options)
}

/// What to do with a connection of any kind.
trait Job {
    type Output;
    fn on(transport: impl Transport, options: &Options) -> io::Result<Self::Output>;
}

struct Load;
struct ReadStart;

impl Job for Load {
    type Output = Report;
    fn on(transport: impl Transport, options: &Options) -> io::Result<Report> {
        run_on(transport, options)
    }
}

impl Job for ReadStart {
    type Output = Vec<u8>;
    fn on(transport: impl Transport, options: &Options) -> io::Result<Vec<u8>> {
        let mut engine = Engine::new(transport, options)?;
        engine.drive(
            (0..engine.chunks()).map(|chunk| Access { opcode: opcode::READ, chunk }),
            None,
        )?;
        let bytes = engine.buffers();
        engine.finish().map(|_| bytes)
    }
}

fn connect<J: Job>(target: &OsStr, options: &Options) -> io::Result<J::Output> {
    if let Some(target) = target.to_str().and_then(|url| url.strip_prefix("tcp://")) {
        return J::on(tcp::Tcp::connect(target, options)?, options);
    }
    match target.to_str().and_then(|url| url.strip_prefix("rdma://")) {
        #[cfg(feature = "rdma")]
        Some(target) => return J::on(rdma::Rdma::connect(target, options)?, options),
        #[cfg(not(feature = "rdma"))]
        Some(_) => return Err(io::Error::other(leap_proto::fabrics::rdma::LEFT_OUT)),
        None => {}
    }
    if let Some((scheme, _)) = target.to_string_lossy().split_once("://")
        && scheme.bytes().all(|byte| byte.is_ascii_alphabetic())
    {
        return Err(invalid_input(format!("there is no transport for {scheme}:// targets")));
    }
    let path = target.as_bytes().strip_prefix(b"vfio-user:").map_or(target, OsStr::from_bytes);
    J::on(VfioUser::connect(Path::new(path), options)?, options)
}

fn run_on(transport: impl Transport, options: &Options) -> io::Result<Report> {
    let mut engine = Engine::new(transport, options)?;
    let chunks = engine.chunks();
    if options.fill {
        let writes = (0..chunks).map(|chunk| Access { opcode: opcode::WRITE, chunk });
        engine.drive(writes.take_while(|_| !options.control.is_stopped()), None)?;
        engine.drive([Access { opcode: opcode::FLUSH, chunk: 0 }].into_iter(), None)?;
    }
    let timing = engine.drive(accesses(options, chunks), Some(options.duration))?;
    let written = engine.written_chunks();
    engine.drive(written.into_iter().map(|chunk| Access { opcode: opcode::READ, chunk }), None)?;
    Ok(timing.report(options, engine.finish()?))
}

/// The workload that the options describe.
fn accesses(options: &Options, chunks: u64) -> impl Iterator<Item = Access> {
    let pattern = options.pattern;
    let mut random = fastrand::Rng::with_seed(options.seed);
    let step = options.once_in_bytes.map(|bytes| bytes.div_ceil(options.io_bytes as u64).max(1));
    let count = step.map_or(usize::MAX, |step| chunks.div_ceil(step) as usize);
    let mut sequence = (0..chunks).step_by(step.unwrap_or(1) as usize).cycle().take(count);
    std::iter::from_fn(move || {
        let chunk = match pattern {
            Pattern::Read | Pattern::Write => sequence.next()?,
            _ => random.u64(..chunks),
        };
        let writes = if pattern == Pattern::RandomMixed { random.bool() } else { pattern.writes() };
        Some(Access { opcode: if writes { opcode::WRITE } else { opcode::READ }, chunk })
    })
}
