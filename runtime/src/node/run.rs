//! The runtime process, from its greeting to its exit.

use super::start::Start;
use super::{Failure, Outcome};
use crate::link::Glue;
use leap_proto::link::{Notice, Reply};
use leap_sdk::ServiceType;
use std::path::Path;
use std::process::ExitCode;
use tokio::task::LocalSet;

/// The main function of the runtime process, which the glue has started.
pub fn run(manifest: &Path, types: &[ServiceType]) -> ExitCode {
    // The glue runs a descriptor, whose number would be our name in `ps`.
    let _ = rustix::thread::set_name(c"leap-runtime");
    if let Err(error) = leap_os::defer_teardown() {
        tracing::debug!(%error, "a restart will wait for this runtime's memory to be unmapped");
    }
    let outcome = on_control_thread(async {
        let (glue, Reply::Welcome { first, restarts }, mut notices) = Glue::connect().await? else {
            return Err(Failure::refused("the glue did not answer the greeting"));
        };
        let node = match (Start { glue: &glue, restarts, types }).run(manifest, first).await {
            Ok(node) => node,
            Err(failure) => {
                glue.failed(&failure.to_string(), failure.exit_status());
                return Ok(failure.exit_status());
            }
        };
        while let Some(Notice::Reload) = notices.recv().await {
            node.spawn(async |node| match node.apply(false).await {
                Ok(changes) => tracing::info!(changes = changes.len(), "reloaded the manifest"),
                Err(failure) => tracing::error!("the manifest was not applied: {failure}"),
            });
        }
        // The turn is never given back, so that nothing opens again.
        std::mem::forget(node.turns.take().await);
        let is_clean = node.close_all().await;
        node.state.folder.tidy();
        if !is_clean {
            glue.failed("a store had stalled, so writes that were not flushed may be lost", 1);
        }
        Ok(u8::from(!is_clean))
    });
    ExitCode::from(outcome.unwrap_or_else(|failure| {
        tracing::error!("the runtime cannot start: {failure}");
        failure.exit_status()
    }))
}

pub(super) fn on_control_thread<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let tasks = LocalSet::new();
    let outcome = tasks.block_on(&runtime, work);
    // The loops run on until the process ends, and may still use both.
    std::mem::forget((tasks, runtime));
    outcome
}
