//! What segments are made of.

use crate::BLOCK;
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Records start at multiples of this, too.
pub const HEADER: usize = size_of::<Header>();
pub const LONGEST: usize = HEADER + BLOCK;
pub const MAX_SEGMENT: usize = 8 << 20;

/// Where a record lies. A table holds 0 in place of one for a block of zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub(crate) u64);

impl Entry {
    #[inline]
    pub(crate) fn new(segment: u64, start: usize, len: usize) -> Self {
        Self(segment << 28 | ((start / HEADER) << 9 | (len / HEADER)) as u64)
    }

    #[inline]
    pub(crate) fn segment(self) -> u64 {
        self.0 >> 28
    }

    #[inline]
    pub(crate) fn bytes(self) -> Range<usize> {
        let start = (self.0 >> 9) as usize % (1 << 19) * HEADER;
        start..start + self.0 as usize % 512 * HEADER
    }
}

/// How a record's payload is to be read.
pub mod kind {
    pub const PLAIN: u16 = 1;
    pub const LZ4: u16 = 2;
    pub const ZSTD: u16 = 3;
    /// The number of blocks, from the record's key on, that now hold zeroes.
    pub const TRIM: u16 = 4;
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    checksum: u32,
    payload_len: u16,
    kind: u16,
    key: u64,
}

/// Makes a record of the payload that lies in `bytes` after the header's place.
#[inline]
pub fn seal(bytes: &mut [u8], key: u64, kind: u16, payload_len: usize) -> &[u8] {
    let end = HEADER + payload_len;
    let bytes = &mut bytes[..end.next_multiple_of(HEADER)];
    bytes[end..].fill(0);
    let header = Header { checksum: 0, payload_len: payload_len as u16, kind, key };
    bytes[..HEADER].copy_from_slice(header.as_bytes());
    let checksum = crc_fast::crc32_iscsi(&bytes[4..]);
    bytes[..4].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

/// A record whose checksum is right.
pub struct Record<'a> {
    pub key: u64,
    pub kind: u16,
    pub payload: &'a [u8],
    pub whole: &'a [u8],
}

impl<'a> Record<'a> {
    /// The one that `bytes` start with.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (Header { checksum, payload_len, kind, key }, _) =
            Header::read_from_prefix(bytes).ok()?;
        let end = HEADER + usize::from(payload_len);
        if end > LONGEST || !(kind::PLAIN..=kind::TRIM).contains(&kind) {
            return None;
        }
        let whole = bytes.get(..end.next_multiple_of(HEADER))?;
        let record = Self { key, kind, payload: &whole[HEADER..end], whole };
        (checksum == crc_fast::crc32_iscsi(&whole[4..])).then_some(record)
    }

    /// Every sound record of a segment. Damage is stepped over, so a guest's data may pass for a
    /// record: only the ledger says which are real.
    pub fn all(segment: u64, bytes: &'a [u8]) -> impl Iterator<Item = (Entry, Self)> {
        let mut next = 0;
        std::iter::from_fn(move || {
            let mut starts = (next..bytes.len()).step_by(HEADER);
            let (start, record) = starts.find_map(|at| Some((at, Self::parse(&bytes[at..])?)))?;
            next = start + record.whole.len();
            Some((Entry::new(segment, start, record.whole.len()), record))
        })
    }
}
