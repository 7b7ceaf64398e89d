//! The agent: threads in the runtime's process that play the glue, on an ordinary link.

use super::borrowed::Borrowed;
use super::door::Door;
use super::{HOST_ROOT, PIDS_VARIABLE};
use crate::essential;
use crate::signals::{Line, Signals};
use crate::wire::{self, Answer, Down, Handle, Sender, Up};
use leap_os::lock;
use leap_proto::link::{self, Notice, Request};
use leap_runtime::soc::{self, Ask};
use rustix::event::{EventfdFlags, eventfd};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use serde_json::Value;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

/// How often the agent looks for loans to return.
const RETURN_PERIOD: Duration = Duration::from_millis(500);
/// Notices wait here, so that a loop which waits for an answer does not hold that answer up.
const WAITING_NOTICES: usize = 4096;

struct Agent {
    to_host: Sender<File>,
    to_runtime: OwnedFd,
    signals: Signals,
    borrowed: Borrowed,
    door: Door,
    askers: Mutex<HashMap<u64, mpsc::Sender<Answer>>>,
    asks_made: AtomicU64,
    /// Held from finding that a loan is unused until the host has been told.
    returning: Mutex<()>,
    pids: (u32, u32),
}

/// Calls `runtime` among the host's files, with a link on its standard input.
pub fn with_agent<T>(runtime: impl FnOnce() -> T) -> io::Result<T> {
    let pids = serde_json::from_str(&std::env::var(PIDS_VARIABLE).map_err(io::Error::other)?)?;
    std::os::unix::fs::chroot(HOST_ROOT)?;
    std::env::set_current_dir("/")?;
    let port = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (to_runtime, link) =
        net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    // SAFETY: both descriptors are open, and standard input stays open.
    if unsafe { libc::dup2(link.as_raw_fd(), libc::STDIN_FILENO) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let (door, askers, asks_made, returning) = Default::default();
    let agent = &*Box::leak(Box::new(Agent {
        to_host: Sender::new(port.try_clone()?),
        signals: Signals::new()?,
        borrowed: Borrowed::new()?,
        to_runtime,
        door,
        askers,
        asks_made,
        returning,
        pids,
    }));
    soc::install(agent);
    let (drained, is_drained) = mpsc::channel();
    essential("requests", move || {
        agent.pass_requests()?;
        let _ = drained.send(());
        loop {
            std::thread::park();
        }
    });
    essential("link", || agent.follow(port));
    essential("door", agent.door.open()?);
    essential("interrupts", || agent.signals.relay(|line| agent.to_host.send(&Up::Signal(line))));
    essential("loans", || {
        loop {
            std::thread::sleep(RETURN_PERIOD);
            agent.return_loans();
        }
    });
    let outcome = runtime();
    // Its last request may say why it failed.
    net::shutdown(link, net::Shutdown::Write)?;
    let _ = is_drained.recv();
    Ok(outcome)
}

impl Agent {
    fn pass_requests(&self) -> io::Result<()> {
        let mut packet = vec![0; link::MAX_MESSAGE_BYTES];
        loop {
            let mut descriptors = Vec::new();
            let len = leap_os::receive(&self.to_runtime, &mut packet, &mut descriptors)?;
            if len == 0 {
                return Ok(());
            }
            let request = link::decode(&packet[..len])?;
            if let Request::Detach { function } = request {
                self.signals.remove(|line| line.function() == function);
            }
            let listener = descriptors.first().and_then(|kept| self.door.loan_of(kept));
            self.to_host.send(&Up::Request(request, listener));
        }
    }

    fn follow(&'static self, port: File) -> io::Result<()> {
        let (queue, queued) = mpsc::sync_channel::<(Notice, Vec<OwnedFd>)>(WAITING_NOTICES);
        essential("notices", || {
            queued.into_iter().try_for_each(|(notice, descriptors)| {
                let descriptors = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
                leap_os::send(&self.to_runtime, &link::encode(&notice)?, &descriptors).map(drop)
            })
        });
        let mut port = BufReader::new(port);
        loop {
            match wire::receive(&mut port)?.ok_or(io::ErrorKind::UnexpectedEof)? {
                Down::Notice(notice, handles) => {
                    let opened = handles.into_iter().map(|handle| self.open(handle));
                    let descriptors = opened.collect::<io::Result<_>>()?;
                    queue.send((notice, descriptors)).map_err(io::Error::other)?;
                }
                Down::Answer(number, answer) => {
                    lock(&self.askers).remove(&number).map(|asker| asker.send(answer));
                }
                Down::Signal(line) => self.signals.raise(line),
            }
        }
    }

    fn open(&self, handle: Handle) -> io::Result<OwnedFd> {
        match handle {
            Handle::Memory { loan, origin } => self.borrowed.memory(loan, origin),
            Handle::Disk { loan, target, read_only } => self.borrowed.disk(loan, target, read_only),
            Handle::Ssd { loan, port } => self.borrowed.ssd(loan, port),
            Handle::Listener { loan, is_tcp } => self.door.stand_in(loan, is_tcp),
            Handle::Folder(path) => File::open(path).map(OwnedFd::from),
            Handle::Signal(line) => self.eventfd(line)?.try_clone(),
        }
    }

    /// A line keeps one eventfd here, whichever one it leads to on the host.
    fn eventfd(&self, line: Line) -> io::Result<Arc<OwnedFd>> {
        if let Some(known) = self.signals.get(line) {
            return Ok(known);
        }
        let made = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        match line.is_bell() {
            true => self.signals.set(line, made.clone()),
            false => self.signals.watch(line, made.clone())?,
        }
        Ok(made)
    }

    fn return_loans(&self) {
        let _turn = lock(&self.returning);
        for loan in [self.borrowed.take_unused(), self.door.take_closed()].concat() {
            self.to_host.send(&Up::Return(loan));
        }
    }
}

impl soc::Host for Agent {
    fn ask(&self, ask: Ask) -> io::Result<(Value, Option<OwnedFd>)> {
        if matches!(ask, Ask::OpenImage(_) | Ask::Ssd(_) | Ask::ListenTcp(_)) {
            // The image, SSD or port may be one that the runtime has just closed.
            self.return_loans();
        }
        let (number, (asker, answer)) = (self.asks_made.fetch_add(1, Relaxed), mpsc::channel());
        lock(&self.askers).insert(number, asker);
        self.to_host.send(&Up::Ask(number, ask));
        let (value, handle) = answer.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        Ok((value, handle.map(|handle| self.open(handle)).transpose()?))
    }

    fn ends(&self, peer: SocketAddr) -> Option<(SocketAddr, SocketAddr)> {
        self.door.ends(peer)
    }

    fn pids(&self) -> (u32, u32) {
        self.pids
    }
}
