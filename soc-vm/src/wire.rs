//! What the launcher and the VM say to each other on a serial port: a greeting, and then one JSON
//! value to a line.

use crate::signals::Line;
use leap_os::lock;
use leap_proto::link::{self, Notice, Request};
use leap_runtime::soc::{Ask, LoanId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::ffi::OsString;
use std::io::{self, BufRead, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

pub const LINK_PORT: &str = "leap.link";
pub const LOG_PORT: &str = "leap.log";
/// The tag under which the host's files are shared.
pub const SHARE: &str = "host";
/// The PCI slot of the device whose BAR shows the host's memory.
pub const WINDOW_SLOT: u8 = 8;
/// The PCI slot whose functions are the ports that SSDs are plugged into.
pub const SSD_SLOT: u8 = 9;
pub const SSD_PORTS: u8 = 8;
/// In a range that is set aside for benchmarks, so that it hides no remote.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 2);
pub const VM_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 15);
/// Where the agent takes the connections to all of the host's listeners. Each starts with a
/// [`Caller`].
pub const DOOR: u16 = 7;

/// The VM's first line. Both ends must have the same one.
pub fn greeting() -> String {
    format!("Leap {} (link {}, SoC VM 1)", env!("CARGO_PKG_VERSION"), link::VERSION)
}

/// The launcher's answer to the greeting.
#[derive(Serialize, Deserialize)]
pub struct Start {
    pub manifest: PathBuf,
    pub environment: Vec<(OsString, OsString)>,
    pub since_epoch: Duration,
    pub pids: (u32, u32),
}

/// Stands for a descriptor.
#[derive(Serialize, Deserialize)]
pub enum Handle {
    /// A memory file, which starts at `origin` in the BAR.
    Memory {
        loan: LoanId,
        origin: u64,
    },
    Disk {
        loan: LoanId,
        target: u8,
        read_only: bool,
    },
    Ssd {
        loan: LoanId,
        port: u8,
    },
    Listener {
        loan: LoanId,
        is_tcp: bool,
    },
    Folder(PathBuf),
    Signal(Line),
}

#[derive(Serialize, Deserialize)]
pub struct Caller {
    pub listener: LoanId,
    /// The local and remote address of a TCP connection.
    pub ends: Option<(SocketAddr, SocketAddr)>,
}

/// From the VM.
#[derive(Serialize, Deserialize)]
pub enum Up {
    /// A listener to keep is named by its loan. The only other thing kept is the state folder.
    Request(Request, Option<LoanId>),
    Ask(u64, Ask),
    Return(LoanId),
    Signal(Line),
    /// How the runtime ended, and its status if it exited.
    Ended(String, Option<u8>),
}

pub type Answer = Result<(Value, Option<Handle>), String>;

/// To the VM.
#[derive(Serialize, Deserialize)]
pub enum Down {
    Notice(Notice, Vec<Handle>),
    Answer(u64, Answer),
    Signal(Line),
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// The next message, or `None` at the end. A sender that was killed may have left half a line.
pub fn receive<T: DeserializeOwned>(from: &mut impl BufRead) -> io::Result<Option<T>> {
    loop {
        let mut line = Vec::new();
        if from.read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        match serde_json::from_slice(&line) {
            Err(error) if error.is_eof() => {}
            message => return Ok(Some(message?)),
        }
    }
}

/// Lets several threads send.
pub struct Sender<W>(Mutex<W>);

impl<W: Write> Sender<W> {
    pub fn new(to: W) -> Self {
        Self(to.into())
    }

    /// A failure means that the other end has gone, which the reader is about to find.
    pub fn send(&self, message: &impl Serialize) {
        let _ = send(&mut *lock(&self.0), message);
    }
}
