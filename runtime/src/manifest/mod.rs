//! The manifest: read, checked, and put in the order in which a node opens it.
//!
//! Nothing here knows a type by name. A type's keys come from its schema, the stores below it
//! from what its settings ask for as they are parsed, and the rest from its plan.

mod attach;
mod drives;
mod encoding;
mod graph;
mod hosts;
mod node;
mod problem;
mod rack;
pub mod schema;
mod sharing;
mod source;
mod stores;
mod table;
#[cfg(test)]
mod tests;

pub use attach::Attach;
pub use drives::DriveSpec;
pub use node::NodeSettings;
pub use problem::{Problem, printable, suggest};
pub use rack::RackSettings;
pub use source::Source;
pub use stores::{StoreSpec, find_type};

use leap_sdk::{Plan, ServiceType, SetupError};
use problem::{Fault, Place};
use serde::Serialize;
use serde_json::Value;
use std::path::{Path, PathBuf};

/// The longest manifest.
pub const MAX_BYTES: usize = 4 << 20;
/// The most stores between a drive and its lowest back end, chain entries included.
pub const MAX_DEPTH: usize = 64;
/// The most stores, chain entries included.
pub const MAX_STORES: usize = 16384;
/// The most drives.
pub const MAX_DRIVES: usize = 4096;
/// The longest name of a store or drive, in bytes.
pub const MAX_NAME_BYTES: usize = 128;

/// See [`Manifest::from_applied`].
type Earlier<'a> = Option<&'a dyn Fn(&str) -> Plan>;

/// A checked manifest. Two are equal if they describe the same node, however they are written.
#[derive(Clone, Debug, Serialize)]
pub struct Manifest {
    pub node: NodeSettings,
    pub rack: Option<RackSettings>,
    /// Each comes after all that are below it.
    pub stores: Vec<StoreSpec>,
    pub drives: Vec<DriveSpec>,
    /// Those of `drives` that are no part of the text, but lent to other nodes.
    #[serde(skip)]
    pub loans: Vec<crate::rack::Loan>,
    #[serde(skip)]
    pub source: Source,
}

impl PartialEq for Manifest {
    fn eq(&self, other: &Self) -> bool {
        (&self.node, &self.rack, &self.stores, &self.drives)
            == (&other.node, &other.rack, &other.stores, &other.drives)
    }
}

impl Manifest {
    /// Reads and checks a file, also against this machine's CPUs.
    pub fn load(path: &Path, types: &[ServiceType]) -> Result<Self, Problem> {
        let manifest = Self::from_source(Source::read(path)?, types, None)?;
        manifest.node.check_machine().map_err(|fault| manifest.source.locate(fault))?;
        Ok(manifest)
    }

    /// Checks the text that the file at `path` once held. The file is not read.
    pub fn from_text(path: &Path, text: &str, types: &[ServiceType]) -> Result<Self, Problem> {
        Self::from_source(Source::new(path, text.into()), types, None)
    }

    /// The same for a text that was applied. Files may have changed since, and that must fail only
    /// their own stores, when they open: one that cannot be planned now gets its `earlier` plan.
    pub fn from_applied(
        path: &Path,
        text: &str,
        types: &[ServiceType],
        earlier: &dyn Fn(&str) -> Plan,
    ) -> Result<Self, Problem> {
        Self::from_source(Source::new(path, text.into()), types, Some(earlier))
    }

    fn from_source(
        source: Source,
        types: &[ServiceType],
        earlier: Earlier,
    ) -> Result<Self, Problem> {
        let root = source.parse()?;
        Self::check(root, &source, types, earlier).map_err(|fault| source.locate(fault))
    }

    fn check(
        mut root: Value,
        source: &Source,
        types: &[ServiceType],
        earlier: Earlier,
    ) -> Result<Self, Fault> {
        let top = Place::default();
        table::refuse_unknown(&top, &root, &["node", "rack", "store", "drive"], "a manifest")?;
        let node = NodeSettings::read(root["node"].take())?;
        let mut drafts = Vec::new();
        for (name, keys) in table::named("store", root["store"].take(), MAX_STORES)? {
            drafts.push(stores::Draft::read(top.join("store").join(&name), name, keys, types)?);
        }
        let mut drives = Vec::new();
        for (name, keys) in table::named("drive", root["drive"].take(), MAX_DRIVES)? {
            drives.push(DriveSpec::read(name, keys, types, &mut drafts)?);
        }
        drives::refuse_duplicates(&drives, source.folder())?;
        let drafts = graph::bottom_up(drafts, &drives)?;
        let stores = graph::plan(&drafts, &mut drives, earlier)?;
        if earlier.is_none() {
            sharing::check(&drafts, &stores, &drives)?;
        }
        let rack = RackSettings::read(root["rack"].take(), &stores)?;
        Ok(Self { node, rack, stores, drives, loans: Vec::new(), source: source.clone() })
    }

    pub fn store(&self, name: &str) -> Option<&StoreSpec> {
        self.stores.iter().find(|store| store.name == name)
    }

    pub fn drive(&self, name: &str) -> Option<&DriveSpec> {
        self.drives.iter().find(|drive| drive.name == name)
    }

    /// Where the node keeps its own records, as an absolute path.
    pub fn state_folder(&self) -> PathBuf {
        node::state_folder(self.source.path(), self.node.state.as_deref())
    }

    /// Places an error of planning or opening a store at its table, or at its key.
    pub fn store_problem(&self, store: &str, error: SetupError) -> Problem {
        let in_chain = self.drives.iter().find_map(|drive| {
            let index = drive.chain.iter().position(|entry| entry == store)?;
            Some(drive.place().join("chain").join(index))
        });
        let place = in_chain.unwrap_or_else(|| Place::default().join("store").join(store));
        self.source.locate(place.blame(error))
    }

    /// The same for a drive.
    pub fn drive_problem(&self, drive: &str, error: SetupError) -> Problem {
        self.source.locate(Place::default().join("drive").join(drive).blame(error))
    }

    /// The same for `[node]`.
    pub fn node_problem(&self, error: SetupError) -> Problem {
        self.source.locate(Place::default().join("node").blame(error))
    }
}
