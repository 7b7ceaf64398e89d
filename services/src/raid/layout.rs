//! Where each chunk lies. A stripe's *shards* are its data chunks in order, and then its parity.

use super::BAND;
use leap_sdk::members::Roles;
use leap_sdk::pieces;
use std::ops::Range;

#[derive(Clone, Copy)]
pub struct Layout {
    /// How many members there are, and how many of them hold data in any one stripe.
    pub count: usize,
    pub data: usize,
    pub chunk: u64,
}

/// A part of a write that has the same shards in each of its rows.
pub struct Patch {
    pub rows: Range<u64>,
    pub shards: Range<usize>,
}

impl Layout {
    pub fn parities(&self) -> usize {
        self.count - self.data
    }

    /// The drive's bytes in a stripe.
    pub fn stripe(&self) -> u64 {
        self.chunk * self.data as u64
    }

    /// The role that holds a shard of a row. Each stripe starts one member earlier than the last,
    /// so that neighbouring chunks never share a member.
    #[inline]
    pub fn role(&self, row: u64, shard: usize) -> usize {
        let turn = (row >> self.chunk.trailing_zeros()) % self.count as u64;
        (shard + self.parities() + self.count - 1 - turn as usize) % self.count
    }

    pub fn roles(&self, row: u64, shards: Range<usize>) -> Roles {
        shards.map(|shard| self.role(row, shard)).collect()
    }

    /// The mask of the shards that some members hold in a row.
    pub fn shards(&self, row: u64, roles: Roles) -> u32 {
        let first = self.role(row, 0);
        roles
            .into_iter()
            .fold(0, |mask, role| mask | 1 << ((role + self.count - first) % self.count))
    }

    /// The role and the row that hold one of the drive's bytes.
    #[inline]
    pub fn locate(&self, offset: u64) -> (usize, u64) {
        let (shift, data) = (self.chunk.trailing_zeros(), self.data as u64);
        let chunk = offset >> shift;
        let row = (chunk / data) << shift | offset & (self.chunk - 1);
        (self.role(row, (chunk % data) as usize), row)
    }

    /// The drive's byte that a data shard holds in a row.
    pub fn offset(&self, row: u64, shard: usize) -> u64 {
        let within = row & (self.chunk - 1);
        (row - within) * self.data as u64 + shard as u64 * self.chunk + within
    }

    /// Cuts up a range of the drive that lies within one stripe.
    pub fn patches(&self, range: Range<u64>) -> impl Iterator<Item = Patch> + use<> {
        let (chunk, stripe) = (self.chunk, range.start / self.stripe());
        let (start, end) =
            (range.start - stripe * self.stripe(), range.end - stripe * self.stripe());
        let (one, other) = (start % chunk, end % chunk);
        let cuts = [0, one.min(other), one.max(other), chunk];
        (0..3).flat_map(move |cut| {
            let next_shard = |edge: u64| edge.saturating_sub(cuts[cut]).div_ceil(chunk) as usize;
            let shards = next_shard(start)..next_shard(end);
            let end = if shards.is_empty() { cuts[cut] } else { cuts[cut + 1] };
            let rows = pieces(stripe * chunk + cuts[cut]..stripe * chunk + end, BAND);
            rows.map(move |rows| Patch { rows, shards: shards.clone() })
        })
    }
}
