//! What a member's journal holds: a head, and then that member's piece of each update.

use crc_fast::crc32_iscsi;
use leap_sdk::Buffer;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A header takes this much and its data is padded to it, so that no two records share a sector.
pub const BLOCK: usize = 4096;

/// The kinds of head: with no records after it, or perhaps with some.
pub const CLOSED: u32 = 1;
pub const OPEN: u32 = 2;
/// The kinds of update.
pub const DATA: u32 = 3;
pub const ZEROES: u32 = 4;
pub const DISCARD: u32 = 5;

/// The set's generation, and then a count. Only records of the highest are replayed.
pub type Epoch = [u64; 2];

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// Of the rest of the header.
    pub checksum: U32,
    pub data_checksum: U32,
    pub salt: U64,
    pub epoch: [U64; 2],
    /// Where in the journal this lies.
    pub position: U64,
    /// Rises with each update. All of its pieces have the same.
    pub number: U64,
    pub rows: [U64; 2],
    pub kind: U32,
    /// A bit for each role that is sent a piece.
    pub roles: U32,
}

/// The room that a record takes.
pub fn size(data_bytes: usize) -> usize {
    BLOCK + data_bytes.next_multiple_of(BLOCK)
}

impl Header {
    pub fn encode(mut self, position: u64, data: &[u8]) -> Buffer {
        (self.position, self.data_checksum) = (position.into(), crc32_iscsi(data).into());
        self.checksum = crc32_iscsi(&self.as_bytes()[4..]).into();
        let mut record = Buffer::new(size(data.len()));
        let (header, rest) = record.split_at_mut(BLOCK);
        for (room, bytes) in [(header, self.as_bytes()), (rest, data)] {
            room[..bytes.len()].copy_from_slice(bytes);
            room[bytes.len()..].fill(0);
        }
        record
    }

    /// The record at `position`, and its data, if it is whole and this array's.
    pub fn decode(journal: &[u8], position: usize, salt: u64) -> Option<(Self, &[u8])> {
        let header = Self::read_from_prefix(journal.get(position..)?).ok()?.0;
        let is_ours = header.salt == salt && header.position == position as u64;
        if !is_ours || header.checksum != crc32_iscsi(&header.as_bytes()[4..]) {
            return None;
        }
        let len = header.rows[1].get().checked_sub(header.rows[0].get())? as usize;
        let len = if header.kind == DATA { len } else { 0 };
        let data = journal.get(position + BLOCK..)?.get(..len)?;
        (header.data_checksum == crc32_iscsi(data)).then_some((header, data))
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch.map(U64::get)
    }
}
