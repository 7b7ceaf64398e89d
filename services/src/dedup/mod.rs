//! Inline deduplication, with extra copies of what is popular to read (RR-SSD).
//!
//! A block of the drive names a content, which is never overwritten. One update of the map gives
//! blocks their new contents, counts the sharers, and keeps the index, so a crash leaks nothing.

mod copies;
mod index;
mod lanes;
mod layout;
mod popularity;
mod read;
mod sweep;
mod tables;
mod write;

use crate::layout::BLOCK;
use copies::Copier;
use lanes::Lanes;
use layout::Layout;
use leap_sdk::persist::{Allocator, Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::task::{Pause, Semaphore, Signal};
use leap_sdk::{RangeLock, State};
use serde_json::Value;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;
use tables::{ALLOCATOR, COPIES, MAPPED, TOTALS, place_in};

/// The most blocks in a read, a write, or one step of a trim.
const BATCH: usize = 32;
const MAX_MEMBERS: usize = 64;
const MAX_SIZE: Size = Size(1 << 50);
const DEFAULT_CACHE: Size = Size(64 << 20);

/// Stores each distinct block of 4 KiB once, and can keep extra copies of those that are read most.
#[derive(Deserialize, JsonSchema)]
pub struct Dedup {
    /// The store that holds the data, or up to 64. They are formatted on first use, and can grow.
    on: Members,
    /// The size that guests see. By default, as much as fits with nothing shared.
    size: Option<Size>,
    /// The most space that extra copies take, on other members or chips. None by default.
    #[serde(default)]
    replica_budget: Size,
    /// When copies are made: `online` (the default), or `periodic`, at the end of each `period`.
    #[serde(default)]
    replicate: Replicate,
    /// How often the counts of reads are halved: 1h by default.
    period: Option<Interval>,
    /// RAM for the index and the map: 64MiB by default. Each MiB covers 60 MiB of distinct data.
    cache_size: Option<Size>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Replicate {
    #[default]
    Online,
    Periodic,
}

#[derive(JsonSchema)]
#[serde(untagged)]
enum Members {
    One(Store),
    Several(Vec<Store>),
}

// A derived one would hide what is wrong with a name.
impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match Value::deserialize(input)? {
            list @ Value::Array(_) => Vec::deserialize(list).map(Self::Several),
            name => Store::deserialize(name).map(Self::One),
        }
        .map_err(serde::de::Error::custom)
    }
}

impl Dedup {
    fn members(&self) -> &[Store] {
        match &self.on {
            Members::One(store) => std::slice::from_ref(store),
            Members::Several(stores) => stores,
        }
    }

    fn blocks(&self) -> Option<u64> {
        self.size.map(|size| size.0 / BLOCK)
    }

    fn period(&self) -> Duration {
        self.period.map_or(Duration::from_secs(3600), |period| period.0)
    }
}

impl Service for Dedup {
    const NAME: &str = "dedup";
    type Drive = Deduplicated;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let refuse = |key, problem: String| Err(SetupError::in_key(key, problem));
        if !(1..=MAX_MEMBERS).contains(&self.members().len()) {
            return refuse("on", format!("name 1 to {MAX_MEMBERS} stores"));
        } else if self.size.is_some_and(|size| !(Size(BLOCK)..=MAX_SIZE).contains(&size)) {
            return refuse("size", format!("it must be from 4 KiB to {MAX_SIZE}"));
        } else if !(1..=7 * 24 * 3_600_000).contains(&self.period().as_millis()) {
            return refuse("period", "it must be from 1ms to 168h".into());
        } else if self.members().iter().all(|member| member.planned_size().is_some()) {
            Layout::new(self.members(), self.blocks().unwrap_or(0))?;
        }
        plan.size = self.blocks().map(|blocks| blocks * BLOCK);
        plan.adjustable = &["replica_budget", "replicate", "period", "cache_size"];
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Deduplicated> {
        let wanted = self.blocks();
        let (layout, row, origin) =
            Layout::open(&context, self.members(), wanted.unwrap_or(0)).await?;
        let (capacity, cache) = (layout.capacity(&row), self.cache_size.unwrap_or(DEFAULT_CACHE));
        let blocks = wanted.unwrap_or(capacity);
        if blocks > layout.blocks {
            let problem = format!("its map has room for only {}", Size(layout.blocks * BLOCK));
            return Err(
                SetupError::in_key("size", problem).help("grow a member in the same change")
            );
        }
        let whole = context.store(context.name(), row.clone())?;
        let place = Place::over(&whole, layout.map_extents()).with_cache(Some(cache));
        let map = Map::open(&context, origin, place).await?;
        if map.next(blocks..TOTALS).await?.is_some() {
            let problem = "it has been larger, and holds data beyond this";
            return Err(SetupError::in_key("size", problem));
        }
        let space = Allocator::open(&context, &map, ALLOCATOR, row.places()).await?;
        let lanes = Lanes::open(&row.members, layout.data(&row), space.clone()).await?;
        let mut geometry = row.geometry().with_size(blocks * BLOCK);
        geometry.max_transfer = BATCH as u32 * BLOCK as u32;
        geometry.atomic_size = geometry.max_transfer;
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        let contents = Rc::new(Contents {
            key: blake3::derive_key("Leap dedup 1 fingerprints", origin.as_bytes()),
            transit: Semaphore::new(row.transit() as usize),
            lock: RangeLock::new(BATCH as u64),
            mapped: map.get(MAPPED).await?.into(),
            copies: map.get(COPIES).await?.into(),
            copier: Copier::new(&self, lanes.count(), row.places().min(cache.0 / 64)),
            needs_sweep: Cell::new(true),
            shrank: Signal::default(),
            has_warned: Cell::new(false),
            pause: Pause::default(),
            geometry,
            capacity,
            map,
            space,
            lanes,
            context,
        });
        if !geometry.read_only {
            contents.context.spawn(contents.clone().sweep_in_background());
            contents.context.spawn(contents.clone().copy_in_background());
        }
        Ok(Deduplicated(contents))
    }
}

struct Contents {
    geometry: Geometry,
    /// For fingerprints.
    key: [u8; 32],
    map: Map,
    space: Allocator,
    lanes: Lanes,
    /// How many places may be claimed. Whoever reserves one holds a unit of `transit`.
    capacity: u64,
    transit: Semaphore,
    /// On blocks. It keeps their contents from being freed while they are read.
    lock: RangeLock,
    /// The map's [`MAPPED`] and [`COPIES`].
    mapped: Cell<u64>,
    copies: Cell<u64>,
    copier: Copier,
    needs_sweep: Cell<bool>,
    shrank: Signal,
    has_warned: Cell<bool>,
    pause: Pause,
    context: Context,
}

impl Contents {
    fn distinct(&self) -> u64 {
        self.space.used() - self.copies.get()
    }

    /// Whether it can run out, and is four fifths of the way there. Copies do not count.
    #[inline]
    fn is_filling(&self) -> bool {
        self.geometry.size > self.capacity * BLOCK && 5 * self.distinct() >= 4 * self.capacity
    }

    fn warning(&self) -> String {
        let left = Size((self.capacity - self.distinct()) * BLOCK);
        format!("it has room for only {left} of new data: trim, or grow a member")
    }

    #[inline]
    fn warn_if_filling(&self) {
        if !self.has_warned.replace(self.is_filling()) && self.is_filling() {
            tracing::warn!(store = self.context.name(), "{}", self.warning());
        }
    }
}

pub struct Deduplicated(Rc<Contents>);

impl Drive for Deduplicated {
    fn geometry(&self) -> Geometry {
        self.0.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.0.read(offset / BLOCK, into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.0.write(offset / BLOCK, from, request).await?;
        self.0.map.finish(request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        let content = self.0.map.peek(offset / BLOCK).and_then(place_in);
        content.is_none_or(|content| self.0.lanes.prefetch(content))
    }

    async fn flush(&self, _: Request) -> Result {
        self.0.map.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.0.zero(offset / BLOCK..(offset + len) / BLOCK).await?;
        self.0.map.finish(request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        Ok(self.0.map.next(offset / BLOCK..(offset + len) / BLOCK).await?.is_none())
    }

    async fn quiesce(&self) -> Result {
        self.0.pause.begin().await;
        self.0.space.reclaim().await?;
        self.0.map.flush().await?;
        self.0.map.checkpoint().await
    }

    fn resume(&self) {
        self.0.pause.end();
    }

    async fn close(&self) -> Result {
        self.0.pause.begin().await;
        self.0.map.close().await
    }

    fn status(&self, status: &mut Status) {
        let (contents, bytes) = (&*self.0, |places: u64| (places * BLOCK) as f64);
        if contents.is_filling() {
            status.report(State::Degraded, contents.warning());
        } else if contents.copier.is_wasted {
            status.message = Some("copies need a second member, or a `partitioned` flash".into());
        }
        status.used_bytes = Some(contents.space.used() * BLOCK);
        let free = contents.capacity - contents.distinct();
        for (name, help, places) in [
            ("data_bytes", "What the drive holds, however much is shared.", contents.mapped.get()),
            ("distinct_bytes", "What that takes, without extra copies.", contents.distinct()),
            ("replica_bytes", "What extra copies take.", contents.copies.get()),
            ("free_bytes", "Room for new data, with what copies would give up.", free),
        ] {
            status.gauge(name, help, bytes(places));
        }
        contents.copier.status(status);
        contents.map.status(status);
    }
}
