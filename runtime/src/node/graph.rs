//! A manifest as layers, each of which opens over the layers below it.

use super::{Cause, Failure};
use crate::manifest::{DriveSpec, Manifest, StoreSpec};
use leap_sdk::{Export, Priority, SetupError};
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Some layers, by name.
pub type Names = HashSet<String>;

#[derive(Debug, PartialEq)]
pub struct Layer {
    /// A store's own name. The others end in a slash, which no store's does.
    pub name: String,
    pub below: Vec<String>,
    pub kind: Kind,
}

#[derive(Debug, PartialEq)]
pub enum Kind {
    Store(StoreSpec),
    /// What a store that holds drives gives to one of them.
    Export(Export),
    /// The top of a drive's stack, which its hosts' commands enter.
    Front(Front),
}

/// The keys of a drive that it must pause to change.
#[derive(Debug, PartialEq)]
pub struct Front {
    pub drive: String,
    pub nqn: Option<String>,
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub read_only: bool,
    pub priority: Priority,
    pub deadline: Option<Duration>,
}

impl Layer {
    pub fn store(&self) -> Option<&StoreSpec> {
        if let Kind::Store(store) = &self.kind { Some(store) } else { None }
    }

    pub fn front(&self) -> Option<&Front> {
        if let Kind::Front(front) = &self.kind { Some(front) } else { None }
    }

    /// Whether it is a `rack` store.
    pub fn is_borrowed(&self) -> bool {
        self.type_name() == crate::rack::STORE_TYPE
    }

    pub fn type_name(&self) -> &'static str {
        match &self.kind {
            Kind::Store(store) => store.type_name,
            Kind::Export(_) => "export",
            Kind::Front(_) => "drive",
        }
    }

    /// The layer that it gets for a store that its keys name.
    pub fn layer_for(&self, named: &str) -> Option<&String> {
        self.below.get(self.store()?.below.iter().position(|below| below == named)?)
    }
}

impl fmt::Display for Layer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Store(store) => write!(formatter, "store `{}` ({})", self.name, store.type_name),
            Kind::Export(export) => write!(formatter, "`{}` in `{}`", export.name, self.below[0]),
            Kind::Front(front) => write!(formatter, "drive `{}`", front.drive),
        }
    }
}

pub fn front_of(drive: &str) -> String {
    format!("{drive}/")
}

pub fn export_of(drive: &str) -> String {
    format!("{drive}//")
}

pub struct Graph {
    pub manifest: Manifest,
    /// Each comes after those below it.
    pub layers: Vec<Arc<Layer>>,
    index: HashMap<String, usize>,
}

impl Graph {
    pub fn new(manifest: Manifest) -> Self {
        let mut layers = Vec::new();
        let export = |drive: &DriveSpec, layers: &mut Vec<_>| {
            let (name, kind) = (export_of(&drive.name), Kind::Export(drive.export()));
            layers.push(Layer { name: name.clone(), below: vec![drive.on.clone()], kind });
            name
        };
        for store in &manifest.stores {
            let mut below = store.below.clone();
            if let Some(drive) = store.on_export_of.as_ref().and_then(|it| manifest.drive(it)) {
                let name = export(drive, &mut layers);
                below.iter_mut().filter(|it| **it == drive.on).for_each(|it| it.clone_from(&name));
            }
            layers.push(Layer {
                name: store.name.clone(),
                below,
                kind: Kind::Store(store.clone()),
            });
        }
        for drive in &manifest.drives {
            let is_bare_export = drive.exported && drive.chain.is_empty();
            let top = if is_bare_export { export(drive, &mut layers) } else { drive.top.clone() };
            let kind = Kind::Front(Front {
                drive: drive.name.clone(),
                nqn: drive.nqn.clone(),
                // An export has the drive's size, less whatever the chain takes of it.
                size: drive.size.filter(|_| is_bare_export || !drive.exported),
                block_size: drive.block_size,
                read_only: drive.read_only,
                priority: drive.priority,
                deadline: drive.deadline.map(|deadline| deadline.0),
            });
            layers.push(Layer { name: front_of(&drive.name), below: vec![top], kind });
        }
        let index = layers.iter().enumerate().map(|(at, layer)| (layer.name.clone(), at)).collect();
        Self { manifest, layers: layers.into_iter().map(Arc::new).collect(), index }
    }

    /// The same node with no stores and no drives.
    pub fn emptied(&self) -> Self {
        Self::new(Manifest { stores: Vec::new(), drives: Vec::new(), ..self.manifest.clone() })
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Layer>> {
        self.index.get(name).map(|&at| &self.layers[at])
    }

    /// A layer that is known to be there, since another stands on it.
    pub fn layer(&self, name: &str) -> &Arc<Layer> {
        &self.layers[self.index[name]]
    }

    pub fn names(&self) -> Names {
        self.index.keys().cloned().collect()
    }

    /// These layers, from the bottom up.
    pub fn among<'a>(&'a self, names: &Names) -> Vec<&'a Arc<Layer>> {
        self.layers.iter().filter(|layer| names.contains(&layer.name)).collect()
    }

    /// These layers, and all that stand on them.
    pub fn and_above(&self, names: impl IntoIterator<Item = String>) -> Names {
        let mut names = Names::from_iter(names);
        for layer in &self.layers {
            if layer.below.iter().any(|below| names.contains(below)) {
                names.insert(layer.name.clone());
            }
        }
        names
    }

    /// All that stand on this layer.
    pub fn above(&self, name: &str) -> Names {
        let mut names = self.and_above([name.into()]);
        names.remove(name);
        names
    }

    /// These layers, and all that they stand on.
    pub fn and_below(&self, names: impl IntoIterator<Item = String>) -> Names {
        let mut names = Names::from_iter(names);
        for layer in self.layers.iter().rev() {
            if names.contains(&layer.name) {
                names.extend(layer.below.iter().cloned());
            }
        }
        names
    }

    /// The layers in groups that share nothing, each from the bottom up.
    pub fn components(&self) -> Vec<Vec<&Arc<Layer>>> {
        let mut leaders = Vec::from_iter(0..self.layers.len());
        let leader = |leaders: &mut [usize], mut at: usize| {
            while leaders[at] != at {
                leaders[at] = leaders[leaders[at]];
                at = leaders[at];
            }
            at
        };
        for (at, layer) in self.layers.iter().enumerate() {
            for below in &layer.below {
                let joined = [at, self.index[below]].map(|at| leader(&mut leaders, at));
                leaders[joined[0].max(joined[1])] = joined[0].min(joined[1]);
            }
        }
        let mut components = vec![Vec::new(); self.layers.len()];
        for (at, layer) in self.layers.iter().enumerate() {
            components[leader(&mut leaders, at)].push(layer);
        }
        components.retain(|component| !component.is_empty());
        components
    }

    /// Says which layer could not open, on what, and where the manifest describes it.
    pub fn failure(&self, layer: &Layer, mut error: SetupError) -> Failure {
        let cause = if error.key.is_some() { Cause::Wrong } else { Cause::Refused };
        let below = Vec::from_iter(layer.below.iter().map(|name| self.layer(name).to_string()));
        let on = match layer.kind {
            Kind::Export(_) => String::new(),
            _ if below.is_empty() => String::new(),
            _ => format!(" on {}", below.join(", ")),
        };
        error.message = format!("cannot open {layer}{on}: {}", error.message);
        let problem = match &layer.kind {
            Kind::Store(_) => self.manifest.store_problem(&layer.name, error),
            Kind::Export(Export { name: drive, .. }) | Kind::Front(Front { drive, .. }) => {
                self.manifest.drive_problem(drive, error)
            }
        };
        Failure::at(cause, &problem)
    }
}
