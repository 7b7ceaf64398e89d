//! Making a store afresh, with or without a running node.

use super::changes::Changes;
use super::commands::no_such_store;
use super::contents::standing_only_on;
use super::folder::Folder;
use super::graph::{Graph, Names};
use super::opening::{GRACE, Opening};
use super::run::on_control_thread;
use super::state::State;
use super::{Failure, Node, Outcome};
use crate::manifest::Manifest;
use leap_sdk::ServiceType;
use std::time::Duration;

/// Formats a store of a node that is not running, and returns the names of all that were made
/// afresh. It changes the process's current folder to the manifest's.
pub fn format_offline(
    manifest: Manifest,
    types: &[ServiceType],
    store: &str,
) -> Result<Vec<String>, Failure> {
    std::env::set_current_dir(manifest.source.folder())?;
    on_control_thread(async {
        let path = manifest.state_folder();
        let state = State::load(Folder::lock(&path).await?, &path)?;
        let graph = Graph::new(manifest);
        let format = async {
            state.check_owner(&graph.manifest)?;
            let mut empty = graph.emptied();
            empty.manifest.node.cores.clear();
            Node::new(empty, types, state.clone())?.format_apart(&graph, store).await
        };
        let outcome = format.await;
        state.folder.tidy();
        outcome
    })
}

fn store_names(graph: &Graph, layers: &Names) -> Vec<String> {
    graph.among(layers).iter().filter_map(|layer| Some(layer.store()?.name.clone())).collect()
}

impl Node {
    /// Formats a store, and those above it whose data goes with it. Returns their names.
    pub async fn format(&self, store: &str) -> Outcome<Vec<String>> {
        let _turn = self.turns.take().await;
        let graph = self.graph();
        let Some(running) = graph.manifest.store(store) else {
            return self.format_apart(&self.read_manifest().await?, store).await;
        };
        // Whoever confirmed this was looking at the file.
        let file = self.read_manifest().await?;
        if file
            .manifest
            .store(store)
            .is_some_and(|it| (it.type_name, &it.keys) != (running.type_name, &running.keys))
        {
            let layer = graph.layer(store);
            return Err(Failure::refused(format!(
                "the manifest's `{store}` is not the running {layer}: apply it first, or give it another name"
            )));
        }
        let formatted = standing_only_on(&graph, store);
        self.refuse_hosts(&graph, &formatted)?;
        self.blame.inspect(|ledger| formatted.iter().for_each(|store| ledger.pardon(store)));
        // A borrower must find its volume gone, and not blank.
        let mut loans = graph.manifest.loans.clone();
        loans.retain(|loan| !formatted.contains(&loan.pool));
        let new = Graph::new(graph.manifest.clone().with_loans(loans, &self.types)?).into();
        let changes = Changes { new, fresh: formatted.clone(), formatted, ..Changes::none(&graph) };
        self.reconcile(&changes).await?;
        Ok(store_names(&graph, &changes.formatted))
    }

    /// Opens, formats and closes a store of `graph` that is not running.
    async fn format_apart(&self, graph: &Graph, store: &str) -> Outcome<Vec<String>> {
        graph.manifest.store(store).ok_or_else(|| no_such_store(graph, store))?;
        let mut formatted = standing_only_on(graph, store);
        formatted.retain(|name| graph.layer(name).front().is_none());
        let (needed, running) = (graph.and_below(formatted.clone()), self.graph());
        let borrowed = &needed & &running.names();
        for layer in running.among(&borrowed) {
            let is_used = running.above(&layer.name).iter().any(|user| !borrowed.contains(user));
            if is_used || formatted.contains(&layer.name) || layer != graph.layer(&layer.name) {
                let help = "stop the node, or first apply a manifest in which nothing uses it";
                return Err(Failure::refused(format!(
                    "formatting `{store}` needs {layer}, which the running node uses: {help}"
                )));
            }
        }
        let (homes, mut opened, mut outcome) = (self.homes(graph), Names::new(), Ok(()));
        for layer in graph.among(&(&needed - &borrowed)) {
            let (home, afresh) = (homes[&layer.name], formatted.contains(&layer.name));
            let patience = self.turns.patience(GRACE, Duration::MAX);
            let how = Opening {
                home,
                afresh,
                must_format: afresh,
                wipe: layer.name == store,
                is_known: false,
                patience,
            };
            outcome = self
                .open_layer(graph, layer, how)
                .await
                .map_err(|error| graph.failure(layer, error));
            if outcome.is_err() {
                break;
            }
            opened.insert(layer.name.clone());
        }
        for layer in graph.among(&opened).into_iter().rev() {
            self.last_flush(layer, Some(GRACE)).await;
            self.close(&layer.name).await;
            if outcome.is_err() {
                self.undo(&layer.name).await;
            }
        }
        outcome?;
        self.state.forget_loans_in(&formatted);
        self.state.commit_layers(opened.clone()).await?;
        self.settle(&opened);
        Ok(store_names(graph, &formatted))
    }
}
