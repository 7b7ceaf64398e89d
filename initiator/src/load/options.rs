//! What load to make.

use crate::invalid_input;
use std::io;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// The most commands in flight. A target may allow fewer.
pub const MAX_DEPTH: usize = 1024;
/// The most bytes in flight.
const MAX_BUFFER_BYTES: u64 = 4 << 30;

/// Where commands go, and what they do. It parses from fio's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Read,
    Write,
    RandomRead,
    RandomWrite,
    /// Half reads, half writes.
    RandomMixed,
}

impl Pattern {
    const ALL: [Self; 5] =
        [Self::Read, Self::Write, Self::RandomRead, Self::RandomWrite, Self::RandomMixed];

    /// The name that `--rw` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::RandomRead => "randread",
            Self::RandomWrite => "randwrite",
            Self::RandomMixed => "randrw",
        }
    }

    /// Whether it overwrites the drive's data.
    pub fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::RandomRead)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|pattern| pattern.name().eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// Lets other threads watch and stop a run.
#[derive(Debug, Default)]
pub struct Control {
    stopped: AtomicBool,
    pub(super) completed: AtomicU64,
}

impl Control {
    /// Ends the run as if its time were up. A verifying run still reads back what it wrote.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// How many commands have completed so far.
    pub fn completed(&self) -> u64 {
        self.completed.load(Ordering::Relaxed)
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }
}

/// The default is five seconds of 4 KiB random reads at depth 128.
#[derive(Clone, Debug)]
pub struct Options {
    pub pattern: Pattern,
    /// The size of each command.
    pub io_bytes: usize,
    pub depth: usize,
    /// `Duration::MAX` runs until [`Control::stop`].
    pub duration: Duration,
    /// Checks every read against the last completed write, and ends by reading back all that was
    /// written. It adds no writes: where this run wrote nothing, it checks only that blocks from
    /// an earlier verifying run are whole and in their place.
    pub verify: bool,
    /// Makes every 4 KiB that is written differ from all others, as `verify` does.
    pub unique: bool,
    /// Writes the whole span once, before the clock starts.
    pub fill: bool,
    /// Uses only this many bytes from the drive's start.
    pub span_bytes: Option<u64>,
    /// Makes a sequential pattern one pass, with one command in each stretch of this many bytes.
    pub once_in_bytes: Option<u64>,
    /// Decides the offsets and the data. The default is random, so that no run can mistake an
    /// earlier one's blocks for its own.
    pub seed: u64,
    /// On vfio-user: attaches as Linux under QEMU does, with trapped and shadow doorbells.
    pub trapped: bool,
    /// After this long with no completion, the commands in flight count as lost.
    pub timeout: Duration,
    pub control: Arc<Control>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            pattern: Pattern::RandomRead,
            io_bytes: 4096,
            depth: 128,
            duration: Duration::from_secs(5),
            verify: false,
            unique: false,
            fill: false,
            span_bytes: None,
            once_in_bytes: None,
            seed: fastrand::u64(..),
            trapped: false,
            timeout: Duration::from_secs(60),
            control: Arc::default(),
        }
    }
}

impl Options {
    /// Refuses what no target could do.
    pub(super) fn check(&self) -> io::Result<()> {
        if !(1..=MAX_DEPTH).contains(&self.depth) {
            return Err(invalid_input(format!("the depth must be from 1 to {MAX_DEPTH}")));
        }
        if self.io_bytes == 0 || !self.io_bytes.is_multiple_of(512) {
            return Err(invalid_input("the I/O size must be a multiple of 512 bytes"));
        }
        if (self.io_bytes as u64).saturating_mul(self.depth as u64) > MAX_BUFFER_BYTES {
            return Err(invalid_input("the I/O size times the depth must not exceed 4 GiB"));
        }
        Ok(())
    }
}
