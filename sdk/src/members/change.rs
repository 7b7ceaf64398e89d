//! One write to an array, from its announcement to its verdict.

use super::io::Load;
use super::{Members, Roles, Set};
use crate::{Call, Error, Request, Result, Source, Store};
use std::cell::Cell;
use std::ops::Range;

impl Members {
    /// Records durably that `range` is about to change, which takes no wait if it has lately.
    /// Without a quorum it is refused.
    #[inline]
    pub async fn change(&self, range: Range<u64>) -> Result<Change<'_>> {
        let set = &*self.0;
        set.work.has_guests.set(true);
        while !set.roster.borrow_mut().begin(&range) {
            Box::pin(set.record()).await?;
        }
        let (departures, (is_open, error)) = (set.roster.borrow().departures, Default::default());
        Ok(Change { set, range, departures, is_open, error })
    }
}

/// One write to an array, under the lock.
///
/// Its legs skip a member that is not online, and always return `Ok`, so that they fit `join_all`:
/// [`Change::finish`] gives the verdict. If it fails, or is dropped half way, the range is resynced.
#[must_use = "a change must be finished"]
pub struct Change<'a> {
    set: &'a Set,
    range: Range<u64>,
    departures: u64,
    /// A leg has run, and the change is not finished.
    is_open: Cell<bool>,
    error: Cell<Option<Error>>,
}

impl Change<'_> {
    #[inline]
    async fn leg(&self, role: usize, start: impl FnOnce(&Store, u64) -> Call<'_>) -> Result {
        self.is_open.set(true);
        let Some(member) = self.set.member(role) else { return Ok(()) };
        let _load = Load::on(member);
        if let Err(error) = start(&member.store, self.set.layout.start).await
            && !self.set.judge(member, "a write", error)
        {
            self.error.set(Some(error));
        }
        Ok(())
    }

    /// The members that must take it: those online, less any whose rebuild has yet to get there.
    #[inline]
    pub fn members(&self) -> Roles {
        self.set.roster.borrow().concerned(&self.range)
    }

    /// Writes to a member.
    #[inline]
    pub fn write(
        &self,
        role: usize,
        offset: u64,
        from: Source,
        request: Request,
    ) -> impl Future<Output = Result> {
        self.leg(role, move |store, start| store.write(start + offset, from, request.patient()))
    }

    /// Writes to a member's own area. That counts as a part of the change's range.
    #[inline]
    pub async fn write_own(&self, role: usize, offset: u64, from: Source, how: Request) -> Result {
        let offset = self.set.own(offset, from.len())?;
        self.leg(role, move |store, _| store.write(offset, from, how.patient())).await
    }

    /// Zeroes a part of a member.
    pub async fn write_zeroes(&self, role: usize, offset: u64, len: u64, how: Request) -> Result {
        self.leg(role, |store, start| store.write_zeroes(start + offset, len, how.patient())).await
    }

    /// Discards a part of a member.
    pub async fn discard(&self, role: usize, offset: u64, len: u64, how: Request) -> Result {
        self.leg(role, |store, start| store.discard(start + offset, len, how.patient())).await
    }

    /// Whether a leg has failed on a member that could not be spared, and so is still online.
    #[inline]
    pub fn has_failed(&self) -> bool {
        self.error.get().is_some()
    }

    /// Succeeds if enough members took the change, and the others are on record as stale.
    #[inline]
    pub async fn finish(self) -> Result {
        if self.set.roster.borrow().departures != self.departures {
            if !self.set.roster.borrow_mut().excuse(&self.range, self.departures) {
                return Err(Error::Unavailable);
            }
            Box::pin(self.set.settle()).await?;
        }
        self.error.get().map_or(Ok(()), Err).inspect(|()| self.is_open.set(false))
    }
}

impl Drop for Change<'_> {
    #[inline]
    fn drop(&mut self) {
        let roster = &mut *self.set.roster.borrow_mut();
        roster.end(&self.range);
        if self.is_open.get() {
            roster.doubt(&self.range);
            // Those who have left must be on record as lacking it, before it is made to agree.
            if roster.departures != self.departures {
                roster.advance();
            }
        }
        if std::mem::take(&mut roster.has_new_work) {
            self.set.changed.notify();
        }
    }
}
