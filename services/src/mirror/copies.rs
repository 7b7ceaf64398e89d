//! Making the copies of a range the same. All of it runs under the members' lock.

use leap_sdk::members::{Array, Findings, Members, Roles};
use leap_sdk::prelude::*;
use leap_sdk::{Stable, pieces};
use std::ops::Range;

/// A range that cannot be settled whole is taken in parts of this size, or of a block.
const PART: u64 = 4096;

pub struct Copies(pub Members);

/// What the current members hold in a range.
#[derive(Default)]
struct Poll {
    /// Each different content and who has it, in order of role.
    versions: Vec<(Stable, Roles)>,
    unreadable: Roles,
    error: Option<Error>,
}

/// Which of several contents is right.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    /// A write was cut short, so any will do.
    Any,
    /// One is damaged, so only a majority tells.
    Majority,
}

impl Copies {
    /// Reads the members in this order: all of them, or else until one succeeds.
    async fn poll(
        &self,
        range: &Range<u64>,
        roles: impl Iterator<Item = usize>,
        asks_all: bool,
        request: Request,
    ) -> Poll {
        let mut poll = Poll::default();
        for role in roles {
            let mut bytes = Buffer::new((range.end - range.start) as usize);
            if let Err(error) = self.0.read(role, range.start, bytes.sink(), request).await {
                (poll.unreadable, poll.error) = (poll.unreadable | Roles::only(role), Some(error));
                continue;
            }
            match poll.versions.iter_mut().find(|(known, _)| **known == *bytes) {
                Some((_, holders)) => *holders = *holders | Roles::only(role),
                None => poll.versions.push((bytes.freeze(), Roles::only(role))),
            }
            if !asks_all {
                break;
            }
        }
        poll
    }

    /// Writes to several members. One that fails and so leaves service is no error.
    async fn spread(&self, offset: u64, data: &Stable, to: Roles, request: Request) -> Result {
        let write = async |role| {
            let outcome = self.0.repair(role, offset, data.source(), request).await;
            if self.0.online().contains(role) { outcome } else { Ok(()) }
        };
        join_all(to.iter().map(write)).await
    }

    fn parts(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + Clone {
        pieces(range, PART.max(self.0.geometry().block_size.into()))
    }

    /// Reads a range for a guest, and repairs the copies that are bad or that differ.
    pub async fn heal(
        &self,
        range: Range<u64>,
        into: &mut [u8],
        suspect: Option<usize>,
        request: Request,
    ) -> Result {
        let whole = self.good_copy(&range, suspect, request).await;
        if let Ok(data) = whole {
            into.copy_from_slice(&data);
            return Ok(());
        }
        for part in self.parts(range.clone()) {
            let data = self.good_copy(&part, suspect, request).await?;
            into[(part.start - range.start) as usize..][..data.len()].copy_from_slice(&data);
        }
        Ok(())
    }

    async fn good_copy(
        &self,
        range: &Range<u64>,
        suspect: Option<usize>,
        request: Request,
    ) -> Result<Stable> {
        let (members, is_synced) = (&self.0, self.0.is_synced(range.clone()));
        let (current, generation) = (members.current(range.clone()), members.generation());
        let first = current & Roles::from_iter(suspect);
        let poll = self.poll(range, first.iter().chain(current - first), !is_synced, request).await;
        let Some((data, holders)) = poll.versions.first() else {
            let has_changed = members.generation() != generation;
            return match poll.error.filter(|_| has_changed) {
                Some(_) => Box::pin(self.good_copy(range, None, request)).await,
                None => Err(poll.error.unwrap_or(Error::Unavailable)),
            };
        };
        if members.geometry().read_only {
            return Ok(data.clone());
        }
        // What a guest has seen must stay, whichever member is left after the next power cut.
        // That includes one which is current in only a part of this.
        let believed =
            || self.parts(range.clone()).fold(current, |all, it| all | members.current(it));
        let wrong = if is_synced { poll.unreadable } else { believed() - *holders };
        let agree = async {
            members.settle().await?;
            let outcome = self.spread(range.start, data, wrong, request.with_fua(true)).await;
            let healed = (poll.unreadable & members.online()).len() * usize::from(outcome.is_ok());
            members.count_repair((healed * data.len()) as u64);
            members.settle().await.and(outcome)
        };
        // With no crash, copies differ only where a write has failed, and then either may be read.
        match agree.await {
            Err(error) if !is_synced && members.was_dirty() => Err(error),
            _ => Ok(data.clone()),
        }
    }

    /// Makes the current members agree, as far as `rule` can tell what is right.
    async fn reconcile(&self, range: Range<u64>, rule: Rule) -> Result<Findings> {
        let (current, request) = (self.0.current(range.clone()), Request::background());
        let poll = self.poll(&range, current.iter(), true, request).await;
        let (len, mut findings) = (range.end - range.start, Findings::default());
        if poll.versions.len() == 1 && poll.unreadable.is_empty() {
            return Ok(findings);
        }
        if !(poll.unreadable - self.0.online()).is_empty() {
            return Err(Error::Unavailable);
        }
        let readers = (current - poll.unreadable).len();
        let is_right =
            |(_, holders): &&(Stable, Roles)| rule == Rule::Any || 2 * holders.len() > readers;
        let right = poll.versions.iter().find(is_right);
        if (right.is_none() || rule == Rule::Majority) && self.parts(range.clone()).count() > 1 {
            for part in self.parts(range) {
                findings += Box::pin(self.reconcile(part, rule)).await?;
            }
            return Ok(findings);
        }
        match right {
            Some((data, holders)) => {
                // From now on a guest may read it, and no power cut may then bring the other back.
                self.spread(range.start, data, current - *holders, request.with_fua(true)).await?;
                findings.repaired = len;
            }
            None if readers == 0 => findings.lost = len,
            None => findings.mismatched = len,
        }
        Ok(findings)
    }
}

impl Array for Copies {
    async fn rebuild(&self, range: Range<u64>, targets: Roles) -> Result {
        let request = Request::background();
        let source = self.0.least_busy(self.0.current(range.clone()), range.start);
        if let Ok(data) = self.good_copy(&range, source, request).await {
            return self.spread(range.start, &data, targets, request).await;
        }
        for part in self.parts(range) {
            let data = self.good_copy(&part, None, request).await?;
            self.spread(part.start, &data, targets, request).await?;
        }
        Ok(())
    }

    async fn resync(&self, range: Range<u64>) -> Result {
        if self.0.current(range.clone()).len() < 2 {
            return Ok(());
        }
        let findings = self.reconcile(range, Rule::Any).await?;
        if findings.lost == 0 { Ok(()) } else { Err(Error::Io) }
    }

    async fn scrub(&self, range: Range<u64>) -> Result<Findings> {
        self.reconcile(range, Rule::Majority).await
    }
}
