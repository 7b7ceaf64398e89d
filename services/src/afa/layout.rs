//! Where things lie on the members: slots in the own area, then the map, then the stripes.
//!
//! A stripe's *shards* are its data chunks in order, and then its parity.

use super::BLOCK;
use leap_sdk::Lifetime;
use leap_sdk::prelude::*;
use std::ops::Range;

/// What the labels hold.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
pub struct Layout {
    /// How many members there are, and how many of them hold data in any one stripe.
    pub count: usize,
    pub data: usize,
    pub chunk: u64,
    /// A multiple of `count`.
    pub slots: usize,
    /// Every member has the whole map, in this many bytes.
    pub map_bytes: u64,
    pub stripes: u64,
    /// The size of the drive.
    pub blocks: u64,
    /// The members' metadata for each block, or 0 if it holds no tags.
    pub metadata_size: u32,
    pub salt: u64,
}

/// One use of a stripe, from when it is opened until it is free again.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stripe {
    pub number: u64,
    /// The slot in which it was filled. That also chooses which members have its parity.
    pub slot: usize,
    /// Rises each time that it is opened.
    pub life: u64,
}

/// Neighbouring blocks of one chunk.
#[derive(Clone, Copy)]
pub struct Run {
    pub stripe: Stripe,
    /// Counts from the stripe's first block of data.
    pub index: u64,
    pub count: u64,
}

/// The start of a copy of a shard.
#[derive(Clone, Copy)]
pub struct Spot {
    pub role: usize,
    /// In the member's own area if it is a backup.
    pub offset: u64,
    pub is_backup: bool,
}

impl Layout {
    pub fn parities(&self) -> usize {
        self.count - self.data
    }

    #[inline]
    pub fn chunk_blocks(&self) -> u64 {
        self.chunk / BLOCK
    }

    #[inline]
    pub fn stripe_blocks(&self) -> u64 {
        self.chunk_blocks() * self.data as u64
    }

    /// What the slots take of each member.
    pub fn own_bytes(&self) -> u64 {
        (self.slots / self.count * self.parities()) as u64 * self.stripe_blocks() * BLOCK
    }

    #[inline]
    pub fn rows(&self, stripe: u64) -> Range<u64> {
        let start = self.map_bytes + stripe * self.chunk;
        start..start + self.chunk
    }

    #[inline]
    pub fn role(&self, stripe: Stripe, shard: usize) -> usize {
        (stripe.slot + shard) % self.count
    }

    /// The shard that holds a stripe's block, and the block's offset in it.
    #[inline]
    pub fn locate(&self, index: u64) -> (usize, u64) {
        let offset = index * BLOCK;
        ((offset >> self.chunk.trailing_zeros()) as usize, offset & (self.chunk - 1))
    }

    /// Copy 0 is the shard in its place. The others are a data shard's backups.
    #[inline]
    pub fn spot(&self, stripe: Stripe, shard: usize, copy: usize) -> Spot {
        let Some(parity) = copy.checked_sub(1) else {
            let offset = self.rows(stripe.number).start;
            return Spot { role: self.role(stripe, shard), offset, is_backup: false };
        };
        let place = parity * (self.slots / self.count) + stripe.slot / self.count;
        let offset = (place * self.data + shard) as u64 * self.chunk;
        Spot { role: self.role(stripe, self.data + parity), offset, is_backup: true }
    }

    /// Where each copy of a run goes, while its stripe is being filled.
    #[inline]
    pub fn spots(&self, run: Run) -> impl Iterator<Item = Spot> {
        let (shard, within) = self.locate(run.index);
        let spots = (0..=self.parities()).map(move |copy| self.spot(run.stripe, shard, copy));
        spots.map(move |spot| Spot { offset: spot.offset + within, ..spot })
    }

    /// The longest run, of `most` blocks at most, that starts at a stripe's block.
    #[inline]
    pub fn run(&self, stripe: Stripe, index: u64, most: u64) -> Run {
        let left = self.chunk_blocks() - (index & (self.chunk_blocks() - 1));
        Run { stripe, index, count: most.min(left) }
    }
}

impl Spot {
    /// How a guest's request is passed on to this spot. FUA is left to a flush.
    #[inline]
    pub fn request(&self, mut request: Request, hints: bool) -> Request {
        request.lifetime =
            if self.is_backup && hints { Lifetime::Transient } else { Lifetime::Unknown };
        request.with_fua(false)
    }
}
