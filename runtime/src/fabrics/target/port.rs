//! A listening address, its drives, and the node's limits on connections.

use super::offer::Offer;
use super::seat::Seat;
use super::{KEPT_PREFIX, Queue};
use crate::cores::Cores;
use crate::fabrics::Transport;
use crate::nvme::{Event, Identity, Subsystem};
use leap_os::lock;
use leap_proto::fabrics::discovery::{self, Entry};
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

/// The most connections that have been let in to a drive.
const MAX_ADMITTED: usize = 1024;
/// The most other connections: new ones, and those to discovery. The oldest makes way for the
/// newest, so that idle ones cannot keep a host out.
const MAX_STRANGERS: usize = 256;

/// All of a node's connections.
pub struct Connections {
    cores: Cores,
    /// Each connection that may carry I/O holds a clone of its core's.
    loads: Vec<Arc<()>>,
    strangers: Mutex<VecDeque<Weak<Seat>>>,
    admitted: Arc<Semaphore>,
}

impl Connections {
    pub fn new(cores: Cores) -> Self {
        let loads = (0..cores.count()).map(|_| Arc::default()).collect();
        let admitted = Arc::new(Semaphore::new(MAX_ADMITTED));
        Self { cores, loads, strangers: Mutex::default(), admitted }
    }

    fn greet(&self) -> Arc<Seat> {
        let (seat, mut strangers) = (Arc::<Seat>::default(), lock(&self.strangers));
        strangers.retain(|stranger| stranger.strong_count() > 0);
        if strangers.len() >= MAX_STRANGERS {
            strangers.pop_front().and_then(|oldest| oldest.upgrade()).inspect(|it| it.end());
        }
        strangers.push_back(Arc::downgrade(&seat));
        seat
    }

    /// A place for a connection to a drive, if there is room.
    pub(super) fn reserve(&self) -> Option<OwnedSemaphorePermit> {
        self.admitted.clone().try_acquire_owned().ok()
    }

    /// Stops counting a connection as a stranger.
    pub(super) fn befriend(&self, seat: &Arc<Seat>) {
        lock(&self.strangers).retain(|stranger| stranger.as_ptr() != Arc::as_ptr(seat));
    }
}

pub struct Port {
    pub address: SocketAddr,
    pub(in crate::fabrics) transport: Transport,
    pub(super) connections: Arc<Connections>,
    discovery: Arc<Offer>,
    /// With the discovery log's generation.
    offers: Mutex<(u64, Vec<Arc<Offer>>)>,
}

impl Port {
    pub(super) fn new(
        transport: Transport,
        address: SocketAddr,
        connections: Arc<Connections>,
    ) -> Arc<Self> {
        // Hosts expect every discovery controller to keep its serial number.
        let (name, nqn, uuid) = ("discovery".into(), discovery::NQN.into(), Uuid::nil());
        let discovery = Offer::new(Subsystem::new(Identity { name, nqn, uuid, tenant: 0 }));
        Arc::new(Self { address, transport, connections, discovery, offers: Mutex::default() })
    }

    /// One that serves a drive to anyone, with no node around it.
    #[cfg(test)]
    pub fn with_drive(cores: &Cores, address: SocketAddr, drive: Arc<Subsystem>) -> Arc<Self> {
        let port = Self::new(Transport::Tcp, address, Arc::new(Connections::new(cores.clone())));
        port.list(vec![Offer::new(drive)]);
        port
    }

    /// The name of what the glue keeps for it.
    pub fn kept_name(&self) -> String {
        format!("{KEPT_PREFIX}{}/{}", self.transport.code(), self.address)
    }

    /// Serves a new connection, from `peer` to `local`, on the least busy core. There `carry`
    /// moves its commands until it fails. It is dropped if the target ends the connection.
    ///
    /// Await the result before accepting more: a flood must not outrun the loops, which close the
    /// connections that it displaces.
    pub fn accept<C: AsyncFnOnce(Rc<Queue>) -> io::Error + Send + 'static>(
        self: &Arc<Self>,
        local: SocketAddr,
        peer: SocketAddr,
        carry: C,
    ) -> impl Future<Output = ()> + use<C> {
        let Connections { cores, loads, .. } = &*self.connections;
        let least = loads.iter().enumerate().min_by_key(|(_, load)| Arc::strong_count(load));
        let (core, load) = least.expect("a node has a core");
        let (port, seat, load) = (self.clone(), self.connections.greet(), load.clone());
        drop(cores.run(core, async move || {
            let queue = Queue::new(port, seat, load, local, peer);
            queue.serve(carry(queue.clone())).await;
        }));
        cores.run(core, async || ())
    }

    pub(super) fn find(&self, nqn: &str) -> Option<Arc<Offer>> {
        let (_, offers) = &*lock(&self.offers);
        let discovery = Some(&self.discovery).filter(|_| !offers.is_empty());
        offers.iter().chain(discovery).find(|offer| offer.nqn() == nqn).cloned()
    }

    /// Changes the drives, and tells those who watch. It runs after any change of who may see them.
    pub(super) fn list(&self, offers: Vec<Arc<Offer>>) {
        let before = {
            let (generation, listed) = &mut *lock(&self.offers);
            *generation += 1;
            std::mem::replace(listed, offers)
        };
        for association in before.iter().chain([&self.discovery]).flat_map(|it| it.associations()) {
            if !association.is_welcome() {
                association.end();
            } else if association.is_discovery() {
                association.controller().raise(Event::DiscoveryChanged);
            }
        }
    }

    /// The drives that a host may connect to, at the address by which it came.
    pub(super) fn discovery_log(&self, host_nqn: &str, local: SocketAddr) -> Vec<u8> {
        let (generation, offers) = lock(&self.offers).clone();
        let visible = offers.iter().filter(|offer| offer.terms_for(host_nqn).is_some());
        let (transport, id) = (self.transport.code(), self.address.port());
        let entries = visible.map(|offer| Entry::new(transport, id, local, offer.nqn()));
        discovery::log(generation, &entries.collect::<Vec<_>>())
    }
}
