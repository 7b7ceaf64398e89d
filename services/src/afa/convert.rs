//! The second phase of a write: a stripe's backups give way to parity.

use super::layout::Stripe;
use super::ledger::State;
use super::{BLOCK, Engine, add};
use crate::parity::Conversion;
use leap_sdk::members::{Change, Roles};
use leap_sdk::prelude::*;
use std::cell::{Cell, RefCell};

/// Guests are not slowed for its sake, so it must not be put off behind them.
const REQUEST: Request = Request::new();

impl Engine {
    /// Converts a batch of full stripes, if there are any.
    pub(super) async fn convert(&self) -> Result<bool> {
        let count = self.space.borrow().full.len().min(self.batch());
        if count == 0 {
            return Ok(false);
        }
        let slots = Vec::from_iter(self.space.borrow_mut().full.drain(..count));
        let converted = RefCell::new(Vec::new());
        let convert = async |slot: usize| {
            let outcome = self.convert_slot(slot).await;
            outcome.map(|done| converted.borrow_mut().push(done)).inspect_err(|_| {
                self.space.borrow_mut().full.push_back(slot);
            })
        };
        let outcome = join_all(slots.into_iter().map(convert)).await;
        let mut converted = converted.into_inner();
        converted.sort_by_key(|stripe| stripe.slot);
        // If this fails, the backups stay: the next opening of a slot flushes before it is written.
        let flushed = self.flush_map().await;
        let release = async |&stripe: &Stripe| {
            drop(self.members.lock().exclusive(self.layout.rows(stripe.number)).await);
            for copy in (1..=self.layout.parities()).filter(|_| flushed.is_ok()) {
                let (spot, len) =
                    (self.layout.spot(stripe, 0, copy), self.layout.stripe_blocks() * BLOCK);
                // It is only advice.
                let _ = self.members.discard_own(spot.role, spot.offset, len, REQUEST).await;
            }
            Result::<()>::Ok(())
        };
        join_all(converted.iter().map(release)).await?;
        self.space.borrow_mut().vacant.extend(converted.iter().map(|stripe| stripe.slot));
        self.announce();
        // One stripe that cannot be read must not stop all writes.
        if converted.is_empty() { outcome } else { flushed }.map(|()| true)
    }

    async fn convert_slot(&self, slot: usize) -> Result<Stripe> {
        let super::space::Slot { stripe, is_sealed, .. } = self.space.borrow().slots[slot];
        let rows = self.layout.rows(stripe.number);
        let _held = self.members.lock().shared(rows.clone()).await;
        let state = self.ledger.state(stripe.number).await?;
        if state.live > 0 {
            let change = self.members.change(rows.clone()).await?;
            let shards = self.layout.data..self.layout.count;
            // The others get their parity when they are rebuilt.
            let roles = Roles::from_iter(shards.map(|shard| self.layout.role(stripe, shard)));
            let mut left = roles & self.members.current(rows);
            if self.may_offload && !is_sealed {
                left = self.offload(stripe, left).await;
            }
            if !left.is_empty() {
                // Blocks that nobody wrote need not read the same twice, until they are written.
                let below = self.members.geometry();
                let may_drift = is_sealed && !(below.unwritten_zero && below.discarded_zero);
                self.compute(state, left, may_drift, &change).await?;
            }
            change.finish().await?;
        }
        self.ledger.update(|books| books.close(stripe)).await.map(|()| stripe)
    }

    /// Asks members to work out their own parity. Returns those that did not.
    async fn offload(&self, stripe: Stripe, roles: Roles) -> Roles {
        let (layout, generation, left) =
            (&self.layout, self.members.generation(), Cell::new(roles));
        self.unable
            .update(|known| if known.0 == generation { known } else { (generation, Roles::NONE) });
        let (own_start, data_start) = self.members.starts();
        let ask = async |index: usize| {
            let backup = layout.spot(stripe, 0, 1 + index);
            if !(roles - self.unable.get().1).contains(backup.role) {
                return Ok(());
            }
            let conversion = Conversion {
                source: own_start + backup.offset,
                destination: data_start + layout.rows(stripe.number).start,
                chunk: layout.chunk,
                count: layout.data,
                index,
            };
            let outcome = self.members.command(backup.role, conversion.command(), REQUEST).await;
            if outcome == Err(Error::Unsupported) {
                self.unable.update(|(since, unable)| (since, unable | Roles::only(backup.role)));
            }
            outcome?;
            add(&self.counts.offloaded, 1);
            left.update(|left| left.without(backup.role));
            Result::<()>::Ok(())
        };
        let _ = join_all((0..layout.parities()).map(ask)).await;
        left.get() & self.members.online()
    }

    /// Works out the parity here, from the data in its place where that can be had.
    async fn compute(
        &self,
        state: State,
        roles: Roles,
        may_drift: bool,
        change: &Change<'_>,
    ) -> Result {
        let (layout, len) = (&self.layout, self.layout.chunk as usize);
        let chunks = Vec::from_iter((0..layout.data).map(|_| Cell::new(None)));
        let fetch = async |(shard, chunk): (u64, &Cell<_>)| {
            let run = layout.run(state.stripe, shard * layout.chunk_blocks(), u64::MAX);
            self.fetch(state, run, REQUEST).await.map(|bytes| chunk.set(Some(bytes)))
        };
        join_all((0..).zip(&chunks).map(fetch)).await?;
        let chunks = Vec::from_iter(chunks.into_iter().filter_map(Cell::into_inner));
        let mut parity = Buffer::new(layout.parities() * len);
        self.code.encode(&Vec::from_iter(chunks.iter().map(|chunk| &**chunk)), &mut parity);
        let pin = async |(shard, chunk): (usize, Buffer)| {
            let spot = layout.spot(state.stripe, shard, 0);
            change.write(spot.role, spot.offset, chunk.freeze().source(), REQUEST).await
        };
        join_all(chunks.into_iter().enumerate().filter(|_| may_drift).map(pin)).await?;
        let parity = parity.source();
        let spots = (layout.data..layout.count).map(|shard| layout.spot(state.stripe, shard, 0));
        let write = |(index, spot): (usize, super::layout::Spot)| {
            add(&self.counts.computed, 1);
            change.write(
                spot.role,
                spot.offset,
                parity.slice(index * len..(index + 1) * len),
                REQUEST,
            )
        };
        join_all(spots.enumerate().filter(|(_, spot)| roles.contains(spot.role)).map(write)).await
    }
}
