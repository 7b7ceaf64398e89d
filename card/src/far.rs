//! How the runtime's threads reach the host.

use crate::Counts;
use crate::messages::{Left, SharedRegisters, ToHost};
use crate::snapshot::Snapshot;
use leap_os::lock;
use leap_proto::link::{Doorbells, Event, FunctionId, Registers};
use leap_proto::nvme::register::csts;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, mpsc as blocking};
use tokio::sync::{mpsc, oneshot};

/// A place in the host's memory that a function may reach.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    Guest(u64),
    /// From this doorbell register on.
    Doorbell(usize),
    /// [`Registers::events`], which can only be read.
    Events,
}

/// The host sees a job's writes and interrupts in order, and before the reads that follow them.
pub enum Move {
    Read(Place, usize),
    Write(Place, Vec<u8>),
    Interrupt(u32),
}

/// What a job counts as.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// All the data of one I/O command.
    Data,
    /// A round trip for anything else.
    Control,
}

/// Why none of a job was done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// Memory has been taken away by an event that the caller has yet to see.
    Stale,
    Outside,
}

pub(crate) struct Job {
    pub function: FunctionId,
    pub events: u64,
    pub purpose: Purpose,
    pub moves: Vec<Move>,
    pub answer: oneshot::Sender<Result<Vec<u8>, Refusal>>,
}

pub(crate) enum Order {
    Run(Job),
    Tell(ToHost),
    Attach(ToHost, oneshot::Sender<io::Result<Offered>>),
}

/// The card's end of the link. The process ends when the link does.
#[derive(Clone)]
pub struct Host {
    pub(crate) orders: blocking::Sender<Order>,
    pub(crate) alarm: Arc<OwnedFd>,
}

impl Host {
    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
        let _ = rustix::io::write(&self.alarm, &1u64.to_ne_bytes());
    }

    /// Has the host's glue serve a function on `socket`, or find the one already there.
    pub async fn attach(&self, socket: &Path, doorbells: Doorbells) -> io::Result<Offered> {
        let (answer, answered) = oneshot::channel();
        self.order(Order::Attach(ToHost::Attach { socket: socket.into(), doorbells }, answer));
        answered.await.map_err(io::Error::other)?
    }

    pub fn ready(&self) {
        self.order(Order::Tell(ToHost::Ready));
    }
}

/// A function that the host's glue serves.
pub struct Offered {
    pub far: Far,
    /// Each with the function's count of them, and whether its memory can be reached.
    pub events: mpsc::UnboundedReceiver<(Event, u64, bool)>,
}

/// The card's copy of a function's registers.
pub(crate) struct Mirror {
    pub latest: Snapshot,
    /// With the bell to ring when they change.
    pub kept: Option<(SharedRegisters, OwnedFd)>,
    pub published: Option<(u32, u32)>,
}

impl Mirror {
    pub fn refresh(&self) {
        if let Some((kept, bell)) = &self.kept {
            self.latest.apply(&kept.registers);
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        }
    }
}

/// One function, from the card.
pub struct Far {
    pub id: FunctionId,
    pub counts: Arc<Counts>,
    pub(crate) host: Host,
    pub(crate) left: Left,
    pub(crate) mirror: Arc<Mutex<Mirror>>,
}

impl Far {
    /// Names the record that its last runtime kept.
    pub fn claimed(&self) -> u64 {
        self.left.claim
    }

    /// Prepares a new record in the blank `state`, and gives its name. If a guest was using the
    /// controller, its queues are lost: it is told of a fatal error, and must reset.
    pub fn claim(&self, state: &OwnedFd) -> io::Result<u64> {
        let (start, claim) = (SharedRegisters::new(state)?, u64::from_ne_bytes(leap_os::random()));
        let fatal = if self.left.status & csts::READY != 0 { csts::FATAL } else { 0 };
        start.registers.status.store(self.left.status | fatal, Release);
        start.registers.resets_done.store(self.left.resets_done, Release);
        self.host.order(Order::Tell(ToHost::Claim(self.id, claim)));
        Ok(claim)
    }

    /// From now on the host's registers appear in `state`, and its bell rings `bell`.
    pub fn mirror(&self, state: &OwnedFd, bell: OwnedFd) -> io::Result<()> {
        let mut mirror = lock(&self.mirror);
        mirror.kept = Some((SharedRegisters::new(state)?, bell));
        mirror.refresh();
        Ok(())
    }

    /// Shows the guest the controller's status, after every job that was asked for before.
    pub fn publish(&self, registers: &Registers) {
        let mut mirror = lock(&self.mirror);
        let now = (registers.resets_done.load(Acquire), registers.status.load(Acquire));
        if mirror.published.replace(now) != Some(now) {
            let (function, (resets_done, status)) = (self.id, now);
            self.host.order(Order::Tell(ToHost::Status { function, status, resets_done }));
        }
    }

    /// Does all of `moves` in one round trip, and gives what they read, end to end. `events` is how
    /// many of the function's events the caller has seen. Jobs go in the order of their first polls.
    pub async fn run(
        &self,
        events: u64,
        purpose: Purpose,
        moves: Vec<Move>,
    ) -> Result<Vec<u8>, Refusal> {
        let (answer, answered) = oneshot::channel();
        self.host.order(Order::Run(Job { function: self.id, events, purpose, moves, answer }));
        answered.await.unwrap_or(Err(Refusal::Stale))
    }

    pub fn detach(&self) {
        self.host.order(Order::Tell(ToHost::Detach(self.id)));
    }
}
