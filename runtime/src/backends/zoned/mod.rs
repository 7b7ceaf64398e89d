//! Using a zoned namespace, on an SSD or across a network.
//!
//! NVMe keeps no order among commands, so each zone gets one at a time. An append is sent as a
//! write at the write pointer, since one whose answer was lost could not be found again.

#[cfg(test)]
mod tests;

use crate::nvme::{ZONE_ACTIONS, ZONE_STATES};
use leap_proto::nvme::identify::{self, command_set, descriptor};
use leap_proto::nvme::zoned::{self, ENTRY_BYTES};
use leap_proto::nvme::{Command, PAGE_BYTES};
use leap_sdk::host::Appends;
use leap_sdk::prelude::*;
use leap_sdk::{RangeGuard, RangeLock, Zone, ZoneAction, ZoneState, Zones};
use std::cell::RefCell;
use std::collections::HashMap;

/// How many write pointers are remembered.
const POINTERS: usize = 4096;

/// Whether a namespace with these descriptors is zoned. One of another command set is an error.
pub fn is_zoned(descriptors: &[u8]) -> Result<bool, &'static str> {
    match descriptor::find(descriptors, descriptor::COMMAND_SET) {
        None | Some([command_set::NVM]) => Ok(false),
        Some([command_set::ZONED]) => Ok(true),
        _ => Err("the namespace holds neither blocks nor zones"),
    }
}

/// Adds a namespace's zones to its geometry, but for their capacity: see [`measure`].
pub fn describe(
    geometry: &mut Geometry,
    blocks: &identify::Namespace,
    page: &zoned::Namespace,
) -> Result<(), &'static str> {
    let size = page.lbafe[usize::from(blocks.flbas & 0xF)][0];
    let size = size.saturating_mul(geometry.block_size.into());
    if page.zoc != 0 || !(1..=geometry.size).contains(&size) {
        return Err("the namespace's zones have no size, or may change by themselves");
    }
    let mut zones = Zones::new(size, page.mar.min(page.mor).saturating_add(1));
    if page.signature == zoned::Namespace::PLACEMENT && page.chips > 0 {
        (zones.channels, zones.chips_per_channel) = (page.channels, page.chips);
    }
    if page.ozcs & zoned::Namespace::OZCS_READ_ACROSS_ZONES == 0 {
        geometry.boundary = Some(1 << size.trailing_zeros().min(31));
    }
    geometry.zones = Some(zones);
    *geometry = geometry.with_size(geometry.size);
    Ok(())
}

/// Takes the zones' capacity from a report of the first.
pub fn measure(geometry: &mut Geometry, report: &[u8]) -> Result<(), &'static str> {
    let blocks = zoned::descriptors(report).next().map_or(0, |zone| zone.capacity);
    let capacity = blocks.saturating_mul(geometry.block_size.into());
    let zones = geometry.zones.as_mut().filter(|zones| (1..=zones.size).contains(&capacity));
    zones.map(|zones| zones.capacity = capacity).ok_or("the namespace's zone report makes no sense")
}

/// The commands of a namespace. Each may be sent again, after a reset or a lost connection.
pub trait Device {
    async fn write_blocks(&self, offset: u64, from: Source, request: Request) -> Result;
    /// Runs a command, whose namespace is left out.
    async fn manage(&self, command: Command, into: Option<Sink>, request: Request) -> Result;
    /// A number that rises whenever a command is sent again.
    fn resent(&self) -> u64;
}

pub struct Zoned {
    zones: Zones,
    block: u64,
    turns: RangeLock,
    /// By zone, where known.
    pointers: RefCell<HashMap<u64, u64>>,
    appends: Appends,
}

impl Zoned {
    pub async fn open(geometry: &Geometry, context: &Context) -> Setup<Option<Box<Self>>> {
        let Some(zones) = geometry.zones else { return Ok(None) };
        let (block, appends) = (geometry.block_size.into(), Appends::open(context).await?);
        let (turns, pointers) = (RangeLock::new(1), RefCell::default());
        Ok(Some(Self { zones, block, turns, pointers, appends }.into()))
    }

    async fn turn(&self, zone: u64) -> RangeGuard {
        let index = zone / self.zones.size;
        self.turns.exclusive(index..index + 1).await
    }

    /// Takes a zone's pointer out of the cache, or else asks for it.
    async fn take_pointer(&self, device: &impl Device, zone: u64) -> Result<u64> {
        if let Some(pointer) = self.pointers.borrow_mut().remove(&zone) {
            return Ok(pointer);
        }
        let pointer = self.look_at(device, zone).await?.write_pointer;
        self.appends.retain(|end| end <= pointer || end > zone + self.zones.size);
        Ok(pointer)
    }

    fn remember(&self, zone: u64, pointer: u64) {
        let mut pointers = self.pointers.borrow_mut();
        if pointers.len() >= POINTERS {
            pointers.clear();
        }
        pointers.insert(zone, pointer);
    }

    /// Writes at `offset`, or what is left to write if the zone's `pointer` has passed that.
    async fn put(
        &self,
        device: &impl Device,
        (offset, pointer): (u64, u64),
        from: Source,
        mut request: Request,
    ) -> Result {
        let (zone, end) = (offset - offset % self.zones.size, offset + from.len() as u64);
        let mut start = if request.repeated { pointer.clamp(offset, end) } else { offset };
        let is_in_order = start == pointer;
        request.repeated = false;
        while start < end {
            let resent = device.resent();
            match device.write_blocks(start, from.piece(offset, &(start..end)), request).await {
                // The attempt whose answer was lost may have landed.
                Err(Error::ZoneOrder | Error::ZoneFull)
                    if is_in_order && device.resent() != resent =>
                {
                    start = self.look_at(device, zone).await?.write_pointer.clamp(start, end);
                }
                outcome => return outcome.map(|()| self.remember(zone, end)),
            }
        }
        Ok(())
    }

    pub async fn write(
        &self,
        device: &impl Device,
        offset: u64,
        from: Source,
        request: Request,
    ) -> Result {
        let zone = offset - offset % self.zones.size;
        let _turn = self.turn(zone).await;
        let pointer = self.take_pointer(device, zone).await?;
        self.put(device, (offset, pointer), from, request).await
    }

    pub async fn append(
        &self,
        device: &impl Device,
        zone: u64,
        from: Source,
        request: Request,
    ) -> Result<u64> {
        let (_turn, len) = (self.turn(zone).await, from.len() as u64);
        let mut pointer = self.take_pointer(device, zone).await?;
        if let Some(end) = self.appends.find(request) {
            self.remember(zone, pointer);
            return Ok(end - len);
        }
        let mut plain = request;
        (plain.deadline, plain.repeated) = (leap_sdk::Time::NEVER, false);
        loop {
            self.appends.note(request, pointer + len);
            let outcome = match (zone + self.zones.capacity).saturating_sub(pointer) {
                0 => Err(Error::ZoneFull),
                room if room < len => Err(Error::ZoneBoundary),
                _ => self.put(device, (pointer, pointer), from.clone(), plain).await,
            };
            let Err(error) = outcome else { return Ok(pointer) };
            self.appends.forget(request);
            // Another host may have moved the pointer.
            let is_stale =
                matches!(error, Error::ZoneOrder | Error::ZoneFull | Error::ZoneBoundary);
            let found = if is_stale { self.take_pointer(device, zone).await? } else { pointer };
            if std::mem::replace(&mut pointer, found) == found {
                return Err(error);
            }
        }
    }

    pub async fn manage(
        &self,
        device: &impl Device,
        zone: u64,
        action: ZoneAction,
        request: Request,
    ) -> Result {
        let (code, _) = ZONE_ACTIONS.iter().find(|it| it.1 == action).ok_or(Error::Unsupported)?;
        let (_turn, resent) = (self.turn(zone).await, device.resent());
        self.pointers.borrow_mut().remove(&zone);
        match device.manage(zoned::manage(0, zone / self.block, *code), None, request).await {
            Err(Error::ZoneState) => match self.look_at(device, zone).await?.state {
                ZoneState::Offline => Err(Error::ZoneOffline),
                ZoneState::ReadOnly => Err(Error::ZoneReadOnly),
                // Closing a zone with nothing in it has emptied it.
                ZoneState::Empty if request.repeated || device.resent() != resent => Ok(()),
                _ => Err(Error::ZoneState),
            },
            outcome => outcome,
        }
    }

    async fn look_at(&self, device: &impl Device, zone: u64) -> Result<Zone> {
        let mut report = [Zone::default()];
        self.report(device, zone, &mut report).await.map(|()| report[0])
    }

    pub async fn report(&self, device: &impl Device, first: u64, into: &mut [Zone]) -> Result {
        let mut starts = (first..).step_by(self.zones.size as usize).peekable();
        // Every namespace takes a transfer of two pages.
        for batch in into.chunks_mut(2 * PAGE_BYTES / ENTRY_BYTES - 1) {
            let mut page = Buffer::zeroed((1 + batch.len()) * ENTRY_BYTES);
            let first_block = starts.peek().map_or(0, |start| start / self.block);
            let command = zoned::report(0, first_block, batch.len());
            device.manage(command, Some(page.sink()), Request::new()).await?;
            let mut descriptors = zoned::descriptors(&page);
            for (zone, start) in batch.iter_mut().zip(&mut starts) {
                let found = descriptors.next().filter(|it| it.start == start / self.block);
                let found = found.ok_or(Error::Io)?;
                let state = ZONE_STATES.iter().find(|(code, _)| *code == found.state >> 4);
                (zone.start, zone.state) = (start, state.ok_or(Error::Io)?.1);
                let (end, pointer) = (start + self.zones.capacity, found.write_pointer);
                zone.write_pointer = match zone.state {
                    ZoneState::Full => end,
                    state if state.is_active() => {
                        pointer.saturating_mul(self.block).clamp(start, end)
                    }
                    _ => start,
                };
            }
        }
        Ok(())
    }
}

/// The zone operations of a [`Drive`] that is a [`Device`], with an optional [`Zoned`] in `zoned`.
macro_rules! zone_operations {
    () => {
        async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
            match &self.zoned {
                None => self.write_blocks(offset, from, request).await,
                // In a frame of its own, to keep that of every other write small.
                Some(it) => {
                    leap_executor::Frame::new(|| it.write(self, offset, from, request)).await
                }
            }
        }

        async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
            self.zoned.as_ref().ok_or(Error::Unsupported)?.append(self, zone, from, request).await
        }

        async fn manage_zone(
            &self,
            zone: u64,
            it: leap_sdk::ZoneAction,
            request: Request,
        ) -> Result {
            self.zoned.as_ref().ok_or(Error::Unsupported)?.manage(self, zone, it, request).await
        }

        async fn report_zones(&self, zone: u64, into: &mut [leap_sdk::Zone]) -> Result {
            self.zoned.as_ref().ok_or(Error::Unsupported)?.report(self, zone, into).await
        }
    };
}
pub(crate) use zone_operations;
