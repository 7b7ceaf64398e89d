//! What a node of a rack does by itself: it posts its notice, answers borrowers, replaces members
//! whose lenders are lost, and ends the leases that it no longer needs.

use super::changes::Changes;
use super::contents::standing_only_on;
use super::graph::{Graph, Names};
use super::start::listen;
use super::{Failure, Node, Outcome};
use crate::control::Door;
use crate::control::api::{RackStatusReply, State};
use crate::manifest::RackSettings;
use crate::rack::{Billboard, Lease, Stage, serve};
use futures_util::future::join_all;
use std::collections::HashMap;
use std::future::pending;
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// Logs a problem when it begins or changes, and its end.
#[derive(Default)]
struct Trouble(Option<String>);

impl Trouble {
    fn note(&mut self, work: &str, outcome: Result<(), String>) {
        match (std::mem::replace(&mut self.0, outcome.err()), &self.0) {
            (Some(_), None) => tracing::info!("can {work} again"),
            (before, Some(problem)) if before != self.0 => {
                tracing::warn!("cannot {work}: {problem}")
            }
            _ => {}
        }
    }
}

impl Node {
    pub(super) fn rack(&self) -> Outcome<RackSettings> {
        let rack = self.graph().manifest.rack.clone();
        rack.ok_or_else(|| Failure::refused("this node is in no rack: its manifest has no [rack]"))
    }

    pub async fn rack_status(&self) -> Outcome<RackStatusReply> {
        let (rack, uuid) = (self.rack()?, self.state.node());
        let (mut nodes, problem) = match Billboard::new(&rack).all(true).await {
            Ok(nodes) => (nodes, None),
            Err(problem) => (Vec::new(), Some(problem)),
        };
        let own = self.notice(&rack).await;
        nodes.retain(|node| node.uuid != own.uuid);
        nodes.insert(0, own);
        let borrowed = self.state.leases().iter().map(|lease| lease.describe(uuid)).collect();
        Ok(RackStatusReply { name: rack.name, nodes, borrowed, problem })
    }

    /// Takes part in whichever rack the applied manifest names.
    pub(super) async fn join_rack(&self, door: Door) {
        loop {
            let joined = self.rack().ok();
            let changed = async {
                while self.rack().ok() == joined {
                    sleep(RETRY_PERIOD / 4).await;
                }
            };
            match &joined {
                None => changed.await,
                // Neither leaves anything half done when it is dropped.
                Some(rack) => tokio::select! {
                    () = self.answer_borrowers(rack, &door) => {}
                    () = self.post_notices(rack) => {}
                    () = changed => {}
                },
            }
        }
    }

    async fn answer_borrowers(&self, rack: &RackSettings, door: &Door) {
        let (Some(address), mut trouble) = (&rack.address, Trouble::default()) else {
            return pending().await;
        };
        loop {
            let outcome = match listen(address).await {
                Ok(listener) => serve(rack, listener, door.clone()).await,
                Err(error) => Err(error.to_string()),
            };
            trouble.note(&format!("answer borrowers at {address}"), outcome);
            sleep(RETRY_PERIOD).await;
        }
    }

    async fn post_notices(&self, rack: &RackSettings) {
        let (mut billboard, mut trouble) = (Billboard::new(rack), Trouble::default());
        loop {
            let outcome = billboard.post(self.notice(rack).await).await;
            let pause = if outcome.is_ok() { rack.ttl.0 / 3 } else { RETRY_PERIOD };
            trouble.note("post this node's notice", outcome);
            let _ = timeout(pause, self.rack_changed.notified()).await;
        }
    }

    pub(super) async fn tend_leases(&self) {
        let (mut lost_since, mut trouble) = (HashMap::new(), Trouble::default());
        loop {
            let rack = self.rack().ok();
            sleep(rack.map_or(RETRY_PERIOD, |rack| rack.ttl.0 / 3)).await;
            let Some(rack) = self.rack().ok().filter(|_| !self.state.leases().is_empty()) else {
                continue;
            };
            if let Some(_turn) = self.turns.try_take() {
                let outcome = self.review_leases(&rack, &mut lost_since).await;
                trouble.note("replace a lost lender", outcome.map_err(|it| it.to_string()));
            }
            let ending = self.state.leases().into_iter().filter(|it| it.stage == Stage::Ending);
            join_all(ending.map(|lease| self.give_back(&rack, lease))).await;
        }
    }

    async fn review_leases(
        &self,
        rack: &RackSettings,
        lost_since: &mut HashMap<String, Instant>,
    ) -> Outcome {
        let (graph, stores) = (self.graph(), self.status().await.stores);
        let states = HashMap::from_iter(stores.iter().map(|it| (&*it.name, it.state())));
        let is_healthy = |name: &String| states.get(&**name).is_none_or(|&it| it == State::Healthy);
        let mut lost = Names::new();
        for lease in self.state.leases() {
            let is_open = graph.get(&lease.store).is_some_and(|it| it.is_borrowed());
            let is_over = match lease.stage {
                Stage::New => true,
                Stage::Replaced if is_open => {
                    graph.and_above([lease.store.clone()]).iter().all(is_healthy)
                }
                Stage::Current if is_open && is_dispensable(&graph, &lease.store, &states) => {
                    lost.insert(lease.store);
                    continue;
                }
                _ => false,
            };
            if is_over {
                self.state.save_lease(Lease { stage: Stage::Ending, ..lease }).await?;
            }
        }
        lost_since.retain(|store, _| lost.contains(store));
        lost.retain(|store| {
            lost_since.entry(store.clone()).or_insert(Instant::now()).elapsed()
                >= rack.replace_after.0
        });
        let mut outcome = Ok(());
        for store in lost {
            outcome = outcome.and(self.replace(&store).await.inspect(|()| {
                lost_since.remove(&store);
                tracing::warn!(store, "its lender is lost, so it has taken another");
            }));
        }
        outcome
    }

    async fn replace(&self, store: &str) -> Outcome {
        let graph = self.graph();
        // First, so that no guest waits for the search.
        let patience = self.turns.patience(Duration::ZERO, Duration::MAX);
        match patience.on_control_thread(self.borrow(&graph, graph.layer(store), true)).await {
            Some(lease) => lease.map_err(|it| Failure::refused(format!("`{store}`: {it}")))?,
            None => return Err(Failure::refused("it gave way to another change")),
        };
        let formatted = standing_only_on(&graph, store);
        self.reconcile(&Changes { fresh: formatted.clone(), formatted, ..Changes::none(&graph) })
            .await
    }
}

/// Whether a store has failed, under an array that serves without it and will know a blank one
/// by its label.
fn is_dispensable(graph: &Graph, store: &str, states: &HashMap<&str, State>) -> bool {
    if states.get(store) != Some(&State::Failed) {
        return false;
    }
    let member = standing_only_on(graph, store);
    let mut users = graph.layers.iter().filter(|layer| {
        !member.contains(&layer.name) && layer.below.iter().any(|it| member.contains(it))
    });
    let can_rebuild = |layer: &std::sync::Arc<super::graph::Layer>| {
        layer.store().is_some_and(|it| it.plan.redundant && !it.plan.transparent)
            && states.get(&*layer.name).is_some_and(|&it| it != State::Failed)
    };
    let has_no_drive = graph.among(&member).iter().all(|layer| layer.store().is_some());
    has_no_drive && users.next().is_some_and(can_rebuild) && users.all(can_rebuild)
}
