//! Changes rows so that a crash leaves each of them whole.
//!
//! Every member keeps its own piece of an update, data or parity, and nothing is written in place
//! until all the pieces are durable. So if every member that is left has its piece, the update can be
//! finished, and if one has not, the update had not begun. That holds whichever members are lost.
//!
//! A checkpoint flushes the members and starts a new epoch, which voids all records. There is one when
//! a journal is full, and after any member leaves or joins.

use super::BAND;
use super::record::{self, BLOCK, Epoch, Header};
use super::update::Update;
use crate::erasure::MOST_SHARDS;
use leap_sdk::members::{Change, Members, Roles};
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use leap_sdk::{RangeGuard, RangeLock};
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

const FILTER_WORDS: usize = 4096;

pub struct Journal {
    members: Members,
    pub size: u64,
    pub salt: u64,
    pub epoch: Cell<Epoch>,
    pub is_open: Cell<bool>,
    /// The members that have this epoch's head, and the generation in which they got it.
    headed: Cell<Option<(Roles, u64)>>,
    /// Where each member's next record goes.
    tails: [Cell<u64>; MOST_SHARDS],
    pub updates: Cell<u64>,
    /// A bit is set for every row with a record, and for some others.
    recorded: Box<[Cell<u64>]>,
    /// Shared from an update's record until it is in place. A checkpoint holds it alone.
    gate: RangeLock,
    /// Updates that some member may have missed. Their rows are not used until they are mended.
    torn: RefCell<Vec<Rc<Update>>>,
    bare: Bare,
}

/// Counts the updates that have no record.
#[derive(Default)]
struct Bare {
    begun: Cell<u64>,
    ended: Cell<u64>,
    durable: Cell<u64>,
    has_ended: Signal,
}

impl Journal {
    pub fn new(members: &Members, size: u64, salt: u64) -> Self {
        Self {
            members: members.clone(),
            size,
            salt,
            epoch: Cell::default(),
            is_open: Cell::default(),
            headed: Cell::default(),
            tails: Default::default(),
            updates: Cell::default(),
            recorded: vec![Cell::new(0); FILTER_WORDS].into(),
            gate: RangeLock::new(1),
            torn: RefCell::default(),
            bare: Bare::default(),
        }
    }

    fn membership(&self) -> Option<(Roles, u64)> {
        Some((self.members.online(), self.members.generation()))
    }

    fn is_steady(&self) -> bool {
        self.headed.get() == self.membership() && self.torn.borrow().is_empty()
    }

    fn bits(&self, rows: &Range<u64>) -> impl Iterator<Item = (&Cell<u64>, u64)> {
        let shift = self.members.unit().min(BAND).trailing_zeros();
        let bits = rows.start >> shift..=(rows.end - 1) >> shift;
        bits.map(|bit| (&self.recorded[bit as usize / 64 % FILTER_WORDS], 1 << (bit % 64)))
    }

    /// Carries out an update whose rows the caller has locked.
    pub async fn write(
        &self,
        update: &Update,
        change: Change<'_>,
        wants_record: bool,
        request: Request,
    ) -> Result {
        self.steady().await?;
        let Bare { begun, ended, durable, has_ended } = &self.bare;
        // A replay of an earlier record would undo an update that has none.
        let is_bare = !wants_record
            && self.members.is_complete()
            && self.bits(&update.rows).all(|(word, bit)| word.get() & bit == 0);
        let pass = if is_bare { None } else { Some(self.record(update, request).await?) };
        begun.update(|count| count + u64::from(is_bare));
        let before = self.membership();
        let applied = update.apply(&change, request.with_fua(false)).await;
        if self.membership() != before || change.has_failed() {
            self.torn.borrow_mut().push(Rc::new(update.detach()));
        }
        drop(pass);
        ended.update(|count| count + u64::from(is_bare));
        has_ended.notify();
        applied.and(change.finish().await)?;
        // A record is durable, but its parity also covers whatever else is in these rows.
        if request.fua && ended.get() > durable.get() { self.flush(request).await } else { Ok(()) }
    }

    pub async fn flush(&self, request: Request) -> Result {
        let Bare { ended, durable, .. } = &self.bare;
        let covered = ended.get();
        self.members.flush(request).await?;
        durable.update(|count| count.max(covered));
        Ok(())
    }

    fn header(&self, epoch: Epoch, kind: u32) -> Header {
        let (salt, epoch) = (self.salt.into(), epoch.map(Into::into));
        Header { salt, epoch, kind: kind.into(), ..Header::default() }
    }

    async fn record(&self, update: &Update, request: Request) -> Result<RangeGuard> {
        loop {
            let pass = self.gate.shared(0..1).await;
            let (roles, room) = (update.roles & self.members.online(), update.room());
            let fits = roles.into_iter().all(|role| self.tails[role].get() + room <= self.size);
            if self.is_steady() && self.is_open.get() && fits {
                let mut header = self.header(self.epoch.get(), update.kind);
                header.number = self.updates.replace(self.updates.get() + 1).into();
                header.rows = [update.rows.start.into(), update.rows.end.into()];
                header.roles = roles.into_iter().fold(0, |bits, role| bits | 1 << role).into();
                self.bits(&update.rows).for_each(|(word, bit)| word.update(|bits| bits | bit));
                // All the places are taken before any wait, while they are known to fit.
                let positions = self.tails.each_ref().map(Cell::get);
                roles.iter().for_each(|role| self.tails[role].update(|tail| tail + room));
                let append = |role: usize| {
                    let data = update.pieces[role].as_deref().unwrap_or_default();
                    let record = header.encode(positions[role], data).freeze().source();
                    self.members.write_own(role, positions[role], record, request.with_fua(true))
                };
                let before = self.membership();
                let written = join_all(roles.iter().map(append)).await;
                if self.membership() == before {
                    return written.map(|()| pass).inspect_err(|_| self.headed.set(None));
                }
                // The checkpoint voids what was written, and then it is tried again.
            }
            drop(pass);
            self.checkpoint(true).await?;
        }
    }

    /// Returns once no row is torn, and no record is older than the last change of members.
    pub async fn steady(&self) -> Result {
        while !self.is_steady() {
            self.checkpoint(false).await?;
        }
        Ok(())
    }

    /// Returns once none of some rows, which the caller has locked, is torn.
    pub async fn mend(&self, rows: &Range<u64>) -> Result {
        let overlaps = |it: &Rc<Update>| it.rows.start < rows.end && rows.start < it.rows.end;
        let is_torn = self.torn.borrow().iter().any(overlaps);
        if is_torn { self.steady().await } else { Ok(()) }
    }

    /// Leaves nothing to replay.
    pub async fn close(&self) -> Result {
        while self.is_open.get() || !self.torn.borrow().is_empty() {
            self.checkpoint(false).await?;
        }
        Ok(())
    }

    /// Starts a new epoch, unless somebody else does so first.
    async fn checkpoint(&self, is_open: bool) -> Result {
        let seen = self.epoch.get();
        let _alone = self.gate.exclusive(0..1).await;
        if self.epoch.get() != seen {
            return Ok(());
        }
        let (membership, request) = (self.membership(), Request::new());
        let torn = self.torn.borrow().clone();
        for update in &torn {
            let change = self.members.change(update.rows.clone()).await?;
            update.apply(&change, request).await?;
            change.finish().await?;
        }
        self.flush(request).await?;
        // From here on, records of the old epoch may no longer count.
        self.headed.set(None);
        let epoch = [self.members.generation().max(seen[0]), seen[1] + 1];
        let kind = if is_open { record::OPEN } else { record::CLOSED };
        let head = self.header(epoch, kind).encode(0, &[]).freeze();
        let write = |role| self.members.write_own(role, 0, head.source(), request.with_fua(true));
        self.epoch.set(epoch);
        let written = join_all(self.members.online().into_iter().map(write)).await;
        self.members.settle().await?;
        self.torn.borrow_mut().drain(..torn.len());
        if self.membership() == membership {
            written?;
            self.tails.iter().for_each(|tail| tail.set(BLOCK as u64));
            self.recorded.iter().for_each(|word| word.set(0));
            self.is_open.set(is_open);
            self.headed.set(membership);
        }
        Ok(())
    }

    /// Brings the members that are left up to date with every update that has no record. Only then
    /// can a member that has gone be worked out from them.
    pub async fn drain(&self) -> Result {
        self.bare.has_ended.until(|| self.bare.begun.get() == self.bare.ended.get()).await;
        let torn = self.torn.borrow().clone();
        for update in &torn {
            for role in update.roles {
                let Some(piece) = &update.pieces[role] else { continue };
                let repair =
                    self.members.repair(role, update.rows.start, piece.source(), Request::new());
                if let Err(error) = repair.await
                    && self.members.online().contains(role)
                {
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}
