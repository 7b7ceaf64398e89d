//! The array on the other cores, which write to the stripes that they have borrowed.

use super::BLOCK;
use super::layout::{Run, Spot, Stripe};
use super::lending::{BORROW, Grant, RETURN, Report, Shared};
use super::write::in_runs;
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal};
use leap_sdk::{Command, Data};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use zerocopy::FromBytes;

struct Loan {
    stripe: Stripe,
    used: u64,
    places: [u8; 32],
}

pub struct Borrower {
    home: Store,
    /// This core's way to the stores of `on`, and then the spares.
    stores: Vec<Store>,
    shared: Arc<Shared>,
    loans: RefCell<VecDeque<Loan>>,
    /// Held while loans are on their way, in either direction.
    asking: Semaphore,
    has_borrowed: Signal,
    context: Context,
}

impl Borrower {
    pub fn new(home: Store, stores: Vec<Store>, shared: Arc<Shared>, context: Context) -> Self {
        let (loans, has_borrowed) = Default::default();
        Self { home, stores, shared, loans, asking: Semaphore::new(1), has_borrowed, context }
    }

    pub async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let take = async |most| {
            let room = self.take(most).await?;
            Ok((room, room.map_or(most, |(run, _)| run.count)))
        };
        let put = async |room: Option<_>, block: u64, from: Source| {
            if let Some((run, places)) = room
                && self.write_run(run, &places, block, &from, request).await?
            {
                return Ok(());
            }
            self.home.write(block * BLOCK, from, request).await
        };
        in_runs(&self.shared.layout, offset, &from, take, put).await
    }

    /// Says whether the home core has committed it.
    async fn write_run(
        &self,
        run: Run,
        places: &[u8; 32],
        block: u64,
        from: &Source,
        request: Request,
    ) -> Result<bool> {
        let Shared { layout, starts: (own_start, data_start), hints, .. } = &*self.shared;
        let written = async {
            let (data, sequence) = self.shared.prepare(&self.context, run, block, from).await?;
            let write = |spot: Spot| {
                let offset = spot.offset + if spot.is_backup { own_start } else { data_start };
                let store = &self.stores[usize::from(places[spot.role])];
                store.write(offset, data.source(), spot.request(request, *hints))
            };
            join_all(layout.spots(run).map(write)).await.map(|()| sequence)
        };
        let (Run { stripe, index, count }, sequence) = (run, written.await.ok());
        let report = Report { slot: stripe.slot, index, count, block, sequence };
        Ok(self.home.command(report.command(), request).await? == 1)
    }

    fn try_take(&self, most: u64) -> Option<(Run, [u8; 32])> {
        let (layout, loans) = (&self.shared.layout, &mut *self.loans.borrow_mut());
        let loan = loans.front_mut()?;
        let (run, places) = (layout.run(loan.stripe, loan.used, most), loan.places);
        loan.used += run.count;
        if loan.used == layout.stripe_blocks() {
            loans.pop_front();
        }
        Some((run, places))
    }

    /// Room for some blocks, unless the home core has none to lend.
    async fn take(&self, most: u64) -> Result<Option<(Run, [u8; 32])>> {
        if !self.shared.lends.load(Relaxed) {
            return Ok(None);
        }
        if let Some(room) = self.try_take(most) {
            return Ok(Some(room));
        }
        let _turn = self.asking.acquire(1).await;
        if self.loans.borrow().is_empty() {
            let mut bytes = Buffer::new(size_of::<Grant>());
            let ask = Command::new(BORROW, [0; 2], Data::FromDrive(bytes.sink()));
            let count = self.home.command(ask, Request::new()).await? as usize;
            let Grant { places, stripes } =
                Grant::read_from_bytes(&bytes).map_err(|_| Error::Invalid)?;
            let loan = |&[number, slot, life]: &[u64; 3]| Loan {
                stripe: Stripe { number, slot: slot as usize, life },
                used: 0,
                places,
            };
            self.loans.borrow_mut().extend(stripes[..count].iter().map(loan));
            self.has_borrowed.notify();
        }
        Ok(self.try_take(most))
    }

    pub async fn give_back(&self) -> Result {
        let _turn = self.asking.acquire(1).await;
        let give = |Loan { stripe, used, .. }| async move {
            let command = Command::new(RETURN, [stripe.slot as u64, used], Data::None);
            self.home.command(command, Request::new()).await.map(drop)
        };
        join_all(self.loans.take().into_iter().map(give)).await
    }

    pub async fn heed_recalls(&self) {
        loop {
            self.has_borrowed.until(|| !self.loans.borrow().is_empty()).await;
            self.shared.bell.until(|| (!self.shared.lends.load(Relaxed)).then_some(())).await;
            // It fails only with the home core's store.
            let _ = self.give_back().await;
        }
    }
}
