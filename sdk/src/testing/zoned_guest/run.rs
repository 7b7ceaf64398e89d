//! Choosing a zoned guest's commands, running them, and judging how they end.

use super::ZonedGuest;
use super::model::{Command, Expected, Kind, sectors};
use crate::task::join_all;
use crate::testing::guest_memory::GuestMemory;
use crate::testing::model::{ANYTHING, SECTOR, fill, tag_of};
use crate::{Buffer, Error, Request, Result, Store, Zone, ZoneAction, ZoneState};
use std::cell::RefCell;
use std::ops::Range;

impl ZonedGuest {
    fn command(&self, kind: Kind, len: u64) -> Command {
        let mut request = Request::new().with_fua(self.random(8) == 0);
        if kind == Kind::Append {
            request = request.with_ticket(self.random(u64::MAX));
        }
        Command { kind, len, first_tag: 1 + self.random(1 << 61), request, outcome: None }
    }

    /// Whole blocks, and no more than `most` bytes.
    fn choose_len(&self, most: u64) -> u64 {
        let len = 1 + self.random([4, 16, 16, 96][self.random(4) as usize] << 10);
        len.next_multiple_of(self.geometry.block_size.into()).min(most)
    }

    pub(super) fn choose(&self, zone: &Expected) -> Vec<Command> {
        use Error::{ZoneBoundary, ZoneFull, ZoneOffline, ZoneOrder};
        use ZoneState::{Empty, Full, Offline};
        let (written, state) = (zone.written(), zone.state());
        let (block, zones) = (u64::from(self.geometry.block_size), self.geometry.zones);
        let (size, capacity) = zones.map_or((0, 0), |zones| (zones.size, zones.capacity));
        let one = |kind, len| vec![self.command(kind, len)];
        let manage = |action| one(Kind::Manage(action), 0);
        let misstep = |offset, len, errors| one(Kind::Misstep(offset, errors), len);
        let room = capacity - written;
        match (self.random(20), state) {
            (_, Offline) => misstep(written, block, [ZoneOffline; 2]),
            (0..4, _) => {
                let offset = self.random(self.depth / block) * block;
                one(Kind::Read(offset), self.choose_len(self.depth - offset))
            }
            (4, _) => one(Kind::Flush, 0),
            (5..8, Full) => misstep(0, block, [ZoneFull, ZoneOrder]),
            (_, Full) => manage(ZoneAction::Reset),
            (5, _) if written > 0 => misstep(written - block, block, [ZoneOrder; 2]),
            (6, _) if room > block => misstep(written + block, block, [ZoneOrder; 2]),
            (7, _) if room < 1 << 20 && zone.start + size < self.geometry.size => {
                misstep(written, room + block, [ZoneBoundary; 2])
            }
            (8, _) => manage(match self.random(6) {
                0 => ZoneAction::Reset,
                1 => ZoneAction::Finish,
                2 | 3 if state != Empty => ZoneAction::Close,
                _ => ZoneAction::Open,
            }),
            _ if written == self.depth => manage(ZoneAction::Finish),
            _ => self.choose_writes(written),
        }
    }

    fn choose_writes(&self, mut offset: u64) -> Vec<Command> {
        let (appends, mut batch) = (self.random(2) == 0, Vec::new());
        while offset < self.depth && (batch.is_empty() || batch.len() < 8 && self.random(3) > 0) {
            let (kind, most) = match appends {
                true => (Kind::Append, self.geometry.max_transfer.into()),
                false => (Kind::Write(offset), u64::MAX),
            };
            let len = self.choose_len(most.min(self.depth - offset));
            batch.push(self.command(kind, len));
            offset += len;
        }
        batch
    }

    /// Starts, in order, those of the zone's commands that have not ended.
    pub(super) async fn run_batch(&self, zone: &RefCell<Expected>, store: &Store) {
        let run = async |index: usize| {
            let (command, start) = (zone.borrow().batch[index], zone.borrow().start);
            // A bad write that comes twice cannot be told from a good one.
            let is_dropped = command.request.repeated && matches!(command.kind, Kind::Misstep(..));
            if command.outcome.is_some() || is_dropped {
                return Ok::<_, ()>(());
            }
            zone.borrow_mut().batch[index].request.repeated = true;
            let outcome = self.execute(zone, store, command).await;
            let is_failure = |other: &Command| matches!(other.outcome, Some(Err(_)));
            let is_expected = match (command.kind, outcome) {
                (Kind::Misstep(..), Ok(_)) => false,
                (_, Ok(_)) | (Kind::Manage(ZoneAction::Reset), Err(Error::ZoneOffline)) => true,
                (Kind::Misstep(_, errors), Err(error)) if errors.contains(&error) => true,
                (_, Err(Error::ZoneOrder)) if zone.borrow().batch.iter().any(is_failure) => true,
                (_, Err(error)) => self.tolerates.borrow()(error),
            };
            assert!(is_expected, "{store:?}, the zone at {start}: {outcome:?} for {command:?}");
            zone.borrow_mut().batch[index].outcome = Some(outcome);
            self.count_request();
            Ok(())
        };
        let count = zone.borrow().batch.len();
        let _ = join_all((0..count).map(run)).await;
        zone.borrow_mut().settle();
    }

    async fn execute(&self, zone: &RefCell<Expected>, store: &Store, it: Command) -> Result<u64> {
        let (start, Command { kind, len, request, .. }) = (zone.borrow().start, it);
        let offset = match kind {
            Kind::Flush => return store.flush(request).await.map(|()| 0),
            Kind::Manage(it) => return store.manage_zone(start, it, request).await.map(|()| 0),
            Kind::Read(offset) => {
                self.compare_data(zone, store, offset..offset + len).await;
                return Ok(0);
            }
            Kind::Write(offset) | Kind::Misstep(offset, _) => Some(offset),
            Kind::Append => None,
        };
        let (mut bytes, mut memory) = (Buffer::new(len as usize), GuestMemory::default());
        bytes.chunks_mut(SECTOR).zip(it.first_tag..).for_each(|(sector, tag)| fill(sector, tag));
        memory.lend(&bytes, self.random(len / 4) as usize * 4);
        let from = memory.loan.source();
        let outcome = match offset {
            Some(offset) => store.write(start + offset, from, request).await.map(|()| offset),
            None => store.append(start, from, request).await.map(|at| at.wrapping_sub(start)),
        };
        assert!(memory.loan.is_returned(), "{store:?} kept the memory of {it:?}");
        outcome
    }

    fn excuse(&self, store: &Store, what: &str, outcome: Result) -> bool {
        self.count_request();
        let is_fine = outcome.err().is_none_or(|error| self.tolerates.borrow()(error));
        assert!(is_fine, "{store:?}: {what} failed for no reason: {outcome:?}");
        outcome.is_ok()
    }

    /// Says whether a report could be had.
    pub(super) async fn compare_report(&self, zone: &RefCell<Expected>, store: &Store) -> bool {
        let (start, mut report) = (zone.borrow().start, [Zone::default()]);
        let is_known = self.excuse(store, "a report", store.report_zones(start, &mut report).await);
        let zone = &mut *zone.borrow_mut();
        assert!(
            !is_known || zone.accept(report[0]),
            "{store:?} reports {report:?}, but the zone at {start} must have {}",
            zone.describe()
        );
        is_known
    }

    pub(super) async fn compare_data(
        &self,
        it: &RefCell<Expected>,
        store: &Store,
        part: Range<u64>,
    ) {
        let (start, mut bytes) = (it.borrow().start, Buffer::new((part.end - part.start) as usize));
        bytes.fill(0xee);
        let outcome = store.read(start + part.start, bytes.sink(), Request::new()).await;
        if !self.excuse(store, "a read", outcome) {
            return;
        }
        let unwritten = if self.geometry.unwritten_zero { 0 } else { ANYTHING };
        for (sector, bytes) in sectors(part).zip(bytes.chunks(SECTOR)) {
            let wanted = it.borrow().tags.get(sector).copied().unwrap_or(unwritten);
            let offset = start + (sector * SECTOR) as u64;
            let is_right = wanted == ANYTHING || tag_of(bytes) == wanted;
            assert!(is_right, "{store:?} at byte {offset}: the zone holds the wrong data");
        }
    }
}
