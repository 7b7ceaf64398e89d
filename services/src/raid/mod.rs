//! `raid5` and `raid6`.
//!
//! A *row* is the same bytes of every member, and is what parity covers. Members cannot be written
//! together, so a crash can leave a row whose parity is wrong. A lost member's part of that row is
//! then gone, though nobody was writing it. So a write that leaves any of a row's data alone goes
//! through the [`journal`]. One that replaces all of it has nothing else to damage, and does not.

mod drive;
mod gather;
mod journal;
mod layout;
mod record;
mod repair;
mod replay;
mod settings;
mod turns;
mod update;
mod write;

pub use settings::{Raid5, Raid6};

use crate::erasure::Code;
use journal::Journal;
use layout::Layout;
use leap_sdk::Context;
use leap_sdk::members::Members;
use settings::Policy;
use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

/// The most of each member that one step reads or writes.
const BAND: u64 = 64 << 10;

/// What guests' requests and background work share.
struct Stripes {
    members: Members,
    layout: Layout,
    code: Code,
    journal: Journal,
    policy: Policy,
    /// Reads that a member refused as busy, and those of them that more refused than parity covers.
    refusals: Cell<u64>,
    clashes: Cell<u64>,
    /// How long each member's turn to collect garbage lasts, if they take turns.
    turn: Cell<Option<Duration>>,
    is_closed: Cell<bool>,
    context: Context,
}

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}
