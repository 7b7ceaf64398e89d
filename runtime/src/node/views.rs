//! Drives that show a snapshot for as long as it is being exported.
//!
//! They are a part of the running graph, so that changes drain them like any other. They are no
//! part of the manifest's text, so a new runtime starts without them.

use super::changes::Changes;
use super::graph::Graph;
use super::{Cause, Failure, Node, Outcome, instances};
use crate::manifest::{DriveSpec, Manifest, StoreSpec, find_type};
use std::rc::Rc;

#[derive(Clone)]
pub struct View {
    pub drive: DriveSpec,
    /// From the bottom up.
    chain: Vec<StoreSpec>,
}

impl View {
    /// The drive as it was at a snapshot, through those layers of its chain that change data.
    fn new(manifest: &Manifest, original: &DriveSpec, snapshot: &str) -> Outcome<Self> {
        let from = format!("{}@{snapshot}", original.name);
        // No drive of a manifest has a slash in its name.
        let name = format!("{from}/export-{:08x}", fastrand::u32(..));
        let mut drive = DriveSpec {
            name,
            from: Some(from),
            top: original.on.clone(),
            read_only: true,
            chain: Vec::new(),
            attach: Vec::new(),
            size: None,
            planned_size: None,
            nqn: None,
            ..original.clone()
        };
        let mut chain = Vec::new();
        let entries = original.chain.iter().rev().filter_map(|entry| manifest.store(entry));
        for entry in entries.filter(|entry| !entry.plan.transparent) {
            if entry.below.len() > 1 {
                return Err(Failure::refused(format!(
                    "`{}` uses a second store, so only a drive of the manifest can show the snapshot",
                    entry.name
                )));
            }
            let mut copy = StoreSpec {
                name: entry.name.replacen(&original.name, &drive.name, 1),
                below: vec![drive.top.clone()],
                on_export_of: chain.is_empty().then(|| drive.name.clone()),
                ..entry.clone()
            };
            copy.keys["on"] = std::mem::replace(&mut drive.top, copy.name.clone()).into();
            drive.chain.insert(0, copy.name.clone());
            chain.push(copy);
        }
        Ok(Self { drive, chain })
    }

    /// The graph with this view, if it has the store that the view stands on.
    pub fn added_to(&self, mut manifest: Manifest) -> Graph {
        if manifest.store(&self.drive.on).is_some_and(|store| store.plan.exports) {
            manifest.stores.extend(self.chain.iter().cloned());
            manifest.drives.push(self.drive.clone());
        }
        Graph::new(manifest)
    }
}

impl Node {
    pub(super) async fn open_view(&self, drive: &DriveSpec, snapshot: &str) -> Outcome<View> {
        let old = self.graph();
        let (view, holder) = (View::new(&old.manifest, drive, snapshot)?, old.layer(&drive.on));
        let kind = find_type(&self.types, holder.type_name()).ok().filter(|_| drive.exported);
        let Some((kind, open)) = kind.zip(self.opened(&drive.on)) else {
            return Err(Failure::new(Cause::Wrong, format!("{holder} keeps no snapshots")));
        };
        let (layer, export) = (holder.clone(), view.drive.export());
        let check = async move || instances::settings(kind, &layer)?.plan_export(&export, &[]);
        let refuse = |error| Failure::new(Cause::Wrong, format!("{holder}: {error}"));
        self.cores.run(open.home, check).await.map_err(refuse)?;
        let new = Rc::new(view.added_to(old.manifest.clone()));
        let fresh = &new.names() - &old.names();
        self.reconcile(&Changes { new, fresh, ..Changes::none(&old) }).await.map(|()| view)
    }

    /// If that fails, the next `apply` removes it.
    pub(super) async fn close_view(&self, view: &View) {
        let old = self.graph();
        let mut manifest = old.manifest.clone();
        manifest.drives.retain(|drive| drive.name != view.drive.name);
        manifest.stores.retain(|store| !view.drive.chain.contains(&store.name));
        let changes = Changes { new: Rc::new(Graph::new(manifest)), ..Changes::none(&old) };
        if let Err(failure) = self.reconcile(&changes).await {
            tracing::warn!(drive = view.drive.name, "cannot be closed: {failure}");
        }
    }
}
