//! How a store is cut up, and how much of it the log needs for itself.

use super::{BLOCK, has_metadata};
use leap_sdk::label;
use leap_sdk::prelude::*;

/// The tags of this many blocks are held in memory at once, unless one segment has more.
const PASS_BLOCKS: u64 = 1 << 19;
/// Frames up to this long leave their tags to the store's metadata, if it has any.
const SHORT_FRAME: u64 = 32;

/// A row of segments. Labels hold it.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
pub struct Extent {
    /// The first one's offset in bytes.
    pub start: u64,
    pub segments: u64,
    /// How many blocks apart they are, and how many each holds.
    pub stride: u64,
    pub blocks: u64,
}

impl Extent {
    /// The store from `start` on, in segments of `blocks`.
    pub fn cut(store: &Store, start: u64, blocks: u64) -> Self {
        let segments = store.size().saturating_sub(start) / BLOCK / blocks;
        Self { start, segments, stride: blocks, blocks }
    }

    /// All of a store but its label: its zones, or else some 500 segments of up to 1 GiB.
    pub fn of(store: &Store) -> Setup<Self> {
        let (geometry, start) = (store.geometry(), label::reserved(store));
        let odd = geometry.zones.is_some_and(|it| (it.size | it.capacity) % BLOCK != 0);
        if odd || u64::from(geometry.block_size) > BLOCK {
            return Err(store.refusal("cannot be written in blocks of 4 KiB").at("on"));
        }
        Ok(match geometry.zones {
            Some(it) => {
                Self { blocks: it.capacity / BLOCK, ..Self::cut(store, start, it.size / BLOCK) }
            }
            None => {
                let blocks = (store.size() / BLOCK / 512).next_power_of_two().clamp(32, 1 << 18);
                Self::cut(store, start, blocks)
            }
        })
    }

    #[inline]
    pub fn offset(&self, segment: usize, block: u64) -> u64 {
        self.start + (segment as u64 * self.stride + block) * BLOCK
    }

    pub fn total_blocks(&self) -> u64 {
        self.segments * self.blocks
    }

    /// Refuses a store whose zones are not those that were formatted.
    pub fn check(&self, store: &Store) -> Setup {
        let zones = store.geometry().zones.map(|it| (it.size / BLOCK, it.capacity / BLOCK));
        let fits = zones.is_none_or(|zones| zones == (self.stride, self.blocks));
        if fits { Ok(()) } else { Err(store.refusal("has other zones than it was formatted with")) }
    }
}

/// The percentage of a store that a drive leaves unused.
#[derive(Clone, Copy, PartialEq, serde::Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Spare(u8);

impl Spare {
    pub fn check(wanted: Option<Self>) -> Setup<Self> {
        match wanted.unwrap_or(Self(10)) {
            spare @ Self(1..=90) => Ok(spare),
            _ => Err(SetupError::in_key("spare", "it must be 1 to 90 percent")),
        }
    }

    /// Refuses a change, which would change the drive's size.
    pub fn keep(self, wanted: Option<Self>) -> Setup {
        let problem = format!("it was formatted with `spare = {}`, which cannot change", self.0);
        if wanted.is_none_or(|it| it == self) {
            Ok(())
        } else {
            Err(SetupError::in_key("spare", problem))
        }
    }
}

/// What a log's owner would like, if the store allows. Lengths are in blocks.
pub struct Wishes {
    pub lanes: u64,
    /// How many frames a lane has in flight.
    pub depth: u32,
    /// A power of two, up to 128.
    pub frame: u64,
    /// The most that is still written after [`super::Shared::has_room`] has turned false.
    pub inflow: u64,
    /// Each lane keeps to its own chips, if the store says where its zones lie.
    pub by_channel: bool,
}

/// Lengths are in blocks.
#[derive(Clone, Copy)]
pub struct Limits {
    pub lanes: usize,
    pub(super) depth: u32,
    pub(super) by_channel: bool,
    pub(super) frame: u64,
    /// Frames end at multiples of this.
    pub(super) unit: u64,
    pub(super) always_has_trailer: bool,
    /// What a segment surely holds, after trailers and padding.
    pub(super) usable: u64,
    /// The most segments that are collected together.
    pub(super) batch: u64,
    /// The segments that are kept free for the inflow.
    pub(super) inflow: u64,
    /// With fewer free segments than these: no more is taken in, and collection runs.
    pub(super) floor: u64,
    pub(super) ceiling: u64,
}

impl Limits {
    /// Zones that may be open at once are left one for the label.
    pub fn lanes(store: &Store, extent: Extent, wanted: u64) -> u64 {
        let most = store.geometry().zones.map_or(u32::MAX, |zones| zones.max_open);
        wanted.min(extent.segments / 8).max(2).min(u64::from(most).saturating_sub(1))
    }

    pub fn unit(store: &Store) -> u64 {
        let unit = u64::from(store.geometry().write_unit) / BLOCK;
        if unit.is_power_of_two() { unit.min(32) } else { 1 }
    }

    pub fn new(store: &Store, extent: Extent, wishes: Wishes) -> Setup<Self> {
        let refuse = |problem: String| store.refusal(problem).at("on");
        let (lanes, unit) = (Self::lanes(store, extent, wishes.lanes), Self::unit(store));
        if lanes < 2 {
            return Err(refuse("must allow at least 3 open zones".into()));
        }
        if extent.blocks < 16 {
            return Err(refuse("needs zones of at least 64KiB".into()));
        }
        let frame = wishes.frame.min(extent.blocks);
        let unit = unit.min(1 << (frame / 2).ilog2()).min(1 << (extent.blocks / 8).ilog2());
        let always_has_trailer = frame > SHORT_FRAME || !has_metadata(store);
        let trailers = match always_has_trailer {
            true => extent.blocks.div_ceil(frame),
            false => extent.blocks.div_ceil(128) * unit,
        };
        let usable = extent.blocks - trailers - unit - 1;
        let batch = (extent.segments / 128).max(lanes / 4).min(PASS_BLOCKS / extent.blocks).max(1);
        let inflow = (wishes.inflow + lanes.min(32) * unit).div_ceil(usable);
        // A pass takes half of its room, since a power cut can make it start again.
        let floor = inflow + 2 * batch + 1;
        let (depth, ceiling) = (wishes.depth, floor + batch);
        let least = lanes + ceiling + 4;
        if extent.segments < least {
            let bytes = extent.offset(least as usize, 0);
            let zones = store.geometry().zones.map(|it| format!("{} zones, or ", bytes / it.size));
            let needs = format!("{}{}", zones.unwrap_or_default(), Size(bytes));
            return Err(refuse(format!("is too small: it needs at least {needs}")));
        }
        let (lanes, by_channel) = (lanes as usize, wishes.by_channel);
        Ok(Self {
            lanes,
            depth,
            by_channel,
            frame,
            unit,
            always_has_trailer,
            usable,
            batch,
            inflow,
            floor,
            ceiling,
        })
    }

    /// The most blocks of data in a frame.
    pub fn payload(&self) -> u64 {
        self.frame - u64::from(self.always_has_trailer)
    }

    /// With no more blocks than this, some closed segment has garbage whenever collection is due.
    pub fn holds(&self, extent: Extent) -> u64 {
        (extent.segments - self.lanes as u64 - self.ceiling) * (self.usable - 1)
    }

    /// The blocks of a new drive. A thirty-second of the zones can always go bad.
    pub fn size(&self, extent: Extent, spare: Spare) -> u64 {
        let wanted = extent.total_blocks() * u64::from(100 - spare.0) / 100;
        let blocks = wanted.min(self.holds(extent) * 31 / 32);
        // Whole MiB, unless it is tiny.
        if blocks > 4096 { blocks - blocks % 256 } else { blocks }
    }
}
