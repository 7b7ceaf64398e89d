//! One host's controller, whose queues may be on any cores.

use super::offer::Offer;
use super::seat::Seat;
use super::{CAPSULE_BYTES, IO_QUEUES, Port, QUEUE_ENTRIES};
use crate::fabrics::auth::Keys;
use crate::nvme::{Controller, Records, Transport};
use leap_executor::{Time, now, sleep};
use leap_os::lock;
use leap_proto::fabrics::{discovery, extension};
use leap_proto::nvme::opcode::{FABRICS, admin};
use leap_proto::nvme::register::cc;
use leap_proto::nvme::{Command, Completion, event, identify};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::watch;

/// How long a host's older controller has to show that it is alive, once a newer one wants to
/// write. Hosts send a keep-alive every few seconds.
const SUCCESSION: Duration = Duration::from_secs(10);
/// How often another core's progress is looked at.
const PATIENCE: Duration = Duration::from_micros(500);

#[derive(Clone, PartialEq, Eq)]
pub struct Host {
    pub nqn: String,
    pub id: [u8; 16],
}

/// The keep-alive timer.
#[derive(Clone, Copy)]
pub struct Pulse {
    pub heard: Time,
    /// Zero if it is off.
    pub timeout: Duration,
}

pub struct Association {
    pub id: u16,
    pub offer: Arc<Offer>,
    pub port: Arc<Port>,
    pub host: Host,
    pub keys: Option<Keys>,
    pub pulse: watch::Sender<Pulse>,
    /// CC.
    pub configuration: watch::Sender<u32>,
    /// Whether the host is a Leap node, which uses the [`extension`].
    extended: AtomicBool,
    born: Time,
    records: Records,
    /// By queue id, with those that have ended and may still be writing.
    seats: Mutex<Vec<(u16, Arc<Seat>)>>,
}

impl Association {
    pub fn new(
        id: u16,
        (port, offer): (Arc<Port>, Arc<Offer>),
        (host, keys): (Host, Option<Keys>),
        keep_alive: Duration,
        admin: Arc<Seat>,
    ) -> Self {
        let pulse = watch::Sender::new(Pulse { heard: now(), timeout: keep_alive });
        let (configuration, extended, records) = Default::default();
        let (born, seats) = (now(), Mutex::new(vec![(0, admin)]));
        Self { id, offer, port, host, keys, pulse, configuration, extended, born, records, seats }
    }

    pub fn controller(&self) -> Controller<'_> {
        Controller { subsystem: &self.offer.subsystem, transport: self }
    }

    pub fn is_discovery(&self) -> bool {
        self.offer.nqn() == discovery::NQN
    }

    #[inline]
    pub fn is_extended(&self) -> bool {
        self.extended.load(Ordering::Relaxed)
    }

    /// Whether its host has been let in, and has not left.
    pub fn is_in_use(&self) -> bool {
        self.is_enabled() && lock(&self.seats).iter().any(|(_, seat)| !seat.has_ended())
    }

    pub fn is_enabled(&self) -> bool {
        *self.configuration.borrow() & cc::ENABLE != 0
    }

    /// Whether its host would be let in now, on the terms that it came on.
    pub fn is_welcome(&self) -> bool {
        self.port.find(self.offer.nqn()).is_some_and(|offer| Arc::ptr_eq(&offer, &self.offer))
            && self.offer.terms_for(&self.host.nqn).is_some_and(|keys| keys == self.keys)
    }

    /// Adds an I/O queue, unless its id is in use or the admin queue has gone.
    pub fn join(&self, queue: u16, seat: &Arc<Seat>) -> bool {
        let mut seats = lock(&self.seats);
        seats.retain(|(_, seat)| !seat.has_ended() || seat.may_write());
        let is_open = |wanted| seats.iter().any(|(id, seat)| *id == wanted && !seat.has_ended());
        let joins = is_open(0) && !is_open(queue) && seat.start_writing(&self.offer.subsystem);
        joins.then(|| seats.push((queue, seat.clone()))).is_some()
    }

    pub fn end(&self) {
        lock(&self.seats).iter().for_each(|(_, seat)| seat.end());
    }

    pub fn end_io_queues(&self) {
        lock(&self.seats).iter().filter(|(id, _)| *id != 0).for_each(|(_, seat)| seat.end());
    }

    fn may_write(&self) -> bool {
        lock(&self.seats).iter().any(|(_, seat)| seat.may_write())
    }

    /// The same host's controllers that came before this one.
    fn elders(&self) -> Vec<Arc<Self>> {
        let mut all = self.offer.associations();
        all.retain(|it| it.host == self.host && (it.born, it.id) < (self.born, self.id));
        all
    }

    /// See [`extension::TAKE_OVER`].
    pub async fn take_over(&self) {
        self.extended.store(true, Ordering::Relaxed);
        let elders = self.elders();
        elders.iter().for_each(|elder| elder.end());
        while elders.iter().any(|elder| elder.may_write()) {
            sleep(PATIENCE).await;
        }
    }

    /// Whether an older controller of this host might be one that it has given up on, with writes
    /// still on their way. It cannot be ended outright, since it may be a second path.
    pub fn doubts_an_elder(&self) -> bool {
        let mut silent = self.elders();
        silent.retain(|elder| {
            let Pulse { heard, timeout } = *elder.pulse.borrow();
            heard <= self.born && !timeout.is_zero() && elder.has_queues()
        });
        if now() >= self.born + SUCCESSION {
            silent.drain(..).for_each(|elder| elder.end());
        }
        !silent.is_empty()
    }
}

impl Transport for Association {
    fn records(&self) -> &Records {
        &self.records
    }

    fn describe(&self, page: &mut identify::Controller) {
        // Several ports and controllers; 128-bit host identifiers; a timer in steps of 100 ms.
        (page.cmic, page.ctratt, page.kas) = (0b11, 1, 1);
        (page.cntlid, page.maxcmd) = (self.id, QUEUE_ENTRIES);
        page.ioccsz = (size_of::<Command>() + CAPSULE_BYTES) as u32 / 16;
        page.iorcsz = size_of::<Completion>() as u32 / 16;
        (page.sgls, page.msdbd) = (self.port.transport.descriptors(), 1);
        page.vendor[..extension::SIGNATURE.len()].copy_from_slice(&extension::SIGNATURE);
        if self.is_discovery() {
            (page.cntrltype, page.oaes) = (2, event::ENABLE_DISCOVERY_CHANGED);
            (page.cmic, page.nn, page.oncs, page.vwc) = (0, 0, 0, 0);
            page.lpa = identify::Controller::LPA_OFFSETS;
        }
    }

    fn opcodes(&self) -> &[u8] {
        &[admin::KEEP_ALIVE, FABRICS, extension::TAKE_OVER]
    }

    fn queue_limit(&self) -> u16 {
        IO_QUEUES
    }

    fn has_queues(&self) -> bool {
        lock(&self.seats).iter().any(|(id, seat)| *id != 0 && !seat.has_ended())
    }
}
