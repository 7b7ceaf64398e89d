//! The fixed payloads. In each, `argsz` is the room that the sender has for the reply's payload,
//! or the payload's own size where no reply can be longer.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Region indices of a PCI function. BAR `n` is region `n`.
pub mod region {
    pub const BAR0: u32 = 0;
    pub const BAR4: u32 = 4;
    pub const BAR5: u32 = 5;
    pub const CONFIG: u32 = 7;
    /// Six BARs, the ROM, configuration space and VGA.
    pub const COUNT: u32 = 9;
}

/// Interrupt indices of a PCI function.
pub mod irq {
    pub const INTX: u32 = 0;
    pub const MSIX: u32 = 2;
    pub const ERROR: u32 = 3;
    /// INTx, MSI, MSI-X, error and request.
    pub const COUNT: u32 = 5;
}

/// Lets the device use a range of guest addresses.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct DmaMap {
    pub argsz: u32,
    pub flags: u32,
    /// Where the range starts in the message's file.
    pub offset: u64,
    pub address: u64,
    pub size: u64,
}

impl DmaMap {
    pub const READ: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
}

/// Takes back exactly one earlier map, or all of them.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct DmaUnmap {
    pub argsz: u32,
    pub flags: u32,
    pub address: u64,
    pub size: u64,
}

impl DmaUnmap {
    /// Every map. The address and size are then 0.
    pub const ALL: u32 = 1 << 1;
}

/// Describes the function.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct DeviceInfo {
    pub argsz: u32,
    pub flags: u32,
    pub regions: u32,
    pub irqs: u32,
}

impl DeviceInfo {
    pub const RESET: u32 = 1 << 0;
    pub const PCI: u32 = 1 << 1;
}

/// Describes one region.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct RegionInfo {
    pub argsz: u32,
    pub flags: u32,
    pub index: u32,
    /// Where the first capability is, from the start of this struct; 0 if none follows.
    pub cap_offset: u32,
    pub size: u64,
    /// Where the region starts in the message's file.
    pub offset: u64,
}

impl RegionInfo {
    pub const READ: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
    pub const MMAP: u32 = 1 << 2;
    pub const CAPS: u32 = 1 << 3;
}

/// The capability that says which parts of a region can be mapped. Its [`SparseArea`]s follow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct SparseMap {
    pub id: u16,
    pub version: u16,
    /// Like [`RegionInfo::cap_offset`], for the next capability.
    pub next: u32,
    pub areas: u32,
    pub reserved: u32,
}

impl SparseMap {
    pub const ID: u16 = 1;
}

/// A mappable part of a region. It lies at [`RegionInfo::offset`] plus `offset` in the file.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct SparseArea {
    pub offset: u64,
    pub size: u64,
}

/// Describes one kind of interrupt.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct IrqInfo {
    pub argsz: u32,
    pub flags: u32,
    pub index: u32,
    pub count: u32,
}

impl IrqInfo {
    pub const EVENTFD: u32 = 1 << 0;
    pub const MASKABLE: u32 = 1 << 1;
    /// The interrupt masks itself when it fires, and the client unmasks it.
    pub const AUTOMASKED: u32 = 1 << 2;
}

/// Assigns, masks or unmasks interrupts. `flags` has one kind of data and one action.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct SetIrqs {
    pub argsz: u32,
    pub flags: u32,
    pub index: u32,
    pub start: u32,
    pub count: u32,
}

impl SetIrqs {
    pub const DATA_NONE: u32 = 1 << 0;
    pub const DATA_EVENTFD: u32 = 1 << 2;
    pub const ACTION_MASK: u32 = 1 << 3;
    pub const ACTION_UNMASK: u32 = 1 << 4;
    pub const ACTION_TRIGGER: u32 = 1 << 5;
}

/// Names the bytes of a region that are read or written.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
pub struct RegionAccess {
    pub offset: u64,
    pub region: u32,
    pub count: u32,
}
