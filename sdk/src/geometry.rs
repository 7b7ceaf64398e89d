//! What a drive can do. All sizes and offsets are in bytes.

use serde::{Deserialize, Serialize};

/// A drive's shape and promises. They hold until it is reopened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Geometry {
    /// A multiple of the block size.
    pub size: u64,
    /// Every offset and length is a multiple of this power of two, 512 or more.
    pub block_size: u32,
    /// Aligned writes of this size are the cheapest.
    pub write_unit: u32,
    /// A write up to this size, and across no boundary, is whole or absent after a power cut.
    pub atomic_size: u32,
    /// Longer reads and writes are split before they reach the drive.
    pub max_transfer: u32,
    /// Reads and writes are also split at the multiples of this power of two.
    pub boundary: Option<u32>,
    /// The bytes of metadata that each block can hold beside its data.
    pub metadata_size: u32,
    /// Writes need a flush or FUA to survive a power cut. Without it no flush reaches the drive.
    pub volatile_cache: bool,
    /// The most that the contents survive.
    pub durability: Durability,
    /// Blocks that were never written read as zero.
    pub unwritten_zero: bool,
    /// Discarded blocks read as zero. Otherwise they read as anything until they are written.
    pub discarded_zero: bool,
    /// Nothing that changes the contents reaches the drive.
    pub read_only: bool,
    /// Set if the drive must be written in order, zone by zone. It then takes each zone's writes
    /// in order of arrival, so several can be in flight. See [`crate::ZoneTable`].
    pub zones: Option<Zones>,
}

impl Geometry {
    /// A durable drive with a volatile cache that promises nothing else.
    /// The size is rounded down to whole blocks.
    pub const fn new(size: u64, block_size: u32) -> Self {
        Self {
            size: size - size % block_size as u64,
            block_size,
            write_unit: block_size,
            atomic_size: 512,
            max_transfer: 1 << 20,
            boundary: None,
            metadata_size: 0,
            volatile_cache: true,
            durability: Durability::PowerCut,
            unwritten_zero: false,
            discarded_zero: false,
            read_only: false,
            zones: None,
        }
    }

    /// The same drive at another size, rounded down to whole blocks, or whole zones.
    #[must_use]
    pub const fn with_size(self, size: u64) -> Self {
        let unit = if let Some(zones) = self.zones { zones.size } else { self.block_size as u64 };
        Self { size: size - size % unit, ..self }
    }

    /// The same drive, taking requests that the store below will cut at its boundary. Those may
    /// be torn there.
    #[must_use]
    pub fn without_boundary(self) -> Self {
        let most = if self.boundary.is_some() { self.block_size } else { self.max_transfer };
        Self { boundary: None, atomic_size: self.atomic_size.min(most), ..self }
    }

    /// What both drives can do and promise, for one that is made of them. It has no zones.
    #[must_use]
    pub fn weakest(self, other: &Self) -> Self {
        let block_size = self.block_size.max(other.block_size);
        let transfer = self.max_transfer.min(other.max_transfer).max(block_size);
        let boundary = self.boundary.into_iter().chain(other.boundary).min();
        let metadata = |drive: &Self| (drive.block_size, drive.metadata_size);
        Self {
            write_unit: self.write_unit.max(other.write_unit),
            atomic_size: self.atomic_size.min(other.atomic_size),
            max_transfer: transfer - transfer % block_size,
            boundary: boundary.map(|boundary| boundary.max(block_size)),
            metadata_size: if metadata(&self) == metadata(other) { self.metadata_size } else { 0 },
            volatile_cache: self.volatile_cache || other.volatile_cache,
            durability: self.durability.min(other.durability),
            unwritten_zero: self.unwritten_zero && other.unwritten_zero,
            discarded_zero: self.discarded_zero && other.discarded_zero,
            read_only: self.read_only || other.read_only,
            ..Self::new(self.size.min(other.size), block_size)
        }
    }
}

/// What a drive's contents survive, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Durability {
    /// Nothing: the drive keeps no data.
    Nothing,
    /// A restart of the runtime, but not of the node.
    Restart,
    /// A power cut, once flushed.
    PowerCut,
}

/// The layout of a zoned drive. An open-channel one also says where each zone lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Zones {
    /// The distance between zones' starts.
    pub size: u64,
    /// How much of each zone can be written.
    pub capacity: u64,
    /// How many zones can be open or closed at once. `u32::MAX` for no limit.
    pub max_open: u32,
    /// Zone `z` is on channel `z % channels`. 0 if the drive does not say.
    pub channels: u32,
    /// Within its channel, zone `z` is on chip `z / channels % chips_per_channel`.
    pub chips_per_channel: u32,
}

impl Zones {
    /// Zones that can be written whole, with no known placement.
    pub const fn new(size: u64, max_open: u32) -> Self {
        Self { size, capacity: size, max_open, channels: 0, chips_per_channel: 0 }
    }
}

/// One zone, as reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Zone {
    /// Its first byte.
    pub start: u64,
    /// Where the next write must go.
    pub write_pointer: u64,
    /// What it allows.
    pub state: ZoneState,
}

/// The state of a [`Zone`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ZoneState {
    /// Nothing is written.
    #[default]
    Empty,
    /// It is being written.
    Open,
    /// It was opened by [`ZoneAction::Open`].
    HeldOpen,
    /// It is partly written, and at rest.
    Closed,
    /// It takes no more until it is reset.
    Full,
    /// It is worn out, and can only be read.
    ReadOnly,
    /// It is worn out, and holds nothing.
    Offline,
}

impl ZoneState {
    /// Whether it counts against [`Zones::max_open`].
    pub const fn is_active(self) -> bool {
        matches!(self, Self::Open | Self::HeldOpen | Self::Closed)
    }
}

/// A change to a zone's state. A reset or a finish needs no flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ZoneAction {
    /// Empty it.
    Reset,
    /// Make it full.
    Finish,
    /// Open it.
    Open,
    /// Close it.
    Close,
}
