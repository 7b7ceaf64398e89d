//! Serving drives to remote hosts.
//!
//! A [`Port`] lists `Offer`s, one for each drive. A connection is a [`Queue`]. A host's admin
//! queue makes an `Association`, its controller, which its I/O queues then join.

mod admin;
mod association;
mod connect;
mod io;
mod offer;
mod port;
mod queue;
mod seat;

pub use port::Port;
pub use queue::{Arrival, Carrier, Queue, Reply};

use super::{Transport, resolve};
use crate::cores::Cores;
use crate::link::Glue;
use crate::manifest::{Attach, DriveSpec};
use crate::nvme::Subsystem;
use leap_sdk::{Setup, SetupError};
use offer::{Hosts, Offer};
use port::Connections;
use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use tokio::task::JoinHandle;

/// The most commands outstanding on a queue.
pub const QUEUE_ENTRIES: u16 = 256;
/// The most data in a command's capsule.
pub const CAPSULE_BYTES: usize = leap_proto::fabrics::ADMIN_CAPSULE_BYTES;
/// The most I/O queues of one controller.
const IO_QUEUES: u16 = 64;
/// Starts the names under which the glue keeps listening sockets.
const KEPT_PREFIX: &str = "listener/";

type Place = (Transport, SocketAddr);

/// A port that is open, but takes no connections yet.
pub struct Listener {
    /// What the glue should keep, so that the port stays open between runtimes.
    pub descriptor: Option<OwnedFd>,
    /// Accepts connections until it is dropped.
    pub accept: Pin<Box<dyn Future<Output = ()> + Send>>,
}

struct Open {
    port: Arc<Port>,
    descriptor: Option<OwnedFd>,
    accepting: JoinHandle<()>,
}

/// The node's side of every fabric. It lives on the control thread.
pub struct Target {
    glue: Glue,
    connections: Arc<Connections>,
    ports: RefCell<HashMap<Place, Open>>,
    offers: RefCell<Vec<Arc<Offer>>>,
}

/// A change that can no longer fail. Dropping it changes nothing.
#[derive(Default)]
pub struct Prepared {
    listeners: HashMap<Place, (Arc<Port>, Listener)>,
    drives: Vec<(Arc<Offer>, Hosts, Vec<Place>)>,
}

impl Target {
    pub fn new(glue: &Glue, cores: &Cores) -> Self {
        let connections = Arc::new(Connections::new(cores.clone()));
        Self {
            glue: glue.clone(),
            connections,
            ports: RefCell::default(),
            offers: RefCell::default(),
        }
    }

    /// How many hosts are connected to a drive.
    pub fn hosts(&self, drive: &str) -> u32 {
        let offers = self.offers.borrow();
        let its = offers.iter().filter(|offer| offer.subsystem.identity.name == drive);
        its.flat_map(|offer| offer.associations()).filter(|it| it.is_in_use()).count() as u32
    }

    /// Whether committing would serve more drives than now.
    pub fn lacks_any_of(&self, prepared: &Prepared) -> bool {
        prepared.drives.len() > self.offers.borrow().len()
    }

    /// Adds one of the drives that the node is to have: reads its keys, and opens its ports.
    pub async fn prepare(
        &self,
        to: &mut Prepared,
        drive: &DriveSpec,
        subsystem: Arc<Subsystem>,
    ) -> Setup {
        let mut places = Vec::new();
        for attach in drive.attach.iter().filter(|it| !matches!(it, Attach::VfioUser(_))) {
            places.push(self.open(to, drive, attach).await.map_err(|error| {
                SetupError::in_key("attach", format!("cannot listen on {attach}: {error}"))
            })?);
        }
        if !places.is_empty() {
            let offers = self.offers.borrow();
            let known = offers.iter().find(|it| Arc::ptr_eq(&it.subsystem, &subsystem));
            let offer = known.cloned().unwrap_or_else(|| Offer::new(subsystem));
            to.drives.push((offer, Hosts::read(drive)?, places));
        }
        Ok(())
    }

    async fn open(
        &self,
        prepared: &mut Prepared,
        drive: &DriveSpec,
        attach: &Attach,
    ) -> std::io::Result<Place> {
        let (transport, address) = Transport::of(attach)?;
        let place @ (_, address) = (transport, resolve(address).await?[0]);
        // The manifest could only judge a name by its look.
        if !drive.may_face_network() && !address.ip().to_canonical().is_loopback() {
            return Err(std::io::Error::other("that name is not a loopback address here"));
        }
        if !self.ports.borrow().contains_key(&place) && !prepared.listeners.contains_key(&place) {
            let port = Port::new(transport, address, self.connections.clone());
            let listener = transport.listen(&self.glue, port.clone()).await?;
            prepared.listeners.insert(place, (port, listener));
        }
        Ok(place)
    }

    /// Serves exactly what was prepared. Hosts that lose their drive, port or right to it are
    /// disconnected, and the others notice nothing.
    pub async fn commit(&self, Prepared { listeners, drives }: Prepared) {
        for (offer, hosts, _) in &drives {
            offer.admit(hosts.clone());
        }
        let offers_at = |place: &Place| {
            let here = drives.iter().filter(|(.., places)| places.contains(place));
            here.map(|(offer, ..)| offer.clone()).collect::<Vec<_>>()
        };
        let (mut ports, mut changed) = (self.ports.take(), !listeners.is_empty());
        for (place, (port, Listener { descriptor, accept })) in listeners {
            ports.insert(place, Open { port, descriptor, accepting: tokio::spawn(accept) });
        }
        ports.iter().for_each(|(place, open)| open.port.list(offers_at(place)));
        for (_, Open { accepting, .. }) in ports.extract_if(|place, _| offers_at(place).is_empty())
        {
            accepting.abort();
            let _ = accepting.await;
            changed = true;
        }
        self.offers.replace(drives.into_iter().map(|(offer, ..)| offer).collect());
        if changed && let Err(error) = self.keep(ports.values()).await {
            tracing::warn!(%error, "ports will close for a moment when the runtime restarts");
        }
        self.ports.replace(ports);
    }

    /// Starting afresh also closes any port that an earlier runtime left behind.
    async fn keep(&self, ports: impl Iterator<Item = &Open>) -> std::io::Result<()> {
        self.glue.forget(KEPT_PREFIX).await?;
        for Open { port, descriptor, .. } in ports {
            if let Some(descriptor) = descriptor {
                self.glue.keep(&port.kept_name(), descriptor.as_fd()).await?;
            }
        }
        Ok(())
    }
}
