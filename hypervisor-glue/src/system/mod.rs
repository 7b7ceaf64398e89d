//! What the glue needs of the operating system.

pub mod descriptor;
pub mod poller;
pub mod signals;
pub mod systemd;

use rustix::time::{ClockId, clock_gettime};
use std::io::{self, Write};

/// Readies this process to be the glue.
pub fn prepare() -> io::Result<()> {
    // Each guest costs a descriptor for every vector and map. Runtimes inherit the limit.
    leap_os::raise_descriptor_limit();
    signals::prepare();
    poller::prepare()
}

/// The monotonic clock. Unlike an `Instant`, it can be handed over.
pub fn now_ms() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// Prints why the glue is about to exit.
pub fn tell_user(message: &str) {
    let _ = writeln!(io::stderr(), "{}", message.trim_end());
}
