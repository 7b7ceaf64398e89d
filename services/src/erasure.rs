//! Reed-Solomon parity over GF(2^8), with the SIMD kernels that this CPU has.
//!
//! Shards are numbered data first. Parity `i` is the sum of `2^(i * j)` times data shard `j`, so the
//! first is an XOR and the second is RAID-6's Q.

use leap_sdk::Buffer;
use rustc_hash::FxHashMap;
use rusty_erasure::{Coder, Matrix, raid};
use std::cell::RefCell;

/// The most shards, data and parity together. Sets of them are bit masks.
pub const MOST_SHARDS: usize = 32;
/// Beyond three, some losses could not be solved for.
pub const MOST_PARITIES: usize = 3;
const MOST_TABLES: usize = 1024;
const FITS: &str = "the shards fit the code";

/// One width of stripe. Every method panics if the shards differ in length.
pub struct Code {
    coder: Coder,
    /// What makes some shards from others, by the masks of the sources and the results.
    tables: RefCell<FxHashMap<(u32, u32), Vec<u8>>>,
}

fn numbers(mask: u32) -> Vec<usize> {
    (0..MOST_SHARDS).filter(|shard| mask >> shard & 1 == 1).collect()
}

impl Code {
    pub fn new(data: usize, parities: usize) -> Self {
        assert!(parities <= MOST_PARITIES && data + parities <= MOST_SHARDS);
        let coder = Matrix::reed_solomon(data, parities).and_then(rusty_erasure::coder);
        Self { coder: coder.expect("a code has data and parity"), tables: RefCell::default() }
    }

    /// The instructions in use.
    pub fn kernels(&self) -> &'static str {
        self.coder.kernels().name
    }

    /// Fills `parity`, which is all of the parity shards, one after another.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [u8]) {
        assert_eq!(data.len(), self.coder.k());
        let mut shards = parity.chunks_mut(data[0].len());
        let mut shards: [_; MOST_PARITIES] =
            std::array::from_fn(|_| shards.next().unwrap_or_default());
        match &mut shards[..self.coder.p()] {
            [p] if data.len() > 1 => {
                if leap_simd::xor(data, p) {
                    Ok(())
                } else {
                    raid::xor_gen(data, p)
                }
            }
            [p, q] if data.len() > 1 => raid::pq_gen(data, p, q),
            all => self.coder.encode(data, all),
        }
        .expect(FITS);
    }

    /// Adds one data shard's share to `parity`. Adding it again takes it out.
    pub fn add(&self, shard: usize, data: &[u8], parity: &mut [u8]) {
        assert_eq!(parity.len(), data.len() * self.coder.p());
        let kernels = self.coder.kernels();
        let tables = self.coder.gftbls().chunks(kernels.table_bytes);
        let tables = tables.skip(shard).step_by(self.coder.k());
        for (table, parity) in tables.zip(parity.chunks_mut(data.len())) {
            (kernels.mad)(table, data, parity);
        }
    }

    /// Fills in the shards of `wanted` that are not `known`. There must be as many known ones as
    /// there are data shards.
    pub fn decode(&self, shards: &mut [&mut [u8]], known: u32, wanted: u32) {
        let (data, wanted) = (self.coder.k(), wanted & !known);
        let mut sources: [&[u8]; MOST_SHARDS] = Default::default();
        let mut results: [&mut [u8]; MOST_PARITIES] = Default::default();
        let (mut used, mut made) = (0u32, 0);
        for (shard, bytes) in shards.iter_mut().enumerate() {
            if wanted >> shard & 1 == 1 {
                results[made] = bytes;
                made += 1;
            } else if known >> shard & 1 == 1 && (used.count_ones() as usize) < data {
                sources[used.count_ones() as usize] = bytes;
                used |= 1 << shard;
            }
        }
        if made == 0 {
            return;
        }
        let mut tables = self.tables.borrow_mut();
        if tables.len() == MOST_TABLES {
            tables.clear();
        }
        let table = tables.entry((used, wanted)).or_insert_with(|| self.solve(used, wanted));
        (self.coder.kernels().encode)(table, &sources[..data], &mut results[..made]);
    }

    /// Fills `parity` with the last of the parity shards alone.
    pub fn encode_last(&self, data: &[&[u8]], parity: &mut [u8]) {
        if self.coder.p() == 1 {
            return self.encode(data, parity);
        }
        let (kernels, tables) = (self.coder.kernels(), self.coder.gftbls());
        let last = &tables[(self.coder.p() - 1) * data.len() * kernels.table_bytes..];
        (kernels.encode)(last, data, &mut [parity]);
    }

    fn expected_parity(&self, shards: &[&mut [u8]]) -> Buffer {
        let mut data: [&[u8]; MOST_SHARDS] = Default::default();
        data.iter_mut().zip(shards).for_each(|(data, shard)| *data = shard);
        let mut parity = Buffer::new(self.coder.p() * shards[0].len());
        self.encode(&data[..self.coder.k()], &mut parity);
        parity
    }

    pub fn agrees(&self, shards: &[&mut [u8]]) -> bool {
        let expected = self.expected_parity(shards);
        expected.chunks(shards[0].len()).zip(&shards[self.coder.k()..]).all(|(a, b)| a == *b)
    }

    /// Makes a block's shards agree, and returns the mask of those that it changed. Unless it
    /// `can_locate` one wrong shard of data, the parity gives way.
    pub fn correct(&self, shards: &mut [&mut [u8]], can_locate: bool) -> u32 {
        if self.agrees(shards) {
            return 0;
        }
        for suspect in (0..self.coder.k()).filter(|_| can_locate) {
            let original = shards[suspect].to_vec();
            self.decode(shards, !(1 << suspect), 1 << suspect);
            if self.agrees(shards) {
                return 1 << suspect;
            }
            shards[suspect].copy_from_slice(&original);
        }
        let (expected, mut changed) = (self.expected_parity(shards), 0);
        for (shard, parity) in (self.coder.k()..).zip(expected.chunks(shards[0].len())) {
            changed |= u32::from(shards[shard] != parity) << shard;
            shards[shard].copy_from_slice(parity);
        }
        changed
    }

    fn solve(&self, sources: u32, results: u32) -> Vec<u8> {
        let rows = |mask| self.coder.matrix().select_rows(&numbers(mask)).expect(FITS);
        let factors = rows(sources).invert().and_then(|inverse| rows(results).multiply(&inverse));
        (self.coder.kernels().init)(factors.expect("enough shards are known").as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN: usize = 512;

    /// A row whose parity is worked out bit by bit, from the definition.
    fn row(data: usize, parities: usize) -> Vec<u8> {
        let byte = |at: usize| ((at as u32).wrapping_mul(0x9e37_79b9) >> 19) as u8;
        let double = |value: u8, _| value << 1 ^ if value >= 0x80 { 0x1d } else { 0 };
        let parity = |at: usize| {
            let share = |shard| (0..at / LEN * shard).fold(byte(shard * LEN + at % LEN), double);
            (0..data).map(share).fold(0, |sum, share| sum ^ share)
        };
        (0..data * LEN).map(byte).chain((0..parities * LEN).map(parity)).collect()
    }

    #[test]
    fn parity_matches_its_definition_and_mends_every_loss() {
        for (data, parities) in [(1, 1), (1, 3), (2, 1), (4, 2), (5, 3), (31, 1), (30, 2)] {
            let (code, whole) = (Code::new(data, parities), row(data, parities));
            let shards: Vec<_> = whole.chunks(LEN).take(data).collect();
            let (mut encoded, mut added) = (vec![7; parities * LEN], vec![0; parities * LEN]);
            code.encode(&shards, &mut encoded);
            (0..data).for_each(|shard| code.add(shard, shards[shard], &mut added));
            assert!(encoded == whole[data * LEN..] && added == encoded);
            code.encode_last(&shards, &mut added[..LEN]);
            assert!(added[..LEN] == whole[whole.len() - LEN..]);

            let count = data + parities;
            for choice in 0..count.pow(parities as u32) {
                let pick = |turn| 1 << (choice / count.pow(turn) % count);
                let lost = (0..parities as u32).map(pick).fold(0, |lost, shard| lost | shard);
                let mut row = whole.clone();
                numbers(lost).into_iter().for_each(|at| row[at * LEN..][..LEN].fill(9));
                code.decode(&mut Vec::from_iter(row.chunks_mut(LEN)), !lost, lost);
                assert!(row == whole, "{data}+{parities} without {lost:b}");
            }
        }
    }
}
