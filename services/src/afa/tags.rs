//! The map's entries as they ride in the members' per-block metadata.
//!
//! After a power cut, the tags that the journal does not know of are applied in order of sequence.
//! Whatever that would get wrong, such as a trim, is a debt: the next flush must write the journal.

use super::BLOCK;
use super::layout::{Layout, Stripe};
use super::ledger::ADDRESS_BITS;
use crc_fast::crc32_iscsi;
use std::cell::Cell;
use std::ops::Range;
use zerocopy::IntoBytes;

pub const TAG_BYTES: usize = 16;
const BUCKETS: usize = 16384;
const BLOCKS_A_BUCKET: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag {
    pub sequence: u64,
    pub block: u64,
}

impl Tag {
    /// The checksum tells a block that is torn, or left from another life of the stripe.
    pub fn encode(
        self,
        layout: &Layout,
        stripe: Stripe,
        index: u64,
        data: &[u8],
    ) -> [u8; TAG_BYTES] {
        debug_assert_eq!(data.len() as u64, BLOCK);
        let Self { sequence, block } = self;
        let sum = crc32_iscsi(data).into();
        let covered = [layout.salt, stripe.number, stripe.life, index, sequence, block, sum];
        let sum = u128::from(crc32_iscsi(covered.map(u64::to_le).as_bytes()));
        (sum << 96 | u128::from(sequence) << ADDRESS_BITS | u128::from(block)).to_le_bytes()
    }

    pub fn decode(
        layout: &Layout,
        stripe: Stripe,
        index: u64,
        data: &[u8],
        bytes: &[u8],
    ) -> Option<Self> {
        let bytes = *bytes.first_chunk()?;
        let word = u128::from_le_bytes(bytes) % (1 << 96);
        let tag = Self {
            sequence: (word >> ADDRESS_BITS) as u64,
            block: word as u64 % (1 << ADDRESS_BITS),
        };
        let is_sound = tag.sequence > 0 && tag.encode(layout, stripe, index, data) == bytes;
        (is_sound && tag.block < layout.blocks).then_some(tag)
    }
}

/// Knows whether the tags are enough.
pub struct Order {
    /// The highest sequence number that was committed to each block, and to some others.
    /// It is empty without tags.
    newest: Box<[Cell<u64>]>,
    owed: Cell<u64>,
    repaid: Cell<u64>,
}

impl Order {
    pub fn new(layout: &Layout) -> Self {
        let buckets = if layout.metadata_size > 0 { BUCKETS } else { 0 };
        Self { newest: vec![Cell::new(0); buckets].into(), owed: 0.into(), repaid: 0.into() }
    }

    #[inline]
    pub fn note(&self, blocks: Range<u64>, sequence: u64) {
        for group in blocks.start / BLOCKS_A_BUCKET..blocks.end.div_ceil(BLOCKS_A_BUCKET) {
            let Some(newest) = self.newest.get(group as usize % BUCKETS) else { return };
            if newest.replace(newest.get().max(sequence)) > sequence {
                self.owe();
            }
        }
    }

    pub fn owe(&self) {
        super::add(&self.owed, 1);
    }

    pub fn debts(&self) -> u64 {
        self.owed.get()
    }

    pub fn repay(&self, debts: u64) {
        self.repaid.update(|repaid| repaid.max(debts));
    }

    pub fn tags_suffice(&self) -> bool {
        !self.newest.is_empty() && self.repaid == self.owed
    }
}
