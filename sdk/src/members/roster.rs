//! Who is in service, and what each member lacks: a state machine that does no I/O.
//!
//! It keeps one rule. Every region has `needed` members that are not stale in it, and each of
//! those holds every write to it that was acknowledged.

use super::Roles;
use super::record::{Header, Record};
use super::regions::{Agreement, Intent, Region, Regions};
use std::ops::Range;

pub struct Roster {
    pub header: Header,
    pub regions: Regions,
    pub needed: usize,
    pub online: Roles,
    /// The generation that is on record. Writes wait while it is not the header's.
    pub recorded: u64,
    /// The last generation whose record had every member in service, and none stale.
    pub complete: Option<u64>,
    /// The part that the running batch has made right on every online member, but not flushed.
    pub mended: Range<u64>,
    /// Rises when something makes that untrue.
    pub voids: u64,
    /// Rises with each flush. Writes that ended in an epoch up to `flushed` are durable.
    pub epoch: u64,
    pub flushed: u64,
    /// Rises when a member leaves, and is then noted for it.
    pub departures: u64,
    left_at: [u64; Roles::MOST],
    is_volatile: bool,
    /// A write has left something to resync.
    pub has_new_work: bool,
    /// These three follow from the rest. See [`Roster::review`].
    pub lacking: Roles,
    pub is_synced: bool,
    pub is_whole: bool,
}

impl Roster {
    /// The state in which a record was written, with the members then in service online.
    pub fn new(Record { header, regions }: Record, needed: usize, is_volatile: bool) -> Self {
        let seats = header.seats.iter().enumerate();
        let mut roster = Self {
            online: seats.filter(|(_, seat)| seat.in_service).map(|(role, _)| role).collect(),
            header,
            regions,
            needed,
            recorded: 0,
            complete: None,
            mended: 0..0,
            voids: 0,
            epoch: 1,
            flushed: 0,
            departures: 0,
            left_at: [0; Roles::MOST],
            is_volatile,
            has_new_work: false,
            lacking: Roles::NONE,
            is_synced: true,
            is_whole: true,
        };
        roster.blame(roster.offline());
        roster.advance();
        roster
    }

    #[inline]
    pub fn offline(&self) -> Roles {
        Roles::all(self.header.seats.len()) - self.online
    }

    #[inline]
    pub fn is_settled(&self) -> bool {
        self.recorded == self.header.generation
    }

    pub fn can_write(&self) -> bool {
        self.is_whole && self.online.len() >= self.header.quorum
    }

    /// Whether everything could be read from these members.
    pub fn suffice(&self, members: Roles) -> bool {
        self.regions.all.iter().all(|region| (members - region.stale).len() >= self.needed)
    }

    #[inline]
    pub fn current(&self, range: &Range<u64>) -> Roles {
        if self.lacking.is_empty()
            || self.mended.start <= range.start && range.end <= self.mended.end
        {
            return self.online;
        }
        self.regions.of(range).iter().fold(self.online, |current, region| current - region.stale)
    }

    /// The online members that are current in any part of a range.
    #[inline]
    pub fn concerned(&self, range: &Range<u64>) -> Roles {
        if self.lacking.is_empty() || self.mended.start < range.end && range.start < self.mended.end
        {
            return self.online;
        }
        self.online - self.regions.of(range).iter().fold(self.lacking, |all, it| all & it.stale)
    }

    #[inline]
    pub fn is_synced_in(&self, range: &Range<u64>) -> bool {
        self.is_synced || self.regions.of(range).iter().all(|it| it.agreement == Agreement::Synced)
    }

    /// Whether these members have the same bytes in a range, online or not.
    pub fn must_agree(&self, members: Roles, range: &Range<u64>) -> bool {
        let agree =
            |it: &Region| it.agreement == Agreement::Synced && (it.stale & members).is_empty();
        range.end <= self.regions.size && self.regions.of(range).iter().all(agree)
    }

    pub fn review(&mut self) {
        let regions = || self.regions.all.iter();
        self.lacking = self.online & regions().fold(Roles::NONE, |all, region| all | region.stale);
        self.is_synced = regions().all(|region| region.agreement == Agreement::Synced);
        self.is_whole = self.suffice(self.online);
    }

    /// Starts a generation, which must be recorded before the next write.
    pub fn advance(&mut self) {
        self.header.generation += 1;
        self.void_batch();
        self.regions.all.iter_mut().for_each(|region| region.is_stuck = false);
        self.review();
    }

    fn void_batch(&mut self) {
        (self.mended, self.voids) = (0..0, self.voids + 1);
    }

    /// Returns the count of voids.
    pub fn begin_batch(&mut self) -> u64 {
        self.regions.all.iter_mut().for_each(|region| region.is_late = false);
        self.voids
    }

    /// If the batch is sound and flushed, the regions that it covers are right for good.
    pub fn end_batch(&mut self, is_sound: bool) {
        let mended = self.regions.whole(&std::mem::take(&mut self.mended));
        for region in self.regions.of_mut(&mended).iter_mut().filter(|_| is_sound) {
            region.stale = region.stale - self.online;
            // One that was first written behind the batch's back has yet to be prepared.
            if !region.is_late {
                region.agreement = Agreement::Synced;
            }
        }
        self.review();
    }

    pub fn leave(&mut self, role: usize) {
        self.departures += 1;
        (self.online, self.left_at[role]) = (self.online.without(role), self.departures);
        self.advance();
    }

    /// Makes members stale wherever they may have lost a write or may differ. Where they cannot be
    /// spared, all that can be done is to make the others agree with them later.
    ///
    /// This is put off until a member returns or the others go on without it. So if all fail
    /// together, any of them can be the first to serve again.
    pub fn blame(&mut self, members: Roles) {
        let flushed = if self.is_volatile { self.flushed } else { u64::MAX };
        let is_suspect = |it: &&mut Region| it.stamp > flushed || it.agreement != Agreement::Synced;
        for region in self.regions.all.iter_mut().filter(is_suspect) {
            blame(region, members, self.online, self.needed);
        }
    }

    /// Takes back a member that holds what it did when it left.
    pub fn rejoin(&mut self, role: usize) {
        self.blame(Roles::only(role));
        self.online = self.online | Roles::only(role);
        self.advance();
    }

    /// Gives a seat to a member that holds nothing of use.
    pub fn renew(&mut self, role: usize, holds_zeroes: bool) {
        let must_zero = self.header.zeroed && !holds_zeroes;
        for region in &mut self.regions.all {
            region.stale = region.stale.without(role);
            if region.is_written || must_zero {
                region.stale = region.stale | Roles::only(role);
            }
        }
        self.rejoin(role);
    }

    pub fn add_seat(&mut self) {
        let seat = Roles::only(self.header.seats.len());
        self.header.seats.push(Default::default());
        self.regions.all.iter_mut().for_each(|region| region.stale = region.stale | seat);
    }

    pub fn remove_seat(&mut self, role: usize) {
        self.header.seats.remove(role);
        self.online = self.online.closing_gap(role);
        self.regions.all.iter_mut().for_each(|it| it.stale = it.stale.closing_gap(role));
    }

    /// Lets a write begin, if all that it needs is on record. Otherwise the next record has that.
    #[inline]
    pub fn begin(&mut self, range: &Range<u64>) -> bool {
        let (mut is_ready, offline) = (self.is_settled(), self.offline());
        for zone in self.regions.zones_mut(range) {
            is_ready &= zone.intent == Intent::Recorded;
            if zone.intent == Intent::Clean {
                (zone.intent, zone.stamp) = (Intent::Asked, self.epoch);
            }
        }
        if !is_ready {
            return false;
        }
        self.regions.zones_mut(range).iter_mut().for_each(|zone| zone.writers += 1);
        for region in self.regions.of_mut(range) {
            region.stale = region.stale | offline;
            if !std::mem::replace(&mut region.is_written, true) && !self.header.zeroed {
                (region.agreement, self.is_synced) = (Agreement::Unprepared, false);
                (region.is_late, self.has_new_work) = (true, true);
            }
        }
        true
    }

    #[inline]
    pub fn end(&mut self, range: &Range<u64>) {
        for zone in self.regions.zones_mut(range) {
            (zone.writers, zone.stamp) = (zone.writers - 1, self.epoch);
        }
        self.regions.of_mut(range).iter_mut().for_each(|region| region.stamp = self.epoch);
    }

    /// Makes those who left during a write stale in its range. Says whether enough others took it.
    pub fn excuse(&mut self, range: &Range<u64>, departures_before: u64) -> bool {
        let left =
            (0..Roles::MOST).filter(|&role| self.left_at[role] > departures_before).collect();
        let mut is_enough = true;
        for region in self.regions.of_mut(range) {
            is_enough &= blame(region, left, self.online, self.needed);
        }
        self.advance();
        is_enough
    }

    /// Notes that the members may differ in a range.
    pub fn doubt(&mut self, range: &Range<u64>) {
        for region in self.regions.of_mut(range) {
            (region.agreement, region.is_written) = (Agreement::Doubtful, true);
        }
        (self.is_synced, self.has_new_work) = (false, true);
        self.void_batch();
    }

    /// Cleans the zones whose last write ended by `epoch` and is durable. Says if there were any.
    pub fn clean(&mut self, epoch: u64) -> bool {
        let (epoch, mut has_cleaned) = (epoch.min(self.flushed), false);
        for zone in &mut self.regions.zones {
            if zone.intent == Intent::Recorded && zone.writers == 0 && zone.stamp <= epoch {
                (zone.intent, has_cleaned) = (Intent::Clean, true);
            }
        }
        has_cleaned
    }
}

fn blame(region: &mut Region, members: Roles, online: Roles, needed: usize) -> bool {
    let can_spare = (online - members - region.stale).len() >= needed;
    if can_spare {
        region.stale = region.stale | members;
    } else if !(members - region.stale).is_empty() {
        region.agreement = Agreement::Doubtful;
    }
    can_spare
}
