//! Where a map's blocks lie, and how they are checked. Words are little-endian.

use crate::{Buffer, Error, Request, Result, Store};
use std::ops::Range;
use std::rc::Rc;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) const BLOCK: u64 = 4096;
pub(super) const VERSION: u64 = 1;
/// The first blocks are the root's two copies. The journal follows, and then the pages.
pub(super) const ROOTS: u64 = 2;

const _: () = assert!(cfg!(target_endian = "little"));

pub(super) type Words = [u64; 512];

/// A checkpoint: the tree as it was after `position` changes of keys.
#[derive(Clone, Copy, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Root {
    pub version: u64,
    pub sequence: u64,
    pub position: u64,
    pub journal_blocks: u64,
    /// Where replay starts.
    pub journal: Link,
    pub top: Pointer,
    /// The first of a chain of freed pages.
    pub free: Pointer,
    /// How many places for pages have ever been used, and how many are now.
    pub places: u64,
    pub pages: u64,
}

/// The number of a journal's block, and the checksum of the block before it.
#[derive(Clone, Copy, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Link {
    pub index: u64,
    pub previous: u64,
}

/// A page's checksum, above the number of its block plus 2; or 0 for a page of zeroes.
/// Each page owns a pair of blocks, and is written to the one that the last checkpoint spares.
pub(super) type Pointer = u64;

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::crc32_iscsi(bytes).into()
}

/// Roots and the journal's blocks start with a tag, a checksum of the rest, and the salt.
pub(super) const SEAL_BYTES: usize = 16;

pub(super) fn seal(block: &mut [u8], tag: &[u8; 4], salt: u64) -> u64 {
    block[..4].copy_from_slice(tag);
    block[8..SEAL_BYTES].copy_from_slice(&salt.to_le_bytes());
    let sum = checksum(&block[8..]);
    block[4..8].copy_from_slice(&(sum as u32).to_le_bytes());
    sum
}

/// Whether a block was meant to be ours, sound or not.
pub(super) fn is_ours(block: &[u8], tag: &[u8; 4], salt: u64) -> bool {
    block.starts_with(tag) && block[8..SEAL_BYTES] == salt.to_le_bytes()
}

/// Returns a sound block's header, what follows that, and its checksum.
pub(super) fn unseal<'a, T: FromBytes>(
    block: &'a [u8],
    tag: &[u8; 4],
    salt: u64,
) -> Option<(T, &'a [u8], u64)> {
    let sum = is_ours(block, tag, salt).then(|| checksum(&block[8..]))?;
    let (header, rest) = T::read_from_prefix(&block[SEAL_BYTES..]).ok()?;
    (block[4..8] == (sum as u32).to_le_bytes()).then_some((header, rest, sum))
}

pub(super) struct Blocks {
    pub store: Store,
    pub extents: Vec<Range<u64>>,
    pub journal_blocks: u64,
}

impl Blocks {
    /// How many pages fit.
    pub fn capacity(&self) -> u64 {
        let blocks: u64 =
            self.extents.iter().map(|extent| (extent.end - extent.start) / BLOCK).sum();
        (blocks.saturating_sub(ROOTS + self.journal_blocks) / 2).min((1 << 31) - 1)
    }

    fn offset(&self, block: u64) -> Result<u64> {
        let mut skip = block * BLOCK;
        for extent in &self.extents {
            match skip.checked_sub(extent.end - extent.start) {
                Some(rest) => skip = rest,
                None => return Ok(extent.start + skip),
            }
        }
        Err(Error::Corrupt)
    }

    /// Several blocks at once must lie in the first extent.
    pub async fn read(&self, block: u64, count: u64) -> Result<Buffer> {
        let mut bytes = Buffer::new((count * BLOCK) as usize);
        self.store.read(self.offset(block)?, bytes.sink(), Request::new()).await.map(|()| bytes)
    }

    /// Like `read`, for blocks that a power cut may have torn. A store that notices gives zeroes.
    pub async fn read_torn(&self, block: u64, count: u64) -> Result<Buffer> {
        match self.read(block, count).await {
            Err(Error::Corrupt) => {}
            outcome => return outcome,
        }
        let mut bytes = Buffer::zeroed((count * BLOCK) as usize);
        for (block, into) in (block..).zip(bytes.chunks_mut(BLOCK as usize)) {
            match self.read(block, 1).await {
                Err(Error::Corrupt) => {}
                one => into.copy_from_slice(&one?),
            }
        }
        Ok(bytes)
    }

    pub async fn write(&self, block: u64, from: crate::Source, fua: bool) -> Result {
        self.store.write(self.offset(block)?, from, Request::new().with_fua(fua)).await
    }

    fn block_of(&self, pointer: Pointer) -> u64 {
        ROOTS + self.journal_blocks + u64::from(pointer as u32) - 2
    }

    pub async fn read_page(&self, pointer: Pointer) -> Result<Rc<Words>> {
        let bytes = self.read(self.block_of(pointer), 1).await?;
        let words =
            Words::read_from_bytes(&bytes).ok().filter(|_| checksum(&bytes) == pointer >> 32);
        words.map(Rc::new).ok_or(Error::Corrupt)
    }

    /// Writes a page to the other block of `old`'s pair.
    pub async fn write_page(&self, old: Pointer, words: &Words) -> Result<Pointer> {
        let pointer = checksum(words.as_bytes()) << 32 | u64::from(old as u32 ^ 1);
        let mut bytes = Buffer::new(BLOCK as usize);
        bytes.copy_from_slice(words.as_bytes());
        self.write(self.block_of(pointer), bytes.source(), false).await.map(|()| pointer)
    }

    pub async fn erase_page(&self, pointer: Pointer) -> Result {
        self.write(self.block_of(pointer), Buffer::zeroed(BLOCK as usize).source(), true).await
    }

    pub async fn write_root(&self, copy: u64, root: &Root, salt: u64) -> Result {
        let mut block = Buffer::zeroed(BLOCK as usize);
        block[SEAL_BYTES..][..size_of::<Root>()].copy_from_slice(root.as_bytes());
        seal(&mut block, b"LMAP", salt);
        self.write(copy, block.source(), true).await
    }
}
