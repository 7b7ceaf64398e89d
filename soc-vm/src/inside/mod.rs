//! What runs in the VM: init, and its child, which is the runtime with the agent beside it.

mod agent;
mod borrowed;
mod door;
mod init;
mod network;

pub use agent::with_agent;
pub use init::init;

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Where the host's files are mounted. The runtime has it as its root.
const HOST_ROOT: &str = "/host";
/// Gives the agent the launcher's and the glue's process ids, as JSON.
const PIDS_VARIABLE: &str = "LEAP_SOC_PIDS";
/// An emulated VM on a busy host is slow.
const DEVICE_PATIENCE: Duration = Duration::from_secs(60);

fn pci_function(slot: u8, function: u8) -> PathBuf {
    format!("/sys/bus/pci/devices/0000:00:{slot:02x}.{function}").into()
}

/// Tries until the kernel has set a device up.
fn when_ready<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < DEVICE_PATIENCE => {}
            outcome => return outcome,
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}
