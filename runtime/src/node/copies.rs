//! Stores that keep plain copies, which can be put under a live drive and taken out again.
//! See [`leap_sdk::Plan::transparent`].

use super::changes::Changes;
use super::contents::{Side, data_below, has_copies};
use super::graph::Layer;
use super::{Failure, Node, Outcome};
use serde_json::Value;

impl Changes {
    /// The copies of a leaving store from which the layers above it will have their data.
    fn heirs<'a>(&self, layer: &'a Layer) -> Vec<&'a str> {
        let (old, new) = Side::both(&self.old, &self.new);
        let above = self.old.above(&layer.name);
        let staying = above.iter().filter(|name| !self.leaves(name));
        let sources = new.holders(staying.flat_map(|name| data_below(self.new.layer(name))));
        let mut copies = data_below(layer);
        copies.retain(|copy| old.holders([*copy]).iter().any(|it| sources.contains(it)));
        copies
    }

    /// A store that knows its copies by name would take other data for one of them.
    pub(super) fn swapped_copies(&self) -> Vec<String> {
        let mut refusals = Vec::new();
        for layer in self.new.layers.iter().filter(|it| has_copies(it)) {
            let Some(before) = self.old.get(&layer.name) else { continue };
            let is_swapped = |name: &&String| {
                before.below.contains(name) && self.leaves(name) && !self.leaves(&layer.name)
            };
            refusals.extend(layer.below.iter().filter(is_swapped).map(|name| {
                format!(
                    "{layer} knows its stores by name, and `{name}` would hold other data: \
                     give the new store another name"
                )
            }));
        }
        refusals
    }
}

impl Node {
    /// Refuses to leave a drive with a copy that lacks something. Until `layer` has been
    /// quiesced, the answer may not last.
    pub(super) async fn check_heirs(&self, changes: &Changes, layer: &Layer) -> Outcome {
        if !has_copies(layer) || !changes.leaves(&layer.name) {
            return Ok(());
        }
        let heirs = changes.heirs(layer);
        if heirs.is_empty() {
            return Ok(());
        }
        let whole = self.command(&changes.old, &layer.name, "current".into(), Value::Null).await?;
        let is_whole = |heir: &str| whole.as_array().is_some_and(|all| all.contains(&heir.into()));
        heirs.into_iter().find(|heir| !is_whole(heir)).map_or(Ok(()), |heir| {
            Err(Failure::refused(format!(
                "{layer} cannot leave yet: `{heir}` does not hold all of its data. \
                 `leap status` shows what is left to do"
            )))
        })
    }
}
