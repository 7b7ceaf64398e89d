//! An SSD as a SoC VM has it. The host checks it and passes it through, and it gets another address.

use super::device::{Device, check_binding};
use crate::soc::{Ask, Host};
use leap_sdk::{Setup, SetupError};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use serde_json::{Value, json};
use std::io;
use std::os::fd::AsRawFd;

/// The host's half: why the SSD cannot be passed through, with the advice.
pub fn ssd_refusal(address: &str) -> Option<Value> {
    check_binding(address).err().map(|error| json!((error.message, error.help)))
}

/// The runtime's half. It blocks.
pub fn open(host: &dyn Host, address: &str) -> Setup<Device> {
    let (refusal, loan) = host.ask(Ask::Ssd(address.into()))?;
    let Some(loan) = loan else {
        let mut error = SetupError::new("");
        (error.message, error.help) = serde_json::from_value(refusal)?;
        return Err(error);
    };
    let file = std::fs::read_link(format!("/proc/self/fd/{}", loan.as_raw_fd()))?;
    let here = file.parent().and_then(|folder| folder.file_name()?.to_str()).unwrap_or_default();
    let open = || {
        // The runtime's files are the host's, so a thread goes among the VM's own for /dev/vfio.
        // SAFETY: this leaves the table of descriptors shared.
        unsafe { unshare_unsafe(UnshareFlags::FS) }.map_err(io::Error::from)?;
        std::os::unix::fs::chroot("/proc/1/root")?;
        Device::open_here(here, Some(loan))
    };
    let opened = std::thread::scope(|scope| scope.spawn(open).join());
    opened.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
