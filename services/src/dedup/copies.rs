//! Making extra copies of popular contents, and dropping them.
//!
//! Each copy spares fewer waits than the one before. So a content's first is worth its count of
//! reads, its second half of that, and so on, and the budget goes to those that are worth most.

use super::index::{self, Print};
use super::popularity::Popularity;
use super::tables::{self, COPIES, LINKS, MAX_COPIES, Places, STALE, place_in, places_of};
use super::{BATCH, Contents, Dedup, Replicate};
use crate::layout::BLOCK;
use leap_sdk::persist::Change;
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use leap_sdk::{RangeLock, Time};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

/// No copy is made that is worth less.
const LEAST_WORTH: u32 = 4;
/// How many copies are made at once, and how many are compared to find one to drop.
const GROUP: usize = 16;
/// How many contents can wait for a copy.
const WAITING: usize = 1024;
/// The lanes' space and wear are looked at again after this long.
const SURVEY_LASTS: Duration = Duration::from_secs(10);
/// Copies leave this share of the store free, so that writes seldom have to drop any.
const MARGIN: u64 = 32;

pub struct Copier {
    /// In places.
    budget: u64,
    /// There is a budget, but only one lane.
    pub is_wasted: bool,
    /// The most places that one content has.
    most: usize,
    mode: Replicate,
    period: Duration,
    pub popularity: Popularity,
    /// On contents: shared while a copy is read, and exclusive to drop one.
    pub lock: RangeLock,
    /// On line: what a copy must be worth. It rises when the budget is spent on better ones.
    bar: Cell<u32>,
    wanted: RefCell<BTreeSet<u64>>,
    changed: Signal,
    /// The next place to look at for a copy to drop.
    hand: Cell<u64>,
    surveyed: Cell<Option<Time>>,
    made: Cell<u64>,
    reads: Cell<u64>,
}

impl Copier {
    pub fn new(keys: &Dedup, lanes: usize, counters: u64) -> Self {
        let asked = keys.replica_budget.0 / BLOCK;
        let budget = if lanes > 1 { asked } else { 0 };
        let (wanted, changed, hand, surveyed, made, reads) = Default::default();
        Self {
            is_wasted: budget < asked,
            most: lanes.min(MAX_COPIES + 1),
            mode: keys.replicate,
            period: keys.period(),
            popularity: Popularity::new(if budget > 0 { counters } else { 0 }),
            lock: RangeLock::new(1),
            bar: LEAST_WORTH.into(),
            budget,
            wanted,
            changed,
            hand,
            surveyed,
            made,
            reads,
        }
    }

    /// What a content's copy is worth, if that makes it so many places.
    #[inline]
    fn worth(&self, content: u64, places: usize) -> u32 {
        if places <= self.most {
            self.popularity.of(content) >> places.saturating_sub(2)
        } else {
            0
        }
    }

    /// Counts a read of a content, from the first of its places.
    #[inline]
    pub fn note_read(&self, content: u64, places: &[u64]) {
        if self.budget == 0 {
            return;
        }
        self.popularity.count(content);
        self.reads.update(|count| count + u64::from(places[0] != content));
        if self.mode == Replicate::Online
            && self.worth(content, places.len() + 1) >= self.bar.get()
            && self.wanted.borrow().len() < WAITING
            && self.wanted.borrow_mut().insert(content)
        {
            self.changed.notify();
        }
    }

    pub fn status(&self, status: &mut Status) {
        let [made, reads] = [&self.made, &self.reads].map(|count| count.get() * BLOCK);
        status.counter("replica_written_bytes", "Writes of extra copies.", made);
        status.counter("replica_read_bytes", "Reads that went to an extra copy.", reads);
    }
}

impl Contents {
    pub async fn copy_in_background(self: Rc<Self>) {
        let (copier, context) = (&self.copier, &self.context);
        while self.copies.get() > copier.budget {
            let step = self.pause.step().await;
            let outcome = self.drop_coldest(u32::MAX).await;
            drop(step);
            match outcome {
                Ok(true) => context.yield_now().await,
                _ => context.sleep(Duration::from_secs(1)).await,
            }
        }
        if copier.budget == 0 {
            return;
        }
        // A copy that fails is only a copy: the next reads or the next period ask for it again.
        loop {
            let end = context.now() + copier.period;
            while context.now() < end {
                let is_wanted = copier.changed.until(|| !copier.wanted.borrow().is_empty());
                if context.timeout(end - context.now(), is_wanted).await.is_some() {
                    self.copy_wanted().await;
                }
            }
            if copier.mode == Replicate::Periodic {
                let _ = self.copy_popular().await;
            }
            copier.popularity.halve(context).await;
            copier.bar.set(LEAST_WORTH);
            self.lanes.halve_popularity();
        }
    }

    async fn copy_wanted(&self) {
        let Copier { wanted, bar, .. } = &self.copier;
        let next = || wanted.borrow_mut().pop_first();
        let contents = Vec::from_iter(std::iter::from_fn(next).take(GROUP));
        match self.copy_group(&contents, bar.get()).await {
            Ok(None) => {}
            Ok(Some(refused)) => bar.set(refused + 1),
            Err(_) => self.context.sleep(Duration::from_secs(1)).await,
        }
    }

    /// Passes over the counters with a falling bar, until the budget is spent.
    async fn copy_popular(&self) -> Result {
        for bar in (LEAST_WORTH.ilog2()..u16::BITS).rev().map(|bit| 1 << bit) {
            for contents in self.copier.popularity.at_least(bar, &self.context).await.chunks(GROUP)
            {
                if self.copy_group(contents, bar).await?.is_some() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Gives each content another copy, if that is worth `bar`. If one finds no room, it returns
    /// what that was worth.
    async fn copy_group(&self, contents: &[u64], bar: u32) -> Result<Option<u32>> {
        let (step, began) = (self.pause.step().await, self.context.now());
        if self.copier.surveyed.get().is_none_or(|at| began >= at + SURVEY_LASTS) {
            self.lanes.count_free().await?;
            self.lanes.ask_wear().await;
            self.copier.surveyed.set(Some(began));
        }
        let (mut chosen, mut refused) = (Vec::new(), None);
        for &content in contents {
            let places = self.map.update(|change| places_of(change, content)).await?;
            let worth = self.copier.worth(content, places.len() + 1);
            if worth < bar {
                continue;
            }
            let has_room = || self.room_for_copies() > chosen.len() as u64;
            // The margin keeps contents of like popularity from changing places for ever.
            if has_room() || self.drop_coldest((worth - LEAST_WORTH) / 2).await? && has_room() {
                chosen.push((places, worth));
            } else {
                refused = refused.max(Some(worth));
            }
        }
        join_all(chosen.iter().map(|(places, worth)| self.copy(places, *worth))).await?;
        drop(step);
        // Guests get the members to themselves for half the time at least.
        self.context.yield_now().await;
        self.context.sleep(self.context.now() - began).await;
        Ok(refused)
    }

    fn room_for_copies(&self) -> u64 {
        let free = (self.capacity - self.space.used()).saturating_sub(self.capacity / MARGIN);
        free.min(self.copier.budget.saturating_sub(self.copies.get()))
    }

    /// It takes no lock. The fingerprint shows whether the place still held that content, whole.
    async fn copy(&self, places: &Places, worth: u32) -> Result {
        let (content, mut bytes) = (places[0], Buffer::new(BLOCK as usize));
        self.lanes.read(content, bytes.sink(), Request::background()).await?;
        let (print, _room) = (Print::of(&self.key, &bytes), self.transit.acquire(1).await);
        let new = match self.lanes.reserve_copy(places, (worth / 2).into()).await {
            Err(Error::Full) => return Ok(()),
            new => new?,
        };
        self.lanes.write(new.start(), bytes.source(), Request::background()).await?;
        let link = |change: &mut Change| {
            if self.room_for_copies() > 0 && index::find(change, &print)? == Some(content) {
                self.space.claim(change, &new)?;
                tables::link(change, content, new.start())?;
            }
            change.get(COPIES)
        };
        self.copies.set(self.map.update(link).await?);
        self.copier.made.update(|count| count + 1);
        Ok(())
    }

    /// Drops enough copies for a write.
    pub async fn give_way(&self) -> Result {
        for _ in 0..BATCH {
            self.drop_coldest(u32::MAX).await?;
        }
        self.context.yield_now().await;
        Ok(())
    }

    /// Drops the least worthy of some copies, unless even that is worth more than `most`.
    async fn drop_coldest(&self, most: u32) -> Result<bool> {
        let (hand, mut coldest) = (&self.copier.hand, None);
        for _ in 0..GROUP {
            let next = self.map.next(LINKS + hand.get()..STALE).await?;
            hand.set(next.map_or(0, |(key, _)| key + 1 - LINKS));
            let Some(content) = next.and_then(|(_, link)| place_in(link >> 32)) else { continue };
            let places = self.map.update(|change| places_of(change, content)).await?;
            let found = (self.copier.worth(content, places.len()), content);
            coldest = coldest.into_iter().chain([found]).min();
            if found.0 == 0 {
                break;
            }
        }
        let Some((_, content)) = coldest.filter(|(worth, _)| *worth <= most) else {
            return Ok(false);
        };
        let _alone = self.copier.lock.exclusive(content..content + 1).await;
        let unlink = |change: &mut Change| {
            // It may have been freed meanwhile, and its place given to a copy.
            if change.get(tables::SHARERS + content)? != 0
                && let Some(copy) = tables::unlink(change, content)?
            {
                self.free(change, copy)?;
            }
            change.get(COPIES)
        };
        self.copies.set(self.map.update(unlink).await?);
        self.sweep_soon();
        Ok(true)
    }
}
