//! The home core's side of write permission, which other cores borrow a batch of stripes at a time.
//!
//! A borrower writes a run's copies itself, and then asks for its commit. If a member has come or
//! gone meanwhile, that is refused, and it has the home core do the write instead.

use super::layout::{Layout, Run};
use super::tags::{TAG_BYTES, Tag};
use super::{BLOCK, Engine, add};
use crate::log::Bell;
use leap_sdk::prelude::*;
use leap_sdk::{Command, Data, Stable};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Fetches a [`Grant`].
pub const BORROW: [u8; 4] = *b"LOAN";
/// Takes a [`Report`], and answers 1 if the run now counts.
pub const COMMIT: [u8; 4] = *b"DONE";
/// Takes a slot, and how many of its blocks the borrower has used.
pub const RETURN: [u8; 4] = *b"BACK";

/// What all the cores see.
pub struct Shared {
    pub layout: Layout,
    /// [`leap_sdk::members::Members::starts`].
    pub starts: (u64, u64),
    pub hints: bool,
    /// When this falls, every loan is recalled, and the bell rings.
    pub lends: AtomicBool,
    pub bell: Bell,
    pub sequence: AtomicU64,
}

impl Shared {
    /// The bytes for each copy of a run, with their tags if any, and its sequence number.
    #[inline]
    pub async fn prepare(
        &self,
        context: &Context,
        run: Run,
        block: u64,
        from: &Source,
    ) -> Result<(Stable, u64)> {
        let size = self.layout.metadata_size as usize;
        if size == 0 {
            return Ok((context.stable(from).await?, 0));
        }
        let (mut data, sequence) = (context.copy(from).await?, self.sequence.fetch_add(1, Relaxed));
        let tag = |(step, bytes)| {
            Tag { sequence, block: block + step }.encode(
                &self.layout,
                run.stripe,
                run.index + step,
                bytes,
            )
        };
        let tags = smallvec::SmallVec::<[_; 16]>::from_iter(
            (0..).zip(data.chunks(BLOCK as usize)).map(tag),
        );
        for (room, tag) in data.attach_metadata(BLOCK as usize, size).chunks_mut(size).zip(tags) {
            room[..TAG_BYTES].copy_from_slice(&tag);
        }
        Ok((data.freeze(), sequence))
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Grant {
    /// For each role, its store.
    pub places: [u8; 32],
    /// The number, slot and life of each. The command's answer says how many there are.
    pub stripes: [[u64; 3]; 32],
}

/// How a borrower's write of a run has ended.
pub struct Report {
    pub slot: usize,
    pub index: u64,
    pub count: u64,
    pub block: u64,
    /// None if it failed.
    pub sequence: Option<u64>,
}

impl Report {
    pub fn command(&self) -> Command {
        let first = self.block << 24 | self.count << 12 | self.slot as u64;
        Command::new(
            COMMIT,
            [first, self.sequence.map_or(0, |it| it + 1) << 10 | self.index],
            Data::None,
        )
    }

    fn new([first, second]: [u64; 2]) -> Self {
        let (slot, count, block) = (first as usize & 0xfff, first >> 12 & 0xfff, first >> 24);
        Self { slot, index: second & 0x3ff, count, block, sequence: (second >> 10).checked_sub(1) }
    }
}

impl Engine {
    /// Lets other cores borrow again, once there is plenty.
    #[inline]
    pub(super) fn offer_loans(&self) {
        if !self.shared.lends.load(Relaxed) && self.context.instances() > 1 && self.can_lend() {
            self.shared.lends.store(true, Relaxed);
        }
    }

    fn can_lend(&self) -> bool {
        let space = self.space.borrow();
        let is_calm = space.starving == 0 && self.members.is_complete();
        is_calm && space.empty.len() > 1 && self.spare(&space) > 2 * super::space::RESERVE
    }

    pub(super) fn recall(&self) {
        if self.shared.lends.swap(false, Relaxed) {
            add(&self.counts.recalls, 1);
            self.shared.bell.ring();
        }
    }

    /// Waits until no other core can write to a slot's stripe.
    pub(super) async fn reclaim(&self, slot: usize) {
        self.space.borrow_mut().starving += 1;
        let is_back = || {
            let is_back = self.space.borrow().slots[slot].lent == 0;
            if !is_back {
                self.recall();
            }
            is_back
        };
        self.changed.until(is_back).await;
        self.space.borrow_mut().starving -= 1;
    }

    pub(super) async fn answer(&self, command: Command, request: Request) -> Result<u64> {
        match (command.code, command.data, command.arguments) {
            (BORROW, Data::FromDrive(into), _) => Ok(self.lend(&into)),
            (COMMIT, _, arguments) => self.judge(Report::new(arguments), request).await,
            (RETURN, _, [slot, used]) => {
                let space = &mut *self.space.borrow_mut();
                let returned = &mut space.slots[slot as usize];
                (returned.next, returned.lent) = (used, returned.lent - (returned.next - used));
                space.partial.push_back(slot as usize);
                self.announce();
                Ok(0)
            }
            _ => Err(Error::Unsupported),
        }
    }

    fn lend(&self, into: &Sink) -> u64 {
        let mut grant = Grant { places: [0; 32], stripes: [[0; 3]; 32] };
        if !self.can_lend() || !self.shared.lends.load(Relaxed) {
            return 0;
        }
        (0..self.layout.count).for_each(|role| grant.places[role] = self.members.place(role) as u8);
        let (space, mut count) = (&mut *self.space.borrow_mut(), 0);
        let share = self.batch().div_ceil(self.context.instances());
        for (entry, _) in grant.stripes.iter_mut().zip(0..share) {
            // One that is being rebuilt or scrubbed stays here.
            let is_at_rest = |&slot: &usize| {
                self.members
                    .lock()
                    .try_shared(self.layout.rows(space.slots[slot].stripe.number))
                    .is_some()
            };
            let Some(slot) = space
                .empty
                .front()
                .is_some_and(is_at_rest)
                .then(|| self.take_empty(space))
                .flatten()
            else {
                break;
            };
            let (lent, whole) = (&mut space.slots[slot], self.layout.stripe_blocks());
            (lent.next, lent.lent, lent.generation) = (whole, whole, self.members.generation());
            (*entry, count) = ([lent.stripe.number, slot as u64, lent.stripe.life], count + 1);
        }
        into.copy_from(grant.as_bytes());
        add(&self.counts.loans, count);
        count
    }

    async fn judge(&self, report: Report, request: Request) -> Result<u64> {
        let Report { slot, index, count, block, sequence } = report;
        let super::space::Slot { stripe, generation, .. } = self.space.borrow().slots[slot];
        let (run, mut outcome) = (Run { stripe, index, count }, Ok(0));
        if let Some(sequence) = sequence {
            // The stripe is on loan, which keeps repairs away as its lock would.
            outcome = async {
                self.members.change(self.layout.rows(stripe.number)).await?.finish().await?;
                if self.members.generation() != generation {
                    return Ok(0);
                }
                self.commit(run, block, sequence).await.map(|()| 1)
            }
            .await;
        }
        self.space.borrow_mut().slots[slot].lent -= count;
        self.end_run(run, outcome == Ok(1));
        if outcome != Ok(1) {
            self.recall();
        }
        if self.space.borrow().slots[slot].lent == 0 {
            self.announce();
        }
        if outcome == Ok(1) { self.finish(request).await.map(|()| 1) } else { outcome }
    }
}
