//! Serving a drive to a guest, through a PCI function that the glue holds.
//!
//! Each function has a keeper, which follows its registers and its client, and a poller for each
//! completion queue. What they must not lose in a crash is in [`state`].

mod address;
mod admin;
mod client;
mod commands;
mod data;
mod direct;
mod function;
mod keeper;
mod lookout;
mod memory;
mod poller;
mod queues;
mod rings;
mod shield;
mod staged;
mod state;

use crate::cores::Cores;
use crate::link::{Attached, Glue};
use crate::nvme::Subsystem;
use function::Function;
use keeper::Keeper;
use leap_os::lock;
use leap_proto::link::{Doorbells, Request};
use leap_sdk::task::race;
use leap_sdk::{Setup, SetupError, Status};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, Weak};
use tokio::sync::{mpsc, oneshot, watch};

static STARTED: LazyLock<watch::Sender<bool>> = LazyLock::new(Default::default);

/// Lets attached functions run. Until then no guest can change a store.
pub fn start() {
    STARTED.send_replace(true);
}

/// The drive for a function to serve from now on, or none; and who waits for that to be done.
type Order = (Option<Arc<Subsystem>>, oneshot::Sender<()>);

/// A drive's presence on a socket.
pub struct Attachment {
    socket: PathBuf,
    doorbells: Doorbells,
    orders: mpsc::UnboundedSender<Order>,
    function: Weak<Function>,
}

/// Functions whose drive was removed under a guest.
fn vacant() -> MutexGuard<'static, BTreeMap<PathBuf, Attachment>> {
    static VACANT: Mutex<BTreeMap<PathBuf, Attachment>> = Mutex::new(BTreeMap::new());
    lock(&VACANT)
}

/// Serves a drive on `socket`, going on from wherever an earlier runtime stopped.
pub async fn attach(
    glue: &Glue,
    cores: &Cores,
    subsystem: Arc<Subsystem>,
    socket: &Path,
    doorbells: Doorbells,
) -> Setup<Attachment> {
    static ATTACHED: AtomicUsize = AtomicUsize::new(0);
    if let Some(earlier) = { vacant().remove(socket) } {
        if earlier.doorbells != doorbells && !earlier.orders.is_closed() {
            vacant().insert(socket.into(), earlier);
            return Err(SetupError::new("`doorbells` cannot change while a guest is connected"));
        } else if earlier.order(Some(subsystem.clone())).await {
            return Ok(earlier);
        }
    }
    let attached = glue.attach(socket, doorbells).await?;
    let home = ATTACHED.fetch_add(1, Ordering::Relaxed) % cores.count();
    let (glue, (orders, ordered), (report, reported)) =
        (glue.clone(), mpsc::unbounded_channel(), oneshot::channel());
    drop(cores.run(home, async move || {
        let Attached { function: id, state, bell, mut events, distant } = attached;
        let function = Function::new(state, bell, distant, home);
        match function.and_then(|function| Keeper::new(glue, id, Arc::new(function))) {
            Ok(keeper) => {
                keeper.follow(&mut events, true).await;
                let _ = report.send(Ok(Arc::downgrade(&keeper.function)));
                let _ = race(keeper.follow(&mut events, false), keep(&keeper, subsystem, ordered))
                    .await;
            }
            Err(error) => drop(report.send(Err(error))),
        }
    }));
    Ok(Attachment { socket: socket.into(), doorbells, orders, function: reported.await?? })
}

impl Attachment {
    pub fn has_guest(&self) -> bool {
        self.function.upgrade().is_some_and(|function| function.client().doorbells().is_some())
    }

    /// What it has cost a card's link.
    pub fn link_figures(&self) -> Status {
        let (mut status, function) = (Status::default(), self.function.upgrade());
        if let Some(distant) = function.as_ref().and_then(|function| function.distant.as_ref()) {
            for (name, help, value) in distant.far.counts.read() {
                status.counter(name, help, value);
            }
        }
        status
    }

    /// Takes the drive away. A connected guest keeps a controller with no namespace until it
    /// leaves, since QEMU can abort when a vfio-user server goes.
    pub async fn detach(self) {
        if self.order(None).await {
            let mut vacant = vacant();
            vacant.retain(|_, other| !other.orders.is_closed());
            vacant.insert(self.socket.clone(), self);
        }
    }

    /// Returns false if the function has gone instead.
    async fn order(&self, subsystem: Option<Arc<Subsystem>>) -> bool {
        let (done, finished) = oneshot::channel();
        self.orders.send((subsystem, done)).is_ok() && finished.await.is_ok()
    }
}

/// Follows the registers and the node's orders, until there is neither a drive nor a guest.
async fn keep(
    keeper: &Keeper,
    mut subsystem: Arc<Subsystem>,
    mut orders: mpsc::UnboundedReceiver<Order>,
) {
    let (mut starting, mut is_running, mut is_vacant) = (STARTED.subscribe(), false, false);
    let mut waiter = None;
    loop {
        let rung = keeper.bell.readable_after(keeper.bell.arrivals());
        if *starting.borrow_and_update() {
            if !std::mem::replace(&mut is_running, true) {
                keeper.resume(&subsystem);
            }
            keeper.reconcile(&subsystem).await;
            keeper.function.publish();
        }
        if is_vacant && !(is_running && keeper.function.client().doorbells().is_some()) {
            break;
        }
        waiter.take().map(|waiter: oneshot::Sender<()>| waiter.send(()));
        let order = async {
            // The attachment may be dropped as the process ends.
            match orders.recv().await {
                Some(order) => order,
                None => std::future::pending().await,
            }
        };
        if let Ok((next, done)) = race(order, race(rung, starting.changed())).await {
            keeper.halt().await;
            (is_running, is_vacant, waiter) = (false, next.is_none(), Some(done));
            subsystem = next.unwrap_or_else(|| Subsystem::new(subsystem.identity.clone()));
        }
    }
    keeper.halt().await;
    match &keeper.function.distant {
        Some(distant) => distant.detach(&keeper.glue).await,
        None => drop(keeper.glue.ask(&Request::Detach { function: keeper.id }).await),
    }
}
