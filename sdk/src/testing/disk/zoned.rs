//! A simulated disk that has zones.

use super::drive::DiskDrive;
use crate::testing::platform::Ram;
use crate::zones::Appends;
use crate::{
    Drive, Error, Geometry, Kept, Request, Result, Sink, Size, Source, Status, Zone, ZoneAction,
    ZoneState, ZoneTable, Zones,
};
use serde::Deserialize;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ZoneKeys {
    size: Size,
    capacity: Option<Size>,
    max_open: Option<u32>,
    #[serde(default)]
    channels: u32,
    chips_per_channel: Option<u32>,
    #[serde(default)]
    offline: Vec<u64>,
    endurance: Option<u32>,
}

/// The part of a zoned disk that outlives crashes.
pub(super) struct Platter {
    zones: Zones,
    words: Kept,
    appends: Kept,
    endurance: u32,
    /// By zone: how many times it was reset, and how much of it a power cut would leave.
    resets: RefCell<BTreeMap<u64, u32>>,
    durable: RefCell<BTreeMap<u64, u64>>,
}

impl ZoneKeys {
    pub(super) fn shape(&self, geometry: &mut Geometry) {
        let mut zones = Zones::new(self.size.0, self.max_open.unwrap_or(u32::MAX));
        zones.capacity = self.capacity.unwrap_or(self.size).0;
        zones.channels = self.channels;
        zones.chips_per_channel = self.chips_per_channel.unwrap_or(self.channels.min(1));
        geometry.size -= geometry.size % zones.size;
        (geometry.zones, geometry.discarded_zero) = (Some(zones), false);
    }

    pub(super) fn make(&self, geometry: &Geometry) -> Platter {
        let zones = geometry.zones.expect("the geometry was shaped");
        let platter = Platter {
            zones,
            words: Kept::new(Ram::new(geometry.size / zones.size * 8), true),
            appends: Kept::new(Ram::new(Appends::BYTES), true),
            endurance: self.endurance.unwrap_or(u32::MAX),
            resets: RefCell::default(),
            durable: RefCell::default(),
        };
        self.offline.iter().for_each(|index| platter.wear_out(index * zones.size));
        platter
    }
}

impl Platter {
    fn table(&self) -> ZoneTable {
        ZoneTable::within(self.zones, self.words.clone(), Appends(self.appends.clone()))
    }

    fn wear_out(&self, zone: u64) {
        self.table().set(zone, 0, ZoneState::Offline);
    }

    /// Each zone keeps what was durable, and any leading part of the rest.
    pub(super) fn cut_power(&self, geometry: &Geometry, random: &mut fastrand::Rng) {
        let (table, block) = (self.table(), u64::from(geometry.block_size));
        for (&zone, durable) in self.durable.borrow_mut().iter_mut() {
            let (written, state) = table.get(zone);
            if geometry.volatile_cache && *durable < written && state != ZoneState::Offline {
                *durable = random.u64(*durable / block..=written / block) * block;
                let state = if *durable == written { state } else { ZoneState::Closed };
                table.set(zone, *durable, state);
            }
        }
        for zone in (0..geometry.size).step_by(self.zones.size as usize) {
            match table.get(zone) {
                (0, state) if state.is_active() => table.set(zone, 0, ZoneState::Empty),
                (written, state) if state.is_active() => {
                    table.set(zone, written, ZoneState::Closed)
                }
                _ => {}
            }
        }
    }
}

/// The medium takes every write durably. What a power cut loses is the pointers' last moves.
pub(in crate::testing) struct ZonedDrive {
    blocks: DiskDrive,
    platter: Rc<Platter>,
    table: ZoneTable,
}

impl ZonedDrive {
    pub fn new(disk: &super::Disk) -> Option<Self> {
        let platter = disk.0.platter.clone()?;
        Some(Self { blocks: DiskDrive(disk.clone()), table: platter.table(), platter })
    }

    async fn travel(&self) -> Result {
        self.blocks.0.0.travel().await
    }

    async fn store(&self, offset: u64, from: Source) -> Result {
        let zone = offset - offset % self.platter.zones.size;
        self.platter.durable.borrow_mut().entry(zone).or_default();
        self.blocks.write(offset, from, Request::new().with_fua(true)).await
    }

    fn make_durable(&self, offset: u64) {
        let zone = offset - offset % self.platter.zones.size;
        self.platter.durable.borrow_mut().insert(zone, self.table.get(zone).0);
    }

    async fn complete(&self, offset: u64, request: Request) -> Result {
        self.travel().await?;
        if request.fua {
            self.make_durable(offset);
        }
        Ok(())
    }
}

impl Drive for ZonedDrive {
    fn geometry(&self) -> Geometry {
        self.blocks.geometry()
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.blocks.read(offset, into.clone(), request).await?;
        let parts = self.table.readable(offset..offset + into.len() as u64)?;
        for (part, _) in parts.filter(|(_, holds_data)| !holds_data) {
            let into = into.piece(offset, &part);
            into.zero();
            into.metadata().into_iter().for_each(|mut metadata| metadata.fill(0));
        }
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let store = async |at, from| self.store(at, from).await;
        self.table.write(offset, from, request, store).await?;
        self.complete(offset, request).await
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        // Appends may pass each other.
        self.travel().await?;
        let store = async |at, from| self.store(at, from).await;
        let offset = self.table.append(zone, from, request, store).await?;
        self.complete(zone, request).await.map(|()| offset)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        let was_used = self.table.get(zone).1 != ZoneState::Empty;
        self.table.manage(zone, action, request).await?;
        if matches!(action, ZoneAction::Reset | ZoneAction::Finish) {
            self.make_durable(zone);
        }
        if action == ZoneAction::Reset && was_used {
            let mut resets = self.platter.resets.borrow_mut();
            let count = resets.entry(zone).or_default();
            *count += 1;
            if *count > self.platter.endurance {
                self.table.set(zone, 0, ZoneState::Offline);
                return Err(Error::ZoneOffline);
            }
        }
        self.travel().await
    }

    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        self.travel().await?;
        self.table.report(zone, into);
        Ok(())
    }

    async fn flush(&self, _: Request) -> Result {
        self.travel().await?;
        let mut durable = self.platter.durable.borrow_mut();
        durable.iter_mut().for_each(|(&zone, durable)| *durable = self.table.get(zone).0);
        Ok(())
    }

    fn status(&self, status: &mut Status) {
        self.blocks.status(status);
    }
}
