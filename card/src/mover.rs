//! The card's thread for the link. Each round carries all that the loops have asked for since the
//! last, so batches grow with the load.

use crate::far::{Far, Host, Job, Mirror, Move, Offered, Order, Purpose, Refusal};
use crate::messages::{ToCard, ToHost};
use crate::reach::Reach;
use crate::wire::{MESSAGE_BYTES, Wire};
use crate::{Counts, Settings, handshake};
use leap_os::lock;
use leap_proto::link::{Event, FunctionId, encode};
use rustix::event::{EventfdFlags, eventfd};
use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc as blocking};
use tokio::sync::{mpsc, oneshot};

/// Blocks until the host has let this runtime in, or never will.
pub fn connect(settings: &Settings) -> io::Result<Host> {
    let settings = Settings { address: settings.address, key: settings.key.clone() };
    let ((orders, ordered), (report, reported)) = (blocking::channel(), blocking::channel());
    let alarm = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let host = Host { orders, alarm };
    std::thread::Builder::new().name("card link".into()).spawn(move || {
        let wire = match handshake::enter(&settings) {
            Ok(wire) => wire,
            Err(error) => return drop(report.send(Err(error))),
        };
        let _ = report.send(Ok(host.clone()));
        let mut mover =
            Mover { wire, host, round: 0, functions: HashMap::new(), askers: VecDeque::new() };
        let Err(error) = mover.run(&ordered);
        // The next runtime waits for the host, and goes on as after any other death.
        tracing::error!(%error, "the link to the host is lost");
        std::process::exit(1);
    })?;
    reported.recv().map_err(io::Error::other)?
}

struct Function {
    reach: Reach,
    counts: Arc<Counts>,
    /// The last round that was counted, since the jobs of one share its round trip.
    last_round: u64,
    mirror: Arc<Mutex<Mirror>>,
    events: mpsc::UnboundedSender<(Event, u64, bool)>,
}

struct Mover {
    wire: Wire,
    host: Host,
    round: u64,
    functions: HashMap<FunctionId, Function>,
    askers: VecDeque<oneshot::Sender<io::Result<Offered>>>,
}

/// The offset and length of each piece that a job has read.
type Pieces = Vec<(usize, usize)>;

impl Mover {
    fn run(&mut self, orders: &blocking::Receiver<Order>) -> io::Result<Infallible> {
        let alarm = self.host.alarm.clone();
        loop {
            let _ = rustix::io::read(&alarm, &mut [0; 8]);
            while self.wire.has_room()
                && let Some(message) = self.wire.receive()?
            {
                self.hear(message)?;
            }
            let mut round = Vec::new();
            self.round += 1;
            while self.wire.has_room()
                && let Ok(order) = orders.try_recv()
            {
                match order {
                    Order::Run(job) => round.push((self.queue(&job)?, job.answer)),
                    Order::Tell(message) => self.tell(&message)?,
                    Order::Attach(message, asker) => self.ask(message, asker)?,
                }
            }
            let is_drained = self.wire.has_room();
            self.wire.finish()?;
            for (pieces, answer) in round {
                let _ = answer.send(pieces.map(|pieces| self.gather(&pieces)));
            }
            if is_drained {
                self.wire.idle(&[alarm.as_fd()])?;
            }
        }
    }

    fn tell(&mut self, message: &ToHost) -> io::Result<()> {
        if let ToHost::Detach(function) = message {
            self.functions.remove(function);
        }
        self.wire.send(message)
    }

    fn ask(
        &mut self,
        message: ToHost,
        asker: oneshot::Sender<io::Result<Offered>>,
    ) -> io::Result<()> {
        // A refusal repeats the path, and must fit too.
        if !encode(&message).is_ok_and(|bytes| bytes.len() <= MESSAGE_BYTES / 2) {
            let _ = asker.send(Err(io::Error::other("the socket's path is too long")));
            return Ok(());
        }
        self.askers.push_back(asker);
        self.wire.send(&message)
    }

    /// Queues all of a job, or none of it.
    fn queue(&mut self, job: &Job) -> io::Result<Result<Pieces, Refusal>> {
        let function = self.functions.get_mut(&job.function);
        let Some(Function { reach, counts, last_round, .. }) =
            function.filter(|function| function.reach.shrunk_at <= job.events)
        else {
            return Ok(Err(Refusal::Stale));
        };
        let found = job.moves.iter().map(|step| match step {
            Move::Read(place, len) => reach.find(*place, *len, false),
            Move::Write(place, bytes) => reach.find(*place, bytes.len(), true),
            Move::Interrupt(_) => Ok(Vec::new()),
        });
        let found = match found.collect::<Result<Vec<_>, _>>() {
            Ok(found) => found,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let bytes = found.iter().flatten().map(|(_, len)| *len as u64).sum();
        if job.purpose == Purpose::Data {
            counts.data_transfers.fetch_add(1, Relaxed);
            counts.data_bytes.fetch_add(bytes, Relaxed);
        } else {
            let is_first = std::mem::replace(last_round, self.round) != self.round;
            counts.other_round_trips.fetch_add(is_first.into(), Relaxed);
            counts.other_bytes.fetch_add(bytes, Relaxed);
        }
        let mut read = Vec::new();
        for (step, pieces) in job.moves.iter().zip(found) {
            match step {
                Move::Read(..) => {
                    read.extend(pieces.iter().map(|&(from, len)| (self.wire.read(from, len), len)));
                }
                Move::Write(_, bytes) => {
                    let mut rest = &bytes[..];
                    for (into, len) in pieces {
                        self.wire.write(into, &rest[..len]);
                        rest = &rest[len..];
                    }
                }
                Move::Interrupt(vector) => {
                    self.wire.send(&ToHost::Interrupt(job.function, *vector))?;
                }
            }
        }
        Ok(Ok(read))
    }

    fn gather(&self, pieces: &Pieces) -> Vec<u8> {
        // A job's reads are not always side by side in the arena.
        let (mut bytes, mut done) = (vec![0; pieces.iter().map(|(_, len)| len).sum()], 0);
        for &(offset, len) in pieces {
            self.wire.copy_out(offset, &mut bytes[done..][..len]);
            done += len;
        }
        bytes
    }

    fn hear(&mut self, message: ToCard) -> io::Result<()> {
        match message {
            ToCard::Attached { function: id, registers, now, left } => {
                let asker = self.askers.pop_front().ok_or(io::ErrorKind::InvalidData)?;
                let mirror = Mirror { latest: now, kept: None, published: None };
                let (mirror, mut reach) = (Arc::new(Mutex::new(mirror)), Reach::default());
                let ((events, heard), counts) =
                    (mpsc::unbounded_channel(), Arc::<Counts>::default());
                let host = self.host.clone();
                let far = Far { id, counts: counts.clone(), host, left, mirror: mirror.clone() };
                reach.registers = registers;
                self.functions
                    .insert(id, Function { reach, counts, last_round: 0, mirror, events });
                let _ = asker.send(Ok(Offered { far, events: heard }));
            }
            ToCard::Refused(message) => {
                let asker = self.askers.pop_front().ok_or(io::ErrorKind::InvalidData)?;
                let _ = asker.send(Err(io::Error::other(format!("on the host: {message}"))));
            }
            ToCard::Event { function: id, event, count, opening } => {
                let Some(function) = self.functions.get_mut(&id) else { return Ok(()) };
                if function.reach.apply(&event, count, opening) {
                    // No round is under way, and no later one can find that memory.
                    self.wire.send(&ToHost::Released(id))?;
                }
                let _ = function.events.send((event, count, opening.is_some()));
            }
            ToCard::Rung(id, now) => {
                let Some(function) = self.functions.get_mut(&id) else { return Ok(()) };
                function.counts.bells.fetch_add(1, Relaxed);
                let mut mirror = lock(&function.mirror);
                mirror.latest = now;
                mirror.refresh();
            }
            ToCard::Proof(_) => {}
        }
        Ok(())
    }
}
