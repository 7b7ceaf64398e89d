//! The tables in the map, and the transactions on them. `docs/formats.md` has their bits.

use super::layout::{Layout, Run, Stripe};
use leap_sdk::Result;
use leap_sdk::persist::{Change, Interruption, Map};
use std::cell::{Cell, RefCell};

/// The first table is that of the drive's blocks.
const OWNERS: u64 = 1 << 40;
const STATES: u64 = 2 << 40;
const TOTALS: u64 = 3 << 40;
const SLOTS: u64 = TOTALS + 8;
/// The stripes from this one on were never opened.
const FRESH: u64 = TOTALS;
/// One more than the first of the free stripes, whose states form a list.
const FREE: u64 = TOTALS + 1;
const USED_STRIPES: u64 = TOTALS + 2;
const LIVE_BLOCKS: u64 = TOTALS + 3;

/// The bits of an address, and of a stripe's life.
pub const ADDRESS_BITS: u32 = 40;
const ADDRESS: u64 = (1 << ADDRESS_BITS) - 1;
const LIVES: u64 = 1 << 24;
pub const MOST_SLOTS: usize = 4096;
/// In a slot's entry: its stripe's copies may differ, and its tags do not count.
const SEALED: u64 = 1 << 63;

type Step<T = ()> = Result<T, Interruption>;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Free,
    Replicated,
    Striped,
}

/// A stripe's entry.
#[derive(Clone, Copy)]
pub struct State {
    pub stripe: Stripe,
    pub phase: Phase,
    /// How many of its blocks the drive has. If it is free: one more than the next that is.
    pub live: u64,
}

impl State {
    #[inline]
    fn decode(number: u64, word: u64) -> Self {
        let phase =
            [Phase::Free, Phase::Replicated, Phase::Striped][(word >> 38 & 3).min(2) as usize];
        let low = word % (1 << 38);
        let (slot, live) = if phase == Phase::Free { (0, low) } else { (low >> 16, low & 0xffff) };
        Self {
            stripe: Stripe { number, slot: slot as usize, life: word >> ADDRESS_BITS },
            phase,
            live,
        }
    }

    #[inline]
    fn encode(self) -> u64 {
        let slot = if self.phase == Phase::Free { 0 } else { self.stripe.slot as u64 };
        self.stripe.life << ADDRESS_BITS | (self.phase as u64) << 38 | slot << 16 | self.live
    }
}

/// A block's entry. Those of a run rise by one.
#[derive(Clone, Copy, PartialEq)]
pub struct Address(pub u64);

impl Address {
    #[inline]
    pub fn new(layout: &Layout, stripe: Stripe, index: u64) -> Self {
        let place = stripe.number * layout.stripe_blocks() + index;
        Self((stripe.slot as u64) << ADDRESS_BITS | (place + 1))
    }

    /// The stripe, but for its life, and the block in it.
    #[inline]
    pub fn split(self, layout: &Layout) -> (Stripe, u64) {
        let (place, slot) = ((self.0 & ADDRESS) - 1, (self.0 >> ADDRESS_BITS) as usize);
        let number = place / layout.stripe_blocks();
        (Stripe { number, slot, life: 0 }, place - number * layout.stripe_blocks())
    }
}

pub struct Ledger {
    pub map: Map,
    layout: Layout,
    /// As of the last transaction.
    pub used_stripes: Cell<u64>,
    pub live_blocks: Cell<u64>,
    /// Slots that the next transaction seals.
    unsealed: RefCell<Vec<usize>>,
}

impl Ledger {
    /// The room for the map of an array with that many stripes.
    pub fn space_for(layout: &Layout) -> u64 {
        let places = layout.stripes * layout.stripe_blocks();
        Map::space_for([places, places, layout.stripes, 8 + layout.slots as u64])
    }

    pub async fn open(map: Map, layout: Layout) -> Result<Self> {
        let (used_stripes, live_blocks, unsealed) = Default::default();
        let ledger = Self { map, layout, used_stripes, live_blocks, unsealed };
        ledger.update(|_| Ok(())).await.map(|()| ledger)
    }

    /// Seals a slot before anything else changes.
    pub fn seal(&self, slot: usize) {
        self.unsealed.borrow_mut().push(slot);
    }

    #[inline]
    pub async fn update<T>(&self, mut transaction: impl FnMut(&mut Books) -> Step<T>) -> Result<T> {
        let whole = |change: &mut Change| {
            for &slot in self.unsealed.borrow().iter() {
                let entry = change.get(SLOTS + slot as u64)?;
                change.set(SLOTS + slot as u64, entry | SEALED)?;
            }
            let mut books = Books { change, layout: &self.layout };
            let output = transaction(&mut books)?;
            Ok((output, change.get(USED_STRIPES)?, change.get(LIVE_BLOCKS)?))
        };
        let (output, used_stripes, live_blocks) = self.map.update(whole).await?;
        self.unsealed.borrow_mut().clear();
        self.used_stripes.set(used_stripes);
        self.live_blocks.set(live_blocks);
        Ok(output)
    }

    pub async fn state(&self, stripe: u64) -> Result<State> {
        Ok(State::decode(stripe, self.map.get(STATES + stripe).await?))
    }

    /// How many stripes were ever opened.
    pub async fn extent(&self) -> Result<u64> {
        self.map.get(FRESH).await
    }

    /// The stripe that is in a slot, and whether it is sealed.
    pub async fn tenant(&self, slot: usize) -> Result<Option<(Stripe, bool)>> {
        let entry = self.map.get(SLOTS + slot as u64).await?;
        let Some(number) = (entry & ADDRESS).checked_sub(1) else { return Ok(None) };
        Ok(Some((self.state(number).await?.stripe, entry & SEALED != 0)))
    }

    /// The drive's block that was committed to a place in this life of its stripe.
    pub async fn owner(&self, stripe: Stripe, index: u64) -> Result<Option<u64>> {
        let entry = self.map.get(owner_key(&self.layout, stripe, index)).await?;
        Ok((entry & ADDRESS).checked_sub(1).filter(|_| entry >> ADDRESS_BITS == stripe.life))
    }

    /// The same, if the drive still has it there.
    pub async fn live_owner(&self, stripe: Stripe, index: u64) -> Result<Option<u64>> {
        let Some(block) = self.owner(stripe, index).await? else { return Ok(None) };
        let is_live = self.map.get(block).await? == Address::new(&self.layout, stripe, index).0;
        Ok(is_live.then_some(block))
    }
}

#[inline]
fn owner_key(layout: &Layout, stripe: Stripe, index: u64) -> u64 {
    OWNERS + stripe.number * layout.stripe_blocks() + index
}

/// The tables, within a transaction.
pub struct Books<'a, 'b> {
    pub change: &'a mut Change<'b>,
    layout: &'a Layout,
}

impl Books<'_, '_> {
    #[inline]
    pub fn state(&mut self, stripe: u64) -> Step<State> {
        Ok(State::decode(stripe, self.change.get(STATES + stripe)?))
    }

    /// Stores a state, and frees the stripe if nothing keeps it. Says whether it did.
    #[inline]
    fn put(&mut self, mut state: State) -> Step<bool> {
        let is_dead = state.phase == Phase::Striped && state.live == 0;
        if is_dead {
            (state.phase, state.live) =
                (Phase::Free, self.change.set(FREE, state.stripe.number + 1)?);
            self.change.add(USED_STRIPES, -1)?;
        }
        self.change.set(STATES + state.stripe.number, state.encode()).map(|_| is_dead)
    }

    /// Puts a free stripe into a slot. The one that was freed last goes first, so that few pages
    /// of the map are in use.
    pub fn open(&mut self, slot: usize) -> Step<Stripe> {
        let number = match self.change.get(FREE)?.checked_sub(1) {
            Some(number) => {
                let next = self.state(number)?.live;
                self.change.set(FREE, next).map(|_| number)?
            }
            None => self.change.add(FRESH, 1)? - 1,
        };
        let stripe = Stripe { number, slot, life: (self.state(number)?.stripe.life + 1) % LIVES };
        self.put(State { stripe, phase: Phase::Replicated, live: 0 })?;
        self.change.set(SLOTS + slot as u64, number + 1)?;
        self.change.add(USED_STRIPES, 1).map(|_| stripe)
    }

    /// Takes a stripe that has its parity, or no live block, out of its slot.
    pub fn close(&mut self, stripe: Stripe) -> Step {
        self.change.set(SLOTS + stripe.slot as u64, 0)?;
        let state = self.state(stripe.number)?;
        self.put(State { phase: Phase::Striped, ..state }).map(drop)
    }

    /// Points blocks at a run.
    #[inline]
    pub fn assign(&mut self, block: u64, run: Run) -> Step {
        let (owners, life) = (owner_key(self.layout, run.stripe, run.index), run.stripe.life);
        for step in 0..run.count {
            self.change.set(owners + step, life << ADDRESS_BITS | (block + step + 1))?;
        }
        self.change.add(STATES + run.stripe.number, run.count as i64)?;
        let first = Address::new(self.layout, run.stripe, run.index).0;
        self.replace(block, run.count, |step| first + step, drop)
    }

    /// Moves those blocks of one stripe that are still at their old addresses, and counts them.
    /// It makes two changes for each, so that a whole stripe fits one transaction.
    pub fn relocate(&mut self, moves: impl Iterator<Item = (u64, Address, Run)>) -> Step<u64> {
        let (mut gains, mut victim) = (Vec::new(), None);
        for (block, old, Run { stripe, index, .. }) in moves {
            if self.change.get(block)? == old.0 {
                let owner = stripe.life << ADDRESS_BITS | (block + 1);
                self.change.set(owner_key(self.layout, stripe, index), owner)?;
                self.change.set(block, Address::new(self.layout, stripe, index).0)?;
                gains.push(stripe.number);
                victim = Some(old);
            }
        }
        for same in gains.chunk_by(u64::eq) {
            self.change.add(STATES + same[0], same.len() as i64)?;
        }
        if let Some(old) = victim {
            let state = self.state(old.split(self.layout).0.number)?;
            self.put(State { live: state.live - gains.len() as u64, ..state })?;
        }
        Ok(gains.len() as u64)
    }

    /// Sets some blocks' entries. `freed` is told of each stripe that is left with nothing.
    #[inline]
    pub fn replace(
        &mut self,
        block: u64,
        count: u64,
        entry: impl Fn(u64) -> u64,
        mut freed: impl FnMut(Stripe),
    ) -> Step {
        let (mut gained, mut step) = (0, 0);
        while step < count {
            let old = self.change.set(block + step, entry(step))?;
            (gained, step) = (gained + i64::from(entry(step) != 0), step + 1);
            if old == 0 {
                continue;
            }
            // Blocks that were written together mostly go together.
            let ((stripe, index), mut lost) = (Address(old).split(self.layout), 1);
            while step < count
                && index + lost < self.layout.stripe_blocks()
                && self.change.get(block + step)? == old + lost
            {
                self.change.set(block + step, entry(step))?;
                (gained, step, lost) = (gained + i64::from(entry(step) != 0), step + 1, lost + 1);
            }
            let state = self.state(stripe.number)?;
            gained -= lost as i64;
            if self.put(State { live: state.live - lost, ..state })? {
                freed(state.stripe);
            }
        }
        self.change.add(LIVE_BLOCKS, gained).map(drop)
    }
}
