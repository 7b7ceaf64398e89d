//! What all arrays share: members known by label, their health, dirty regions, spares, rebuilds
//! and scrubs. An array adds only how its data is laid out, as an [`Array`].
//!
//! Offsets and ranges here are a member's own, from 0 to [`Members::size`]. A write goes so:
//!
//! ```
//! use leap_sdk::{members::Members, prelude::*};
//!
//! async fn write_to_all(members: &Members, offset: u64, from: Source, request: Request) -> Result {
//!     let range = offset..offset + from.len() as u64;
//!     let _held = members.lock().exclusive(range.clone()).await;
//!     let change = members.change(range).await?;
//!     let write = |role| change.write(role, offset, from.clone(), request);
//!     join_all(change.members().iter().map(write)).await?;
//!     change.finish().await
//! }
//! ```

mod apart;
mod belief;
mod change;
mod commit;
mod insist;
mod io;
mod joining;
mod mending;
mod open;
mod operator;
mod record;
mod regions;
mod roles;
mod roster;
mod shape;

pub use change::Change;
pub use roles::{Roles, RolesIter};
pub use shape::Shape;

use crate::label::{Format, Label};
use crate::task::{Semaphore, Signal};
use crate::{Context, Geometry, RangeLock, Result, Setup, Store, Time};
use leap_executor::Frame;
use regions::{Agreement, Region};
use roster::Roster;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::cell::{Cell, OnceCell, RefCell};
use std::ops::{AddAssign, Range};
use std::rc::{Rc, Weak};

/// What a set asks of its array, in the background.
///
/// Each `range` is aligned to the unit, and no longer than it or 256 KiB. Several run at once. The
/// set holds [`Members::lock`] on them, and flushes afterwards. Use [`Members::read`] and
/// [`Members::repair`], with [`crate::Request::background`] and [`crate::Buffer::new`].
/// After an error the range is tried again later.
pub trait Array: 'static {
    /// Makes `range` of each of `targets` right, from [`Members::current`].
    async fn rebuild(&self, range: Range<u64>, targets: Roles) -> Result;

    /// Makes the current members agree: after a crash or a failed write, or after a region's first
    /// write if the members did not start as zeroes.
    async fn resync(&self, range: Range<u64>) -> Result;

    /// Reads all the current members, and repairs what it can.
    async fn scrub(&self, range: Range<u64>) -> Result<Findings>;

    /// Runs after a member has left or joined, before the others are flushed and that is recorded.
    /// It may wait for legs in flight and repair, but must not wait for a change to begin or finish.
    async fn drain(&self) -> Result {
        Ok(())
    }
}

/// [`Array::drain`] with its type erased.
trait Drain {
    fn drain(&self) -> Frame<'_, Result>;
}

impl<A: Array> Drain for A {
    fn drain(&self) -> Frame<'_, Result> {
        Frame::new(|| Array::drain(self))
    }
}

/// What a scrub has found, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    /// Bad on some member, and written again from the others.
    pub repaired: u64,
    /// The members disagree, and nothing shows which is right.
    pub mismatched: u64,
    /// Too few members can read them.
    pub lost: u64,
}

impl AddAssign for Findings {
    fn add_assign(&mut self, other: Self) {
        self.repaired += other.repaired;
        self.mismatched += other.mismatched;
        self.lost += other.lost;
    }
}

/// An array's members, on one core. Clones are the same set.
#[derive(Clone)]
pub struct Members(Rc<Set>);

struct Set {
    roster: RefCell<Roster>,
    /// For each role that is online, its place in `stores`.
    places: [Cell<u8>; Roles::MOST],
    /// Those of `on`, then the spares.
    stores: Vec<Candidate>,
    metadata: Option<Candidate>,
    layout: shape::Layout,
    geometry: Geometry,
    format: Format,
    /// Any member's, as a pattern for new ones.
    label: Label,
    lock: RangeLock,
    context: Context,
    survivors: Cell<Roles>,
    was_dirty: bool,
    /// Held while a record is written. Tries are numbered, and the last that succeeded is noted.
    recording: Semaphore,
    attempts: Cell<u64>,
    last_record: Cell<u64>,
    /// Held while a store is given a seat.
    seating: Semaphore,
    /// The background task owns it, since it holds the set.
    array: OnceCell<Weak<dyn Drain>>,
    work: mending::Work,
    changed: Signal,
    repaired: Cell<u64>,
}

/// A store that is a member, or may become one.
struct Candidate {
    store: Store,
    /// The same, without any [`insist::Insistent`] in between.
    direct: Store,
    /// The `role` in its label, once that has been read.
    member: Cell<Option<u32>>,
    free_slot: Cell<u64>,
    load: Cell<u32>,
    /// A moving average of how long its reads take.
    read_nanos: Cell<u64>,
    read_errors_in_a_row: Cell<u32>,
    /// Why it is not in service.
    trouble: RefCell<Option<String>>,
    /// When it last joined or left, and how often in a row it has left soon after joining.
    since: Cell<Time>,
    relapses: Cell<u32>,
}

impl Candidate {
    fn new(store: &Store, now: Time) -> Self {
        Self {
            store: store.clone(),
            direct: store.clone(),
            member: Cell::default(),
            free_slot: Cell::default(),
            load: Cell::default(),
            read_nanos: Cell::default(),
            read_errors_in_a_row: Cell::default(),
            trouble: RefCell::default(),
            since: now.into(),
            relapses: Cell::default(),
        }
    }
}

impl Members {
    /// What the array asked to be kept when it was formatted.
    pub fn payload<P: DeserializeOwned>(&self) -> Setup<P> {
        Ok(P::deserialize(&self.0.layout.array)?)
    }

    /// Starts the background work. Call it last in opening: reads and changes work before it.
    pub fn start(&self, array: impl Array) {
        let Set { context, stores, geometry, .. } = &*self.0;
        if geometry.read_only {
            return;
        }
        let [mender, sweeper] = [self.0.clone(), self.0.clone()];
        let array = Rc::new(array);
        self.0.array.get_or_init(|| Rc::downgrade(&array) as _);
        context.spawn(async move { mender.mend(&*array).await });
        context.spawn(async move { sweeper.sweep().await });
        for place in 0..stores.len() {
            let set = self.0.clone();
            context.spawn(async move { set.watch(place).await });
        }
    }

    /// After [`Members::start`]: waits for the resync to end, or for that much of it.
    pub async fn resync_now(&self, most_bytes: u64) {
        let is_due = |it: &Region| it.agreement == Agreement::Doubtful && !it.is_stuck;
        let is_done = || {
            let roster = self.0.roster.borrow();
            let can_go_on = roster.is_settled() && self.0.work.mending.done() < most_bytes;
            !can_go_on || self.0.work.has_failed.get() || !roster.regions.all.iter().any(is_due)
        };
        self.0.changed.until(is_done).await;
    }

    /// How many roles there are.
    pub fn count(&self) -> usize {
        self.0.roster.borrow().header.seats.len()
    }

    /// The [`Shape::unit`] with which it was formatted.
    pub fn unit(&self) -> u64 {
        self.0.layout.unit
    }

    /// What every member can do and promise. Its size is [`Members::size`].
    pub fn geometry(&self) -> Geometry {
        self.0.geometry
    }

    /// How much data each member holds.
    pub fn size(&self) -> u64 {
        self.0.geometry.size
    }

    /// Hold it exclusively around a change or a repair, and at least shared to combine members.
    #[inline]
    pub fn lock(&self) -> &RangeLock {
        &self.0.lock
    }

    /// The members that take writes, including those that are being rebuilt.
    #[inline]
    pub fn online(&self) -> Roles {
        self.0.roster.borrow().online
    }

    /// The online members whose bytes are right in all of `range`.
    ///
    /// A change must keep right each of [`Change::members`]. To write to the other online ones is
    /// harmless.
    #[inline]
    pub fn current(&self, range: Range<u64>) -> Roles {
        self.0.roster.borrow().current(&range)
    }

    /// False if the current members may disagree there, until [`Array::resync`] has been there.
    #[inline]
    pub fn is_synced(&self, range: Range<u64>) -> bool {
        self.0.roster.borrow().is_synced_in(&range)
    }

    /// Whether every member is online and current everywhere, and would be after a crash.
    #[inline]
    pub fn is_complete(&self) -> bool {
        let roster = self.0.roster.borrow();
        roster.complete == Some(roster.header.generation)
    }

    /// Whether any of `range` may ever have been written.
    pub fn is_written(&self, range: Range<u64>) -> bool {
        self.0.roster.borrow().regions.of(&range).iter().any(|region| region.is_written)
    }

    /// The first part of `range` that may ever have been written. It need not be all of that run.
    pub fn next_written(&self, range: Range<u64>) -> Option<Range<u64>> {
        let run = self.0.roster.borrow().regions.next_run(range.start, |it| it.is_written)?;
        Some(run.start..run.end.min(range.end)).filter(|part| !part.is_empty())
    }

    /// The members that were in service when the array last ran, and were here when it opened.
    /// Their own areas are up to date.
    pub fn survivors(&self) -> Roles {
        self.0.survivors.get()
    }

    /// Rises at each opening, and whenever a member leaves or joins.
    pub fn generation(&self) -> u64 {
        self.0.roster.borrow().header.generation
    }

    /// Whether the last run left regions in which the members may disagree, as a crash does.
    pub fn was_dirty(&self) -> bool {
        self.0.was_dirty
    }

    /// Counts bytes that were healed outside a scrub, for `status`.
    pub fn count_repair(&self, bytes: u64) {
        self.0.repaired.update(|count| count + bytes);
    }
}

impl Set {
    /// The store of a role that is online.
    #[inline]
    fn member(&self, role: usize) -> Option<&Candidate> {
        let is_online = self.roster.borrow().online.contains(role);
        is_online.then(|| &self.stores[usize::from(self.places[role].get())])
    }

    /// The role in which a store is online.
    fn role_of(&self, candidate: &Candidate) -> Option<usize> {
        let online = self.roster.borrow().online;
        online.iter().find(|&role| self.member(role).is_some_and(|it| std::ptr::eq(it, candidate)))
    }
}
