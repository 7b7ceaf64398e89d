//! A PCI function, as its keeper and its pollers on every core share it.

use super::client::Client;
use super::poller;
use super::state::State;
use crate::card::Distant;
use crate::cores::{Cores, Watch};
use crate::nvme::Subsystem;
use leap_os::{Mapping, lock};
use leap_proto::link::STATE_BYTES;
use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

pub type Bell = Rc<Watch<Arc<OwnedFd>>>;

pub struct Function {
    state: Mapping,
    bell: Arc<OwnedFd>,
    /// Set on a card, where the client's memory and doorbells here are only copies.
    pub distant: Option<Distant>,
    /// The core of its keeper and its admin queue. I/O queues take the cores in turn from there.
    home: usize,
    client: Mutex<Arc<Client>>,
    /// Rises when the client, a queue or the shadow doorbells change.
    version: AtomicU64,
    /// Stops the pollers as a crash would, leaving their state for the next ones.
    pub halted: AtomicBool,
    /// Commands that a reset cut off, and that are still in the store.
    pub orphans: AtomicUsize,
    /// Each poller holds a clone.
    pollers: Arc<()>,
    advised: AtomicBool,
}

thread_local! {
    static BELLS: RefCell<Vec<Weak<Watch<Arc<OwnedFd>>>>> = RefCell::default();
}

impl Function {
    pub fn new(
        state: OwnedFd,
        bell: OwnedFd,
        distant: Option<Distant>,
        home: usize,
    ) -> io::Result<Self> {
        Ok(Self {
            state: Mapping::new(&state, crate::soc::origin(&state)?, STATE_BYTES, true)?,
            bell: Arc::new(bell),
            distant,
            home,
            client: Mutex::default(),
            version: AtomicU64::new(1),
            halted: AtomicBool::new(false),
            orphans: AtomicUsize::new(0),
            pollers: Arc::new(()),
            advised: AtomicBool::new(false),
        })
    }

    #[inline]
    pub fn state(&self) -> &State {
        // SAFETY: the mapping is large enough and cannot shrink. `State` is all atomics, and only
        // the glue and the runtime reach it.
        unsafe { self.state.start().cast().as_ref() }
    }

    /// Follows a change of the controller's status, which a card must pass on.
    pub fn publish(&self) {
        self.distant.as_ref().inspect(|distant| distant.far.publish(&self.state().registers));
    }

    pub fn client(&self) -> Arc<Client> {
        lock(&self.client).clone()
    }

    pub fn set_client(&self, client: Client) {
        *lock(&self.client) = Arc::new(client);
        self.changed();
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Has every poller look again at the client and the queues.
    pub fn changed(&self) {
        self.version.fetch_add(1, Release);
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    /// The bell, as this core watches it.
    pub fn bell(&self) -> io::Result<Bell> {
        BELLS.with_borrow_mut(|bells| {
            bells.retain(|bell| bell.strong_count() > 0);
            let mut watched = bells.iter().filter_map(Weak::upgrade);
            if let Some(bell) = watched.find(|bell| Arc::ptr_eq(bell, &self.bell)) {
                return Ok(bell);
            }
            let bell = Rc::new(Watch::new(self.bell.clone())?);
            bells.push(Rc::downgrade(&bell));
            Ok(bell)
        })
    }

    /// Starts serving a completion queue and its submission queues, from whatever state they are in.
    pub fn start_poller(self: &Arc<Self>, subsystem: &Arc<Subsystem>, queue: u16) {
        let (cores, counted) = (Cores::here(), self.pollers.clone());
        let core = (self.home + usize::from(queue.saturating_sub(1))) % cores.count();
        let (function, subsystem) = (self.clone(), subsystem.clone());
        drop(cores.run(core, async move || {
            poller::run(function, subsystem, queue).await;
            drop(counted);
        }));
    }

    pub fn has_pollers(&self) -> bool {
        let has_pollers = Arc::strong_count(&self.pollers) > 1;
        // Pairs with the release in each one's drop.
        std::sync::atomic::fence(Acquire);
        has_pollers
    }

    /// Says what the likely mistake is, once.
    pub fn advise_sharing(&self, subsystem: &Subsystem) {
        if !self.advised.swap(true, Relaxed) {
            tracing::warn!(
                drive = subsystem.identity.name,
                "a queue lies in memory that the guest does not share: its RAM needs a memory \
                 backend with share=on, as `leap qemu-args` prints"
            );
        }
    }
}
