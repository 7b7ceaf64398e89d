//! From blocks to records, and back.

use crate::BLOCK;
use crate::record::{HEADER, LONGEST, Record, kind, seal};
use leap_sdk::prelude::*;
use std::cell::{Cell, RefCell};
use zstd::bulk::{Compressor, Decompressor};

/// A block that does not shrink to this is stored as it is, and so is cheaper to read.
const WORTHWHILE: usize = BLOCK - BLOCK / 16;
/// In a run of blocks that look like noise, one in this many is tried all the same.
const TRY_EVERY: u64 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, serde::Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    /// Fast.
    #[default]
    Lz4,
    /// Saves more, and takes several times as long.
    Zstd,
}

/// Encodes with one codec or none, and decodes any.
#[derive(Default)]
pub struct Coder {
    pub codec: Option<Codec>,
    /// Blocks that did not shrink: since the last that did, and in all.
    streak: Cell<u64>,
    pub unshrunk: Cell<u64>,
    /// Those of them that were not even tried.
    pub untried: Cell<u64>,
    compressor: RefCell<Compressor<'static>>,
    decompressor: RefCell<Decompressor<'static>>,
}

/// 256 random bytes have about 162 different values. Text has fewer, and a ramp has more.
fn looks_like_noise(block: &[u8]) -> bool {
    let mut seen = [0u8; 256];
    block.iter().step_by(BLOCK / 256).for_each(|&byte| seen[usize::from(byte)] = 1);
    (146..180).contains(&seen.iter().map(|&one| u32::from(one)).sum::<u32>())
}

impl Coder {
    /// What [`Coder::encode`] works in.
    pub const SCRATCH: usize = 3 * BLOCK;

    pub fn new(codec: Option<Codec>) -> Self {
        Self { codec, ..Self::default() }
    }

    /// Where the block goes that is to be encoded.
    pub fn block(scratch: &mut [u8]) -> &mut [u8] {
        &mut scratch[HEADER..LONGEST]
    }

    #[inline]
    pub fn encode<'a>(&self, key: u64, scratch: &'a mut [u8]) -> &'a [u8] {
        let (plain, packed) = scratch.split_at_mut(LONGEST);
        match self.shrink(&plain[HEADER..], &mut packed[HEADER..]) {
            Some((kind, len)) => seal(packed, key, kind, len),
            None => seal(plain, key, kind::PLAIN, BLOCK),
        }
    }

    fn shrink(&self, block: &[u8], into: &mut [u8]) -> Option<(u16, usize)> {
        let (codec, streak) = (self.codec?, self.streak.get());
        let shrunk = match codec {
            _ if streak % TRY_EVERY != 0 && looks_like_noise(block) => {
                self.untried.update(|count| count + 1);
                None
            }
            Codec::Lz4 => {
                lz4_flex::block::compress_into(block, into).ok().map(|len| (kind::LZ4, len))
            }
            Codec::Zstd => {
                let len = self.compressor.borrow_mut().compress_to_buffer(block, into);
                len.ok().map(|len| (kind::ZSTD, len))
            }
        };
        let shrunk = shrunk.filter(|&(_, len)| len <= WORTHWHILE);
        self.streak.set(if shrunk.is_some() { 0 } else { streak + 1 });
        self.unshrunk.update(|count| count + u64::from(shrunk.is_none()));
        shrunk
    }

    /// Checks that `bytes` are a record of `key`, and gives its block to `take`.
    #[inline]
    pub fn decode<T>(&self, key: u64, bytes: &[u8], take: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let record = Record::parse(bytes).filter(|record| record.key == key);
        let Record { kind, payload, .. } = record.ok_or(Error::Corrupt)?;
        if kind == kind::PLAIN && payload.len() == BLOCK {
            return Ok(take(payload));
        }
        let block = &mut Buffer::new(BLOCK)[..];
        let len = match kind {
            kind::LZ4 => lz4_flex::block::decompress_into(payload, block).ok(),
            kind::ZSTD => self.decompressor.borrow_mut().decompress_to_buffer(payload, block).ok(),
            _ => None,
        };
        if len == Some(BLOCK) { Ok(take(block)) } else { Err(Error::Corrupt) }
    }
}
