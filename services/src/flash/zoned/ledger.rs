//! The zones' states on the store in `on`, for after a power cut or a stop.
//!
//! The table in kept memory leads, and a flush copies its changes to a map. `docs/formats.md`
//! describes the bytes.

use super::check_zone_size;
use crate::flash::medium::Medium;
use crate::flash::tally::Tally;
use leap_sdk::label::{self, Format, Labels};
use leap_sdk::persist::{Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{Kept, ZoneState, ZoneTable};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

const FULL: u64 = 1;
const OFFLINE: u64 = 2;

#[derive(serde::Serialize, Deserialize)]
struct Layout {
    zone_size: u64,
    zones: u64,
    data_start: u64,
}

pub struct Ledger {
    map: Map,
    zone_size: u64,
    zones: u64,
    /// Holds `identity` while the table leads.
    leader: Kept,
    identity: u64,
    changed: RefCell<BTreeSet<u64>>,
    /// How many resets there have been, and how many of those are durable.
    resets: (Cell<u64>, Cell<u64>),
    saving: Semaphore,
    is_read_only: bool,
    tally: Tally,
}

impl Ledger {
    /// Also moves the medium's start beyond the label and the map.
    pub async fn open(
        context: &Context,
        medium: &mut Medium,
        size: u64,
        zone_size: u64,
        tally: &Tally,
    ) -> Setup<Self> {
        let (on, zones) = (medium.store.clone(), size / zone_size);
        let map_start = label::reserved(&on);
        medium.start = map_start + Map::space_for([2 * zones]);
        medium.check_room(size)?;
        let if_new = Layout { zone_size, zones, data_start: medium.start };
        let stores = std::slice::from_ref(&on);
        let labels = Labels::open(context, Format::new("flash", 1), stores, &if_new).await?;
        let (made, origin): (Layout, _) = (labels.label().payload()?, labels.label().origin);
        check_zone_size(made.zone_size, zone_size)?;
        if made.zones != zones {
            let made = made.zones * zone_size;
            let error = SetupError::new("a zoned drive on a store keeps the size that it was made");
            return Err(error.help(format!("set `size = {made}`")));
        }
        medium.start = made.data_start;
        Ok(Self {
            map: Map::open(context, origin, Place::new(&on, map_start..medium.start)).await?,
            zone_size,
            zones,
            leader: context.keep("leader", 8).await?,
            identity: origin.as_u64_pair().1 | 1,
            changed: RefCell::default(),
            resets: Default::default(),
            saving: Semaphore::new(1),
            is_read_only: on.geometry().read_only,
            tally: tally.clone(),
        })
    }

    fn words(&self, table: &ZoneTable, zone: u64) -> [u64; 2] {
        let (written, state) = table.get(zone * self.zone_size);
        let flag = match state {
            ZoneState::Full => FULL,
            ZoneState::Offline => OFFLINE,
            _ => 0,
        };
        [written | flag, self.tally.erases(zone)]
    }

    /// Fills the table from the map or, after the death of a runtime, the map from the table.
    pub async fn reconcile(&self, table: &ZoneTable) -> Result {
        let table_leads = self.leader.load(0) == self.identity;
        for zone in 0..self.zones {
            let saved = [self.map.get(2 * zone).await?, self.map.get(2 * zone + 1).await?];
            if !table_leads {
                let state = match saved[0] {
                    0 => ZoneState::Empty,
                    word if word & FULL != 0 => ZoneState::Full,
                    word if word & OFFLINE != 0 => ZoneState::Offline,
                    _ => ZoneState::Closed,
                };
                table.set(zone * self.zone_size, saved[0] & !(FULL | OFFLINE), state);
                self.tally.set_erases(zone, saved[1]);
            } else if saved != self.words(table, zone) {
                self.note(zone);
            }
        }
        self.leader.store(0, self.identity);
        self.save(table).await
    }

    pub fn note(&self, zone: u64) {
        self.changed.borrow_mut().insert(zone);
    }

    pub fn note_reset(&self) {
        self.resets.0.update(|count| count + 1);
    }

    /// A power cut must not bring back a zone's old write pointer over its new data.
    pub async fn before_write(&self, table: &ZoneTable) -> Result {
        if self.resets.0 == self.resets.1 { Ok(()) } else { self.save(table).await }
    }

    /// Makes the data durable, and then the table as it is now.
    pub async fn save(&self, table: &ZoneTable) -> Result {
        if self.is_read_only {
            return Ok(());
        }
        let _alone = self.saving.acquire(1).await;
        let (resets, mut changed) = (self.resets.0.get(), self.changed.take());
        while let Some(&zone) = changed.first() {
            let update = self.map.update(|change| {
                let [state, erases] = self.words(table, zone);
                change.set(2 * zone, state)?;
                change.set(2 * zone + 1, erases)
            });
            update.await.inspect_err(|_| self.changed.borrow_mut().append(&mut changed))?;
            changed.remove(&zone);
        }
        self.map.flush().await?;
        self.resets.1.set(resets);
        Ok(())
    }

    pub async fn close(&self, table: &ZoneTable) -> Result {
        self.save(table).await?;
        // The store may now change behind our back, as in a rollback.
        self.leader.store(0, 0);
        self.map.close().await
    }
}
