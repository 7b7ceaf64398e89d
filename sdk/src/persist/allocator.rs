//! Sharing out numbered units of space.

use super::{Change, Interruption, Map};
use crate::task::{Semaphore, Signal};
use crate::{Context, Error, Request, Result, Setup, Store, pieces};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

/// A count for each group of this many units lets a search skip those that are full.
const GROUP: u64 = 1 << 15;
/// The keys, from the first: the units in use, each group's count, then a bit for each unit.
const COUNTS: u64 = 1;
const BITS: u64 = 1 << 26;
const RESERVED: usize = 0;
const FREED: usize = 1;
/// Freed runs are reclaimed after this long, or once there are this many.
const RECLAIM_AT: (Duration, usize) = (Duration::from_secs(1), 1 << 16);

/// A bitmap of up to 2^40 units, such as blocks or extents, kept in a [`Map`].
///
/// Nothing leaks in a crash, since a unit is claimed in the same [`Change`] that points at it.
/// Nothing is overwritten too soon either: a freed unit is not given out again until the change
/// that freed it is durable. Keeping readers off it until then is the service's job. Clones are
/// the same allocator. See the [module's example](super).
#[derive(Clone)]
pub struct Allocator(Rc<Units>);

struct Units {
    map: Map,
    first_key: u64,
    count: u64,
    used: Cell<u64>,
    cursor: Cell<u64>,
    /// By word: the units that are reserved, and those that wait to be reclaimed.
    held: RefCell<FxHashMap<u64, [u64; 2]>>,
    /// Each with the map's position after the change that freed it.
    freed: RefCell<VecDeque<(u64, Range<u64>)>>,
    changed: Signal,
    reclaiming: Semaphore,
    backing: RefCell<Option<(Store, u64, u64)>>,
}

/// Units that nobody else is given. Unless they were claimed, they are free again on drop.
#[must_use = "the units are given back when this is dropped"]
pub struct Reservation {
    allocator: Allocator,
    units: Range<u64>,
}

impl Reservation {
    /// The first unit.
    pub fn start(&self) -> u64 {
        self.units.start
    }

    /// All the units.
    pub fn units(&self) -> Range<u64> {
        self.units.clone()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.allocator.let_go(RESERVED, self.units());
    }
}

/// Each word that a run touches, and the run's bits in it.
fn masks(units: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let mask = |part: &Range<u64>| u64::MAX >> (64 - (part.end - part.start)) << (part.start % 64);
    pieces(units, 64).map(move |part| (part.start / 64, mask(&part)))
}

impl Allocator {
    /// The lengths of the runs of keys that `count` units take, for [`Map::space_for`].
    pub const fn tables(count: u64) -> [u64; 2] {
        [COUNTS + count.div_ceil(GROUP), count.div_ceil(64)]
    }

    /// Opens the units `0..count`, kept in the 2^35 keys from `first_key`. A later opening may
    /// have a larger `count`.
    pub async fn open(context: &Context, map: &Map, first_key: u64, count: u64) -> Setup<Self> {
        assert!(count <= 1 << 40, "an allocator has 2^40 units at most");
        let (cursor, held, freed, changed, backing) = Default::default();
        let (used, reclaiming) = (map.get(first_key).await?.into(), Semaphore::new(1));
        let map = map.clone();
        let units = Units {
            map,
            first_key,
            count,
            used,
            cursor,
            held,
            freed,
            changed,
            reclaiming,
            backing,
        };
        let allocator = Self(Rc::new(units));
        context.spawn(allocator.clone().reclaim_in_background(context.clone()));
        Ok(allocator)
    }

    /// Has freed units discarded from `store`, where they lie from `start` on.
    pub fn discard_from(&self, store: &Store, start: u64, unit_bytes: u64) {
        self.0.backing.replace(Some((store.clone(), start, unit_bytes)));
    }

    /// How many units are claimed.
    pub fn used(&self) -> u64 {
        self.0.used.get()
    }

    /// How many of these units are claimed.
    pub async fn used_in(&self, units: Range<u64>) -> Result<u64> {
        let (Units { map, first_key, .. }, mut used) = (&*self.0, 0);
        for group in pieces(units, GROUP) {
            let count = map.get(first_key + COUNTS + group.start / GROUP).await?;
            if count == 0 || group.end - group.start == GROUP {
                used += count;
                continue;
            }
            for (word, mask) in masks(group) {
                used += u64::from((map.get(first_key + BITS + word).await? & mask).count_ones());
            }
        }
        Ok(used)
    }

    /// Finds a run of free units: at least one, and no more than `most` or 64. With none left,
    /// even after reclaiming, it is [`Error::Full`].
    pub async fn reserve(&self, most: u64) -> Result<Reservation> {
        self.reserve_in(0..self.0.count, &self.0.cursor, most).await
    }

    /// [`Allocator::reserve`] among some of the units, for a service that chooses where its data
    /// goes. The search starts at `cursor`, goes round, and leaves that after what it finds.
    pub async fn reserve_in(
        &self,
        units: Range<u64>,
        cursor: &Cell<u64>,
        most: u64,
    ) -> Result<Reservation> {
        let search = || {
            let from = cursor.get().clamp(units.start, units.end);
            self.search([from..units.end, units.start..from], cursor, most.max(1))
        };
        loop {
            if self.0.backing.borrow().is_none() {
                self.let_go_of_durable();
            }
            if let Some(units) = search().await? {
                return Ok(Reservation { allocator: self.clone(), units });
            }
            let words = units.start / 64..units.end.div_ceil(64);
            if self.0.held.borrow().iter().any(|(at, held)| held[FREED] != 0 && words.contains(at))
            {
                self.reclaim().await?;
            } else {
                // What was reclaimed during the search may lie behind it.
                let units = search().await?.ok_or(Error::Full)?;
                return Ok(Reservation { allocator: self.clone(), units });
            }
        }
    }

    async fn search(
        &self,
        parts: [Range<u64>; 2],
        cursor: &Cell<u64>,
        most: u64,
    ) -> Result<Option<Range<u64>>> {
        let Units { map, first_key, count, held, used, .. } = &*self.0;
        for part in parts {
            for group in pieces(part, GROUP).take_while(|_| used.get() < *count) {
                if map.get(first_key + COUNTS + group.start / GROUP).await? == GROUP {
                    continue;
                }
                for (word, mask) in masks(group) {
                    let claimed = map.get(first_key + BITS + word).await?;
                    let [reserved, freed] = held.borrow().get(&word).copied().unwrap_or_default();
                    let free = mask & !(claimed | reserved | freed);
                    if free != 0 {
                        let start = word * 64 + u64::from(free.trailing_zeros());
                        let len = most.min((free >> free.trailing_zeros()).trailing_ones().into());
                        self.hold(RESERVED, start..start + len);
                        cursor.set(start + len);
                        return Ok(Some(start..start + len));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Reserves the first run of free units among these, of 64 at most, and reclaims nothing.
    pub async fn first_free(&self, units: Range<u64>) -> Result<Option<Reservation>> {
        let found = self.search([units, 0..0], &Cell::new(0), 64).await?;
        Ok(found.map(|units| Reservation { allocator: self.clone(), units }))
    }

    /// Makes a reservation last, as a part of `change`.
    pub fn claim(&self, change: &mut Change, units: &Reservation) -> Result<(), Interruption> {
        self.flip(change, units.units(), true)
    }

    /// Frees claimed units, as a part of `change`. Any that is free already is [`Error::Corrupt`].
    pub fn free(&self, change: &mut Change, units: Range<u64>) -> Result<(), Interruption> {
        self.flip(change, units, false)
    }

    fn flip(
        &self,
        change: &mut Change,
        units: Range<u64>,
        claims: bool,
    ) -> Result<(), Interruption> {
        let first_key = self.0.first_key;
        for (word, mask) in masks(units.clone()) {
            let bits = change.get(first_key + BITS + word)?;
            if bits & mask != if claims { 0 } else { mask } {
                return Err(Error::Corrupt.into());
            }
            change.set(first_key + BITS + word, bits ^ mask)?;
            let more = i64::from(mask.count_ones()) * if claims { 1 } else { -1 };
            change.add(first_key + COUNTS + word * 64 / GROUP, more)?;
            change.add(first_key, more)?;
        }
        change.tell(self, units, claims);
        Ok(())
    }

    /// Hears of a [`Allocator::flip`] that has been committed.
    pub(super) fn committed(&self, units: Range<u64>, claims: bool, position: u64) {
        let len = units.end - units.start;
        self.0.used.update(|used| if claims { used + len } else { used - len });
        if !claims {
            self.hold(FREED, units.clone());
            let mut freed = self.0.freed.borrow_mut();
            freed.push_back((position, units));
            if [1, RECLAIM_AT.1].contains(&freed.len()) {
                self.0.changed.notify();
            }
        }
    }

    /// Makes all that has been freed durable, discarded and ready for use. It also happens by
    /// itself, so call it from [`crate::Drive::quiesce`], to leave no background work.
    pub async fn reclaim(&self) -> Result {
        let _alone = self.0.reclaiming.acquire(1).await;
        if self.0.freed.borrow().is_empty() {
            return Ok(());
        }
        self.0.map.flush().await?;
        let Some((store, start, unit)) = self.0.backing.borrow().clone() else {
            self.let_go_of_durable();
            return Ok(());
        };
        let mut runs: Vec<_> = std::iter::from_fn(|| self.next_durable()).collect();
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, run| (run.end == next.start).then(|| run.end = next.end).is_some());
        let discard = async |run: Range<u64>| {
            let (offset, len) = (start + run.start * unit, (run.end - run.start) * unit);
            // A discard that fails costs only space below.
            let _ = store.discard(offset, len, Request::new()).await;
            self.let_go(FREED, run);
            Ok(())
        };
        crate::task::join_all(runs.into_iter().map(discard)).await
    }

    async fn reclaim_in_background(self, context: Context) {
        let Units { changed, freed, .. } = &*self.0;
        loop {
            changed.until(|| !freed.borrow().is_empty()).await;
            context
                .timeout(RECLAIM_AT.0, changed.until(|| freed.borrow().len() >= RECLAIM_AT.1))
                .await;
            if self.reclaim().await.is_err() {
                context.sleep(RECLAIM_AT.0).await;
            }
        }
    }

    fn next_durable(&self) -> Option<Range<u64>> {
        let mut freed = self.0.freed.borrow_mut();
        (freed.front()?.0 <= self.0.map.durable_position())
            .then(|| freed.pop_front())?
            .map(|run| run.1)
    }

    fn let_go_of_durable(&self) {
        while let Some(units) = self.next_durable() {
            self.let_go(FREED, units);
        }
    }

    fn hold(&self, reason: usize, units: Range<u64>) {
        let mut held = self.0.held.borrow_mut();
        masks(units).for_each(|(word, mask)| held.entry(word).or_default()[reason] |= mask);
    }

    fn let_go(&self, reason: usize, units: Range<u64>) {
        let mut held = self.0.held.borrow_mut();
        for (word, mask) in masks(units) {
            let bits = held.entry(word).or_default();
            bits[reason] &= !mask;
            if *bits == [0; 2] {
                held.remove(&word);
            }
        }
    }
}
