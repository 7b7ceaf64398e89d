//! Putting the roster on record, flushing, and cleaning regions that have gone quiet.

use super::io::Load;
use super::record::{self, Witness};
use super::regions::Intent;
use super::{Candidate, Members, Set};
use crate::task::join_all;
use crate::{Error, Request, Result, Stable};
use std::rc::Weak;
use std::time::Duration;

/// A zone is cleaned when it has not been written for a whole period.
const SWEEP_PERIOD: Duration = Duration::from_secs(2);

impl Set {
    /// Makes the roster as it is now durable. Those who ask together share one record.
    pub(super) async fn record(&self) -> Result {
        let begun_before = self.attempts.get();
        let _turn = self.recording.acquire(1).await;
        while self.last_record.get() <= begun_before {
            self.attempt().await?;
        }
        Ok(())
    }

    /// It must be made again if a member leaves or joins meanwhile.
    async fn attempt(&self) -> Result {
        let (generation, is_due) = {
            let roster = self.roster.borrow();
            (roster.header.generation, !roster.is_settled() && roster.can_write())
        };
        if let Some(array) = self.array.get().and_then(Weak::upgrade).filter(|_| is_due) {
            array.drain().await?;
            self.flush_online(Request::new()).await?;
            if self.roster.borrow().header.generation != generation {
                return Ok(());
            }
        }
        let (bytes, sequence) = self.next_record()?;
        self.attempts.update(|count| count + 1);
        let is_complete = {
            let roster = self.roster.borrow();
            (roster.offline() | roster.lacking).is_empty()
        };
        let write = async |holder: &Candidate| {
            let _load = Load::on(holder);
            record::write(&holder.store, holder.free_slot.get(), &bytes).await?;
            holder.free_slot.update(|slot| 1 - slot);
            Ok(())
        };
        let write_to_member = async |role: usize| {
            let Some(member) = self.member(role) else { return Ok(()) };
            match write(member).await {
                Ok(()) if self.role_of(member) == Some(role) => {
                    self.roster.borrow_mut().header.seats[role].taken = sequence;
                }
                Err(error) if !self.judge(member, "a write", error) => return Err(error),
                _ => {}
            }
            Ok(())
        };
        let online = self.roster.borrow().online;
        match &self.metadata {
            Some(apart) => write(apart).await?,
            None => join_all(online.iter().map(write_to_member)).await?,
        }
        let (is_outdated, is_witnessed) = {
            let roster = self.roster.borrow();
            (roster.header.generation != generation, roster.recorded == generation)
        };
        if is_outdated {
            return Ok(());
        }
        if !is_witnessed {
            self.tell_the_node(generation).await?;
        }
        let roster = &mut *self.roster.borrow_mut();
        let zones = roster.regions.zones.iter_mut().filter(|it| it.intent == Intent::Recording);
        zones.for_each(|zone| zone.intent = Intent::Recorded);
        (roster.recorded, roster.complete) = (generation, is_complete.then_some(generation));
        self.last_record.set(self.attempts.get());
        self.changed.notify();
        Ok(())
    }

    /// Returns the record with its sequence number.
    fn next_record(&self) -> Result<(Stable, u64)> {
        let roster = &mut *self.roster.borrow_mut();
        if self.geometry.read_only || !roster.can_write() {
            return Err(Error::Unavailable);
        }
        if !roster.is_settled() {
            roster.blame(roster.offline());
        }
        let zones = roster.regions.zones.iter_mut().filter(|zone| zone.intent == Intent::Asked);
        zones.for_each(|zone| zone.intent = Intent::Recording);
        let header = &mut roster.header;
        header.sequence += 1;
        for (role, seat) in header.seats.iter_mut().enumerate() {
            seat.in_service = roster.online.contains(role);
            seat.offered = if seat.in_service { header.sequence } else { seat.offered };
        }
        let bytes = record::encode(self.label.origin, header, &roster.regions)?;
        Ok((bytes, header.sequence))
    }

    async fn tell_the_node(&self, generation: u64) -> Result {
        let in_service = {
            let seats = &self.roster.borrow().header.seats;
            seats.iter().filter(|seat| seat.in_service).filter_map(|seat| seat.member).collect()
        };
        let witness = Witness { origin: self.label.origin, generation, in_service };
        self.context.save_record(Witness::KEY, &witness).await.map_err(|error| {
            tracing::error!(store = self.context.name(), %error, "cannot record its members");
            Error::Io
        })
    }

    pub(super) async fn settle(&self) -> Result {
        let is_settled = self.roster.borrow().is_settled();
        if is_settled || self.geometry.read_only { Ok(()) } else { self.record().await }
    }

    async fn flush_online(&self, request: Request) -> Result {
        let flush = async |role| {
            let Some(member) = self.member(role) else { return Ok(()) };
            let _load = Load::on(member);
            let outcome = member.store.flush(request).await;
            outcome.or_else(|error| self.judge(member, "a flush", error).then_some(()).ok_or(error))
        };
        let online = self.roster.borrow().online;
        join_all(online.iter().map(flush)).await
    }

    pub(super) async fn flush(&self, request: Request) -> Result {
        self.settle().await?;
        let (epoch, generation) = {
            let roster = &mut *self.roster.borrow_mut();
            roster.epoch += 1;
            (roster.epoch - 1, roster.recorded)
        };
        self.flush_online(request).await?;
        self.settle().await?;
        let roster = &mut *self.roster.borrow_mut();
        if roster.header.generation == generation {
            roster.flushed = roster.flushed.max(epoch);
        }
        Ok(())
    }

    /// Flushes, and cleans the zones whose last write ended by `epoch`.
    async fn clean(&self, epoch: u64) -> Result {
        self.flush(Request::background()).await?;
        if self.roster.borrow_mut().clean(epoch) {
            // A member that is one record behind passes for current, so a copy of it that was made
            // before this must be two behind.
            self.record().await?;
            self.record().await?;
        }
        Ok(())
    }

    pub(super) async fn sweep(&self) {
        loop {
            let epoch = self.roster.borrow().epoch - 1;
            self.context.sleep(SWEEP_PERIOD).await;
            let _busy = self.enter().await;
            let is_clean = {
                let roster = self.roster.borrow();
                roster.is_settled()
                    && roster.regions.zones.iter().all(|it| it.intent == Intent::Clean)
            };
            // The next period tries again, and `status` tells of the member at fault.
            if !is_clean {
                let _ = self.clean(epoch).await;
            }
        }
    }
}

impl Members {
    /// Waits until every departure so far is on record, which it nearly always is. Without a
    /// quorum it fails.
    pub async fn settle(&self) -> Result {
        self.0.settle().await
    }

    /// For [`crate::Drive::flush`]. A member that fails it leaves service.
    pub async fn flush(&self, request: Request) -> Result {
        self.0.flush(request).await
    }

    /// For [`crate::Drive::quiesce`]. It works without a quorum, so that members can be replaced.
    pub async fn quiesce(&self) -> Result {
        self.0.work.is_paused.set(true);
        self.0.changed.notify();
        self.0.changed.until(|| self.0.work.is_idle()).await;
        Ok(())
    }

    /// For [`crate::Drive::resume`].
    pub fn resume(&self) {
        self.0.work.is_paused.set(false);
        self.0.changed.notify();
    }

    /// For [`crate::Drive::close`]. It spares the next opening a resync.
    pub async fn close(&self) -> Result {
        self.quiesce().await?;
        let can_write = self.0.roster.borrow().can_write() && !self.0.geometry.read_only;
        if can_write { self.0.clean(u64::MAX).await } else { Ok(()) }
    }
}
