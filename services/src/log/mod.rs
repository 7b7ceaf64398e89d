//! What `csal` and `ftl` have in common: a log of 4 KiB blocks, and its garbage collection.
//!
//! A store is cut into segments, which are its zones if it has any. A few are open at a time, each
//! in a lane, and are written a frame of blocks at a time. Beside the blocks go their tags, which
//! are the reverse map. The forward map is the [`Owner`]'s, and it alone says what is valid: a
//! block that has been moved counts only if the map still pointed at its old place.

mod area;
mod collect;
mod lanes;
mod limits;
mod progress;
mod space;
mod tags;

pub use area::{Area, Reads};
pub use collect::{Move, Owner};
pub use lanes::Frame;
pub use limits::{Extent, Limits, Spare, Wishes};
pub use progress::{Bell, Progress, lock};
pub use space::{Pin, Space};
pub use tags::{Tag, has_metadata};

use lanes::Lane;
use leap_sdk::label::Uuid;
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use leap_sdk::{State, Zone, ZoneState, pieces};
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

pub const BLOCK: u64 = 4096;
/// The most blocks in one of a guest's requests. Longer ones are split before they arrive.
pub const LONGEST: usize = 32;

/// The part of a log that all cores see.
pub struct Shared {
    pub space: Arc<Space>,
    pub limits: Limits,
    lanes: Box<[Mutex<Lane>]>,
    /// For each core, how many of its tasks wait for a lane.
    waiting: Box<[AtomicU32]>,
    salt: u64,
    written_blocks: AtomicU64,
}

/// One core's way to a log.
pub struct Log {
    pub area: Area,
    pub shared: Arc<Shared>,
    core: usize,
    /// The lane to try first.
    cursor: Cell<usize>,
    /// Tells frames that the one before has been sent, or has ended.
    turn: Signal,
    is_paused: Cell<bool>,
    /// How many kinds of background work are under way.
    working: Cell<u32>,
    collected_blocks: Cell<u64>,
    context: Context,
}

/// The shape of a drive of that many blocks, which is made of these stores.
pub fn geometry(blocks: u64, below: Geometry) -> Geometry {
    let mut geometry = Geometry::new(blocks * BLOCK, BLOCK as u32);
    (geometry.max_transfer, geometry.atomic_size) = (LONGEST as u32 * BLOCK as u32, BLOCK as u32);
    (geometry.durability, geometry.read_only) = (below.durability, below.read_only);
    geometry.unwritten_zero = true;
    geometry
}

/// For an error while opening.
pub fn unusable(store: &Store) -> impl Fn(Error) -> SetupError + Copy {
    |error| store.refusal(format!("cannot be used: {error}"))
}

/// Refuses a store that could not be opened, whose shape says nothing.
pub fn check_present<'a>(stores: impl IntoIterator<Item = &'a Store>) -> Setup {
    match stores.into_iter().find(|store| store.status().state == State::Failed) {
        Some(store) => Err(unusable(store)(Error::Unavailable)),
        None => Ok(()),
    }
}

impl Shared {
    /// `written` says how many blocks each segment holds, unless the store's zones can.
    pub async fn open(
        store: &Store,
        space: Space,
        limits: Limits,
        origin: Uuid,
        cores: usize,
        written: impl Fn(usize) -> u64,
    ) -> Result<Self> {
        let extent = space.extent;
        let mut zones = vec![Zone::default(); extent.segments as usize];
        if store.geometry().zones.is_some() {
            for part in pieces(0..extent.segments, 1024) {
                let into = &mut zones[part.start as usize..part.end as usize];
                store.report_zones(extent.offset(part.start as usize, 0), into).await?;
            }
        }
        for (segment, zone) in zones.into_iter().enumerate() {
            let bytes = zone.write_pointer.saturating_sub(zone.start);
            let written = match zone.state {
                _ if store.geometry().zones.is_none() => written(segment),
                ZoneState::Offline => continue,
                ZoneState::Full | ZoneState::ReadOnly => extent.blocks,
                _ => bytes.div_ceil(BLOCK),
            };
            // A power cut can leave a part of a block.
            if zone.state.is_active() && bytes % BLOCK != 0 && !store.geometry().read_only {
                let mut rest = Buffer::zeroed((BLOCK - bytes % BLOCK) as usize);
                store.write(zone.write_pointer, rest.source(), Request::new()).await?;
            }
            space.restore(segment, written, 0);
        }
        Ok(Self {
            space: space.into(),
            limits,
            lanes: (0..limits.lanes).map(|_| Mutex::default()).collect(),
            waiting: (0..cores).map(|_| AtomicU32::new(0)).collect(),
            salt: origin.as_u64_pair().1,
            written_blocks: AtomicU64::new(0),
        })
    }

    /// Whether more data may be taken in. What is free below that is for garbage collection.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.space.free() >= self.limits.floor
    }
}

impl Log {
    pub fn new(context: &Context, store: &Store, shared: Arc<Shared>, core: usize) -> Rc<Self> {
        let area = Area { store: store.clone(), space: shared.space.clone() };
        let (cursor, context) = (core.into(), context.clone());
        let (turn, is_paused, working, collected_blocks) = Default::default();
        Rc::new(Self {
            area,
            shared,
            core,
            cursor,
            turn,
            is_paused,
            working,
            collected_blocks,
            context,
        })
    }

    pub fn progress(&self) -> &Progress {
        &self.area.space.progress
    }

    /// `taken_blocks` is what guests have written since the log was opened.
    pub fn status(&self, status: &mut Status, taken_blocks: u64) {
        let (space, written) = (&self.area.space, self.shared.written_blocks.load(Relaxed));
        let (collected, (retired, most_erases)) =
            (self.collected_blocks.get(), space.wear_and_tear());
        status.counter("log_written_bytes", "All that was written to `on`.", written * BLOCK);
        status.counter("collected_bytes", "What garbage collection has moved.", collected * BLOCK);
        let ratio = written as f64 / taken_blocks.max(1) as f64;
        status.gauge(
            "write_amplification",
            "Bytes written to `on` for each that was taken.",
            ratio,
        );
        status.gauge("free_segments", "Zones or segments that are empty.", space.free() as f64);
        status.gauge("bad_segments", "Zones that are bad or worn out.", retired as f64);
        status.gauge(
            "most_erases",
            "How often the most worn segment was emptied.",
            most_erases as f64,
        );
        match self.progress().trouble() {
            Some(Error::Full) => status.report(State::Degraded, "too many of its zones are bad"),
            Some(error) => status.report(State::Degraded, format!("it cannot move data: {error}")),
            None => {}
        }
    }
}
