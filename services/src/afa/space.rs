//! The slots, and finding room for writes.

use super::Engine;
use super::layout::{Layout, Run, Stripe};
use leap_sdk::prelude::*;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

/// Stripes that only the collector may take.
pub const RESERVE: u64 = 2;
/// Backups wait for parity until the slots run short, or no write has come for this long.
const IDLE: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub struct Slot {
    pub stripe: Stripe,
    /// How many blocks have been given out, and how many of those writes have ended.
    pub next: u64,
    pub done: u64,
    /// A write has failed or been cut short, so the copies may differ.
    pub is_sealed: bool,
    /// The blocks that another core may be writing, and the members' generation when it got them.
    pub lent: u64,
    pub generation: u64,
}

/// A slot that is in none of the queues is being opened, written or converted.
#[derive(Default)]
pub struct Space {
    pub slots: Vec<Slot>,
    /// With no stripe. They are used in turn, which spreads the parity evenly.
    pub vacant: VecDeque<usize>,
    /// With a stripe that is on record, and that nobody has taken.
    pub empty: VecDeque<usize>,
    /// How many more are about to be.
    pub opening: u64,
    /// Those that guests' writes go to.
    pub partial: VecDeque<usize>,
    pub full: VecDeque<usize>,
    /// How many writes are waiting for room.
    pub starving: u32,
}

impl Space {
    /// Up to `most` blocks, from the first of some slots.
    #[inline]
    pub fn take(
        slots: &mut [Slot],
        from: &mut VecDeque<usize>,
        layout: &Layout,
        most: u64,
    ) -> Option<Run> {
        let slot = &mut slots[*from.front()?];
        let run = layout.run(slot.stripe, slot.next, most);
        slot.next += run.count;
        if slot.next == layout.stripe_blocks() {
            from.pop_front();
        }
        Some(run)
    }
}

impl Engine {
    pub(super) fn announce(&self) {
        super::add(&self.changes, 1);
        self.changed.notify();
    }

    /// How many slots are opened or converted together.
    pub(super) fn batch(&self) -> usize {
        (self.layout.slots / 6).clamp(1, 64)
    }

    fn free_stripes(&self) -> u64 {
        self.layout.stripes - self.ledger.used_stripes.get()
    }

    /// The stripes that hold nothing, and that nobody has taken.
    pub(super) fn spare(&self, space: &Space) -> u64 {
        self.free_stripes() + space.empty.len() as u64 + space.opening
    }

    /// An empty slot, unless only the collector's are left. The last always is: a power cut can
    /// undo what freed the other stripes, and keep the tagged writes that counted on them.
    pub(super) fn take_empty(&self, space: &mut Space) -> Option<usize> {
        let slot = (self.spare(space) > RESERVE && space.empty.len() > 1)
            .then(|| space.empty.pop_front())??;
        self.announce();
        Some(slot)
    }

    #[inline]
    fn try_take(&self, most: u64) -> Option<Run> {
        let space = &mut *self.space.borrow_mut();
        // All of a stripe's backups go to the same members. With a stripe for each member, which
        // take a chunk in turn, the load is even.
        let wanted = if self.batch() >= self.layout.count { self.layout.count } else { 1 };
        if space.partial.len() < wanted
            && let Some(slot) = self.take_empty(space)
        {
            space.partial.push_back(slot);
        }
        let run = Space::take(&mut space.slots, &mut space.partial, &self.layout, most)?;
        let end = run.index + run.count;
        if self.layout.locate(end).1 == 0 && end < self.layout.stripe_blocks() {
            space.partial.rotate_left(1);
        }
        Some(run)
    }

    /// Room for a guest's blocks. It must be given to [`Engine::end_run`].
    #[inline]
    pub(super) async fn take(&self, most: u64) -> Result<Run> {
        match self.try_take(most) {
            Some(run) => Ok(run),
            None => Box::pin(self.take_slowly(most)).await,
        }
    }

    async fn take_slowly(&self, most: u64) -> Result<Run> {
        loop {
            let seen = self.changes.get();
            if let Some(run) = self.try_take(most) {
                return Ok(run);
            }
            let is_short = self.spare(&self.space.borrow()) <= RESERVE;
            if is_short {
                self.recall();
            }
            let has_worked = match is_short {
                true => self.collect().await? || self.convert().await?,
                false => self.provide().await?,
            };
            if !has_worked {
                self.space.borrow_mut().starving += 1;
                self.changed.until(|| self.changes.get() != seen).await;
                self.space.borrow_mut().starving -= 1;
            }
        }
    }

    #[inline]
    pub(super) fn end_run(&self, run: Run, is_sound: bool) {
        let space = &mut *self.space.borrow_mut();
        let slot = &mut space.slots[run.stripe.slot];
        if !is_sound && !std::mem::replace(&mut slot.is_sealed, true) {
            self.ledger.seal(run.stripe.slot);
            self.order.owe();
        }
        slot.done += run.count;
        if slot.done == self.layout.stripe_blocks() {
            space.full.push_back(run.stripe.slot);
            self.announce();
        }
    }

    /// Takes a step towards an empty slot. It is false if others must first get on.
    pub(super) async fn provide(&self) -> Result<bool> {
        let has_worked = self.open_stripes().await? || self.convert().await?;
        if !has_worked && self.space.borrow().opening == 0 {
            self.recall();
        }
        Ok(has_worked)
    }

    fn can_open(&self, space: &Space) -> usize {
        let wanted = (2 * self.batch() + 1).saturating_sub(space.empty.len());
        wanted.min(space.vacant.len()).min(self.free_stripes() as usize)
    }

    /// Puts free stripes into vacant slots, unless somebody else is doing so.
    async fn open_stripes(&self) -> Result<bool> {
        let count = self.can_open(&self.space.borrow());
        let Some(turn) = self.opening.try_acquire(1).filter(|_| count > 0) else {
            return Ok(false);
        };
        let slots = Vec::from_iter(self.space.borrow_mut().vacant.drain(..count));
        let outcome = self.open_slots(&slots).await;
        drop(turn);
        self.announce();
        outcome.map(|()| true)
    }

    async fn open_slots(&self, slots: &[usize]) -> Result {
        let opened = self.ledger.update(|books| slots.iter().map(|&it| books.open(it)).collect());
        let stripes: Vec<Stripe> =
            opened.await.inspect_err(|_| self.space.borrow_mut().vacant.extend(slots))?;
        self.space.borrow_mut().opening = slots.len() as u64;
        // What they held must be dead for good, and recovery must know where to look.
        let outcome = self.flush_map().await;
        for stripe in &stripes {
            drop(self.members.lock().exclusive(self.layout.rows(stripe.number)).await);
        }
        let space = &mut *self.space.borrow_mut();
        stripes
            .iter()
            .for_each(|&stripe| space.slots[stripe.slot] = Slot { stripe, ..Slot::default() });
        // With nothing in them, conversion just frees them again.
        if outcome.is_ok() { &mut space.empty } else { &mut space.full }.extend(slots);
        space.opening = 0;
        outcome
    }

    /// Starts the work that keeps guests from having to wait for it.
    pub(super) fn start_tending(self: &Rc<Self>) {
        let batch = self.batch();
        let runs_low =
            move |it: &Self, space: &Space| space.empty.len() <= batch && it.can_open(space) > 0;
        self.tend(runs_low, Self::open_stripes);
        let is_crowded = move |_: &Self, space: &Space| {
            space.vacant.len() < 2 * batch && space.full.len() >= batch
        };
        self.tend(is_crowded, Self::convert);
        self.tend(is_crowded, Self::convert);
        let garbage =
            self.layout.stripes - self.layout.blocks.div_ceil(self.layout.stripe_blocks());
        let low_water = RESERVE + (garbage / 8).min(4 * batch as u64);
        self.tend(move |it, space| it.spare(space) <= low_water, Self::collect);
        let own = self.clone();
        self.context.spawn(async move { own.convert_when_idle().await });
    }

    fn tend(
        self: &Rc<Self>,
        is_due: impl Fn(&Self, &Space) -> bool + 'static,
        work: impl AsyncFn(&Self) -> Result<bool> + 'static,
    ) {
        let own = self.clone();
        self.context.spawn(async move {
            loop {
                own.changed.until(|| is_due(&own, &own.space.borrow())).await;
                let (step, seen) = (own.pause.step().await, own.changes.get());
                let outcome = work(&own).await;
                drop(step);
                match outcome {
                    Ok(true) => own.context.yield_now().await,
                    Ok(false) => own.changed.until(|| own.changes.get() != seen).await,
                    // Guests that need it done try it themselves, and hear of the error.
                    Err(_) => own.context.sleep(IDLE).await,
                }
            }
        });
    }

    async fn convert_when_idle(&self) {
        loop {
            self.changed.until(|| !self.space.borrow().full.is_empty()).await;
            let writes = self.counts.writes.get();
            self.context.sleep(IDLE).await;
            while self.counts.writes.get() == writes {
                let _step = self.pause.step().await;
                if self.convert().await != Ok(true) {
                    break;
                }
            }
        }
    }
}
