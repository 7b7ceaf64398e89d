//! The plan that `leap apply` prints.

use super::changes::Changes;
use super::contents::{changed_keys, named_stores};
use super::graph::{Graph, Layer, Names};
use crate::manifest::{DriveSpec, printable};
use leap_sdk::{Interval, Size};
use serde_json::Value;

impl Changes {
    /// One line for each store or drive that is affected.
    pub fn describe(&self) -> Vec<String> {
        let (old, new) = (&self.old, &self.new);
        let is_shown = |layer: &Layer| layer.store().is_some() || layer.front().is_some();
        let gone = old.layers.iter().rev().filter(|it| is_shown(it) && new.get(&it.name).is_none());
        let mut lines = Vec::from_iter(gone.map(|layer| format!("remove {layer}")));
        lines.extend((old.manifest.rack != new.manifest.rack).then(|| "change [rack]".into()));
        let hopeful = new.among(&self.changed).into_iter().filter(|layer| self.may_update(layer));
        let surely_opened = self.to_open(&hopeful.map(|layer| layer.name.clone()).collect());
        let perhaps_opened = self.to_open(&Names::new());
        for layer in new.layers.iter().filter(|layer| is_shown(layer)) {
            let Some(before) = old.get(&layer.name) else {
                lines.push(format!("add {layer}"));
                continue;
            };
            let (name, differences) = (&layer.name, self.differences(before, layer).join(", "));
            let pauses = layer.front().is_some() && perhaps_opened.contains(name);
            lines.push(match () {
                () if self.fresh.contains(name) => {
                    format!("replace {before} with a new {}", layer.type_name())
                }
                () if pauses && !differences.is_empty() => {
                    format!("pause and change {layer}: {differences}")
                }
                () if !differences.is_empty() => format!("change {layer}: {differences}"),
                () if pauses && surely_opened.contains(name) => format!("pause {layer}"),
                () if pauses => format!("pause {layer}, unless its stores can change in place"),
                () if self.reopened.contains(name) => format!("reopen {layer}"),
                () => continue,
            });
        }
        lines.iter().map(|line| printable(line)).collect()
    }

    fn differences(&self, old: &Layer, new: &Layer) -> Vec<String> {
        let (mut was, is) = (keys(&self.old, old), keys(&self.new, new));
        // A size that a plan could not tell has not changed for that.
        let sizes = old.front().zip(new.front()).map(|(was, is)| (was.size, is.size));
        if sizes == Some((None, None)) && (was["size"].is_null() || is["size"].is_null()) {
            was["size"] = is["size"].clone();
        }
        let describe = |key: &str| match (show(old, key, &was[key]), show(new, key, &is[key])) {
            (Some(was), Some(is)) => format!("{key} {was} -> {is}"),
            _ => key.into(),
        };
        changed_keys(&was, &is).into_iter().map(describe).collect()
    }
}

/// A layer's keys, as its user thinks of them.
fn keys(graph: &Graph, layer: &Layer) -> Value {
    if let Some(drive) = layer.front().and_then(|front| graph.manifest.drive(&front.drive)) {
        return drive_keys(graph, drive);
    }
    let mut keys = layer.store().map(|store| store.keys.clone()).unwrap_or_default();
    // A chain's entry has no `on` in the manifest.
    if layer.name.contains('/') {
        keys["on"].take();
    }
    keys
}

fn drive_keys(graph: &Graph, drive: &DriveSpec) -> Value {
    let mut keys = serde_json::to_value(drive).unwrap_or_default();
    keys["size"] = drive.planned_size.or(drive.size).into();
    keys["chain"] = drive.chain.iter().map(|entry| graph.layer(entry).type_name()).collect();
    for derived in ["top", "exported", "planned_size"] {
        keys[derived].take();
    }
    keys
}

/// A value, unless it is text that may be a secret, such as a URL with a signature.
fn show(layer: &Layer, key: &str, value: &Value) -> Option<String> {
    match value {
        Value::Null => Some("unset".into()),
        Value::Number(bytes) if key == "size" => bytes.as_u64().map(|it| Size(it).to_string()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        Value::String(text) if text.parse::<Size>().is_ok() => Some(text.clone()),
        Value::String(text) if text.parse::<Interval>().is_ok() => Some(text.clone()),
        _ if layer.store().is_some_and(|store| named_stores(store, key).is_none()) => None,
        _ => Some(value.to_string()),
    }
}
