//! QEMU's monitor, which speaks QMP.

use crate::wire;
use leap_os::lock;
use rustix::thread::{CpuSet, Pid, sched_setaffinity};
use serde_json::{Value, json};
use std::io::{self, BufReader, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::time::Duration;

pub struct Monitor(Mutex<BufReader<UnixStream>>);

impl Monitor {
    /// Returns once QEMU has set the machine up. Each answer must come within `limit`.
    pub fn new(socket: UnixStream, limit: Duration) -> io::Result<Self> {
        socket.set_read_timeout(Some(limit))?;
        let monitor = Self(BufReader::new(socket).into());
        monitor.execute("qmp_capabilities", json!({}), None).map(|_| monitor)
    }

    /// For a VM that has booted, whose commands may wait for a slow disk.
    pub fn wait_without_limit(&self) -> io::Result<()> {
        lock(&self.0).get_ref().set_read_timeout(None)
    }

    /// QEMU's word for why the VM does not run, if it lives and the VM does not.
    pub fn stopped_state(&self) -> Option<String> {
        let status = self.execute("query-status", json!({}), None).ok()?;
        status["status"].as_str().filter(|&it| it != "running" && it != "shutdown").map(From::from)
    }

    pub fn execute(&self, name: &str, with: Value, file: Option<BorrowedFd>) -> io::Result<Value> {
        let mut socket = lock(&self.0);
        let command = json!({ "execute": name, "arguments": with }).to_string().into_bytes();
        let sent = leap_os::send(socket.get_ref(), &command, file.as_slice())?;
        socket.get_ref().write_all(&command[sent..])?;
        loop {
            let mut reply: Value =
                wire::receive(&mut *socket)?.ok_or_else(|| io::Error::other("QEMU has ended"))?;
            if let Some(error) = reply["error"]["desc"].as_str() {
                return Err(io::Error::other(error));
            } else if let Some(value) = reply.get_mut("return") {
                return Ok(value.take());
            }
        }
    }

    /// Pins the VM's CPUs after the first, which run the loops, to these of the host.
    pub fn pin(&self, cores: &[usize]) -> io::Result<()> {
        let cpus = self.execute("query-cpus-fast", json!({}), None)?;
        for (index, &core) in (1..).zip(cores) {
            let thread = cpus[index]["thread-id"].as_i64().and_then(|id| Pid::from_raw(id as i32));
            let mut set = CpuSet::new();
            set.set(core);
            sched_setaffinity(Some(thread.ok_or(io::ErrorKind::InvalidData)?), &set)?;
        }
        Ok(())
    }
}
