//! One tier's units.
//!
//! A unit is free, loose or live. It is recorded as loose, durably, before anything is written to
//! it, and discarded before it is free again. So no crash leaves space taken in a thin store below.

use super::extents::Contents;
use super::ledger::{Entry, Ledger, Tables};
use leap_sdk::persist::{Allocator, Change};
use leap_sdk::prelude::*;
use leap_sdk::task::{Pause, Semaphore, Signal};
use leap_sdk::{Kept, Time};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

/// How long a tier is left alone after it was full or down.
pub const RETRY: Duration = Duration::from_secs(1);
/// Loose units gather for this long, to be discarded together.
const GATHER: Duration = Duration::from_millis(100);
/// The most runs of them that one cleaning takes.
const RUNS: usize = 128;

/// Where a tier's units lie.
pub struct Site {
    pub role: usize,
    pub rank: usize,
    pub store: Store,
    pub start: u64,
    pub units: u64,
    pub extent: u64,
}

pub struct Tier {
    pub site: Site,
    pub space: Allocator,
    ledger: Rc<Ledger>,
    /// Loose units that are about to be used, and all that are ready or being filled.
    ready: RefCell<VecDeque<u64>>,
    held: RefCell<BTreeSet<u64>>,
    /// For making units ready, and for cleaning.
    tending: Semaphore,
    needs_cleaning: Cell<bool>,
    changed: Signal,
    pub is_down: Cell<bool>,
    /// When the store said that it was full, if it has taken no extent since.
    pub refused: Cell<Option<Time>>,
    /// A word for each role, set while its cache may hold a write. It outlives the runtime.
    unflushed: Kept,
    writes: Cell<u64>,
    context: Context,
}

/// A loose unit that is being filled. Unless an extent has moved in, it is cleaned after its drop.
pub struct Unit<'a> {
    tier: &'a Tier,
    pub entry: Entry,
    pub is_live: bool,
}

impl Drop for Unit<'_> {
    fn drop(&mut self) {
        self.tier.held.borrow_mut().remove(&self.entry.unit);
        if !self.is_live {
            self.tier.clean_soon();
        }
    }
}

fn bits_of(units: &Range<u64>) -> u64 {
    u64::MAX >> (64 - (units.end - units.start)) << (units.start % 64)
}

impl Tier {
    pub async fn open(
        context: &Context,
        ledger: &Rc<Ledger>,
        unflushed: &Kept,
        site: Site,
    ) -> Setup<Self> {
        let tables = Tables::of(site.role);
        if ledger.map.next(tables.owners + site.units..tables.owners + (1 << 33)).await?.is_some() {
            return Err(site.store.refusal("has shrunk, and had data at its end"));
        }
        let (ready, held, changed, is_down, refused, writes) = Default::default();
        Ok(Self {
            space: Allocator::open(context, &ledger.map, tables.allocator, site.units).await?,
            ledger: ledger.clone(),
            tending: Semaphore::new(1),
            needs_cleaning: true.into(),
            unflushed: unflushed.clone(),
            context: context.clone(),
            site,
            ready,
            held,
            changed,
            is_down,
            refused,
            writes,
        })
    }

    #[inline]
    pub fn offset_of(&self, unit: u64, offset: u64) -> u64 {
        self.site.start + unit * self.site.extent + (offset & (self.site.extent - 1))
    }

    pub fn free(&self) -> u64 {
        self.site.units - self.ledger.live[self.site.role].get()
    }

    /// Whether it is worth offering an extent to.
    pub fn has_room(&self) -> bool {
        let is_refusing = self.refused.get().is_some_and(|at| self.context.now() < at + RETRY);
        self.free() > 0 && !self.is_down.get() && !is_refusing
    }

    /// Learns from how a request ended.
    pub fn noted<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(Error::Full) => self.refused.set(Some(self.context.now())),
            Err(Error::Unavailable) if self.site.role != 0 => {
                self.is_down.set(true);
                self.changed.notify();
            }
            _ => {}
        }
        outcome
    }

    /// Writes or zeroes a part of a live unit.
    pub async fn put(&self, unit: u64, contents: &Contents, request: Request) -> Result {
        self.write(unit, contents, request).await?;
        if self.site.store.geometry().volatile_cache && !request.fua {
            self.writes.update(|count| count + 1);
            self.unflushed.store(8 * self.site.role as u64, 1);
        }
        Ok(())
    }

    async fn write(&self, unit: u64, contents: &Contents, request: Request) -> Result {
        let (store, Contents { range, data }) = (&self.site.store, contents);
        let (offset, len) = (self.offset_of(unit, range.start), range.end - range.start);
        let outcome = match data {
            Some(from) => store.write(offset, from.clone(), request).await,
            None if store.geometry().discarded_zero && !request.fua => {
                store.discard(offset, len, request).await
            }
            None => store.write_zeroes(offset, len, request).await,
        };
        self.noted(outcome)
    }

    /// A tier that has had no write is not asked, since it may be down.
    pub async fn flush(&self, request: Request) -> Result {
        let (word, writes) = (8 * self.site.role as u64, self.writes.get());
        if self.unflushed.load(word) != 0 {
            self.noted(self.site.store.flush(request).await)?;
            self.unflushed.store(word, (self.writes.get() != writes).into());
        }
        Ok(())
    }

    /// Gives a new unit the contents of a whole extent.
    pub async fn fill(&self, pieces: &[Contents], request: Request) -> Result<Unit<'_>> {
        let (unit, request) = (self.take().await?, request.with_fua(false));
        let is_zero = self.site.store.geometry().discarded_zero;
        let pieces =
            pieces.iter().filter(|it| !it.range.is_empty() && (it.data.is_some() || !is_zero));
        join_all(pieces.map(|piece| self.write(unit.entry.unit, piece, request))).await?;
        // The map flushes only the first tier for itself.
        if self.site.role != 0 {
            self.noted(self.site.store.flush(request).await)?;
        }
        self.refused.set(None);
        Ok(unit)
    }

    async fn take(&self) -> Result<Unit<'_>> {
        loop {
            if let Some(unit) = self.ready.borrow_mut().pop_front() {
                let entry = Entry { role: self.site.role, unit };
                return Ok(Unit { tier: self, entry, is_live: false });
            } else if self.free() <= self.held.borrow().len() as u64 {
                return Err(Error::Full);
            }
            let _alone = self.tending.acquire(1).await;
            if self.ready.borrow().is_empty() {
                match self.make_ready().await {
                    Err(Error::Full) if self.clean_some().await? => {}
                    outcome => outcome?,
                }
            }
        }
    }

    /// Makes a run of units loose, with one flush for them all, and zero if a discard does that.
    async fn make_ready(&self) -> Result {
        let (map, new) = (&self.ledger.map, self.space.reserve(64).await?);
        let (key, bits) =
            (Tables::of(self.site.role).loose + new.start() / 64, bits_of(&new.units()));
        let claim = |change: &mut Change| {
            let loose = change.get(key)?;
            change.set(key, loose | bits)?;
            self.space.claim(change, &new)
        };
        map.update(claim).await?;
        let prepare = async {
            // A first tier that is too full for the map must not keep data from the others.
            map.flush()
                .await
                .or_else(|error| if error == Error::Full { Ok(()) } else { Err(error) })?;
            if self.site.store.geometry().discarded_zero {
                self.discard(new.units()).await
            } else {
                Ok(())
            }
        };
        prepare.await.inspect_err(|_| self.clean_soon())?;
        self.held.borrow_mut().extend(new.units());
        self.ready.borrow_mut().extend(new.units());
        Ok(())
    }

    pub async fn discard(&self, units: Range<u64>) -> Result {
        // An earlier store in this role may have been larger.
        let [start, end] =
            [units.start, units.end].map(|it| self.offset_of(it.min(self.site.units), 0));
        self.noted(self.site.store.discard(start, end - start, Request::new()).await)
    }

    pub fn clean_soon(&self) {
        self.needs_cleaning.set(true);
        self.changed.notify();
    }

    /// Discards and frees some loose units. Returns whether there were any.
    pub async fn clean(&self) -> Result<bool> {
        let _alone = self.tending.acquire(1).await;
        self.clean_some().await
    }

    async fn clean_some(&self) -> Result<bool> {
        let (map, first) = (&self.ledger.map, Tables::of(self.site.role).loose);
        let (mut keys, mut runs) = (first..first + (1 << 27), Vec::<Range<u64>>::new());
        while runs.len() < RUNS
            && let Some((key, bits)) = map.next(keys.clone()).await?
        {
            let units =
                (0..64).filter(|bit| bits >> bit & 1 != 0).map(|bit| (key - first) * 64 + bit);
            for unit in units.filter(|unit| !self.held.borrow().contains(unit)) {
                match runs.last_mut() {
                    Some(run) if run.end == unit && unit % 64 != 0 => run.end += 1,
                    _ => runs.push(unit..unit + 1),
                }
            }
            keys.start = key + 1;
        }
        if runs.is_empty() {
            return Ok(false);
        }
        // Until their extents' new places are durable, a power cut can bring these back.
        self.ledger.settle().await?;
        join_all(runs.iter().map(|run| self.discard(run.clone()))).await?;
        self.noted(self.site.store.flush(Request::background()).await)?;
        let free = |change: &mut Change| {
            for run in &runs {
                let loose = change.get(first + run.start / 64)?;
                change.set(first + run.start / 64, loose & !bits_of(run))?;
                self.space.free(change, run.clone())?;
            }
            Ok(())
        };
        map.update(free).await?;
        self.refused.set(None);
        Ok(true)
    }

    /// Cleans whenever that is due, and finds out when the store is back.
    pub async fn tend(&self, pause: &Pause) {
        let (store, context) = (&self.site.store, &self.context);
        loop {
            let is_due = || self.needs_cleaning.get() && !store.geometry().read_only;
            self.changed.until(|| is_due() || self.is_down.get()).await;
            context.sleep(if self.is_down.get() { RETRY } else { GATHER }).await;
            if self.is_down.get() {
                let mut block = Buffer::new(4096);
                self.is_down.set(store.read(0, block.sink(), Request::background()).await.is_err());
                continue;
            }
            self.needs_cleaning.set(false);
            let clean = async || {
                let _step = pause.step().await;
                self.clean().await
            };
            let mut outcome = Ok(true);
            while outcome == Ok(true) {
                outcome = clean().await;
                context.yield_now().await;
            }
            if outcome.is_err() {
                self.needs_cleaning.set(true);
                context.sleep(RETRY).await;
            }
        }
    }
}
