//! The one step from the running graph to a wanted one: all of it, or nothing.
//!
//! It takes effect when the state file is replaced. No guest's request passes through the new
//! graph before that, so a runtime that starts after a crash is right to serve what the file says.

use super::changes::Changes;
use super::drives::DRAIN_LIMIT;
use super::graph::{Graph, Layer, Names};
use super::opening::{GRACE, Opening};
use super::turns::Patience;
use super::{Node, Outcome, instances};
use crate::manifest::find_type;
use futures_util::future::join_all;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

/// How long a store may take to open while guests wait.
const PAUSED_OPEN_LIMIT: Duration = Duration::from_secs(15);

/// What has been done so far, for undoing it.
#[derive(Default)]
struct Progress {
    updated: Names,
    /// The running layers that are to close, with their drives paused.
    closing: Names,
    opened: RefCell<Names>,
    ports: crate::fabrics::Prepared,
}

impl Node {
    pub(super) async fn reconcile(&self, changes: &Changes) -> Outcome {
        let mut progress = Progress::default();
        let unowned = match self.advance(changes, &mut progress).await {
            Ok(unowned) => unowned,
            Err(failure) => {
                self.roll_back(changes, progress).await;
                return Err(failure);
            }
        };
        let (opened, names) = (progress.opened.into_inner(), changes.new.names());
        self.graph.replace(changes.new.clone());
        self.resume(&changes.new, &opened).await;
        self.settle(&opened);
        self.tell_every_core(move || instances::keep_counters_of(&names));
        self.serve_ports(progress.ports).await;
        self.detach_unwanted(&changes.new).await;
        self.forget(unowned).await;
        self.rack_changed.notify_one();
        Ok(())
    }

    /// Does everything that can fail. Returns the prefixes of the memory that is no longer needed.
    async fn advance(&self, changes: &Changes, progress: &mut Progress) -> Outcome<Vec<String>> {
        let (old, new) = (&*changes.old, &*changes.new);
        let (homes, failed) = (self.homes(new), self.failed(old).await);
        let (ports, outcome) = self.prepare_ports(new).await;
        progress.ports = outcome.map(|()| ports)?;
        // First, since a drain may have to wait for a stall to end or a limit to rise.
        for layer in new.among(&changes.changed) {
            if changes.may_update(layer) && self.update(layer).await {
                progress.updated.insert(layer.name.clone());
            }
        }
        let opening = changes.to_open(&progress.updated);
        let mut closing = old.names();
        closing.retain(|name| changes.leaves(name) || opening.contains(name));
        // New stores over nothing that runs can open before any guest waits, unless one that is
        // leaving may hold their files.
        let mut late = new.and_above(old.names());
        let is_back_end = |layer: &&Arc<Layer>| layer.below.is_empty();
        if old.layers.iter().filter(is_back_end).any(|layer| changes.leaves(&layer.name)) {
            late = new.names();
        }
        let step = Step { changes, homes, failed, opened: &progress.opened };
        let grace = if self.has_served.get() { GRACE } else { Duration::MAX };
        self.open_all(&step, &(&opening - &late), self.turns.patience(grace, Duration::MAX))
            .await?;

        progress.closing.clone_from(&closing);
        self.pause(old, &closing, DRAIN_LIMIT).await?;
        for layer in old.among(&closing).into_iter().rev() {
            let name = &layer.name;
            let goes = changes.leaves(name);

            let has_say = !step.failed.contains(name) && !changes.formatted.contains(name);
            if changes.must_quiesce(layer) && has_say {
                self.quiesce(layer, false).await.inspect_err(|_| self.unquiesce(layer))?;
                self.check_heirs(changes, layer).await.inspect_err(|_| self.unquiesce(layer))?;
            }
            if goes && has_say && layer.below.is_empty() {
                self.last_flush(layer, None).await;
            }
            self.close(name).await;
        }
        let waits =
            old.among(&closing).iter().any(|it| it.front().is_some() && !changes.leaves(&it.name));
        let limit = if waits { PAUSED_OPEN_LIMIT } else { Duration::MAX };
        self.open_all(&step, &(&opening & &late), self.turns.patience(grace, limit)).await?;
        self.attach_wanted(new).await?;
        Ok(self.state.commit_graph(new).await?)
    }

    async fn open_all(&self, step: &Step<'_>, layers: &Names, patience: Patience) -> Outcome {
        let changes = step.changes;
        let open = async |component: Vec<&Arc<Layer>>| {
            let mut awaited = Names::new();
            for layer in component.into_iter().filter(|layer| layers.contains(&layer.name)) {
                let (name, home) = (&layer.name, step.homes[&layer.name]);
                let is_fresh = changes.fresh.contains(name);
                // A store that is new to the graph may be known from before the node started.
                let afresh = is_fresh && changes.old.get(name).is_some();
                let is_unused = || changes.new.and_above([name.clone()]).is_subset(&changes.fresh);
                let how = Opening {
                    home,
                    afresh,
                    must_format: changes.formatted.contains(name),
                    wipe: changes.formatted.contains(name)
                        && !layer.below.iter().any(|it| changes.formatted.contains(it)),
                    is_known: !is_fresh,
                    patience: patience.clone(),
                };
                match self.open_layer(&changes.new, layer, how).await {
                    Ok(()) => {}
                    // It was no better before, so it is no reason to refuse other changes.
                    Err(error)
                        if step.failed.contains(name)
                            && !is_fresh
                            && !changes.changed.contains(name) =>
                    {
                        self.stand_in(layer, home, &error).await;
                    }
                    // Nodes start in any order, so a stack over one that is down waits for it.
                    // That is for new stacks only: it must not break a drive that works.
                    Err(error)
                        if changes.formatted.is_empty()
                            && (is_fresh
                                && (error.is_outage || self.may_lack(&changes.new, name))
                                || awaited.contains(name) && is_unused()) =>
                    {
                        self.state.stage(layer, afresh);
                        awaited.extend(changes.new.above(name));
                        self.stand_in(layer, home, &error).await;
                    }
                    Err(error) => return Err(changes.new.failure(layer, error)),
                }
                step.opened.borrow_mut().insert(name.clone());
            }
            Ok(())
        };
        join_all(changes.new.components().into_iter().map(open)).await.into_iter().collect()
    }

    /// Whether the node may start without a store: one that has served, under an array.
    fn may_lack(&self, graph: &Graph, store: &str) -> bool {
        let is_redundant = |layer: &&Arc<Layer>| layer.store().is_some_and(|it| it.plan.redundant);
        !self.has_served.get()
            && self.state.geometry(store).is_some()
            && graph.among(&graph.above(store)).iter().any(is_redundant)
    }

    /// Gives an open store the settings of `layer`, if it can take them in place.
    async fn update(&self, layer: &Arc<Layer>) -> bool {
        let kind = find_type(&self.types, layer.type_name()).ok();
        let Some((open, kind)) = self.opened(&layer.name).zip(kind) else { return false };
        for core in open.places {
            let layer = layer.clone();
            let update = async move || {
                let settings = instances::settings(kind, &layer);
                settings.is_ok_and(|settings| settings.update(&instances::store(&layer.name)))
            };
            if !self.cores.run(core, update).await {
                return false;
            }
        }
        true
    }

    async fn roll_back(&self, changes: &Changes, progress: Progress) {
        let old: &Graph = &changes.old;
        self.detach_unwanted(old).await;
        for layer in changes.new.among(&progress.opened.into_inner()).into_iter().rev() {
            self.close(&layer.name).await;
            self.undo(&layer.name).await;
        }
        for layer in old.among(&progress.updated) {
            self.update(layer).await;
        }
        let mut still_open = progress.closing;
        still_open.retain(|name| self.opened(name).is_some());
        self.restore().await;
        self.resume(old, &still_open).await;
        if let Err(failure) = self.attach_wanted(old).await {
            tracing::error!("{failure}");
        }
    }
}

/// What holds for every layer that one step opens.
struct Step<'a> {
    changes: &'a Changes,
    homes: HashMap<String, usize>,
    /// The running layers that had failed before the step.
    failed: Names,
    opened: &'a RefCell<Names>,
}
