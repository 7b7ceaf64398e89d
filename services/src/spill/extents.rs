//! Guests' requests, each within one extent.

use super::attach::Links;
use super::heat::Heat;
use super::ledger::{Entry, Layout, Ledger, MAX_TIERS, ROLES};
use super::mover::Mover;
use super::tier::{Site, Tier, Unit};
use leap_sdk::label::Label;
use leap_sdk::prelude::*;
use leap_sdk::task::Pause;
use leap_sdk::{Kept, RangeGuard, RangeLock};
use std::cell::{Cell, OnceCell};
use std::ops::Range;
use std::rc::Rc;

/// Bytes of the drive, and what they are to hold: data, or zeroes.
pub struct Contents {
    pub range: Range<u64>,
    pub data: Option<Source>,
}

pub struct Extents {
    /// By rank.
    pub stores: Vec<Store>,
    pub size: u64,
    pub layout: Layout,
    /// The first tier's.
    pub label: Label,
    pub ledger: Rc<Ledger>,
    /// By role. A far one is missing until its label has been read.
    pub by_role: [OnceCell<Tier>; MAX_TIERS],
    pub links: Links,
    pub unflushed: Kept,
    /// On extents: shared by requests, and exclusive for changing an extent's place.
    lock: RangeLock,
    pub heat: Heat,
    pub mover: Mover,
    pub has_warned: Cell<bool>,
    pub pause: Pause,
    pub context: Context,
}

impl Extents {
    pub async fn open(
        context: Context,
        stores: Vec<Store>,
        size: u64,
        layout: Layout,
        label: Label,
    ) -> Setup<Rc<Self>> {
        let ledger = Rc::new(Ledger::open(&context, &stores[0], &layout, &label).await?);
        if ledger.map.next(size.div_ceil(layout.extent)..ROLES).await?.is_some() {
            return Err(SetupError::in_key(
                "size",
                "it has been larger, and holds data beyond this",
            ));
        }
        let extents = Rc::new(Self {
            by_role: Default::default(),
            links: Links::new(stores.len()),
            unflushed: context.keep("unflushed", 8 * MAX_TIERS as u64).await?,
            lock: RangeLock::new(1),
            heat: Heat::new(size, layout.extent),
            mover: Mover::new(),
            has_warned: Cell::new(false),
            pause: Pause::default(),
            size: size - size % u64::from(layout.block_size),
            stores,
            layout,
            label,
            ledger,
            context,
        });
        extents.add_tier(0, 0, layout.start).await?;
        Ok(extents)
    }

    pub async fn add_tier(self: &Rc<Self>, role: usize, rank: usize, start: u64) -> Setup {
        let (store, extent) = (self.stores[rank].clone(), self.layout.extent);
        let units = self.layout.units(&store, start, self.size);
        let site = Site { role, rank, store, start, units, extent };
        let tier = Tier::open(&self.context, &self.ledger, &self.unflushed, site).await?;
        assert!(self.by_role[role].set(tier).is_ok(), "two tiers have one role");
        let this = self.clone();
        self.context.spawn(async move {
            this.by_role[role].get().expect("it has just been set").tend(&this.pause).await;
        });
        Ok(())
    }

    /// The tiers that are attached, nearest first.
    pub fn tiers(&self) -> impl Iterator<Item = &Tier> + Clone {
        let attached = self.by_role.iter().filter_map(OnceCell::get);
        (0..MAX_TIERS).filter_map(move |rank| attached.clone().find(|it| it.site.rank == rank))
    }

    pub async fn tier_of(&self, entry: Entry) -> Result<&Tier> {
        let tier = &self.by_role[entry.role];
        self.links.changed.until(|| tier.get().is_some() || !self.links.is_looking()).await;
        tier.get().ok_or(Error::Unavailable)
    }

    #[inline]
    pub fn extent_of(&self, offset: u64) -> u64 {
        offset >> self.layout.extent.trailing_zeros()
    }

    /// The drive's bytes in an extent.
    fn bytes_of(&self, extent: u64) -> Range<u64> {
        extent * self.layout.extent..self.size.min((extent + 1) * self.layout.extent)
    }

    pub async fn alone(&self, extent: u64) -> RangeGuard {
        self.lock.exclusive(extent..extent + 1).await
    }

    /// Where a byte is on the first tier, if the map's cache says that it is there.
    #[inline]
    pub fn near_now(&self, offset: u64) -> Option<(&Store, u64)> {
        let entry = Entry::decode(self.ledger.map.try_get(self.extent_of(offset))?)?;
        let near = self.by_role[0].get().filter(|_| entry.role == 0)?;
        Some((&near.site.store, near.offset_of(entry.unit, offset)))
    }

    /// Runs a request on the extent around a byte, which stays in its place meanwhile.
    #[inline]
    pub fn in_place<F: Future>(
        &self,
        offset: u64,
        request: impl FnOnce() -> F,
    ) -> impl Future<Output = F::Output> {
        let extent = self.extent_of(offset);
        self.lock.while_shared(extent..extent + 1, request)
    }

    /// Call it [`Self::in_place`].
    pub async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let extent = self.extent_of(offset);
        let Some(entry) = self.ledger.find(extent).await? else {
            into.zero();
            return Ok(());
        };
        let tier = self.tier_of(entry).await?;
        tier.noted(tier.site.store.read(tier.offset_of(entry.unit, offset), into, request).await)?;
        self.used(extent, entry);
        Ok(())
    }

    /// Writes or zeroes a part of an extent, and finds it room if it needs that.
    pub async fn change(&self, contents: &Contents, request: Request) -> Result {
        let extent = self.extent_of(contents.range.start);
        match self.attempt(extent, contents, request, false).await {
            Err(Error::Full) => {}
            outcome => return outcome,
        }
        // A move in the background may have had the last unit, or its tier may be a thin one.
        let _moving = self.mover.moving.acquire(1).await;
        // A thin one may be full only of what has been trimmed, or has moved.
        for tier in self.tiers().filter(|it| it.refused.get().is_some() && !it.is_down.get()) {
            while tier.clean().await == Ok(true) {}
        }
        for _ in 1..self.stores.len() {
            match self.attempt(extent, contents, request, true).await {
                Err(Error::Full) => self.make_way(extent).await?,
                outcome => return outcome,
            }
        }
        self.attempt(extent, contents, request, true).await
    }

    /// If it `insists`, it also tries the tiers that have lately been full.
    async fn attempt(
        &self,
        extent: u64,
        contents: &Contents,
        request: Request,
        insists: bool,
    ) -> Result {
        loop {
            let held = self.lock.shared(extent..extent + 1).await;
            if let Some(entry) = self.ledger.find(extent).await? {
                self.disturb(contents.range.start);
                self.tier_of(entry).await?.put(entry.unit, contents, request).await?;
                self.used(extent, entry);
                return Ok(());
            } else if contents.data.is_none() {
                return Ok(());
            }
            drop(held);
            let _alone = self.alone(extent).await;
            if self.ledger.find(extent).await?.is_none() {
                let (start, Contents { range, data }) = (extent * self.layout.extent, contents);
                let pieces = [
                    Contents { range: start..range.start, data: None },
                    Contents { range: range.clone(), data: data.clone() },
                    Contents { range: range.end..start + self.layout.extent, data: None },
                ];
                let is_worth = |tier: &Tier| tier.has_room() || insists && !tier.is_down.get();
                let unit = match self.place(&pieces, is_worth, request).await {
                    Err(Error::Full) if insists && !self.is_all_up() => Err(Error::Unavailable),
                    unit => unit,
                };
                return self.assign(extent, Some(unit?)).await;
            }
        }
    }

    fn is_all_up(&self) -> bool {
        self.tiers().filter(|tier| !tier.is_down.get()).count() == self.stores.len()
    }

    /// Writes a whole extent to the nearest of some tiers that takes it.
    pub async fn place(
        &self,
        pieces: &[Contents],
        is_wanted: impl Fn(&Tier) -> bool,
        request: Request,
    ) -> Result<Unit<'_>> {
        let mut failure = Error::Full;
        for tier in self.tiers().filter(|tier| is_wanted(tier)) {
            match tier.fill(pieces, request).await {
                Err(Error::Full) => {}
                Err(error @ (Error::Unavailable | Error::Io)) => failure = error,
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    /// Gives an extent, which must be locked, its new unit or none.
    pub async fn assign(&self, extent: u64, unit: Option<Unit<'_>>) -> Result {
        let old = self.ledger.assign(extent, unit.as_ref().map(|unit| unit.entry)).await?;
        if let Some(mut unit) = unit {
            unit.is_live = true;
            self.keep_headroom();
        }
        self.disturb(extent * self.layout.extent);
        old.and_then(|old| self.by_role[old.role].get()).inspect(|tier| tier.clean_soon());
        self.warn_if_filling();
        Ok(())
    }

    /// Zeroes a range, and frees the extents that it covers. Those need no far tier.
    pub async fn zero(&self, range: Range<u64>, request: Request) -> Result {
        let mut keys = self.extent_of(range.start)..range.end.div_ceil(self.layout.extent);
        while let Some((extent, _)) = self.ledger.map.next(keys.clone()).await? {
            let whole = self.bytes_of(extent);
            let part = whole.start.max(range.start)..whole.end.min(range.end);
            if part == whole {
                let _alone = self.alone(extent).await;
                let near = self.ledger.find(extent).await?.filter(|entry| entry.role == 0);
                // At once, since the map may need the room before it can let go of it durably.
                if let Some((entry, tier)) = near.zip(self.by_role[0].get())
                    && tier.refused.get().is_some()
                    && tier.site.store.geometry().discarded_zero
                {
                    let _ = tier.discard(entry.unit..entry.unit + 1).await;
                }
                self.assign(extent, None).await?;
            } else {
                self.change(&Contents { range: part, data: None }, request).await?;
                self.suspect(extent);
            }
            keys.start = extent + 1;
            if keys.start % 64 == 0 {
                self.context.yield_now().await;
            }
        }
        Ok(())
    }

    pub async fn flush(&self, request: Request) -> Result {
        let flush = async |role: usize| match self.by_role[role].get() {
            Some(near) if role == 0 => near.noted(self.ledger.flush().await),
            _ if self.unflushed.load(8 * role as u64) == 0 => Ok(()),
            _ if self.ledger.live[role].get() == 0 => Ok(()),
            _ => self.tier_of(Entry { role, unit: 0 }).await?.flush(request).await,
        };
        join_all((0..MAX_TIERS).map(flush)).await
    }
}
