//! ScalaAFA: an array that replicates each write at once, and turns the copies into parity later.
//!
//! Blocks of 4 KiB are appended to *stripes*, and a map says where each is. While a stripe is being
//! filled it has a *slot*: room on each of its parity members for a backup of all its data. Nothing
//! that the map points at is ever overwritten, so there is no write hole.
//!
//! The member set tracks a stripe's backups as a part of the stripe's own rows. Whoever uses a
//! stripe shares the lock on those rows, and waits for no other stripe meanwhile.

mod borrower;
mod collect;
mod convert;
mod drive;
mod layout;
mod ledger;
mod lending;
mod read;
mod recovery;
mod repair;
mod settings;
mod space;
mod tags;
mod write;

pub use settings::Afa;

use crate::erasure::Code;
use layout::Layout;
use leap_sdk::members::{Members, Roles};
use leap_sdk::task::{Pause, Semaphore, Signal};
use leap_sdk::{Context, Kept};
use std::cell::{Cell, RefCell};
use std::sync::Arc;

const BLOCK: u64 = 4096;

/// The array, on its home core. It manages all the space.
struct Engine {
    members: Members,
    layout: Layout,
    code: Code,
    ledger: ledger::Ledger,
    space: RefCell<space::Space>,
    /// Counts and tells of whatever may let a waiting write go on.
    changes: Cell<u64>,
    changed: Signal,
    opening: Semaphore,
    collector: collect::Collector,
    order: tags::Order,
    shared: Arc<lending::Shared>,
    may_offload: bool,
    /// The members that cannot convert, as of a generation of the set.
    unable: Cell<(u64, Roles)>,
    counts: Counts,
    /// Its first word is the salt while the map's kept memory has every commit.
    alive: Kept,
    pause: Pause,
    context: Context,
}

#[derive(Default)]
struct Counts {
    writes: Cell<u64>,
    offloaded: Cell<u64>,
    computed: Cell<u64>,
    collected_blocks: Cell<u64>,
    loans: Cell<u64>,
    recalls: Cell<u64>,
}

fn add(count: &Cell<u64>, more: u64) {
    count.update(|count| count + more);
}
