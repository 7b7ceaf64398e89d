//! What the first tier records: the label's payload, and the map's tables.
//!
//! A tier's role is its number in the map, and its rank is its place in `on`.

use super::Spill;
use leap_sdk::label::{self, Format, Found, Label, Labels};
use leap_sdk::persist::{Change, Interruption, Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::{Durability, pieces};
use std::cell::Cell;

pub const FORMAT: Format = Format::new(Spill::NAME, 1);
pub const MAX_TIERS: usize = 4;
const MAX_EXTENTS: u64 = 1 << 32;
const DEFAULT_EXTENT: u64 = 1 << 20;
/// A tier uses this many units more than the drive has extents, for those that are on their way.
const SPARE_UNITS: u64 = 256;
/// A new map has room for a drive this many times as large, in this share of the tier at most.
const HEADROOM: u64 = 16;
/// About what a key costs on the store, and the fewest that a map has room for.
const KEY_BYTES: u64 = 24;
const FEWEST_KEYS: u64 = 1 << 14;
/// So much of a new map's space is written, so that a thin tier cannot refuse it later.
const PREPARED_BYTES: u64 = 32 << 20;

/// The keys below this are the drive's extents. From here, each role has its identity, and then
/// its count of extents.
pub const ROLES: u64 = 1 << 39;

/// The first keys of a role's tables.
#[derive(Clone, Copy)]
pub struct Tables {
    pub allocator: u64,
    /// For each unit, 1 more than the extent that it holds.
    pub owners: u64,
    /// A bit for each unit that is claimed, holds no extent, and must be discarded to be free.
    pub loose: u64,
}

impl Tables {
    pub fn of(role: usize) -> Self {
        let allocator = (role as u64 + 1) << 40;
        Self { allocator, owners: allocator + (1 << 35), loose: allocator + (1 << 35) - (1 << 27) }
    }
}

/// Every tier's label has this payload.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
pub struct Layout {
    pub extent: u64,
    pub block_size: u32,
    /// Where the map ends on the first tier, and the units start.
    pub start: u64,
    /// How many extents and units the map has room for, together.
    keys: u64,
    /// The first tier outlives the node. If not, the others hold nothing once it has gone.
    pub lasts: bool,
    is_prepared: bool,
    /// Tells a far tier from others that have had its role.
    pub id: u64,
}

impl Layout {
    fn keys_for(extent: u64, spill: &Spill) -> u64 {
        (spill.size.0.div_ceil(extent) + SPARE_UNITS) * (spill.on.len() as u64 + 1)
    }

    fn new(spill: &Spill) -> Self {
        let (near, extent) = (&spill.on[0], spill.extent.map_or(DEFAULT_EXTENT, |it| it.0));
        let needed = Self::keys_for(extent, spill).min(8 * MAX_EXTENTS);
        let keys = (needed * HEADROOM)
            .min(near.size() / HEADROOM / KEY_BYTES)
            .max(needed)
            .max(FEWEST_KEYS);
        // The short tables stand for the roles' upper pages, and their bitmaps.
        let map_bytes = Map::space_for([keys].into_iter().chain([keys / 64; MAX_TIERS + 1]));
        let start = (label::reserved(near) + map_bytes).next_multiple_of(extent);
        // A tier that is down may turn out to have large blocks.
        let block_of =
            |tier: &Store| tier.planned_size().map_or(4096, |_| tier.geometry().block_size);
        let block_size = spill.on.iter().map(block_of).fold(512, u32::max).min(4096);
        let lasts = near.geometry().durability == Durability::PowerCut;
        Self { extent, block_size, start, keys, lasts, is_prepared: false, id: 0 }
    }

    /// Reads the first tier's label, or formats it, and checks the settings against it.
    pub async fn open(context: &Context, spill: &Spill) -> Setup<(Self, Label)> {
        let (near, mut layout) = (&spill.on[0], Self::new(spill));
        if !context.must_format()
            && let Found::Label(label) = Label::find(near, FORMAT).await?
        {
            if label.role != 0 {
                let help = "name the tier that was the first, which holds the map, first";
                return Err(near.refusal("is a far tier").at("on").help(help));
            }
            layout = label.payload()?;
        }
        if near.planned_size().is_some() {
            layout.check(spill)?;
        }
        let mut labels = Labels::open(context, FORMAT, std::slice::from_ref(near), &layout).await?;
        layout = labels.label().payload()?;
        if !layout.is_prepared && !near.geometry().read_only {
            let (first, zeroes) = (label::reserved(near), Buffer::zeroed(256 << 10).freeze());
            let parts = pieces(first..layout.start.min(first + PREPARED_BYTES), 256 << 10);
            let write = |part: std::ops::Range<u64>| {
                near.write(part.start, zeroes.source().piece(part.start, &part), Request::new())
            };
            join_all(parts.map(write)).await?;
            near.flush(Request::new()).await?;
            layout.is_prepared = true;
            labels.save(&layout).await?;
        }
        Ok((layout, labels.label().clone()))
    }

    fn check(&self, spill: &Spill) -> Setup {
        self.check_tier(&spill.on[0], self.start)?;
        if spill.extent.is_some_and(|extent| extent.0 != self.extent) {
            let problem = format!("its tiers were formatted with {}", Size(self.extent));
            return Err(SetupError::in_key("extent", problem).help("leave `extent` out"));
        }
        if spill.size.0 / self.extent >= MAX_EXTENTS {
            return Err(SetupError::in_key("size", "it needs a larger `extent`"));
        }
        if Self::keys_for(self.extent, spill) > self.keys {
            let tiers = spill.on.len() as u64;
            let most = Size((self.keys / (tiers + 1)).saturating_sub(SPARE_UNITS) * self.extent);
            let problem = format!("over {tiers} tiers, its map has room for only {most}");
            return Err(SetupError::in_key("size", problem).help("copy the data to a new `spill`"));
        }
        Ok(())
    }

    /// Refuses a store that cannot be a tier whose units start at `start`.
    pub fn check_tier(&self, store: &Store, start: u64) -> Setup {
        let geometry = store.geometry();
        let problem = if geometry.zones.is_some() || geometry.block_size > self.block_size {
            format!("has zones, or blocks above {}", Size(self.block_size.into()))
        } else if geometry.size < start + self.extent {
            format!("is too small: give it more than {}", Size(start + self.extent))
        } else {
            return Ok(());
        };
        Err(store.refusal(problem).at("on"))
    }

    /// How many units a store has from `start` on, for a drive of `size` bytes.
    pub fn units(&self, store: &Store, start: u64, size: u64) -> u64 {
        ((store.size() - start) / self.extent).min(size.div_ceil(self.extent) + SPARE_UNITS)
    }
}

/// Where an extent lies.
#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    pub role: usize,
    pub unit: u64,
}

impl Entry {
    #[inline]
    pub fn decode(value: u64) -> Option<Self> {
        Some(Self { role: value as u8 as usize % MAX_TIERS, unit: (value >> 8).checked_sub(1)? })
    }

    fn encode(self) -> u64 {
        (self.unit + 1) << 8 | self.role as u64
    }

    /// Records whether the unit holds an extent.
    fn mark(self, change: &mut Change, owner: Option<u64>) -> Result<(), Interruption> {
        let (tables, bit) = (Tables::of(self.role), 1 << (self.unit % 64));
        change.set(tables.owners + self.unit, owner.map_or(0, |extent| extent + 1))?;
        let loose = change.get(tables.loose + self.unit / 64)?;
        change.set(
            tables.loose + self.unit / 64,
            if owner.is_some() { loose & !bit } else { loose | bit },
        )?;
        change.add(ROLES + 2 * self.role as u64 + 1, if owner.is_some() { 1 } else { -1 }).map(drop)
    }
}

pub struct Ledger {
    pub map: Map,
    /// How many extents each role holds.
    pub live: [Cell<u64>; MAX_TIERS],
    /// How often an extent's place has changed, and how many of those changes are durable.
    changes: Cell<u64>,
    durable: Cell<u64>,
}

impl Ledger {
    pub async fn open(
        context: &Context,
        near: &Store,
        layout: &Layout,
        label: &Label,
    ) -> Setup<Self> {
        let place = Place::new(near, label::reserved(near)..layout.start);
        let map = Map::open(context, label.origin, place).await?;
        let (live, changes, durable): ([Cell<u64>; MAX_TIERS], _, _) = Default::default();
        for (role, live) in (0..).zip(&live) {
            live.set(map.get(ROLES + 2 * role + 1).await?);
        }
        Ok(Self { map, live, changes, durable })
    }

    pub async fn find(&self, extent: u64) -> Result<Option<Entry>> {
        self.map.get(extent).await.map(Entry::decode)
    }

    /// Puts an extent in a loose unit, or in none. Returns the unit that it leaves, now loose.
    pub async fn assign(&self, extent: u64, new: Option<Entry>) -> Result<Option<Entry>> {
        let assign = |change: &mut Change| {
            let old = Entry::decode(change.set(extent, new.map_or(0, Entry::encode))?);
            new.map_or(Ok(()), |new| new.mark(change, Some(extent)))?;
            old.map_or(Ok(()), |old| old.mark(change, None)).map(|()| old)
        };
        let old = self.map.update(assign).await?;
        new.inspect(|new| self.live[new.role].update(|count| count + 1));
        old.inspect(|old| self.live[old.role].update(|count| count - 1));
        self.changes.update(|count| count + 1);
        Ok(old)
    }

    /// Flushes the first tier and the map.
    pub async fn flush(&self) -> Result {
        let changes = self.changes.get();
        self.map.flush().await?;
        self.durable.update(|durable| durable.max(changes));
        Ok(())
    }

    /// Makes every extent's place durable. That costs nothing if none has changed.
    pub async fn settle(&self) -> Result {
        if self.durable.get() < self.changes.get() { self.flush().await } else { Ok(()) }
    }
}
