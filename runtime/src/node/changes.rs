//! What differs between the running graph and a wanted one, and whether that is safe.

use super::contents::{self, changed_keys, declared_size};
use super::graph::{Graph, Layer, Names, front_of};
use super::{Failure, Node, Outcome};
use leap_sdk::Size;
use std::rc::Rc;

pub struct Changes {
    pub old: Rc<Graph>,
    pub new: Rc<Graph>,
    /// Layers that are new, or the same in name only. They inherit no records and no memory.
    pub fresh: Names,
    /// Layers of both graphs that are described differently.
    pub changed: Names,
    /// Layers that must open again, whether or not they changed.
    pub reopened: Names,
    /// Those of `fresh` that are to be formatted.
    pub formatted: Names,
}

impl Changes {
    pub fn none(graph: &Rc<Graph>) -> Self {
        let (fresh, changed, reopened, formatted) = Default::default();
        Self { old: graph.clone(), new: graph.clone(), fresh, changed, reopened, formatted }
    }

    /// Whether a running layer goes, or is replaced.
    pub fn leaves(&self, name: &str) -> bool {
        self.new.get(name).is_none() || self.fresh.contains(name)
    }

    /// Whether a running layer must first write back what it holds, since it may not find that
    /// again, or may end up under a layer that holds older data. A new filter under it makes no
    /// difference.
    pub fn must_quiesce(&self, layer: &Layer) -> bool {
        let after = self.new.get(&layer.name).and_then(|after| after.store());
        let keys = layer.store().zip(after).map(|(was, is)| changed_keys(&was.keys, &is.keys));
        let has_several = layer.below.len() > 1;
        self.leaves(&layer.name)
            || keys.is_some_and(|keys| keys.iter().any(|&key| key != "on" || has_several))
            || has_several && layer.below.iter().any(|below| self.leaves(below))
            || !self.old.and_below(layer.below.clone()).is_disjoint(&self.new.above(&layer.name))
    }

    /// Whether only a store's own settings change, which it may be able to do in place.
    pub fn may_update(&self, layer: &Layer) -> bool {
        let before = self.old.get(&layer.name).filter(|_| !self.fresh.contains(&layer.name));
        layer.store().is_some() && before.is_some_and(|before| before.below == layer.below)
    }

    /// The layers of the new graph that must be opened, given those that were `updated` in place.
    pub fn to_open(&self, updated: &Names) -> Names {
        let changed = self.changed.difference(updated);
        self.new.and_above(changed.chain(&self.fresh).chain(&self.reopened).cloned())
    }
}

impl Node {
    /// Compares `new` with what runs, and refuses whatever would lose or garble data.
    pub(super) async fn changes(&self, new: Rc<Graph>) -> Outcome<Changes> {
        let old = self.graph();
        let mut changes = Changes { new: new.clone(), ..Changes::none(&old) };
        let (lost, mut refusals) = (contents::lost(&old, &new), Vec::new());
        let (was, is) = (&old.manifest, &new.manifest);
        let fixed = [
            ("cores", was.node.cores != is.node.cores),
            ("metrics", was.node.metrics != is.node.metrics),
            ("state", was.state_folder() != is.state_folder()),
        ];
        refusals.extend(fixed.iter().filter(|(_, differs)| *differs).map(|(key, _)| {
            format!("`{key}` in [node] cannot change while the node runs: stop it and start it")
        }));
        for layer in &new.layers {
            let name = layer.name.clone();
            let Some(before) = old.get(&name) else {
                changes.fresh.insert(name);
                continue;
            };
            let refusal = self.refusal(before, layer, lost.get(&name));
            refusals.extend(refusal);
            if lost.contains_key(&name) || before.type_name() != layer.type_name() {
                changes.fresh.insert(name);
            } else if differs(before, layer) {
                changes.changed.insert(name);
            } else if has_grown(before, layer) {
                changes.reopened.insert(name);
            }
        }
        // The device under a drive may have been grown from outside.
        for (drive, size) in is.drives.iter().filter_map(|it| Some((it, it.size?))) {
            let outgrows = self.opened(&drive.top).is_some_and(|top| top.geometry.size < size);
            if outgrows && !drive.exported {
                let stack = new.and_below([front_of(&drive.name)]);
                let unplanned = new.among(&stack).into_iter().filter(|layer| {
                    layer.below.is_empty() && layer.store().is_some_and(|it| it.plan.size.is_none())
                });
                changes.reopened.extend(unplanned.map(|layer| layer.name.clone()));
            }
        }
        let failed = self.failed(&old).await;
        // Those that merely could not open are tried again all the time, with no pause.
        let is_given_up = |name: &String| {
            self.opened(name).is_some_and(|open| open.failure.is_none())
                || self.blame.is_some_and(|ledger| ledger.is_barred(name))
        };
        changes.reopened.extend((&failed & &new.names()).into_iter().filter(is_given_up));
        refusals.extend(self.leaving_with_data(&changes, &failed));
        refusals.extend(self.displaced_hosts(&new));
        refusals.extend(changes.swapped_copies());
        Failure::unless_empty(&refusals)?;
        for layer in &old.layers {
            self.check_heirs(&changes, layer).await?;
        }
        Ok(changes)
    }

    fn refusal(&self, old: &Layer, new: &Layer, lost: Option<&String>) -> Option<String> {
        let running = self.opened(&old.name)?.geometry;
        let size = if old.front().is_some() { Some(running.size) } else { declared_size(old) };
        if let (Some(reason), Some(_)) = (lost, new.front()) {
            return Some(format!(
                "the contents of {new} would be lost or garbled: {reason}. If that is meant, \
                 remove the drive, apply, and add it again"
            ));
        }
        if let Some((was, is)) = size.zip(declared_size(new)).filter(|(was, is)| is < was)
            && lost.is_none()
        {
            return Some(shrinking(new, was, is));
        }
        let [was, is] = [old.front()?, new.front()?].map(|front| front.block_size.unwrap_or(512));
        (was != is && running.block_size != is).then(|| reblocking(new, running.block_size, is))
    }

    /// A store that has failed cannot write back what it holds.
    fn leaving_with_data(&self, changes: &Changes, failed: &Names) -> Vec<String> {
        let layers = changes.old.layers.iter().filter(|layer| {
            let has_failed = failed.contains(&layer.name);
            let is_filter = layer.store().is_some_and(|store| store.plan.transparent);
            let holds_data = layer.below.len() > 1 || self.state.keeps_memory(&layer.name);
            let stays = |name: &String| !changes.leaves(name);
            changes.leaves(&layer.name)
                && (has_failed && is_filter && holds_data)
                && changes.old.above(&layer.name).iter().any(stays)
        });
        let reason = "has failed, and may hold writes that the stores below it lack";
        layers.map(|layer| format!("{layer} {reason}: it cannot leave a live drive")).collect()
    }
}

fn differs(old: &Layer, new: &Layer) -> bool {
    match old.store().zip(new.store()) {
        Some((was, is)) => old.below != new.below || !changed_keys(&was.keys, &is.keys).is_empty(),
        None => old != new,
    }
}

/// A back end can plan a larger size with the same keys, as when its image was grown from outside.
fn has_grown(old: &Layer, new: &Layer) -> bool {
    let planned = |layer: &Layer| layer.store()?.plan.size;
    new.below.is_empty() && planned(old).is_some() && planned(new) > planned(old)
}

pub fn shrinking(layer: &Layer, was: u64, is: u64) -> String {
    let (was, is) = (Size(was), Size(is));
    format!("{layer} would shrink from {was} to {is}, and lose the data at its end")
}

pub fn reblocking(layer: &Layer, was: u32, is: u32) -> String {
    format!(
        "the block size of {layer} would change from {was} to {is}, which garbles the partitions \
         and file systems on it"
    )
}
