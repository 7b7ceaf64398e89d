//! Passes the link's messages between the glue and the VM, and holds what the VM has borrowed.

use super::disks::{Disk, Disks};
use super::glue::Glue;
use super::listeners::{Door, Listener};
use super::ssds::{Ssd, Ssds};
use super::window::{Pane, Window};
use crate::essential;
use crate::signals::{Line, Signals};
use crate::wire::{self, Down, Handle, Sender, Up};
use leap_os::lock;
use leap_proto::link::{Event, FunctionId, Notice, Reply, Request};
use leap_runtime::soc::LoanId;
use rustix::fs::{FileType, fstat};
use std::collections::HashMap;
use std::io::{self, BufRead};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub enum Loan {
    Memory(Arc<Pane>),
    Disk(Arc<Disk>),
    Ssd { _plugged: Arc<Ssd> },
    Listener(Arc<Listener>),
}

pub struct Relay {
    pub glue: &'static Glue,
    pub window: &'static Window,
    pub disks: Disks,
    pub ssds: Ssds,
    /// The state folder, if this launcher has locked it.
    pub folder: Mutex<Option<OwnedFd>>,
    door: Door,
    to_vm: Sender<UnixStream>,
    signals: Signals,
    loans: Mutex<HashMap<LoanId, Loan>>,
    loans_made: AtomicU64,
}

impl Relay {
    pub fn start(
        glue: &'static Glue,
        to_vm: UnixStream,
        window: &'static Window,
        disks: Disks,
        ssds: Ssds,
        door: Door,
    ) -> io::Result<&'static Self> {
        let (to_vm, signals) = (Sender::new(to_vm), Signals::new()?);
        let (folder, loans, loans_made) = Default::default();
        let relay =
            Self { glue, window, disks, ssds, folder, door, to_vm, signals, loans, loans_made };
        let relay = &*Box::leak(Box::new(relay));
        essential("bells", || relay.signals.relay(|line| relay.to_vm.send(&Down::Signal(line))));
        essential("link", || {
            loop {
                let (notice, descriptors) = relay.glue.next()?;
                relay.pass_down(notice, descriptors)?;
            }
        });
        Ok(relay)
    }

    /// Acts on what the VM sends, until it ends. Returns the runtime's exit status.
    pub fn follow(&'static self, mut from_vm: impl BufRead) -> io::Result<u8> {
        loop {
            match wire::receive(&mut from_vm) {
                Ok(Some(Up::Request(request, listener))) => self.pass_up(&request, listener)?,
                Ok(Some(Up::Ask(number, ask))) => {
                    std::thread::Builder::new().spawn(move || {
                        let answer = self.answer(ask).map_err(|error| error.to_string());
                        self.to_vm.send(&Down::Answer(number, answer));
                    })?;
                }
                Ok(Some(Up::Return(loan))) => drop(self.take_back(loan)),
                Ok(Some(Up::Signal(line))) => self.signals.raise(line),
                Ok(Some(Up::Ended(_, Some(status)))) => return Ok(status),
                Ok(Some(Up::Ended(how, None))) => {
                    return Err(io::Error::other(format!("the SoC VM's runtime ended with {how}")));
                }
                Err(error) if error.kind() != io::ErrorKind::ConnectionReset => return Err(error),
                Ok(None) | Err(_) => return Err(io::Error::other("the SoC VM died")),
            }
        }
    }

    fn pass_up(&self, request: &Request, listener: Option<LoanId>) -> io::Result<()> {
        match (request, listener.and_then(|loan| self.loan(loan))) {
            (_, Some(Loan::Listener(listener))) => self.glue.tell(request, Some(listener.as_fd())),
            (Request::Keep { .. }, _) if listener.is_none() => {
                self.glue.tell(request, lock(&self.folder).as_ref().map(AsFd::as_fd))
            }
            (&Request::Detach { function }, _) => {
                self.signals.remove(|line| line.function() == function);
                self.glue.tell(request, None)
            }
            _ => self.glue.tell(request, None),
        }
    }

    fn pass_down(&self, notice: Notice, mut descriptors: Vec<OwnedFd>) -> io::Result<()> {
        let handle = match (&notice, descriptors.pop()) {
            (&Notice::Reply(Reply::Attached { function }), Some(bell)) => {
                let state = descriptors.pop().ok_or(io::ErrorKind::InvalidData)?;
                return self.attach(function, state, bell);
            }
            (&Notice::Event { function, event: Event::Vector { vector }, .. }, eventfd) => {
                let line = Line::vector(function, vector);
                self.signals.remove(|other| other == line);
                eventfd.map(|it| self.signals.set(line, it.into())).and(Some(Handle::Signal(line)))
            }
            (&Notice::Event { function, event: Event::Disconnected, .. }, _) => {
                self.signals.remove(|line| line.function() == function && !line.is_bell());
                None
            }
            // Only the commands that need this memory fail.
            (Notice::Event { .. }, Some(memory)) => self
                .lend_memory(memory)
                .inspect_err(|error| tracing::warn!("a guest's memory is out of reach: {error}"))
                .ok(),
            (_, Some(kept)) => Some(match FileType::from_raw_mode(fstat(&kept)?.st_mode) {
                FileType::Socket => self.lend_listener(kept)?,
                _ => Handle::Folder(std::fs::read_link(format!(
                    "/proc/self/fd/{}",
                    kept.as_raw_fd()
                ))?),
            }),
            (_, None) => None,
        };
        self.to_vm.send(&Down::Notice(notice, Vec::from_iter(handle)));
        Ok(())
    }

    fn attach(&self, function: FunctionId, state: OwnedFd, bell: OwnedFd) -> io::Result<()> {
        let reply = |reply, handles| self.to_vm.send(&Down::Notice(Notice::Reply(reply), handles));
        match self.lend_memory(state) {
            Ok(state) => {
                let line = Line::bell(function);
                reply(Reply::Attached { function }, vec![state, Handle::Signal(line)]);
                self.signals.watch(line, bell.into())
            }
            Err(error) => {
                reply(Reply::Refused { message: error.to_string() }, Vec::new());
                self.glue.ask(&Request::Detach { function }, None).map(drop)
            }
        }
    }

    pub fn loan(&self, id: LoanId) -> Option<Loan> {
        lock(&self.loans).get(&id).cloned()
    }

    fn take_back(&self, id: LoanId) -> Option<Loan> {
        lock(&self.loans).remove(&id)
    }

    /// Holds what `make` gives until the VM returns it.
    pub fn lend(&self, make: impl FnOnce(LoanId) -> io::Result<Loan>) -> io::Result<LoanId> {
        let id = self.loans_made.fetch_add(1, Relaxed);
        let loan = make(id)?;
        lock(&self.loans).insert(id, loan);
        Ok(id)
    }

    pub fn show(&self, file: OwnedFd) -> io::Result<(LoanId, u64)> {
        let pane = self.window.show(file)?;
        let origin = pane.origin;
        Ok((self.lend(|_| Ok(Loan::Memory(pane)))?, origin))
    }

    fn lend_memory(&self, file: OwnedFd) -> io::Result<Handle> {
        self.show(file).map(|(loan, origin)| Handle::Memory { loan, origin })
    }

    pub fn lend_listener(&self, socket: OwnedFd) -> io::Result<Handle> {
        let is_tcp =
            rustix::net::sockopt::socket_domain(&socket)? != rustix::net::AddressFamily::UNIX;
        let loan = self.lend(|id| Ok(Loan::Listener(self.door.admit(id, socket)?.into())))?;
        Ok(Handle::Listener { loan, is_tcp })
    }
}
