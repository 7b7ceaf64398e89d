//! Keeps remote hosts from going on unawares, after the glue died with their unflushed writes.
//!
//! A guest loses its drive with the glue, and so needs nothing of this. A remote host reconnects.

use super::graph::{Graph, front_of};
use super::state::State;
use crate::manifest::DriveSpec;

pub const WITHHELD: &str = "the node was killed, and writes that were not flushed may be lost; \
    remote hosts are kept out until `leap apply`, so disconnect those that were using it first";

/// Call it when a new glue starts, which has none of the last one's memory.
pub fn withhold_drives(state: &State, graph: &Graph) {
    let mut withheld = state.withheld();
    // A machine that has restarted must come back unattended, and a power cut may take as much.
    if state.note_boot(leap_os::boot_id()) {
        let harmed = graph.and_above(&state.holding_writes() & &graph.names());
        let is_exposed = |drive: &&DriveSpec| {
            // A borrower makes every write durable.
            drive.allow_hosts.iter().flatten().all(|host| host.lease.is_none())
                && drive.sockets().count() < drive.attach.len()
                && harmed.contains(&front_of(&drive.name))
        };
        withheld.extend(graph.manifest.drives.iter().filter(is_exposed).map(|it| it.name.clone()));
    }
    withheld.iter().for_each(|drive| tracing::error!(drive, "{WITHHELD}"));
    state.set_withheld(withheld);
}
