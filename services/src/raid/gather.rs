//! Reading rows, around members that are missing, damaged or busy.

use super::layout::Layout;
use super::settings::WhenBusy;
use super::{Stripes, length};
use crate::erasure::MOST_SHARDS;
use leap_sdk::members::Roles;
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::ops::Range;

/// Each member's part of some rows. Only those that were asked for mean anything.
pub struct Rows {
    pub range: Range<u64>,
    bytes: Buffer,
    /// How much could not be read, and has been written afresh.
    pub healed: u64,
}

impl Rows {
    fn new(layout: &Layout, range: Range<u64>) -> Self {
        Self { bytes: Buffer::new(layout.count * length(&range)), range, healed: 0 }
    }

    fn place(&self, role: usize) -> Range<usize> {
        role * length(&self.range)..(role + 1) * length(&self.range)
    }

    pub fn of(&self, role: usize) -> &[u8] {
        &self.bytes[self.place(role)]
    }

    pub fn lend(&mut self) -> impl Fn(usize) -> Source + use<> {
        let (all, len) = (self.bytes.source(), length(&self.range));
        move |role| all.slice(role * len..(role + 1) * len)
    }

    /// Gives `visit` some rows within one stripe, in order of shard.
    pub fn with_shards<T>(
        &mut self,
        layout: &Layout,
        rows: &Range<u64>,
        visit: impl FnOnce(&mut [&mut [u8]]) -> T,
    ) -> T {
        let (start, each) = ((rows.start - self.range.start) as usize, length(&self.range));
        let mut shards: [&mut [u8]; MOST_SHARDS] = Default::default();
        for (shard, member) in shards.iter_mut().zip(self.bytes.chunks_mut(each)) {
            *shard = &mut member[start..][..length(rows)];
        }
        shards[..layout.count].rotate_left(layout.role(rows.start, 0));
        visit(&mut shards[..layout.count])
    }
}

/// What each member has answered so far.
pub struct Answers {
    good: Cell<Roles>,
    /// Those that are there, and cannot give these rows.
    damaged: Cell<Roles>,
    absent: Cell<Roles>,
    busy: Cell<Roles>,
    waits_micros: [Cell<u32>; MOST_SHARDS],
    error: Cell<Error>,
}

impl Answers {
    pub fn new() -> Self {
        let [good, damaged, absent, busy] = [Roles::NONE; 4].map(Cell::new);
        let error = Cell::new(Error::Unavailable);
        Self { good, damaged, absent, busy, waits_micros: Default::default(), error }
    }

    pub fn note(&self, role: usize, answer: Result) {
        let kind = match answer {
            Ok(()) => &self.good,
            Err(error @ (Error::Io | Error::Corrupt)) => {
                self.error.set(error);
                &self.damaged
            }
            Err(Error::Busy { micros }) if !self.busy.get().contains(role) => {
                self.waits_micros[role].set(micros);
                &self.busy
            }
            Err(_) => &self.absent,
        };
        kind.update(|roles| roles | Roles::only(role));
    }

    fn wait(&self, role: usize) -> u32 {
        self.waits_micros[role].get()
    }

    /// The `count` of `roles` that will answer soonest.
    fn soonest(&self, roles: Roles, count: usize) -> Roles {
        (0..count).fold(Roles::NONE, |chosen, _| {
            let next = (roles - chosen).into_iter().min_by_key(|&role| self.wait(role));
            next.map_or(chosen, |role| chosen | Roles::only(role))
        })
    }
}

impl Stripes {
    /// Gets the parts of `wanted`, and heals any that turn out damaged. The caller holds the lock.
    pub(super) async fn gather(
        &self,
        range: Range<u64>,
        wanted: Roles,
        answers: Answers,
        request: Request,
    ) -> Result<Rows> {
        let block = self.members.geometry().block_size.into();
        match self.gather_whole(range.clone(), wanted, answers, request).await {
            // Several members may be damaged, each in another block.
            Err(Error::Io | Error::Corrupt) if range.end - range.start > block => {}
            outcome => return outcome,
        }
        let mut all = Rows::new(&self.layout, range.clone());
        for block in pieces(range.clone(), block) {
            let start = (block.start - range.start) as usize;
            let part = self.gather_whole(block, wanted, Answers::new(), request).await?;
            for role in wanted {
                let start = all.place(role).start + start;
                all.bytes[start..][..length(&part.range)].copy_from_slice(part.of(role));
            }
            all.healed += part.healed;
        }
        Ok(all)
    }

    /// [`Stripes::gather`], if enough members can each give all of the range.
    pub(super) async fn gather_whole(
        &self,
        range: Range<u64>,
        wanted: Roles,
        answers: Answers,
        request: Request,
    ) -> Result<Rows> {
        self.journal.mend(&range).await?;
        let mut rows = Rows::new(&self.layout, range.clone());
        while let Some((next, request)) = self.choose(&range, wanted, &answers, request)? {
            let all = rows.bytes.sink();
            let read = async |role| {
                let into = all.slice(rows.place(role));
                answers.note(role, self.members.read(role, range.start, into, request).await);
                Result::<()>::Ok(())
            };
            join_all(next.into_iter().map(read)).await?;
        }
        let (good, damaged) = (answers.good.get(), answers.damaged.get());
        if !(wanted - good).is_empty() {
            for part in pieces(range.clone(), self.layout.chunk) {
                let mask = |roles| self.layout.shards(part.start, roles);
                rows.with_shards(&self.layout, &part, |shards| {
                    self.code.decode(shards, mask(good), mask(wanted | damaged));
                });
            }
        }
        if !damaged.is_empty() && !self.members.geometry().read_only {
            // A member that cannot take it leaves the array, and the data is still good.
            if self.put(&mut rows, damaged, request.with_fua(false)).await.is_ok() {
                rows.healed = (damaged.len() * length(&range)) as u64;
            }
        }
        Ok(rows)
    }

    /// Writes what some members should already hold.
    pub(super) async fn put(&self, rows: &mut Rows, roles: Roles, request: Request) -> Result {
        let (part, start) = (rows.lend(), rows.range.start);
        let write = |role| self.members.repair(role, start, part(role), request);
        join_all(roles.into_iter().map(write)).await
    }

    /// Whom to ask next and how, or `None` once enough has been read.
    fn choose(
        &self,
        range: &Range<u64>,
        wanted: Roles,
        answers: &Answers,
        request: Request,
    ) -> Result<Option<(Roles, Request)>> {
        let (good, busy) = (answers.good.get(), answers.busy.get());
        let (lacking, short) = (wanted - good, self.layout.data.saturating_sub(good.len()));
        let left = self.members.current(range.clone()) - good;
        let left = left - answers.damaged.get() - answers.absent.get();
        let (untried, is_direct) = (left - busy, (lacking - left).is_empty());
        let pick = |roles: Roles| answers.soonest(roles, short);
        if lacking.is_empty() {
            return Ok(None);
        } else if (lacking - untried).is_empty() {
            return Ok(Some((lacking, request)));
        } else if !(lacking & untried).is_empty() {
            // Scrubbing wants these read, and not merely worked out.
            return Ok(Some((lacking & untried, request)));
        } else if short == 0 {
            return Ok(None);
        } else if left.len() < short {
            return Err(answers.error.get());
        } else if !untried.is_empty() {
            // With none to spare, a refusal would only cost time.
            let request = if left.len() == short { request.patient() } else { request };
            return Ok(Some((pick(untried), request)));
        }
        self.clashes.update(|count| count + 1);
        let longest = |roles: Roles| roles.into_iter().map(|role| answers.wait(role)).max();
        let others = pick(left);
        let is_blind = self.policy.busy != WhenBusy::Shortest;
        let waits_for_own = is_direct && (is_blind || longest(lacking) <= longest(others));
        Ok(Some((if waits_for_own { lacking } else { others }, request.patient())))
    }
}
