//! The Zoned Namespace command set, revision 1.1.

use super::Command;
use super::opcode::io::{ZONE_MANAGEMENT_RECEIVE, ZONE_MANAGEMENT_SEND};
use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// ZSA, the low byte of `cdw13` of Zone Management Send.
pub mod action {
    pub const CLOSE: u8 = 1;
    pub const FINISH: u8 = 2;
    pub const OPEN: u8 = 3;
    pub const RESET: u8 = 4;
    pub const OFFLINE: u8 = 5;
}

/// ZS, a zone's state.
pub mod state {
    pub const EMPTY: u8 = 0x1;
    pub const IMPLICITLY_OPEN: u8 = 0x2;
    pub const EXPLICITLY_OPEN: u8 = 0x3;
    pub const CLOSED: u8 = 0x4;
    pub const READ_ONLY: u8 = 0xD;
    pub const FULL: u8 = 0xE;
    pub const OFFLINE: u8 = 0xF;
    /// The state that each filter of a report lists, from filter 1. Filter 0 lists all.
    pub const FILTERS: [u8; 7] =
        [EMPTY, IMPLICITLY_OPEN, EXPLICITLY_OPEN, CLOSED, FULL, READ_ONLY, OFFLINE];
}

/// In `cdw13` of Zone Management Send: act on every zone that the action suits.
pub const SELECT_ALL: u32 = 1 << 8;
/// In `cdw13` of Zone Management Receive: count only the zones that the buffer holds.
pub const PARTIAL_REPORT: u32 = 1 << 16;
/// A report's header, which starts with the number of zones, and each descriptor after it.
pub const ENTRY_BYTES: usize = 64;

/// Identify Namespace, for this command set.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Namespace {
    /// Bit 0: capacities may change. Bit 1: the drive may finish zones by itself.
    pub zoc: u16,
    pub ozcs: u16,
    /// The most active zones, and open ones, each less one. All ones is no limit.
    pub mar: u32,
    pub mor: u32,
    pub reserved_12: [u8; 2804],
    /// For each block format: the zone size in blocks, and the size of descriptors' extensions.
    pub lbafe: [[u64; 2]; 64],
    /// The vendor's part. After [`Self::PLACEMENT`], Leap says where an open-channel drive's zones
    /// lie: zone `z` is on channel `z % channels`, and there on chip `z / channels % chips`.
    pub signature: [u8; 8],
    pub channels: u32,
    pub chips: u32,
    pub reserved_3856: [u8; 240],
}

impl Namespace {
    pub const OZCS_READ_ACROSS_ZONES: u16 = 1;
    pub const PLACEMENT: [u8; 8] = *b"LeapChan";
}

/// One zone of a report. Addresses and sizes are in blocks.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Descriptor {
    pub kind: u8,
    /// One of [`state`], in the high half.
    pub state: u8,
    pub reserved_2: [u8; 6],
    pub capacity: u64,
    pub start: u64,
    pub write_pointer: u64,
    pub reserved_32: [u8; 32],
}

impl Descriptor {
    pub const SEQUENTIAL_WRITE_REQUIRED: u8 = 2;
}

/// The command that does one of [`action`] to the zone that starts at `first_block`.
pub fn manage(namespace: u32, first_block: u64, action: u8) -> Command {
    let command = Command::on_blocks(ZONE_MANAGEMENT_SEND, namespace, first_block, 1);
    Command { cdw13: action.into(), ..command }
}

/// The command that fetches a header and `count` descriptors, with no data pointer yet.
pub fn report(namespace: u32, first_block: u64, count: usize) -> Command {
    let dwords = (1 + count) * ENTRY_BYTES / 4;
    let command = Command::on_blocks(ZONE_MANAGEMENT_RECEIVE, namespace, first_block, 1);
    Command { cdw12: dwords as u32 - 1, cdw13: PARTIAL_REPORT, ..command }
}

/// The descriptors in a report.
pub fn descriptors(report: &[u8]) -> impl Iterator<Item = Descriptor> {
    let count = u64::read_from_prefix(report).map_or(0, |(count, _)| count);
    let entries = report.chunks_exact(ENTRY_BYTES).skip(1).take(count as usize);
    entries.flat_map(Descriptor::read_from_bytes)
}

const _: () = {
    assert!(size_of::<Namespace>() == 4096 && size_of::<Descriptor>() == ENTRY_BYTES);
    assert!(offset_of!(Namespace, lbafe) == 2816 && offset_of!(Namespace, signature) == 3840);
};
