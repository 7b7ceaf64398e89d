//! What a runtime inside a SoC VM must leave to the host, since it has to outlive the VM or to be
//! seen from outside. Everywhere else [`host`] is `None`, and none of this is used.

pub use crate::backends::{HostImage, ImageQuestion, WantedImage, ssd_refusal};
pub use crate::node::lock_folder;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::OnceLock;

/// Names something that the host has lent to the VM, until its last descriptor or mapping goes.
pub type LoanId = u64;

#[derive(Serialize, Deserialize)]
pub enum Ask {
    /// Finds, makes or grows kept memory. Gives its loan, its length, whether it is new, and its
    /// descriptor.
    Memory { name: String, len: u64 },
    /// Gives pages to a part of kept memory, or with `free` takes them away.
    Allocate { memory: LoanId, free: bool, offset: u64, len: u64 },
    /// Locks the state folder against the host's other nodes.
    LockFolder(PathBuf),
    /// Gives a listener that gets the connections to this socket of the host.
    ListenUnix(PathBuf),
    /// The same for a `HOST:PORT`.
    ListenTcp(String),
    /// Gives the loan of a virtual disk, what [`HostImage::open`] said, and the disk's descriptor.
    OpenImage(WantedImage),
    /// Passes the SSD at this PCI address through. Gives a file of its folder in sysfs, or else
    /// what [`ssd_refusal`] said.
    Ssd(String),
    /// Gives what [`HostImage::answer`] said.
    Image(LoanId, ImageQuestion),
}

pub trait Host: Send + Sync {
    /// Blocks until the host has answered.
    fn ask(&self, ask: Ask) -> io::Result<(Value, Option<OwnedFd>)>;
    /// The local and remote address that the host saw, for a connection accepted from `peer`.
    fn ends(&self, peer: SocketAddr) -> Option<(SocketAddr, SocketAddr)>;
    /// The host's processes that stand for the runtime and for the node.
    fn pids(&self) -> (u32, u32);
}

static HOST: OnceLock<&dyn Host> = OnceLock::new();

/// Call it before the runtime starts.
pub fn install(host: &'static dyn Host) {
    HOST.get_or_init(|| host);
}

#[inline]
pub(crate) fn host() -> Option<&'static dyn Host> {
    HOST.get().copied()
}

impl dyn Host {
    pub(crate) fn value<T: DeserializeOwned>(&self, ask: Ask) -> io::Result<T> {
        Ok(serde_json::from_value(self.ask(ask)?.0)?)
    }

    pub(crate) fn borrow<T: DeserializeOwned>(&self, ask: Ask) -> io::Result<(T, OwnedFd)> {
        let (value, descriptor) = self.ask(ask)?;
        let descriptor = descriptor.ok_or_else(|| io::Error::other("the host lent nothing"))?;
        Ok((serde_json::from_value(value)?, descriptor))
    }
}

/// The host's half of [`Ask::ListenTcp`].
pub fn listen_tcp(address: &str) -> io::Result<OwnedFd> {
    let bind = crate::fabrics::bind_tcp;
    let none = Err(io::ErrorKind::AddrNotAvailable.into());
    address.to_socket_addrs()?.fold(none, |bound, address| bound.or_else(|_| bind(address)))
}

/// Where the host's memory starts in a file from the glue. In a SoC VM each such file is the one
/// PCI BAR, positioned at the place that shows that memory.
pub(crate) fn origin(file: impl AsFd) -> io::Result<u64> {
    Ok(if host().is_some() { rustix::fs::tell(file)? } else { 0 })
}

/// The CPUs to pin loops to. A SoC VM has one for each, after its first, and the host pins those.
pub(crate) fn cpus(named: &[usize]) -> Vec<usize> {
    if host().is_some() { (1..=named.len()).collect() } else { named.into() }
}
