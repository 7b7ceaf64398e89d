//! Requests to members, and what their errors mean.

use super::{Candidate, Members, Roles, Set, record};
use crate::{Call, Command, Error, Priority, Request, Result, Sink, Source, Store, is_zero};
use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

/// A member that fails this many reads in a row has more than a bad block.
const MOST_READ_ERRORS: u32 = 32;
/// A member that leaves within this time of joining waits longer before its next try.
const PROBATION: Duration = Duration::from_secs(10);

/// One of a member's requests in flight.
pub struct Load<'a>(&'a Cell<u32>);

impl<'a> Load<'a> {
    #[inline]
    pub(super) fn on(member: &'a Candidate) -> Self {
        member.load.update(|load| load + 1);
        Self(&member.load)
    }
}

impl Drop for Load<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.update(|load| load - 1);
    }
}

impl Set {
    /// Takes a store out of service, if it is in.
    pub(super) fn expel(&self, member: &Candidate, reason: String) {
        let Some(role) = self.role_of(member) else { return };
        let (array, now) = (self.context.name(), self.context.now());
        tracing::warn!(store = array, member = member.store.name(), reason, "a member has left");
        let is_relapse = now < member.since.replace(now) + PROBATION;
        member.relapses.update(|count| if is_relapse { count + 1 } else { 0 });
        member.trouble.replace(Some(reason));
        self.roster.borrow_mut().leave(role);
        self.changed.notify();
    }

    /// Judges a member's error. Says whether it is out of service: one that holds the only copy
    /// of something stays while it answers at all.
    #[cold]
    pub(super) fn judge(&self, member: &Candidate, action: &str, error: Error) -> bool {
        let Some(role) = self.role_of(member) else { return true };
        let must_go = match error {
            Error::Aborted | Error::Busy { .. } => false,
            Error::Unavailable => true,
            _ => {
                let roster = self.roster.borrow();
                roster.suffice(roster.online.without(role))
            }
        };
        if must_go {
            self.expel(member, format!("{action} failed: {error}"));
        }
        must_go
    }

    #[inline]
    async fn read(&self, role: usize, offset: u64, into: Sink, request: Request) -> Result {
        let member = self.member(role).ok_or(Error::Unavailable)?;
        let (_load, began) = (Load::on(member), self.context.now());
        let store = if self.is_in_doubt() { &member.store } else { &member.direct };
        let outcome = store.read(offset, into, request).await;
        match outcome {
            Ok(()) => member.read_errors_in_a_row.set(0),
            Err(error) => self.read_failed(member, error),
        }
        if request.priority == Priority::Foreground {
            let nanos = self.context.now().as_nanos().saturating_sub(began.as_nanos());
            member.read_nanos.update(|mean| mean - mean.div_ceil(8) + nanos / 8);
            self.work.has_guests.set(true);
        }
        outcome
    }

    #[cold]
    fn read_failed(&self, member: &Candidate, error: Error) {
        member.read_errors_in_a_row.update(|count| count + u32::from(error == Error::Io));
        if error == Error::Unavailable || member.read_errors_in_a_row.get() >= MOST_READ_ERRORS {
            self.judge(member, "a read", error);
        }
    }

    async fn write(&self, role: usize, start: impl FnOnce(&Store) -> Call<'_>) -> Result {
        let member = self.member(role).ok_or(Error::Unavailable)?;
        let _load = Load::on(member);
        start(&member.store).await.inspect_err(|&error| _ = self.judge(member, "a write", error))
    }

    pub(super) fn own(&self, offset: u64, len: usize) -> Result<u64> {
        let fits = offset + len as u64 <= self.layout.own_bytes;
        if fits { Ok(record::END + offset) } else { Err(Error::OutOfRange) }
    }
}

impl Members {
    /// How many requests a member has in flight.
    #[inline]
    pub fn load(&self, role: usize) -> u32 {
        self.0.member(role).map_or(0, |member| member.load.get())
    }

    /// The one of these members that should answer a read soonest, by its load and its recent
    /// speed. Equals take turns by address, which keeps a run of reads on one of them.
    #[inline]
    pub fn least_busy(&self, among: Roles, offset: u64) -> Option<usize> {
        let (set, favourite) = (&*self.0, (offset >> 20) as usize);
        among.iter().min_by_key(|&role| {
            let member = &set.stores[usize::from(set.places[role].get())];
            let wait = u64::from(member.load.get() + 1) * ((member.read_nanos.get() >> 13) + 1);
            wait << 5 | ((role ^ favourite) % Roles::MOST) as u64
        })
    }

    /// For [`crate::Drive::prefetch`].
    #[inline]
    pub fn prefetch(&self, role: usize, offset: u64) -> bool {
        self.0.member(role).is_some_and(|it| it.direct.prefetch(self.0.layout.start + offset))
    }

    /// Reads a member. One that is unavailable, or fails read after read, leaves service. After
    /// any other error, get the data from the rest, and [`Members::repair`] it.
    #[inline]
    pub fn read(
        &self,
        role: usize,
        offset: u64,
        into: Sink,
        request: Request,
    ) -> impl Future<Output = Result> {
        self.0.read(role, self.0.layout.start + offset, into, request)
    }

    /// Writes what a member should hold already, under the lock. It leaves service if it fails.
    pub async fn repair(&self, role: usize, offset: u64, from: Source, request: Request) -> Result {
        let (offset, request) = (self.0.layout.start + offset, request.patient());
        // A thin member stays thin.
        if from.as_stable().is_some_and(|bytes| is_zero(&bytes)) {
            let len = from.len() as u64;
            return self.0.write(role, |store| store.write_zeroes(offset, len, request)).await;
        }
        self.0.write(role, |store| store.write(offset, from, request)).await
    }

    /// [`crate::Drive::is_blank`], from any of these members that is current.
    pub async fn is_blank(&self, among: Roles, range: Range<u64>) -> Result<bool> {
        let mut outcome = Err(Error::Unsupported);
        let current = self.current(range.clone()) & among;
        for member in current.iter().filter_map(|role| self.0.member(role)) {
            let offset = self.0.layout.start + range.start;
            outcome = member.store.is_blank(offset, range.end - range.start).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Gives a member a command that a service defined. Its errors do not count against it.
    pub async fn command(&self, role: usize, command: Command, request: Request) -> Result<u64> {
        let member = self.0.member(role).ok_or(Error::Unavailable)?;
        let _load = Load::on(member);
        member.store.command(command, request).await
    }

    /// Where the array's own area starts on each member's store, and where its data does.
    pub fn starts(&self) -> (u64, u64) {
        (record::END, self.0.layout.start)
    }

    /// Which of the stores has an online role, counting `on` and then `spares`.
    pub fn place(&self, role: usize) -> usize {
        self.0.places[role].get().into()
    }

    /// Discards a part of the array's own area of a member, which leaves service if it fails.
    pub async fn discard_own(&self, role: usize, offset: u64, len: u64, how: Request) -> Result {
        let offset = self.0.own(offset, len as usize)?;
        self.0.write(role, |store| store.discard(offset, len, how.patient())).await
    }

    /// Reads the array's own area of a member. A new member's holds anything.
    pub async fn read_own(&self, role: usize, offset: u64, into: Sink, request: Request) -> Result {
        self.0.read(role, self.0.own(offset, into.len())?, into, request).await
    }

    /// Writes the array's own area of a member, which leaves service if it fails.
    pub async fn write_own(
        &self,
        role: usize,
        offset: u64,
        from: Source,
        request: Request,
    ) -> Result {
        let offset = self.0.own(offset, from.len())?;
        self.0.write(role, |store| store.write(offset, from, request.patient())).await
    }
}
