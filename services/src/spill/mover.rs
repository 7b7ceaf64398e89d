//! Moving extents between tiers, one at a time.

use super::extents::{Contents, Extents};
use super::ledger::{Entry, Tables};
use super::tier::{RETRY, Tier};
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal};
use leap_sdk::{Stable, is_zero, pieces};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

/// Heat halves this often.
const HALF_LIFE: Duration = Duration::from_secs(30);
/// A far extent with this much heat is worth a free place on the first tier.
const WARM: u32 = 4;
/// Work gathers for this long.
const GATHER: Duration = Duration::from_millis(100);
/// How many extents can wait to come near, and to be looked at after a trim.
const LISTS: (usize, usize) = (64, 4096);
/// How many near extents are compared, to find a cold one.
const SAMPLE: usize = 64;
/// When less than the first of these shares of the first tier is free, unused extents leave it
/// until the second is.
const HEADROOM: (u64, u64) = (32, 16);
/// Zeroes are left out of a copy in pieces of this size, to keep a thin tier thin.
const GRAIN: u64 = 16 << 10;

pub struct Mover {
    /// Held for a move. It is taken before an extent's lock.
    pub moving: Semaphore,
    /// The extent that is being copied, for as long as nobody has changed it.
    watched: Cell<Option<u64>>,
    wanted: RefCell<BTreeSet<u64>>,
    suspects: RefCell<BTreeSet<u64>>,
    is_pressed: Cell<bool>,
    /// The next unit of the first tier to sample.
    hand: Cell<u64>,
    changed: Signal,
    /// The bytes that have gone nearer, and further.
    pub moved: [Cell<u64>; 2],
}

impl Mover {
    pub fn new() -> Self {
        let (watched, wanted, suspects, is_pressed, hand, changed, moved) = Default::default();
        Self {
            moving: Semaphore::new(1),
            watched,
            wanted,
            suspects,
            is_pressed,
            hand,
            changed,
            moved,
        }
    }

    fn list(&self, list: &RefCell<BTreeSet<u64>>, most: usize, extent: u64) {
        if list.borrow().len() < most && list.borrow_mut().insert(extent) {
            self.changed.notify();
        }
    }
}

/// Cuts an extent's bytes into runs of data and runs of zeroes.
fn sparse(start: u64, bytes: &Stable) -> Vec<Contents> {
    let mut runs = Vec::<(std::ops::Range<u64>, bool)>::new();
    for (piece, bytes) in
        pieces(start..start + bytes.len() as u64, GRAIN).zip(bytes.chunks(GRAIN as usize))
    {
        let has_data = !is_zero(bytes);
        match runs.last_mut() {
            Some((run, kind)) if *kind == has_data => run.end = piece.end,
            _ => runs.push((piece, has_data)),
        }
    }
    let contents = |(range, has_data): (_, bool)| Contents {
        data: has_data.then(|| bytes.source().piece(start, &range)),
        range,
    };
    runs.into_iter().map(contents).collect()
}

impl Extents {
    fn near(&self) -> &Tier {
        self.by_role[0].get().expect("the first tier is always there")
    }

    /// Says that an extent is about to change, which spoils a copy of it.
    #[inline]
    pub fn disturb(&self, offset: u64) {
        if self.mover.watched.get() == Some(self.extent_of(offset)) {
            self.mover.watched.set(None);
        }
    }

    /// Says that a request for an extent has been served.
    pub fn used(&self, extent: u64, entry: Entry) {
        if entry.role != 0 && self.heat.of(extent) >= WARM {
            self.mover.list(&self.mover.wanted, LISTS.0, extent);
        }
    }

    /// Says that a trim may have taken the last of an extent's data.
    pub fn suspect(&self, extent: u64) {
        self.mover.list(&self.mover.suspects, LISTS.1, extent);
    }

    pub fn keep_headroom(&self) {
        if self.near().free() < self.near().site.units / HEADROOM.0 {
            self.mover.is_pressed.set(true);
            self.mover.changed.notify();
        }
    }

    /// Moves an extent to the nearest wanted tier that takes it. Returns whether it has moved.
    ///
    /// If it `yields`, requests go on while the copy is written, and a write calls the move off:
    /// near data must not wait for a far tier.
    async fn transfer(
        &self,
        extent: u64,
        yields: bool,
        is_wanted: impl Fn(&Tier) -> bool,
    ) -> Result<bool> {
        let (mut alone, request) = (Some(self.alone(extent).await), Request::background());
        let Some(old) = self.ledger.find(extent).await? else { return Ok(false) };
        let is_wanted = |tier: &Tier| tier.site.role != old.role && is_wanted(tier);
        if !self.tiers().any(is_wanted) {
            return Err(Error::Full);
        }
        let (source, mut bytes) =
            (self.tier_of(old).await?, Buffer::new(self.layout.extent as usize));
        // Requests wait for this read, so it must not be kept waiting itself.
        let read =
            source.site.store.read(source.offset_of(old.unit, 0), bytes.sink(), Request::new());
        source.noted(read.await)?;
        let pieces = sparse(extent * self.layout.extent, &bytes.freeze());
        if pieces.iter().all(|piece| piece.data.is_none()) {
            return self.assign(extent, None).await.map(|()| true);
        }
        self.mover.watched.set(Some(extent));
        alone.take_if(|_| yields);
        let unit =
            self.place(&pieces, is_wanted, if yields { request } else { Request::new() }).await?;
        if yields {
            alone = Some(self.alone(extent).await);
        }
        if self.mover.watched.take() != Some(extent) {
            return Ok(false);
        }
        let rank = self.by_role[unit.entry.role].get().map_or(0, |tier| tier.site.rank);
        self.assign(extent, Some(unit)).await?;
        drop(alone);
        self.mover.moved[usize::from(rank > source.site.rank)].update(|it| it + self.layout.extent);
        Ok(true)
    }

    /// Takes an extent out of a thin tier that has no room for a write to it.
    pub async fn make_way(&self, extent: u64) -> Result {
        self.transfer(extent, false, Tier::has_room).await.map(drop)
    }

    /// The coldest of some extents on the first tier, and its heat.
    async fn coldest(&self) -> Result<Option<(u32, u64)>> {
        let (owners, units) = (Tables::of(0).owners, self.near().site.units);
        let mut coldest: Option<(u32, u64)> = None;
        for _ in 0..SAMPLE {
            let next = self.ledger.map.next(owners + self.mover.hand.get()..owners + units).await?;
            self.mover.hand.set(next.map_or(0, |(key, _)| key + 1 - owners));
            let found = next.map(|(_, owner)| (self.heat.of(owner - 1), owner - 1));
            coldest = coldest.into_iter().chain(found).min();
            if coldest.is_some_and(|(heat, _)| heat == 0) {
                break;
            }
        }
        Ok(coldest)
    }

    async fn promote(&self, extent: u64) -> Result<bool> {
        let near = self.near();
        if self.ledger.find(extent).await?.is_none_or(|entry| entry.role == 0) {
            return Ok(false);
        }
        // A thin tier that has been full stays so until something leaves it.
        if near.free() == 0 || near.refused.get().is_some() {
            // The margin keeps extents of like heat from changing places for ever.
            let is_colder = |(heat, _): &(u32, u64)| 2 * (heat + WARM) <= self.heat.of(extent);
            let Some((_, victim)) = self.coldest().await?.filter(is_colder) else {
                return Ok(false);
            };
            if !self.transfer(victim, true, Tier::has_room).await? {
                return Ok(false);
            }
            near.clean().await?;
        }
        self.transfer(extent, false, |tier| tier.site.role == 0).await
    }

    /// Frees an extent that trims have emptied piece by piece.
    async fn free_if_blank(&self, extent: u64) -> Result<bool> {
        let _alone = self.alone(extent).await;
        let Some(entry) = self.ledger.find(extent).await? else { return Ok(false) };
        let tier = self.tier_of(entry).await?;
        let is_blank = tier.site.store.is_blank(tier.offset_of(entry.unit, 0), self.layout.extent);
        if tier.noted(is_blank.await)? {
            self.assign(extent, None).await.map(|()| true)
        } else {
            Ok(false)
        }
    }

    /// Sends an unused extent far, so that new data finds room near.
    async fn relieve(&self) -> Result<bool> {
        let near = self.near();
        self.mover.is_pressed.set(false);
        let is_short = near.free() < near.site.units / HEADROOM.1;
        let Some((0, victim)) = self.coldest().await?.filter(|_| is_short) else {
            return Ok(false);
        };
        self.transfer(victim, true, Tier::has_room).await?;
        self.mover.is_pressed.set(true);
        Ok(true)
    }

    /// Does the most useful thing that is due, if any is.
    async fn step(&self) -> Option<Result<bool>> {
        let Mover { moving, wanted, suspects, is_pressed, .. } = &self.mover;
        let (_step, _moving) = (self.pause.step().await, moving.acquire(1).await);
        let hottest = wanted.borrow().iter().copied().max_by_key(|&extent| self.heat.of(extent));
        let suspect = suspects.borrow_mut().pop_first();
        Some(match (suspect, hottest) {
            (Some(extent), _) => self.free_if_blank(extent).await,
            (_, Some(extent)) => {
                wanted.borrow_mut().remove(&extent);
                let outcome = self.promote(extent).await;
                // The others are no hotter.
                if outcome != Ok(true) {
                    wanted.borrow_mut().clear();
                }
                outcome
            }
            _ if is_pressed.get() => self.relieve().await,
            _ => return None,
        })
    }

    pub async fn move_in_background(self: Rc<Self>) {
        let (Mover { wanted, suspects, is_pressed, changed, .. }, context) =
            (&self.mover, &self.context);
        while !self.stores.iter().any(|store| store.geometry().read_only) {
            let is_due =
                || is_pressed.get() || !wanted.borrow().is_empty() || !suspects.borrow().is_empty();
            changed.until(is_due).await;
            context.sleep(GATHER).await;
            let mut began = context.now();
            while let Some(outcome) = self.step().await {
                // Guests get the tiers for three quarters of the time at least.
                let rest = if outcome.is_ok() { 3 * (context.now() - began) } else { RETRY };
                context.sleep(rest.clamp(Duration::from_micros(200), RETRY)).await;
                began = context.now();
            }
        }
    }

    pub async fn cool_in_background(self: Rc<Self>) {
        loop {
            self.context.sleep(HALF_LIFE).await;
            self.heat.halve();
            self.keep_headroom();
        }
    }
}
