//! The running node: it turns a manifest into open stores and served drives, and keeps them so.
//!
//! All of it runs on the control thread, except [`instances`], [`platform`] and [`proxy`], which
//! are each loop's share. [`reconcile`] takes the node from the graph that runs to the one that is
//! wanted, and a start is that step from an empty graph.

mod attachments;
mod blame;
mod borrowing;
mod changes;
mod closing;
mod commands;
mod contents;
mod copies;
mod describe;
mod drives;
mod failure;
mod folder;
mod format;
mod graph;
mod image;
mod instances;
mod kept;
mod lending;
mod lost_writes;
mod monitor;
mod opening;
mod placement;
mod platform;
mod ports;
mod proxy;
mod rack;
mod reconcile;
mod run;
mod start;
mod state;
mod status;
mod transfers;
mod turns;
mod views;

pub use failure::Failure;
pub(crate) use failure::{Cause, Outcome};
pub use folder::lock_folder;
pub use format::format_offline;
pub use run::run;

use crate::cores::Cores;
use crate::link::Glue;
use crate::nvme::Subsystem;
use graph::Graph;
use leap_sdk::{Geometry, ServiceType, SetupError};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;
use tokio::task::{JoinHandle, spawn_local};

pub(crate) struct Node {
    types: Vec<ServiceType>,
    /// Missing while a store is formatted with no node running.
    glue: Option<Glue>,
    cores: Cores,
    state: Arc<state::State>,
    blame: Option<&'static blame::Ledger>,
    /// What was last applied.
    graph: RefCell<Rc<Graph>>,
    /// By the layer's name.
    open: RefCell<HashMap<String, Opened>>,
    subsystems: RefCell<HashMap<drives::Key, Arc<Subsystem>>>,
    attachments: RefCell<Vec<(attachments::Offer, crate::guest::Attachment)>>,
    /// Missing when the glue is.
    target: Option<crate::fabrics::Target>,
    /// A restart could not offer some drive to the network.
    lacks_ports: Cell<bool>,
    transfers: RefCell<Vec<Rc<transfers::Transfer>>>,
    turns: turns::Turns,
    /// Has this node's notice posted again soon.
    rack_changed: tokio::sync::Notify,
    /// This runtime or an earlier one has been ready.
    has_served: Cell<bool>,
    restarts: u64,
    started: Instant,
}

/// Where an open layer is.
#[derive(Clone)]
struct Opened {
    home: usize,
    /// The cores that have an instance, home first. None has for a front that adds nothing.
    places: Vec<usize>,
    /// The cores that have a proxy.
    proxies: Vec<usize>,
    geometry: Geometry,
    /// Why it could not be opened. Its instances then fail every request.
    failure: Option<String>,
    /// It has opened since, but the layers above still hold the instances that fail.
    is_recovering: bool,
    /// It is the lowest layer that is holding requests for too long.
    is_stuck: bool,
}

impl Opened {
    fn at(home: usize, geometry: Geometry) -> Self {
        let (places, proxies, failure, is_recovering, is_stuck) = Default::default();
        Self { home, places, proxies, geometry, failure, is_recovering, is_stuck }
    }
}

impl Node {
    /// A node whose loops run, and on which nothing is open.
    fn new(graph: Graph, types: &[ServiceType], state: Arc<state::State>) -> Outcome<Self> {
        let cores =
            Cores::start(&crate::soc::cpus(&graph.manifest.node.cores)).map_err(|error| {
                graph.manifest.node_problem(SetupError::in_key("cores", error.to_string()))
            })?;
        let (open, subsystems, attachments, turns, has_served) = Default::default();
        Ok(Self {
            types: types.into(),
            glue: None,
            target: None,
            lacks_ports: false.into(),
            cores,
            state,
            blame: None,
            graph: Rc::new(graph).into(),
            open,
            subsystems,
            attachments,
            transfers: RefCell::default(),
            turns,
            rack_changed: Default::default(),
            has_served,
            restarts: 0,
            started: Instant::now(),
        })
    }

    /// Starts a task on the control thread. A panic would leave the node half changed, so it ends
    /// the process, and the glue starts another.
    pub fn spawn(self: &Rc<Self>, task: impl AsyncFnOnce(&Self) + 'static) -> JoinHandle<()> {
        let node = self.clone();
        let task = spawn_local(async move { task(&node).await });
        spawn_local(async { task.await.unwrap_or_else(|_| std::process::abort()) })
    }

    fn graph(&self) -> Rc<Graph> {
        self.graph.borrow().clone()
    }

    fn opened(&self, layer: &str) -> Option<Opened> {
        self.open.borrow().get(layer).cloned()
    }

    fn change_opened(&self, layer: &str, change: impl FnOnce(&mut Opened)) {
        self.open.borrow_mut().get_mut(layer).map(change);
    }

    /// Has every loop do something before whatever it is given next.
    fn tell_every_core(&self, action: impl FnOnce() + Clone + Send + 'static) {
        for core in 0..self.cores.count() {
            let action = action.clone();
            drop(self.cores.run(core, async move || action()));
        }
    }

    /// Runs a task on every loop at once.
    async fn on_every_core<T, F, S>(&self, start: S) -> Vec<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
        S: FnOnce() -> F + Clone + Send + 'static,
    {
        let tasks = (0..self.cores.count()).map(|core| self.cores.run(core, start.clone()));
        futures_util::future::join_all(tasks).await
    }
}
