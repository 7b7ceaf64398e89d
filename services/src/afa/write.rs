//! The first phase of a write, and trims.

use super::layout::{Layout, Run, Stripe};
use super::ledger::Phase;
use super::{BLOCK, Engine, add};
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use leap_sdk::task::join;
use std::ops::Range;

/// How many blocks one transaction trims.
const TRIM_STEP: u64 = 256;

/// Cuts a write into runs, as `take` finds room for them, and gives each to `put`.
#[inline]
pub async fn in_runs<R>(
    layout: &Layout,
    offset: u64,
    from: &Source,
    take: impl AsyncFn(u64) -> Result<(R, u64)>,
    put: impl AsyncFn(R, u64, Source) -> Result,
) -> Result {
    let data = |blocks: Range<u64>| from.piece(offset, &(blocks.start * BLOCK..blocks.end * BLOCK));
    let write = async |blocks: Range<u64>| {
        let (run, count) = take(blocks.end - blocks.start).await?;
        let mut next = blocks.start + count;
        let first = put(run, blocks.start, data(blocks.start..next));
        if next == blocks.end {
            return first.await;
        }
        let rest = async {
            while next < blocks.end {
                let (run, count) = take(blocks.end - next).await?;
                put(run, next, data(next..next + count)).await?;
                next += count;
            }
            Ok(())
        };
        let (first, rest) = join(first, Box::pin(rest)).await;
        first.and(rest)
    };
    let blocks = offset / BLOCK..(offset + from.len() as u64) / BLOCK;
    if from.len() as u64 <= layout.chunk {
        return write(blocks).await;
    }
    join_all(pieces(blocks, layout.chunk_blocks()).map(write)).await
}

impl Engine {
    pub(super) async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.offer_loans();
        let take = async |most| self.take(most).await.map(|run| (run, run.count));
        let put = async |run, block, from| {
            let outcome = self.write_run(run, block, from, request).await;
            self.end_run(run, outcome.is_ok());
            outcome
        };
        in_runs(&self.layout, offset, &from, take, put).await?;
        self.finish(request).await
    }

    async fn write_run(&self, run: Run, block: u64, from: Source, request: Request) -> Result {
        let (data, sequence) = self.shared.prepare(&self.context, run, block, &from).await?;
        let _held = self.members.lock().shared(self.layout.rows(run.stripe.number)).await;
        self.replicate(run, data.source(), request).await?;
        self.commit(run, block, sequence).await
    }

    /// Writes every copy of a run. The caller shares the stripe's lock.
    #[inline]
    pub(super) async fn replicate(&self, run: Run, data: Source, request: Request) -> Result {
        let change = self.members.change(self.layout.rows(run.stripe.number)).await?;
        let write = async |spot: super::layout::Spot| {
            let request = spot.request(request, self.shared.hints);
            match spot.is_backup {
                true => change.write_own(spot.role, spot.offset, data.clone(), request).await,
                false => change.write(spot.role, spot.offset, data.clone(), request).await,
            }
        };
        join_all(self.layout.spots(run).map(write)).await?;
        change.finish().await
    }

    /// Makes a run, all of whose copies are written, the drive's.
    #[inline]
    pub(super) async fn commit(&self, run: Run, block: u64, sequence: u64) -> Result {
        self.ledger.update(|books| books.assign(block, run)).await?;
        add(&self.counts.writes, 1);
        self.order.note(block..block + run.count, sequence);
        if self.space.borrow().slots[run.stripe.slot].is_sealed {
            self.order.owe();
        }
        Ok(())
    }

    #[inline]
    pub(super) async fn finish(&self, request: Request) -> Result {
        if request.fua { Box::pin(self.flush(request)).await } else { Ok(()) }
    }

    /// Tags spare the map's journal, as long as they tell all that has happened.
    pub(super) async fn flush(&self, request: Request) -> Result {
        if self.order.tags_suffice() {
            self.members.flush(request).await
        } else {
            self.flush_map().await
        }
    }

    pub(super) async fn flush_map(&self) -> Result {
        // Any seal that is owed goes first.
        self.ledger.update(|_| Ok(())).await?;
        let debts = self.order.debts();
        self.ledger.map.flush().await.map(|()| self.order.repay(debts))
    }

    pub(super) async fn trim(&self, mut blocks: Range<u64>, request: Request) -> Result {
        let mut freed = Vec::new();
        while let Some((first, _)) = self.ledger.map.next(blocks.clone()).await? {
            blocks.start = blocks.end.min(first + TRIM_STEP);
            let trim = self.ledger.update(|books| {
                let mut freed = Vec::new();
                books
                    .replace(first, blocks.start - first, |_| 0, |it| freed.push(it))
                    .map(|()| freed)
            });
            freed.extend(trim.await?);
            self.order.owe();
            self.announce();
            if freed.len() >= 1024 {
                self.discard(std::mem::take(&mut freed), request).await?;
            }
            self.context.yield_now().await;
        }
        self.discard(freed, request).await?;
        self.finish(request).await
    }

    /// Tells the members of stripes that a trim has freed.
    async fn discard(&self, stripes: Vec<Stripe>, request: Request) -> Result {
        if stripes.is_empty() {
            return Ok(());
        }
        self.flush_map().await?;
        let discard = async |stripe: Stripe| {
            let rows = self.layout.rows(stripe.number);
            let _held = self.members.lock().exclusive(rows.clone()).await;
            let state = self.ledger.state(stripe.number).await?;
            if (state.phase, state.stripe.life) != (Phase::Free, stripe.life) {
                return Ok(());
            }
            let (change, request) =
                (self.members.change(rows.clone()).await?, request.with_fua(false));
            let discard = |role| change.discard(role, rows.start, self.layout.chunk, request);
            join_all(self.members.online().iter().map(discard)).await?;
            change.finish().await
        };
        join_all(stripes.into_iter().map(discard)).await
    }
}
