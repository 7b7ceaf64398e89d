//! A node's first start, and a later runtime's taking over.

use super::blame::Ledger;
use super::folder::Folder;
use super::graph::{Graph, Names};
use super::state::State;
use super::{Cause, Failure, Node, Outcome};
use crate::fabrics::Target;
use crate::link::Glue;
use crate::manifest::Manifest;
use crate::{control, guest, metrics};
use leap_proto::link::Request;
use leap_sdk::{ServiceType, SetupError};
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;

/// After a restart, how long all drives wait for a store that is slow to open.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
const KEPT_METRICS: &str = "node/metrics";

pub struct Start<'a> {
    pub glue: &'a Glue,
    pub restarts: u64,
    pub types: &'a [ServiceType],
}

impl Start<'_> {
    /// Returns once the glue has been told that the node is ready.
    pub async fn run(&self, manifest: &Path, is_first: bool) -> Outcome<Rc<Node>> {
        let manifest = std::path::absolute(manifest)?;
        std::env::set_current_dir(manifest.parent().unwrap_or(&manifest))?;
        crate::card::connect().await?;
        let node =
            if is_first { self.first(&manifest).await? } else { self.again(&manifest).await? };
        node.cores.barrier().await;
        guest::start();
        self.glue.ready();
        node.spawn(async |node| node.report_overdue().await);
        node.spawn(async |node| node.retry_failed().await);
        let door = control::Door::to(&node);
        node.spawn(async |node| node.join_rack(door).await);
        node.spawn(async |node| node.tend_leases().await);
        Ok(node)
    }

    /// Applies the manifest to an empty node. If that fails, nothing is left of it.
    async fn first(&self, manifest: &Path) -> Outcome<Rc<Node>> {
        let manifest = Manifest::load(manifest, self.types)?;
        let folder = manifest.state_folder();
        let state = State::load(Folder::lock(&folder).await?, &folder)?;
        let apply = async {
            state.check_owner(&manifest)?;
            let graph = Graph::new(manifest.with_loans(state.loans(), self.types)?);
            super::lost_writes::withhold_drives(&state, &graph);
            let socket = state.folder.listen(&folder, self.glue).await?;
            let node = self.node(graph.emptied(), state.clone()).await?;
            let turn = node.turns.take().await;
            // A first start can be long, and a second `leap run` asks who is running.
            control::serve(&node, socket)?;
            node.reconcile(&node.changes(Rc::new(graph)).await?).await?;
            drop(turn);
            Outcome::Ok(node)
        };
        let node = apply.await.inspect_err(|_| state.folder.tidy())?;
        self.begin_serving(&node);
        Ok(node)
    }

    /// Serves what was last applied. Returns once all drives do, or all but stragglers.
    async fn again(&self, manifest: &Path) -> Outcome<Rc<Node>> {
        let inherited = Folder::inherited(self.glue).await?;
        let (folder, socket) =
            inherited.ok_or_else(|| Failure::refused("the glue has no state folder"))?;
        let state = State::load(folder, Path::new("the state folder"))?;
        let applied =
            Manifest::from_applied(manifest, &state.applied(), self.types, &|it| state.plan(it))?;
        let applied = applied.with_loans(state.loans(), self.types)?;
        let failed_before = state.failed();
        let node = self.node(Graph::new(applied), state).await?;
        self.begin_serving(&node);
        let (attached, has_attached) = tokio::sync::oneshot::channel();
        let recovery = node.spawn(async move |node| {
            let (_turn, graph) = (node.turns.take().await, node.graph());
            node.hold(&graph).await;
            let attach = async {
                // Guests first: a port's name may wait for a dead resolver.
                let _ = attached.send(node.attach_wanted(&graph).await);
                if let Err(failure) = node.restore_ports(&graph).await {
                    tracing::error!("{failure}");
                }
            };
            let _ = tokio::join!(attach, node.restore());
        });
        let attached = has_attached.await.unwrap_or(Ok(()));
        let _ = tokio::time::timeout(STRAGGLER_WAIT, recovery).await;
        // The old program can come back, so a new one must do no worse than it did.
        if node.upgrade(Request::UpgradeStatus).await?.running {
            Failure::unless_empty(&failures(&node, &(&node.state.failed() - &failed_before)))?;
        }
        if let Err(failure) = attached {
            tracing::error!("{failure}");
        }
        control::serve(&node, socket)?;
        Ok(node)
    }

    async fn node(&self, graph: Graph, state: Arc<State>) -> Outcome<Rc<Node>> {
        let (glue, blame) = (Some(self.glue.clone()), Some(Ledger::install(self.glue).await?));
        let node = Node::new(graph, self.types, state)?;
        let target = Some(Target::new(self.glue, &node.cores));
        let node = Rc::new(Node { glue, blame, target, restarts: self.restarts, ..node });
        self.serve_metrics(&node).await.map(|()| node)
    }

    fn begin_serving(&self, node: &Rc<Node>) {
        let glue = self.glue.clone();
        node.has_served.set(true);
        node.spawn(async move |node| node.heartbeat(&glue).await);
    }

    /// The glue keeps the port open, so that a scrape during a restart only waits.
    async fn serve_metrics(&self, node: &Rc<Node>) -> Outcome {
        let manifest = &node.graph().manifest;
        let Some(address) = &manifest.node.metrics else { return Ok(()) };
        let listener = match self.glue.fetch(KEPT_METRICS).await? {
            Some(kept) => TcpListener::from_std(kept.into())?,
            None => listen(address).await.map_err(|error| {
                let error = SetupError::in_key("metrics", format!("cannot listen there: {error}"));
                Failure::at(Cause::Refused, &manifest.node_problem(error))
            })?,
        };
        self.glue.keep(KEPT_METRICS, listener.as_fd()).await?;
        node.spawn(async |node| metrics::serve(listener, || node.status()).await);
        Ok(())
    }
}

pub(super) async fn listen(address: &str) -> std::io::Result<TcpListener> {
    let Some(host) = crate::soc::host() else { return TcpListener::bind(address).await };
    TcpListener::from_std(host.borrow::<()>(crate::soc::Ask::ListenTcp(address.into()))?.1.into())
}

fn failures(node: &Node, layers: &Names) -> Vec<String> {
    let graph = node.graph();
    let reasons = graph.among(layers).into_iter().filter_map(|layer| {
        Some(format!("cannot open {layer}: {}", node.opened(&layer.name)?.failure?))
    });
    reasons.collect()
}
