//! What operators ask of a running node.

use super::drives::DRAIN_LIMIT;
use super::graph::{Graph, Names, front_of};
use super::opening::GRACE;
use super::{Cause, Failure, Node, Outcome, instances};
use crate::control::api::{Above, ControlRequest, UpgradeReply};
use crate::manifest::{DriveSpec, Manifest, Source, suggest};
use leap_proto::link::{Reply, Request};
use serde_json::Value;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

impl Node {
    /// Makes the node match its manifest. Returns a line for each change.
    pub async fn apply(&self, dry_run: bool) -> Outcome<Vec<String>> {
        let _turn = self.turns.take().await;
        let wanted = self.read_manifest().await?;
        // That is what an editor leaves on a full disk, and it would take every guest's drive.
        if wanted.manifest.source.text().trim().is_empty() {
            let reason = "the manifest is empty: to remove every drive, leave `[node]` in it";
            return Err(Failure::refused(reason));
        }
        let changes = self.changes(Rc::new(self.with_views(wanted))).await?;
        let (mut lines, withheld) = (changes.describe(), self.state.withheld());
        lines.extend(withheld.iter().map(|drive| format!("admit remote hosts to drive `{drive}`")));
        if !dry_run {
            self.blame
                .inspect(|ledger| changes.old.names().iter().for_each(|it| ledger.pardon(it)));
            self.state.set_withheld(Default::default());
            self.reconcile(&changes).await.inspect_err(|_| self.state.set_withheld(withheld))?;
            lines.iter().for_each(|change| tracing::info!("applied: {change}"));
        }
        Ok(lines)
    }

    /// The manifest as the file has it now.
    pub(super) async fn read_manifest(&self) -> Outcome<Graph> {
        let (path, types) = (self.graph().manifest.source.path().to_owned(), self.types.clone());
        let load = tokio::task::spawn_blocking(move || Manifest::load(&path, &types));
        let manifest = load.await.map_err(Failure::refused)??;
        Ok(Graph::new(manifest.with_loans(self.state.loans(), &self.types)?))
    }

    /// Refuses a request that was meant for another manifest with the same state folder.
    pub fn check_manifest(&self, named: &str) -> Outcome {
        let graph = self.graph();
        let own: &Source = &graph.manifest.source;
        let real = |path: &Path| path.canonicalize().unwrap_or(path.into());
        if named.is_empty()
            || real(named.as_ref()) == real(own.path())
            || own.path().to_string_lossy() == named
        {
            return Ok(());
        }
        let own = own.path().display();
        Err(Failure::refused(format!("this state folder's node serves {own}, not {named}")))
    }

    /// Gives a store one of its own commands.
    pub async fn control(&self, request: ControlRequest) -> Outcome<Value> {
        let above = Above::try_from(request.above).map_err(|it| Failure::new(Cause::Wrong, it))?;
        let ControlRequest { store, verb, arguments_json, drive, .. } = request;
        let arguments = match arguments_json.as_str() {
            "" => Value::Null,
            text => serde_json::from_str(text).map_err(|error| {
                Failure::new(Cause::Wrong, format!("the arguments are not JSON: {error}"))
            })?,
        };
        let _turn = self.turns.take().await;
        let graph = &*self.graph();
        let (store, layers) = target(graph, store, &drive)?;
        let command = self.command(graph, &store, verb, arguments);
        match above {
            Above::Unspecified => command.await,
            Above::Quiesce => self.while_quiesced(graph, &layers, false, command).await,
            Above::Reopen => {
                let layers = graph.and_above(layers);
                self.refuse_hosts(graph, &layers)?;
                self.while_quiesced(graph, &layers, true, command).await
            }
        }
    }

    pub(super) async fn command(
        &self,
        graph: &Graph,
        store: &str,
        verb: String,
        arguments: Value,
    ) -> Outcome<Value> {
        let refuse = |reason| Failure::refused(format!("{}: {reason}", graph.layer(store)));
        let open = self.opened(store).ok_or_else(|| refuse("it is not open".into()))?;
        if let Some(reason) = open.failure {
            return Err(refuse(reason));
        }
        let (name, patience) = (store.to_owned(), self.turns.patience(GRACE, Duration::MAX));
        let command =
            async move || patience.with(instances::store(&name).control(&verb, arguments)).await;
        match self.cores.run(open.home, command).await {
            Some(Err(error)) if error.key.is_some() => {
                Err(Failure::new(Cause::Wrong, refuse(error.to_string())))
            }
            Some(outcome) => outcome.map_err(|error| refuse(error.to_string())),
            None => Err(refuse("it took too long, and gave way to another change".into())),
        }
    }

    /// Runs `work` with these layers paused and quiesced, and also closed if `reopen`.
    async fn while_quiesced<T>(
        &self,
        graph: &Graph,
        layers: &Names,
        reopen: bool,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let mut quiesced = Vec::new();
        let failed = if reopen { self.failed(graph).await } else { Names::new() };
        let outcome = async {
            self.pause(graph, layers, DRAIN_LIMIT).await?;
            for layer in graph.among(&(layers - &failed)).into_iter().rev() {
                quiesced.push(layer);
                self.quiesce(layer, reopen).await?;
            }
            for layer in graph.among(layers).into_iter().rev().filter(|_| reopen) {
                self.close(&layer.name).await;
                // As after a stop of the node: what it remembers of the store is about to be wrong.
                self.forget(self.state.memory_prefix(&layer.name)).await;
            }
            work.await
        };
        let outcome = outcome.await;
        quiesced.iter().rev().for_each(|layer| self.unquiesce(layer));
        self.resume(graph, layers).await;
        if reopen {
            self.restore().await;
        }
        outcome
    }

    /// Passes a question or an order about upgrades to the glue.
    pub async fn upgrade(&self, request: Request) -> Outcome<UpgradeReply> {
        let glue = self.glue.as_ref().ok_or_else(|| Failure::refused("no node is running"))?;
        match glue.ask(&request).await? {
            Reply::Upgrade(it) => {
                Ok(UpgradeReply { attempts: it.attempts, running: it.running, failure: it.failure })
            }
            other => Err(Failure::refused(format!("the glue answered {other:?}"))),
        }
    }
}

pub fn no_such_store(graph: &Graph, store: &str) -> Failure {
    let help = suggest(store, "stores", graph.manifest.stores.iter().map(|it| it.name.as_str()));
    Failure::new(Cause::Missing, format!("there is no store `{store}`; {help}"))
}

pub fn find_drive<'a>(graph: &'a Graph, drive: &str) -> Outcome<&'a DriveSpec> {
    graph.manifest.drive(drive).ok_or_else(|| {
        let help = suggest(drive, "drives", graph.manifest.drives.iter().map(|it| &*it.name));
        Failure::new(Cause::Missing, format!("there is no drive `{drive}`; {help}"))
    })
}

/// The store that a command is for, and the layers above it that the command affects.
fn target(graph: &Graph, mut store: String, drive: &str) -> Outcome<(String, Names)> {
    let mut stack = graph.names();
    if !drive.is_empty() {
        let spec = find_drive(graph, drive)?;
        stack = graph.and_below([front_of(drive)]);
        if store.is_empty() {
            store.clone_from(&spec.on);
        }
    }
    if graph.manifest.store(&store).is_none() {
        return Err(no_such_store(graph, &store));
    }
    if !stack.contains(&store) {
        return Err(Failure::new(
            Cause::Wrong,
            format!("drive `{drive}` is not on store `{store}`"),
        ));
    }
    // A layer that this drive shares with others can only be quiet if they are too.
    let layers = graph.and_above(&graph.above(&store) & &stack);
    Ok((store, layers))
}
