//! Quiescing and closing layers, from the top down.

use super::graph::{Graph, Layer, Names};
use super::{Failure, Node, Opened, Outcome, instances};
use futures_util::future::join_all;
use leap_executor::sleep;
use leap_sdk::task::race;
use leap_sdk::{Call, Request, Store};
use std::sync::Arc;
use std::time::Duration;

/// Guests wait meanwhile, and Linux gives up on a command after 30 seconds.
const QUIESCE_LIMIT: Duration = Duration::from_secs(15);
const CLOSE_LIMIT: Duration = Duration::from_secs(5);
/// Half of what the glue allows for a stop.
const DEVICE_FLUSH_LIMIT: Duration = Duration::from_secs(30);
/// A stop gives up on a stack in which nothing has moved for this long.
const STALL: Duration = Duration::from_secs(3);
/// How long each further step may go without moving, in a stack that has stalled.
const LAST_CHANCE: Duration = Duration::from_millis(250);

pub fn flush(store: &Store) -> Call<'_> {
    store.flush(Request::new())
}

impl Node {
    /// Gives one operation to a layer's instances on these cores, and returns the first error.
    async fn each_instance(
        &self,
        layer: &str,
        cores: impl IntoIterator<Item = &usize>,
        limit: Duration,
        operation: fn(&Store) -> Call<'_>,
    ) -> Result<(), String> {
        for &core in cores {
            let name = layer.to_owned();
            let task = async move || race(operation(&instances::store(&name)), sleep(limit)).await;
            let outcome = self.cores.run(core, task).await;
            outcome
                .map_err(|()| format!("it took over {limit:?}"))?
                .map_err(|it| it.to_string())?;
        }
        Ok(())
    }

    /// Has a layer put all its writes into those below, and then flush them if `durably`.
    pub(super) async fn quiesce(&self, layer: &Layer, durably: bool) -> Outcome {
        let Some(open) = self.opened(&layer.name) else { return Ok(()) };
        let (name, places) = (&layer.name, &open.places);
        let mut outcome =
            self.each_instance(name, places.iter().rev(), QUIESCE_LIMIT, Store::quiesce).await;
        if durably && outcome.is_ok() {
            outcome = self.each_instance(name, places.first(), QUIESCE_LIMIT, flush).await;
        }
        outcome.map_err(|reason| {
            Failure::refused(format!("{layer} cannot write back what it holds: {reason}"))
        })
    }

    pub(super) fn unquiesce(&self, layer: &Layer) {
        for core in self.opened(&layer.name).into_iter().flat_map(|open| open.places) {
            let name = layer.name.clone();
            drop(self.cores.run(core, async move || instances::store(&name).resume()));
        }
    }

    /// Flushes a store for the last time, as far as it still can.
    pub(super) async fn last_flush(&self, layer: &Layer, limit: Option<Duration>) {
        let Some(open) = self.opened(&layer.name).filter(|open| open.failure.is_none()) else {
            return;
        };
        let limit = limit.unwrap_or(CLOSE_LIMIT);
        if let Err(reason) =
            self.each_instance(&layer.name, open.places.first(), limit, flush).await
        {
            tracing::warn!(layer = layer.to_string(), reason, "cannot flush before closing");
        }
    }

    /// Closes a layer on which nothing stands any more.
    pub(super) async fn close(&self, layer: &str) {
        let open = self.open.borrow_mut().remove(layer);
        if let Some(open) = open {
            self.close_instances(layer, &open).await;
        }
    }

    /// A store must survive a crash, so one that cannot close is simply dropped.
    pub(super) async fn close_instances(&self, layer: &str, open: &Opened) {
        for &core in open.proxies.iter().chain(open.places.iter().rev()) {
            let name = layer.to_owned();
            let close = async move || {
                let Some(store) = instances::remove(&name) else { return };
                match race(store.close(), sleep(CLOSE_LIMIT)).await {
                    Ok(Err(error)) if store.context().failure().is_none() => {
                        tracing::warn!(store = name, %error, "did not close cleanly");
                    }
                    Ok(_) => {}
                    Err(()) => store.context().fail("it took too long to close"),
                }
                // A store that the instance holds shares its door, and must leave that open.
                if let Some(home) = store.context().home().filter(|it| it.name() == name) {
                    let _ = race(home.close(), sleep(CLOSE_LIMIT)).await;
                }
            };
            self.cores.run(core, close).await;
        }
    }

    /// Drains, flushes and closes everything, for as long as that makes progress. Returns whether
    /// it did to the end.
    pub(super) async fn close_all(&self) -> bool {
        let graph = &*self.graph();
        let close = async |component: Vec<&Arc<Layer>>| {
            let names = Names::from_iter(component.iter().map(|layer| layer.name.clone()));
            let mut has_stalled = false;
            self.while_moving(&names, &mut has_stalled, self.pause(graph, &names, Duration::MAX))
                .await;
            for layer in component.into_iter().rev() {
                let flush = self.last_flush(layer, Some(Duration::MAX));
                if layer.store().is_some() && layer.below.is_empty() {
                    // A device's flush shows no progress, however well it is going.
                    let _ = tokio::time::timeout(DEVICE_FLUSH_LIMIT, flush).await;
                } else if layer.store().is_some() {
                    self.while_moving(&names, &mut has_stalled, flush).await;
                }
                self.while_moving(&names, &mut has_stalled, self.close(&layer.name)).await;
            }
            has_stalled
        };
        !join_all(graph.components().into_iter().map(close)).await.contains(&true)
    }

    async fn while_moving(&self, layers: &Names, has_stalled: &mut bool, work: impl Future) {
        let (mut work, mut before) = (std::pin::pin!(work), None);
        while tokio::time::timeout(LAST_CHANCE, &mut work).await.is_err() {
            let names = layers.clone();
            let traffic = |name: &String| Some(instances::find(name)?.counters().traffic());
            let now =
                self.on_every_core(async move || Vec::from_iter(names.iter().map(traffic))).await;
            if before.replace(now.clone()) == Some(now) {
                *has_stalled = true;
                return tracing::warn!(stores = ?self.stuck(layers).await, "stopping without their I/O, which has stalled");
            }
            if tokio::time::timeout(if *has_stalled { LAST_CHANCE } else { STALL }, &mut work)
                .await
                .is_ok()
            {
                return;
            }
        }
    }

    /// The lowest of these layers in which requests are waiting.
    pub(super) async fn stuck(&self, layers: &Names) -> Vec<String> {
        self.lowest(&self.graph(), layers, |store| store.counters().traffic().in_flight).await
    }

    /// The stores among `layers` for which `count` is not zero, and is zero for all just below.
    pub(super) async fn lowest(
        &self,
        graph: &Graph,
        layers: &Names,
        count: fn(&Store) -> u64,
    ) -> Vec<String> {
        let names = layers.clone();
        let counts = move |name: &String| instances::find(name).is_some_and(|it| count(&it) > 0);
        let found =
            self.on_every_core(async move || Vec::from_iter(names.into_iter().filter(counts)));
        let found = Names::from_iter(found.await.into_iter().flatten());
        let is_lowest = |layer: &&Arc<Layer>| !layer.below.iter().any(|it| found.contains(it));
        graph.among(&found).into_iter().filter(is_lowest).map(|layer| layer.name.clone()).collect()
    }
}
