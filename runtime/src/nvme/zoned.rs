//! What the zoned command set adds to the NVM one.

use super::{Admission, MAX_TRANSFER_BYTES, Shape, Transfer};
use leap_proto::nvme::opcode::io::{ZONE_APPEND, ZONE_MANAGEMENT_RECEIVE};
use leap_proto::nvme::zoned::{self, Descriptor, ENTRY_BYTES, action, state};
use leap_proto::nvme::{Command, Status};
use leap_sdk::task::join_all;
use leap_sdk::{Buffer, Data, Error, Request, Result, Sink, Zone, ZoneAction, ZoneState, Zones};
use std::ops::Range;
use zerocopy::{FromZeros, IntoBytes};

/// How many zones are asked about at a time.
const BATCH: u64 = 1024;

pub const ZONE_STATES: [(u8, ZoneState); 7] = [
    (state::EMPTY, ZoneState::Empty),
    (state::IMPLICITLY_OPEN, ZoneState::Open),
    (state::EXPLICITLY_OPEN, ZoneState::HeldOpen),
    (state::CLOSED, ZoneState::Closed),
    (state::READ_ONLY, ZoneState::ReadOnly),
    (state::FULL, ZoneState::Full),
    (state::OFFLINE, ZoneState::Offline),
];

pub const ZONE_ACTIONS: [(u8, ZoneAction); 4] = [
    (action::CLOSE, ZoneAction::Close),
    (action::FINISH, ZoneAction::Finish),
    (action::OPEN, ZoneAction::Open),
    (action::RESET, ZoneAction::Reset),
];

pub(super) fn describe(shape: Shape, zones: Zones) -> zoned::Namespace {
    let limit = if zones.max_open == u32::MAX { u32::MAX } else { zones.max_open.max(1) - 1 };
    let ozcs = zoned::Namespace::OZCS_READ_ACROSS_ZONES;
    let mut page = zoned::Namespace { ozcs, mar: limit, mor: limit, ..FromZeros::new_zeroed() };
    page.lbafe[0][0] = zones.size / u64::from(shape.block_size);
    if zones.channels > 0 {
        page.signature = zoned::Namespace::PLACEMENT;
        (page.channels, page.chips) = (zones.channels, zones.chips_per_channel);
    }
    page
}

/// See [`super::Namespace::transfer`]. `len` is that of the command's blocks, if it has any.
pub(super) fn transfer(command: &Command, len: usize) -> Result<Transfer, Status> {
    match (command.opcode, (command.cdw12 as usize + 1) * 4) {
        (ZONE_APPEND, _) if len <= MAX_TRANSFER_BYTES => Ok(Transfer::ToDrive(len)),
        (ZONE_MANAGEMENT_RECEIVE, len @ ..=MAX_TRANSFER_BYTES) => Ok(Transfer::FromDrive(len)),
        (ZONE_APPEND | ZONE_MANAGEMENT_RECEIVE, _) => Err(Status::INVALID_FIELD),
        _ => Ok(Transfer::None),
    }
}

impl Admission {
    pub async fn on_zones(&self, it: &Command, data: Data, request: Request) -> Result<u64> {
        let zones = self.store.geometry().zones.ok_or(Error::Unsupported)?;
        let start = |blocks| self.range(it.first_block(), blocks).map(|(offset, _)| offset);
        match data {
            Data::FromDrive(into) => self.report(zones, start(1)?, it.cdw13, into).await?,
            Data::ToDrive(from) => {
                // No namespace has metadata, so the pointer to it is free to hold a ticket.
                let request =
                    if it.metadata == 0 { request } else { request.with_ticket(it.metadata) };
                let offset = self.store.append(start(it.blocks())?, from, request).await?;
                return Ok(offset / u64::from(self.shape.block_size));
            }
            Data::None if it.cdw13 & zoned::SELECT_ALL != 0 => {
                self.manage_all(zones, action_of(it)?, request).await?;
            }
            Data::None => self.manage(start(1)?, action_of(it)?, request).await?,
        }
        Ok(0)
    }

    /// No `action` asks for a zone to go offline, which only the drive can decide.
    async fn manage(&self, zone: u64, action: Option<ZoneAction>, request: Request) -> Result {
        let Some(action) = action else {
            let mut report = [Zone::default()];
            self.store.report_zones(zone, &mut report).await?;
            return (report[0].state == ZoneState::Offline).then_some(()).ok_or(Error::ZoneState);
        };
        self.store.manage_zone(zone, action, request).await.map_err(|error| match error {
            Error::ZoneOffline | Error::ZoneReadOnly => Error::ZoneState,
            other => other,
        })
    }

    async fn manage_all(&self, zones: Zones, it: Option<ZoneAction>, request: Request) -> Result {
        let Some(action) = it else { return Ok(()) };
        let suits = |zone: &&Zone| match action {
            ZoneAction::Open => zone.state == ZoneState::Closed,
            ZoneAction::Reset => zone.state.is_active() || zone.state == ZoneState::Full,
            _ => zone.state.is_active(),
        };
        let change =
            async |zone: &Zone| match self.store.manage_zone(zone.start, action, request).await {
                // Wearing out at a reset is no failure of the others'.
                Err(Error::ZoneOffline) => Ok(()),
                outcome => outcome,
            };
        for batch in leap_sdk::pieces(0..self.shape.size / zones.size, BATCH) {
            join_all(self.survey(zones, batch).await?.iter().filter(suits).map(change)).await?;
        }
        Ok(())
    }

    async fn survey(&self, zones: Zones, numbers: Range<u64>) -> Result<Vec<Zone>> {
        leap_executor::yield_now().await;
        let mut found = vec![Zone::default(); (numbers.end - numbers.start) as usize];
        self.store.report_zones(numbers.start * zones.size, &mut found).await.map(|()| found)
    }

    async fn report(&self, zones: Zones, offset: u64, options: u32, into: Sink) -> Result {
        let wanted = match options.to_le_bytes() {
            [0, 0, ..] => None,
            [0, filter @ 1..=7, ..] => Some(state::FILTERS[usize::from(filter) - 1]),
            _ => return Err(Error::Invalid),
        };
        let (room, is_partial) = (into.len() / ENTRY_BYTES, options & zoned::PARTIAL_REPORT != 0);
        let (room, block) = (room.saturating_sub(1) as u64, u64::from(self.shape.block_size));
        let all = offset / zones.size..self.shape.size / zones.size;
        // Without a filter, the zones that do not fit can be counted unseen.
        let end = if wanted.is_none() { all.end.min(all.start + room) } else { all.end };
        let (mut page, mut count) = (Buffer::zeroed(into.len().max(ENTRY_BYTES)), 0);
        for batch in leap_sdk::pieces(all.start..end, BATCH) {
            for zone in self.survey(zones, batch).await? {
                let known = ZONE_STATES.iter().find(|(_, state)| *state == zone.state);
                let code = known.map_or(state::OFFLINE, |(code, _)| *code);
                let is_listed = wanted.is_none_or(|wanted| wanted == code);
                count += u64::from(is_listed);
                if is_listed && count <= room {
                    let descriptor = Descriptor {
                        kind: Descriptor::SEQUENTIAL_WRITE_REQUIRED,
                        state: code << 4,
                        capacity: zones.capacity / block,
                        start: zone.start / block,
                        write_pointer: zone.write_pointer / block,
                        ..Descriptor::default()
                    };
                    page[count as usize * ENTRY_BYTES..][..ENTRY_BYTES]
                        .copy_from_slice(descriptor.as_bytes());
                }
            }
        }
        let count = if is_partial { count.min(room) } else { count + (all.end - end) };
        page[..8].copy_from_slice(count.as_bytes());
        into.copy_from(&page[..into.len()]);
        Ok(())
    }
}

fn action_of(command: &Command) -> Result<Option<ZoneAction>> {
    match ZONE_ACTIONS.iter().find(|(code, _)| *code == command.cdw13 as u8) {
        None if command.cdw13 as u8 != action::OFFLINE => Err(Error::Invalid),
        found => Ok(found.map(|(_, action)| *action)),
    }
}
