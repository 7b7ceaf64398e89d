//! What the node remembers. It is one file, so that a change takes effect whole or not at all.

mod leases;

use super::folder::Folder;
use super::graph::{Graph, Layer, Names};
use super::{Failure, Outcome};
use crate::manifest::Manifest;
use crate::rack::{Lease, Loan};
use leap_os::lock;
use leap_sdk::{Geometry, Plan};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use tokio::runtime::Handle;
use uuid::Uuid;

const FILE: &str = "node.json";
const FORMAT: u64 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Saved {
    format: u64,
    node: Uuid,
    /// Relative to the state folder if that lies beside it, so that both can move together.
    manifest: String,
    applied: String,
    layers: BTreeMap<String, Known>,
    /// The machine's boot in which the node last started.
    boot: Option<String>,
    /// The drives that remote hosts are kept out of. See [`super::lost_writes`].
    #[serde(default)]
    withheld: BTreeSet<String>,
    /// What it has lent, and what it has borrowed.
    #[serde(default)]
    loans: Vec<Loan>,
    #[serde(default)]
    leases: Vec<Lease>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Known {
    #[serde(rename = "type")]
    type_name: String,
    /// Tells it from earlier and later stores of the same name.
    id: Uuid,
    geometry: Option<Geometry>,
    transparent: bool,
    exports: bool,
    keeps_memory: bool,
    /// The latest try to open it failed.
    failed: bool,
    records: Map<String, Value>,
}

struct Contents {
    saved: Saved,
    /// The layers that are being opened. Nothing of theirs is written until they are committed.
    staged: HashMap<String, Known>,
}

impl Contents {
    fn known(&mut self, layer: &str) -> Option<&mut Known> {
        self.staged.get_mut(layer).or(self.saved.layers.get_mut(layer))
    }
}

pub struct State {
    pub folder: Folder,
    contents: Mutex<Contents>,
    /// What the file holds. Locked for the whole of a write, which `contents` never is.
    written: Mutex<Vec<u8>>,
    writers: Handle,
}

fn memory_prefix(known: &Known) -> String {
    format!("store/{}/", known.id)
}

fn owner(manifest: &Manifest) -> String {
    let (source, state) = (&manifest.source, manifest.state_folder().canonicalize());
    let is_beside = state.is_ok_and(|state| state.parent() == Some(source.folder()));
    match source.path().file_name().filter(|_| is_beside) {
        Some(name) => format!("../{}", name.display()),
        None => source.path().display().to_string(),
    }
}

fn decode(bytes: &[u8]) -> Result<Saved, String> {
    let damaged = |error| format!("is damaged: {error}");
    let value: Value = serde_json::from_slice(bytes).map_err(damaged)?;
    match value["format"].as_u64() {
        Some(newer) if newer > FORMAT => {
            Err(format!("has format {newer}, from a newer Leap; this one reads format {FORMAT}"))
        }
        _ => serde_json::from_value(value).map_err(damaged),
    }
}

impl State {
    /// Reads the folder's file, or begins a new node. `path` is for messages.
    pub fn load(folder: Folder, path: &Path) -> Outcome<Arc<Self>> {
        let found = folder.read(FILE).map_err(|error| format!("cannot be read: {error}"));
        let decoded = found.and_then(|found| found.map(|it| Ok((decode(&it)?, it))).transpose());
        let (saved, written) = match decoded {
            Ok(Some(found)) => found,
            Ok(None) => {
                (Saved { format: FORMAT, node: Uuid::new_v4(), ..Saved::default() }, Vec::new())
            }
            Err(problem) => {
                folder.tidy();
                return Err(Failure::refused(format!(
                    "{} {problem} (without that file, stores open from their labels, and drives \
                     get new identities)",
                    path.join(FILE).display()
                )));
            }
        };
        let contents = Mutex::new(Contents { saved, staged: HashMap::new() });
        Ok(Arc::new(Self { folder, contents, written: written.into(), writers: Handle::current() }))
    }

    /// Refuses the folder of another manifest, unless that one is gone, as after a renaming.
    pub fn check_owner(&self, manifest: &Manifest) -> Outcome {
        let recorded = lock(&self.contents).saved.manifest.clone();
        let other = manifest.state_folder().join(&recorded).canonicalize().ok();
        let own = manifest.source.path().canonicalize().ok();
        let Some(other) = other.filter(|it| !recorded.is_empty() && Some(it) != own.as_ref())
        else {
            return Ok(());
        };
        Err(Failure::refused(format!(
            "the state folder {} belongs to {} (give this manifest a `state` of its own in [node])",
            manifest.state_folder().display(),
            other.display()
        )))
    }

    pub fn node(&self) -> Uuid {
        lock(&self.contents).saved.node
    }

    /// The text of the manifest that was last applied.
    pub fn applied(&self) -> String {
        lock(&self.contents).saved.applied.clone()
    }

    /// A layer's geometry, as of the last time that it opened.
    pub fn geometry(&self, layer: &str) -> Option<Geometry> {
        lock(&self.contents).known(layer)?.geometry
    }

    /// What is remembered of a store's plan.
    pub fn plan(&self, store: &str) -> Plan {
        let mut plan = Plan::default();
        if let Some(known) = lock(&self.contents).known(store) {
            (plan.transparent, plan.exports) = (known.transparent, known.exports);
        }
        plan
    }

    /// The layers that could not be opened when that was last tried.
    pub fn failed(&self) -> Names {
        let layers = &lock(&self.contents).saved.layers;
        layers.iter().filter(|(_, known)| known.failed).map(|(name, _)| name.clone()).collect()
    }

    pub fn note_failure(&self, layer: &str) {
        if let Some(known) = lock(&self.contents).known(layer) {
            known.failed = true;
        }
    }

    pub fn keeps_memory(&self, layer: &str) -> bool {
        lock(&self.contents).known(layer).is_some_and(|known| known.keeps_memory)
    }

    pub fn note_kept_memory(&self, layer: &str) {
        if let Some(known) = lock(&self.contents).known(layer) {
            known.keeps_memory = true;
        }
    }

    /// The layers whose kept memory may hold the only copy of a write.
    pub fn holding_writes(&self) -> Names {
        let holds = |known: &Known| known.records.values().any(leap_sdk::host::holds_writes);
        let layers = &lock(&self.contents).saved.layers;
        layers.iter().filter(|(_, known)| holds(known)).map(|(name, _)| name.clone()).collect()
    }

    /// Returns whether the node's last start was in this same boot of the machine.
    pub fn note_boot(&self, boot: String) -> bool {
        lock(&self.contents).saved.boot.replace(boot.clone()) == Some(boot)
    }

    pub fn withheld(&self) -> BTreeSet<String> {
        lock(&self.contents).saved.withheld.clone()
    }

    /// It is saved with the next commit.
    pub fn set_withheld(&self, drives: BTreeSet<String>) {
        lock(&self.contents).saved.withheld = drives;
    }

    /// What the names of a layer's kept memory start with.
    pub fn memory_prefix(&self, layer: &str) -> Option<String> {
        lock(&self.contents).known(layer).map(|known| memory_prefix(known))
    }

    pub fn record(&self, layer: &str, key: &str) -> Option<Value> {
        lock(&self.contents).known(layer)?.records.get(key).cloned()
    }

    pub async fn save_record(
        self: &Arc<Self>,
        layer: &str,
        key: &str,
        record: Value,
    ) -> io::Result<()> {
        let (layer, key) = (layer.to_owned(), key.to_owned());
        if let Some(staged) = lock(&self.contents).staged.get_mut(&layer) {
            staged.records.insert(key, record);
            return Ok(());
        }
        self.save(false, move |contents| {
            contents.saved.layers.get_mut(&layer).map(|known| known.records.insert(key, record));
        })
        .await
    }

    /// Begins to open a layer, with what is known of it unless it is to start `afresh`.
    pub fn stage(&self, layer: &Layer, afresh: bool) {
        let mut contents = lock(&self.contents);
        let known = contents.saved.layers.get(&layer.name);
        let known = known.filter(|known| !afresh && known.type_name == layer.type_name());
        let mut known = known.cloned().unwrap_or_else(|| Known {
            type_name: layer.type_name().into(),
            id: Uuid::new_v4(),
            ..Known::default()
        });
        let plan = layer.store().map(|store| store.plan.clone()).unwrap_or_default();
        (known.transparent, known.exports, known.failed) = (plan.transparent, plan.exports, false);
        contents.staged.insert(layer.name.clone(), known);
    }

    pub fn stage_geometry(&self, layer: &str, geometry: Geometry) {
        if let Some(staged) = lock(&self.contents).staged.get_mut(layer) {
            staged.geometry = Some(geometry);
        }
    }

    /// Drops what was staged for a layer. Returns the prefix of memory that nothing owns now.
    pub fn unstage(&self, layer: &str) -> Option<String> {
        let mut contents = lock(&self.contents);
        let staged = contents.staged.remove(layer)?;
        let is_known = contents.saved.layers.get(layer).is_some_and(|known| known.id == staged.id);
        (!is_known).then(|| memory_prefix(&staged))
    }

    /// Saves what these layers staged. If the file cannot be written, the next write catches up.
    pub async fn commit_layers(self: &Arc<Self>, layers: Names) -> io::Result<()> {
        if self.unstage_if_saved(&layers) {
            return Ok(());
        }
        self.save(false, move |Contents { saved, staged }| {
            saved.layers.extend(layers.iter().filter_map(|name| staged.remove_entry(name)));
            saved.adopt_leases();
        })
        .await
    }

    /// After a restart nearly every layer opens as it was. A write for each would take time that
    /// grows with the square of their number.
    fn unstage_if_saved(&self, layers: &Names) -> bool {
        let Some(_sound) = self.written.try_lock().ok().filter(|it| !it.is_empty()) else {
            return false;
        };
        let Contents { saved, staged } = &mut *lock(&self.contents);
        let is_saved = |name| staged.get(name).is_some_and(|it| saved.layers.get(name) == Some(it));
        let are_saved = layers.iter().all(is_saved) && saved.new_leases().next().is_none();
        if are_saved {
            layers.iter().for_each(|name| drop(staged.remove(name)));
        }
        are_saved
    }

    /// Makes `graph` the one that a new runtime serves, or else changes nothing. Returns the
    /// prefixes of the memory that nothing owns now.
    pub async fn commit_graph(self: &Arc<Self>, graph: &Graph) -> io::Result<Vec<String>> {
        let (names, text) = (graph.names(), graph.manifest.source.text().to_owned());
        let (owner, loans) = (owner(&graph.manifest), graph.manifest.loans.clone());
        self.save(true, move |Contents { saved, staged }| {
            (saved.manifest, saved.applied, saved.loans) = (owner, text, loans);
            let before = saved.layers.clone();
            saved.layers.extend(staged.drain());
            saved.layers.retain(|name, _| names.contains(name));
            saved.adopt_leases();
            let is_gone = |name, id| saved.layers.get(name).is_none_or(|known| known.id != id);
            let gone = before.iter().filter(|(name, known)| is_gone(*name, known.id));
            gone.map(|(_, known)| memory_prefix(known)).collect()
        })
        .await
    }

    /// Changes the contents and writes them, on a thread that may block.
    async fn save<T: Send + 'static>(
        self: &Arc<Self>,
        all_or_nothing: bool,
        change: impl FnOnce(&mut Contents) -> T + Send + 'static,
    ) -> io::Result<T> {
        let this = self.clone();
        let write = move || {
            let mut written = lock(&this.written);
            let mut contents = lock(&this.contents);
            let before = all_or_nothing.then(|| (contents.saved.clone(), contents.staged.clone()));
            let output = change(&mut contents);
            let bytes = serde_json::to_vec_pretty(&contents.saved)?;
            drop(contents);
            if bytes != *written {
                written.clear();
                if let Err(error) = this.folder.write(FILE, &bytes) {
                    if let Some((saved, staged)) = before {
                        *lock(&this.contents) = Contents { saved, staged };
                    }
                    let message = format!("cannot write {FILE} in the state folder: {error}");
                    return Err(io::Error::new(error.kind(), message));
                }
                *written = bytes;
            }
            Ok(output)
        };
        self.writers.spawn_blocking(write).await?
    }
}
