//! The part of a manifest that a simulation reads.

use crate::{Export, Size};
use serde::Deserialize;
use serde_json::{Map, Value};

pub(super) type Keys = Map<String, Value>;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    store: Keys,
    #[serde(default)]
    drive: Keys,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DriveKeys {
    on: String,
    #[serde(default)]
    chain: Vec<Keys>,
    size: Option<Size>,
    from: Option<String>,
    version: Option<String>,
    #[serde(default)]
    read_only: bool,
}

#[derive(Clone)]
pub(super) enum Layer {
    Service {
        kind: String,
        keys: Keys,
    },
    /// What a drive gets from the store that it is on.
    Base {
        on: String,
        export: Export,
    },
}

#[derive(Clone)]
pub(super) struct Stack {
    pub text: String,
    pub layers: Vec<(String, Layer)>,
    /// The drives, or without any the stores that nothing names, and whether they take writes.
    pub tops: Vec<(String, bool)>,
}

fn service(name: &str, mut keys: Keys) -> (String, Layer) {
    let Some(Value::String(kind)) = keys.remove("type") else { panic!("{name} has no type") };
    (name.into(), Layer::Service { kind, keys })
}

fn names(value: &Value, name: &str) -> bool {
    value == name || value.as_array().is_some_and(|list| list.iter().any(|item| item == name))
}

impl Stack {
    pub fn parse(text: &str) -> Self {
        let manifest: Manifest = toml::from_str(text).unwrap_or_else(|error| panic!("{error}"));
        let table = |(name, keys): (&String, &Value)| {
            service(name, keys.as_object().expect("a store is a table").clone())
        };
        let mut layers: Vec<_> = manifest.store.iter().map(table).collect();
        let mut tops = Vec::new();
        for (name, keys) in manifest.drive.clone() {
            let DriveKeys { on, chain, size, from, version, read_only } =
                serde_json::from_value(keys).unwrap_or_else(|error| panic!("{name}: {error}"));
            let at = |depth| if depth == 0 { name.clone() } else { format!("{name}.{depth}") };
            let size = size.map(|size| size.0);
            let export = Export { name: name.clone(), size, from, version, read_only };
            layers.push((at(chain.len()), Layer::Base { on, export }));
            for (depth, mut keys) in chain.into_iter().enumerate() {
                keys.insert("on".into(), at(depth + 1).into());
                layers.push(service(&at(depth), keys));
            }
            tops.push((name, !read_only));
        }
        let is_used = |name: &str| {
            layers.iter().any(|(_, layer)| match layer {
                Layer::Service { keys, .. } => keys.values().any(|value| names(value, name)),
                Layer::Base { on, .. } => on == name,
            })
        };
        // Unlike in a manifest, a store can stand on a drive.
        tops.retain(|(name, _)| !is_used(name));
        if tops.is_empty() {
            let unused = manifest.store.keys().filter(|name| !is_used(name));
            tops.extend(unused.map(|name| (name.clone(), true)));
        }
        for (index, (name, _)) in layers.iter().enumerate() {
            assert!(
                layers[..index].iter().all(|(other, _)| other != name),
                "{name} is named twice"
            );
        }
        Self { text: text.into(), layers, tops }
    }
}
