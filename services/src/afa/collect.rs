//! Garbage collection: the live blocks of stripes that are partly dead are written again.
//!
//! All of a victim's blocks move in one transaction, which frees it. So a crash at any moment
//! leaves a stripe to go on with.

use super::layout::Run;
use super::ledger::{Address, Phase, State};
use super::space::Space;
use super::{BLOCK, Engine, add};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

/// Victims are chosen among this many neighbours.
const WINDOW: u64 = 512;
const MOST_VICTIMS: u64 = 16;
const REQUEST: Request = Request::new();

pub struct Collector {
    turn: Semaphore,
    /// The slots that it writes to, apart from guests' since what it moves is cold.
    slots: RefCell<VecDeque<usize>>,
    window: Cell<u64>,
    /// The last victims that could not be moved. Others go before them.
    stuck: RefCell<VecDeque<u64>>,
}

impl Collector {
    pub fn new() -> Self {
        let (slots, window, stuck) = Default::default();
        Self { turn: Semaphore::new(1), slots, window, stuck }
    }
}

impl Engine {
    /// Takes a step towards a free stripe. It is false if others must first get on.
    pub(super) async fn collect(&self) -> Result<bool> {
        let Some(turn) = self.collector.turn.try_acquire(1) else { return Ok(false) };
        let seen = self.changes.get();
        let outcome = self.collect_batch().await;
        drop(turn);
        // Those who were turned away saw no more than this did, unless something has changed.
        if outcome != Ok(false) || self.changes.get() != seen {
            self.announce();
        }
        outcome
    }

    async fn collect_batch(&self) -> Result<bool> {
        let most = (self.spare(&self.space.borrow()) / 2).clamp(1, MOST_VICTIMS);
        let (mut moves, victims) = (Vec::new(), self.choose(most as usize).await?);
        for &victim in &victims {
            let Some(runs) = self.reserve(victim.live) else { break };
            moves.push((victim, runs));
        }
        if moves.is_empty() {
            return if victims.is_empty() { Ok(false) } else { self.provide().await };
        }
        let moved = Cell::new(false);
        let relocate = async |(victim, runs): (State, Vec<Run>)| {
            let outcome = self.relocate(victim, &runs).await;
            runs.iter().for_each(|&run| self.end_run(run, outcome.is_ok()));
            outcome.map(|()| moved.set(true)).inspect_err(|_| {
                let stuck = &mut *self.collector.stuck.borrow_mut();
                stuck.truncate(63);
                stuck.push_front(victim.stripe.number);
            })
        };
        let outcome = join_all(moves.into_iter().map(relocate)).await;
        if moved.get() { Ok(true) } else { outcome.map(|()| true) }
    }

    /// The emptiest stripes of the next window that has one as empty as the mean.
    async fn choose(&self, most: usize) -> Result<Vec<State>> {
        let (Collector { window, stuck, .. }, whole) =
            (&self.collector, self.layout.stripe_blocks());
        let (extent, mut best) = (self.ledger.extent().await?, Vec::new());
        let mean = self.ledger.live_blocks.get().div_ceil(self.ledger.used_stripes.get().max(1));
        let cost =
            |it: &State| if stuck.borrow().contains(&it.stripe.number) { whole } else { it.live };
        for _ in 0..extent.div_ceil(WINDOW) {
            for number in window.get()..extent.min(window.get() + WINDOW) {
                let state = self.ledger.state(number).await?;
                best.extend((state.phase == Phase::Striped && state.live < whole).then_some(state));
            }
            best.sort_by_cached_key(cost);
            best.truncate(most);
            if best.first().is_some_and(|first| cost(first) <= mean) {
                best.retain(|it| cost(it) <= mean);
                break;
            }
            window.update(|start| if start + WINDOW < extent { start + WINDOW } else { 0 });
            self.context.yield_now().await;
        }
        Ok(best)
    }

    /// Room for exactly that many blocks, of which there are fewer than a stripe has.
    fn reserve(&self, mut count: u64) -> Option<Vec<Run>> {
        let (space, own) = (&mut *self.space.borrow_mut(), &mut *self.collector.slots.borrow_mut());
        let room = own.front().map_or(0, |&it| self.layout.stripe_blocks() - space.slots[it].next);
        if room < count {
            own.push_back(space.empty.pop_front()?);
        }
        Some(Vec::from_iter(std::iter::from_fn(|| {
            let run =
                (count > 0).then(|| Space::take(&mut space.slots, own, &self.layout, count))??;
            count -= run.count;
            Some(run)
        })))
    }

    async fn relocate(&self, victim: State, runs: &[Run]) -> Result {
        let (layout, old) = (&self.layout, victim.stripe);
        let (mut data, live) = self.read_live(victim).await?;
        let (data, mut start) = (data.source(), 0);
        let writes = runs.iter().map(|&run| {
            let range = start..start + (run.count * BLOCK) as usize;
            let from = data.slice(range.clone());
            start = range.end;
            async move {
                let _held = self.members.lock().shared(layout.rows(run.stripe.number)).await;
                self.replicate(run, from, REQUEST).await
            }
        });
        join_all(writes).await?;
        let places = runs.iter().flat_map(|run| {
            (run.index..run.index + run.count).map(|index| Run { index, count: 1, ..*run })
        });
        let commit = self.ledger.update(|books| {
            let is_same = books.state(old.number)?.stripe == old;
            let blocks = live.iter().zip(places.clone());
            // A block that a guest has written meanwhile stays as the guest left it.
            books.relocate(
                blocks
                    .filter(|_| is_same)
                    .map(|(&(block, index), run)| (block, Address::new(layout, old, index), run)),
            )
        });
        commit.await.map(|count| add(&self.counts.collected_blocks, count))
    }

    /// A victim's live blocks, padded to as many as it had, with the block and index of each.
    async fn read_live(&self, victim: State) -> Result<(Buffer, Vec<(u64, u64)>)> {
        let (layout, stripe) = (&self.layout, victim.stripe);
        let _held = self.members.lock().shared(layout.rows(stripe.number)).await;
        let (mut data, mut live) = (Buffer::zeroed((victim.live * BLOCK) as usize), Vec::new());
        let state = self.ledger.state(stripe.number).await?;
        for index in (0..layout.stripe_blocks()).filter(|_| state.stripe == stripe) {
            live.extend(self.ledger.live_owner(stripe, index).await?.map(|block| (block, index)));
        }
        let (into, mut start) = (data.sink(), 0);
        let follows = |a: &(u64, u64), b: &(u64, u64)| {
            a.1 + 1 == b.1 && !b.1.is_multiple_of(layout.chunk_blocks())
        };
        let reads = live.chunk_by(follows).map(|blocks| {
            let into = into.slice(start..start + blocks.len() * BLOCK as usize);
            start += into.len();
            let run = Run { stripe, index: blocks[0].1, count: blocks.len() as u64 };
            async move { self.fetch(victim, run, REQUEST).await.map(|bytes| into.copy_from(&bytes)) }
        });
        join_all(reads).await?;
        drop(into);
        Ok((data, live))
    }
}
