//! Whether each layer of a new graph shows the same data as it does in the running one.

use super::graph::{Graph, Kind, Layer, Names};
use crate::manifest::StoreSpec;
use leap_sdk::Size;
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};

/// Each layer of both graphs that would show other data, and why.
pub fn lost(old: &Graph, new: &Graph) -> HashMap<String, String> {
    let (mut lost, (old_side, new_side)) = (HashMap::new(), Side::both(old, new));
    for layer in &new.layers {
        let Some(before) = old.get(&layer.name) else { continue };
        let reason = own_change(before, layer).or_else(|| {
            let were = old_side.holders(data_below(before));
            let are = new_side.holders(data_below(layer));
            // One member in common is enough: an array knows its own by their labels.
            let shared = Vec::from_iter(were.intersection(&are));
            if are.is_empty() || shared.iter().any(|&&name| !lost.contains_key(name)) {
                return None;
            }
            if let Some(&&name) = shared.first() {
                return lost.get(name).cloned();
            }
            let list = |graph: &Graph, names: &BTreeSet<&str>| {
                let layers = names.iter().map(|name| graph.layer(name).to_string());
                Vec::from_iter(layers).join(", ")
            };
            Some(format!(
                "{layer} has its data from {}, and would have it from {}",
                list(old, &were),
                list(new, &are)
            ))
        });
        lost.extend(reason.map(|reason| (layer.name.clone(), reason)));
    }
    lost
}

/// The size that its keys give to a layer that holds or shows data.
pub fn declared_size(layer: &Layer) -> Option<u64> {
    match &layer.kind {
        Kind::Store(store) if store.plan.transparent => None,
        Kind::Store(store) => as_size(&store.keys["size"]),
        Kind::Export(export) => export.size,
        Kind::Front(front) => front.size,
    }
}

/// The keys whose values differ.
pub fn changed_keys<'a>(old: &'a Value, new: &'a Value) -> BTreeSet<&'a str> {
    let keys = [old, new].into_iter().filter_map(Value::as_object).flat_map(|keys| keys.keys());
    let is_same_size = |key| as_size(&old[key]).is_some_and(|it| as_size(&new[key]) == Some(it));
    keys.map(String::as_str).filter(|&key| old[key] != new[key] && !is_same_size(key)).collect()
}

/// The names in a key's value, if it names nothing but stores below.
pub fn named_stores<'a>(store: &'a StoreSpec, key: &str) -> Option<Vec<&'a str>> {
    let values = match &store.keys[key] {
        Value::Null => &[],
        Value::Array(values) => &values[..],
        value => std::slice::from_ref(value),
    };
    let name = |value: &'a Value| value.as_str().filter(|it| store.below.iter().any(|b| b == it));
    values.iter().map(name).collect()
}

/// A store, and those that have their data from nothing else.
pub fn standing_only_on(graph: &Graph, store: &str) -> Names {
    let mut names = Names::from([store.into()]);
    for layer in &graph.layers {
        let on = data_below(layer);
        if !on.is_empty() && on.iter().all(|&below| names.contains(below)) {
            names.insert(layer.name.clone());
        }
    }
    names
}

fn as_size(value: &Value) -> Option<u64> {
    serde_json::from_value(value.clone()).ok().map(|Size(bytes)| bytes)
}

fn own_change(old: &Layer, new: &Layer) -> Option<String> {
    match (&old.kind, &new.kind) {
        (Kind::Store(was), Kind::Store(is)) if was.plan.transparent && is.plan.transparent => None,
        (Kind::Store(was), Kind::Store(is)) if was.type_name != is.type_name => {
            Some(format!("{old} would become a `{}`", is.type_name))
        }
        (Kind::Store(was), Kind::Store(is)) => {
            let names_stores = |key| named_stores(was, key).and(named_stores(is, key)).is_some();
            let is_free = |key| key == "size" || is.plan.adjustable.contains(&key);
            let mut keys = changed_keys(&was.keys, &is.keys).into_iter();
            let key = keys.find(|&key| !is_free(key) && !names_stores(key))?;
            Some(format!("the `{key}` of {new} would change"))
        }
        // A volume no longer needs the `from` that made it, but a view of a snapshot does.
        (Kind::Export(was), Kind::Export(is)) if was.from != is.from => (is.from.is_some()
            || was.read_only)
            .then(|| format!("the `from` of {new} would change")),
        (Kind::Export(was), Kind::Export(is)) if was.read_only != is.read_only => {
            is.from.as_ref().map(|from| format!("{new} would change between `{from}` and a clone"))
        }
        _ => None,
    }
}

/// The layers in its `on`, as against a cache or a spare.
pub fn data_below(layer: &Layer) -> Vec<&str> {
    match layer.store().and_then(|store| named_stores(store, "on")) {
        Some(on) if !on.is_empty() => {
            on.iter().filter_map(|name| layer.layer_for(name)).map(String::as_str).collect()
        }
        _ => layer.below.iter().map(String::as_str).collect(),
    }
}

/// Whether it keeps the same contents on each of a list of stores, and shows just those.
pub fn has_copies(layer: &Layer) -> bool {
    layer.store().is_some_and(|store| store.plan.transparent && store.keys["on"].is_array())
}

/// One of the two graphs of a change.
pub struct Side<'a> {
    graph: &'a Graph,
    other: &'a Graph,
    is_new: bool,
}

impl<'a> Side<'a> {
    pub fn both(old: &'a Graph, new: &'a Graph) -> (Self, Self) {
        (
            Self { graph: old, other: new, is_new: false },
            Self { graph: new, other: old, is_new: true },
        )
    }

    /// The nearest layers, from these down, that are not transparent. A store of copies that is
    /// in both graphs counts as one, since only it knows which of them are current.
    pub fn holders(&self, from: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let (mut holders, mut next) = (BTreeSet::new(), Vec::from_iter(from));
        while let Some(name) = next.pop() {
            let layer = self.graph.layer(name);
            let is_transparent = layer.store().is_some_and(|store| store.plan.transparent);
            let is_alike = |it: &Layer| has_copies(it) && it.type_name() == layer.type_name();
            let stays = has_copies(layer) && self.other.get(name).is_some_and(|it| is_alike(it));
            if !is_transparent || layer.below.is_empty() || stays {
                holders.insert(name);
            } else if has_copies(layer) && self.is_new {
                next.extend(data_below(layer).first());
            } else {
                next.extend(data_below(layer));
            }
        }
        holders
    }
}
