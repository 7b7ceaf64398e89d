//! The zoned and open-channel modes. There is no map: a zone's pages have fixed places, and its
//! user collects the garbage.

mod ledger;
mod placement;

use super::commands::WEAR;
use super::design::{Design, ZoneLayout};
use super::medium::{BLOCK, Medium};
use super::tally::Tally;
use leap_sdk::prelude::*;
use leap_sdk::{Command, Time, Zone, ZoneAction, ZoneState, ZoneTable, Zones, pieces};
use ledger::Ledger;
use placement::Placement;
use std::cell::{Cell, RefCell, RefMut};

pub struct ZonedDrive {
    placement: RefCell<Placement>,
    medium: Medium,
    geometry: Geometry,
    zone_size: u64,
    table: ZoneTable,
    /// Only over a store that survives power cuts.
    ledger: Option<Ledger>,
    endurance: u64,
    tally: Tally,
    context: Context,
}

/// Zones cannot be cut anew around the data that they hold.
fn check_zone_size(made: u64, wanted: u64) -> Setup {
    let problem = format!("its zones were made {} long, and not {}", Size(made), Size(wanted));
    let error = SetupError::new(problem).help(format!("set `zone_size = {made}`"));
    if made == wanted { Ok(()) } else { Err(error) }
}

impl ZonedDrive {
    pub async fn open(
        design: &Design,
        layout: &ZoneLayout,
        mut medium: Medium,
        context: Context,
    ) -> Setup<Self> {
        let (zone_size, hardware) = (layout.zone_size, &design.hardware);
        let mut zones = Zones::new(zone_size, layout.max_open);
        if layout.is_open_channel {
            zones.channels = hardware.channels;
            zones.chips_per_channel = hardware.chips_per_channel;
        }
        let tally = Tally::open(&context, design.size / zone_size).await?;
        let table = ZoneTable::open(&context, zones, design.size).await?;
        let mut ledger = None;
        if medium.is_durable() {
            let opened =
                Ledger::open(&context, &mut medium, design.size, zone_size, &tally).await?;
            opened.reconcile(&table).await?;
            ledger = Some(opened);
        } else {
            let made = context.keep("zone-size", 8).await?;
            if context.must_format() {
                let starts = (0..design.size).step_by(zone_size as usize);
                starts.for_each(|zone| table.set(zone, 0, ZoneState::Empty));
            } else if made.load(0) != 0 {
                check_zone_size(made.load(0), zone_size)?;
            }
            made.store(0, zone_size);
        }
        layout.bad_zones.iter().for_each(|bad| table.set(bad * zone_size, 0, ZoneState::Offline));

        let mut geometry = medium.geometry(design.size);
        (geometry.block_size, geometry.atomic_size) = (BLOCK as u32, BLOCK as u32);
        (geometry.zones, geometry.write_unit) = (Some(zones), hardware.page_size as u32);
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, false);
        geometry.volatile_cache = ledger.is_some();
        let placement = Placement::new(design, layout, tally.clone()).into();
        let endurance = design.endurance;
        Ok(Self {
            placement,
            medium,
            geometry,
            zone_size,
            table,
            ledger,
            endurance,
            tally,
            context,
        })
    }

    fn placement(&self) -> RefMut<'_, Placement> {
        let mut placement = self.placement.borrow_mut();
        placement.nand.now = self.context.now().as_nanos();
        placement
    }

    /// Stores data that the table has admitted, and notes in `end` when its write may complete.
    async fn store(&self, offset: u64, from: Source, request: Request, end: &Cell<u64>) -> Result {
        end.set(self.placement().write(offset..offset + from.len() as u64));
        if let Some(ledger) = &self.ledger {
            ledger.before_write(&self.table).await?;
        }
        self.medium.write(offset, from, request.with_fua(false)).await
    }

    async fn complete(&self, offset: u64, request: Request, end: u64) -> Result {
        if let Some(ledger) = &self.ledger {
            ledger.note(offset / self.zone_size);
        }
        if request.fua {
            self.flush(request).await?;
        }
        self.context.sleep_until(Time::from_nanos(end)).await;
        Ok(())
    }
}

impl Drive for ZonedDrive {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let range = offset..offset + into.len() as u64;
        let written = self.table.readable(range.clone())?.filter(|(_, holds_data)| *holds_data);
        let end = written.map(|(part, _)| self.placement().read(part)).fold(0, u64::max);
        for (part, holds_data) in self.table.readable(range)? {
            let into = into.piece(offset, &part);
            if holds_data {
                self.medium.read(part.start, into, request).await?;
            } else {
                into.zero();
                into.metadata().into_iter().for_each(|mut metadata| metadata.fill(0));
            }
        }
        self.context.sleep_until(Time::from_nanos(end)).await;
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let end = Cell::new(0);
        let store = async |at, from| self.store(at, from, request, &end).await;
        self.table.write(offset, from, request, store).await?;
        self.complete(offset, request, end.get()).await
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        let end = Cell::new(0);
        let store = async |at, from| self.store(at, from, request, &end).await;
        let offset = self.table.append(zone, from, request, store).await?;
        self.complete(zone, request, end.get()).await.map(|()| offset)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        let (index, mut end) = (zone / self.zone_size, 0);
        let was_used = self.table.get(zone).0 > 0;
        self.table.manage(zone, action, request).await?;
        let mut outcome = Ok(());
        if action == ZoneAction::Reset && was_used {
            end = self.placement().erase(index);
            if self.tally.erase(index) > self.endurance {
                self.table.set(zone, 0, ZoneState::Offline);
                outcome = Err(Error::ZoneOffline);
            }
        }
        if let (Some(ledger), ZoneAction::Reset) = (&self.ledger, action) {
            ledger.note_reset();
        }
        let lasts = matches!(action, ZoneAction::Reset | ZoneAction::Finish);
        self.complete(zone, request.with_fua(lasts), end).await.and(outcome)
    }

    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        self.table.report(zone, into);
        Ok(())
    }

    async fn flush(&self, _: Request) -> Result {
        match &self.ledger {
            Some(ledger) => ledger.save(&self.table).await,
            None => Ok(()),
        }
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        let mut parts = pieces(offset..offset + len, self.zone_size);
        Ok(parts.all(|part| self.table.get(part.start).0 <= part.start % self.zone_size))
    }

    async fn command(&self, command: Command, _: Request) -> Result<u64> {
        match (command.code, command.arguments[0]) {
            (WEAR, zone) if zone >= self.geometry.size => Err(Error::OutOfRange),
            (WEAR, zone) => Ok(self.tally.erases(zone / self.zone_size)),
            _ => Err(Error::Unsupported),
        }
    }

    async fn quiesce(&self) -> Result {
        self.flush(Request::new()).await
    }

    async fn close(&self) -> Result {
        match &self.ledger {
            Some(ledger) => ledger.close(&self.table).await,
            None => Ok(()),
        }
    }

    fn status(&self, status: &mut Status) {
        let starts = (0..self.geometry.size).step_by(self.zone_size as usize);
        let (mut used, mut offline) = (0, 0);
        for (written, state) in starts.map(|zone| self.table.get(zone)) {
            used += written;
            offline += u32::from(state == ZoneState::Offline);
        }
        status.used_bytes = Some(used);
        status.gauge("offline_zones", "Zones that are bad or worn out.", offline.into());
        self.tally.status(status);
    }
}
