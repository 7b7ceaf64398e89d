//! Holds on to members while an array with parity cannot spare them.
//!
//! After a crash, a stripe that was being written whole has wrong parity until it is resynced. To give
//! up on a member then, or on one of its blocks, would lose that member's part of the stripe.

use super::Set;
use crate::{Error, Filter, Request, Result, Sink, Source, Status, Store};
use std::cell::OnceCell;
use std::rc::{Rc, Weak};

const TRIES: usize = 8;

/// Stands between a set and a member.
pub(super) struct Insistent {
    pub on: Store,
    /// Empty while the set is opening.
    pub set: Rc<OnceCell<Weak<Set>>>,
}

impl Set {
    #[inline]
    pub(super) fn is_in_doubt(&self) -> bool {
        self.array.get().is_none() || !self.roster.borrow().is_synced
    }
}

impl Insistent {
    async fn insist<F: Future<Output = Result>>(&self, start: impl Fn() -> F) -> Result {
        let is_in_doubt =
            || self.set.get().and_then(Weak::upgrade).is_none_or(|it| it.is_in_doubt());
        let mut tries = 1;
        loop {
            match start().await {
                Err(Error::Io) if tries < TRIES && is_in_doubt() => tries += 1,
                outcome => return outcome,
            }
        }
    }
}

impl Filter for Insistent {
    fn below(&self) -> &Store {
        &self.on
    }

    fn read(&self, offset: u64, into: Sink, request: Request) -> impl Future<Output = Result> {
        self.insist(move || self.on.read(offset, into.clone(), request))
    }

    fn write(&self, offset: u64, from: Source, request: Request) -> impl Future<Output = Result> {
        self.insist(move || self.on.write(offset, from.clone(), request))
    }

    async fn flush(&self, request: Request) -> Result {
        self.insist(|| self.on.flush(request)).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.insist(|| self.on.discard(offset, len, request)).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.insist(|| self.on.write_zeroes(offset, len, request)).await
    }

    fn status(&self, status: &mut Status) {
        *status = self.on.status();
    }
}
