//! Where each block is, and how much of each segment is live.
//!
//! Segments are also listed by how full they are, so the emptiest is found with no scan, and no
//! crash can make one be forgotten.

use crate::{Entry, Keys, Table};
use leap_sdk::persist::Map;
use leap_sdk::{Error, Result};
use std::cell::Cell;
use std::ops::Range;

/// The keys of each table. The first has the blocks' entries.
pub const TABLE: u64 = 1 << 36;
const TOTALS: u64 = TABLE;
/// 1 more than the segment that was last taken, where numbers are used again.
const NEWEST: u64 = TABLE + 4;
const USAGE: u64 = TABLE + 8;
/// A segment is in class `n` if up to `n` eighths of it are live. Fuller ones are in none.
pub const CLASSES: u64 = 8;
const BY_CLASS: u64 = 2 * TABLE;
/// The numbers that can be used again.
const FREE: u64 = BY_CLASS + CLASSES * TABLE;

/// The bytes that a [`Map`] needs for a ledger.
pub fn map_space(blocks: u64, segments: u64) -> u64 {
    // Each table of segments has a few pages of its own, however short it is.
    Map::space_for([blocks + (CLASSES + 2) * (segments + 5 * 512)])
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Totals {
    pub blocks: u64,
    /// The sums of the segments' [`Usage`], and of their costs.
    pub live: u64,
    pub len: u64,
    pub cost: u64,
}

impl Totals {
    fn words(self) -> [u64; 4] {
        [self.blocks, self.live, self.len, self.cost]
    }
}

/// A segment's bytes: those of records that the ledger points at, and all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub live: u64,
    pub len: u64,
}

impl Usage {
    #[inline]
    fn decode(value: u64) -> Option<Self> {
        (value != 0).then_some(Self { live: value % (1 << 32), len: value << 1 >> 33 })
    }

    #[inline]
    fn encode(self) -> u64 {
        1 << 63 | self.len << 32 | self.live
    }
}

pub struct Ledger<T> {
    pub table: T,
    /// What a segment counts as, however short it is.
    least_cost: u64,
    totals: Cell<Totals>,
}

impl<T: Table> Ledger<T> {
    pub async fn open(table: T, least_cost: u64) -> Result<Self> {
        let mut words = [0; 4];
        for (word, key) in words.iter_mut().zip(TOTALS..) {
            *word = table.get(key).await?;
        }
        let [blocks, live, len, cost] = words;
        Ok(Self { table, least_cost, totals: Totals { blocks, live, len, cost }.into() })
    }

    pub(crate) fn totals(&self) -> Totals {
        self.totals.get()
    }

    pub(crate) fn cost(&self, usage: Usage) -> u64 {
        usage.len.max(self.least_cost)
    }

    /// How many segments are in use, where all cost the same.
    pub(crate) fn segments(&self) -> u64 {
        self.totals().cost / self.least_cost
    }

    pub(crate) async fn usage(&self, segment: u64) -> Result<Option<Usage>> {
        self.table.get(USAGE + segment).await.map(Usage::decode)
    }

    /// The first segment of a class, from that number on.
    pub(crate) async fn next_of(&self, class: u64, from: u64) -> Result<Option<u64>> {
        let first = BY_CLASS + class * TABLE;
        Ok(self.table.next(first + from..first + TABLE).await?.map(|(key, _)| key - first))
    }

    /// The first of these blocks that holds anything but zeroes.
    pub async fn next_block(&self, blocks: Range<u64>) -> Result<Option<u64>> {
        Ok(self.table.next(blocks.start..blocks.end.min(TABLE)).await?.map(|(key, _)| key))
    }

    #[inline]
    pub(crate) async fn update<R>(
        &self,
        mut transaction: impl FnMut(&mut Books<T::Stop>) -> Result<R, T::Stop>,
    ) -> Result<R> {
        let update = self.table.update(|keys| {
            // So that nothing can stop the transaction once its own part has run.
            keys.get(TOTALS)?;
            let before = self.totals();
            let mut books = Books { keys, totals: before, least_cost: self.least_cost };
            let output = transaction(&mut books)?;
            for ((old, new), key) in
                before.words().into_iter().zip(books.totals.words()).zip(TOTALS..)
            {
                if old != new {
                    books.keys.set(key, new)?;
                }
            }
            Ok((output, books.totals))
        });
        let (output, totals) = update.await?;
        self.totals.set(totals);
        Ok(output)
    }

    /// Takes the lowest free segment of `count`.
    pub async fn allocate(&self, count: u64) -> Result<u64> {
        loop {
            let free = self.table.next(FREE..FREE + TABLE).await?;
            let segment = free.map_or(self.segments(), |(key, _)| key - FREE);
            let take = self.update(|books| {
                // Others may have been freed since the list was found empty.
                if books.keys.get(USAGE + segment)? != 0 {
                    return Ok(false);
                } else if segment >= count {
                    return Err(Error::Full.into());
                }
                books.keys.set(FREE + segment, 0)?;
                books.keys.set(NEWEST, segment + 1)?;
                books.count(segment, 0, 0).map(|()| true)
            });
            if take.await? {
                return Ok(segment);
            }
        }
    }

    /// The segment that was last allocated and its length, if it is still in use.
    pub async fn newest(&self) -> Result<Option<(u64, usize)>> {
        let Some(segment) = self.table.get(NEWEST).await?.checked_sub(1) else { return Ok(None) };
        Ok(self.usage(segment).await?.map(|usage| (segment, usage.len as usize)))
    }
}

/// A transaction on a [`Ledger`].
pub(crate) struct Books<'a, Stop> {
    keys: &'a mut dyn Keys<Stop>,
    pub totals: Totals,
    least_cost: u64,
}

impl<Stop: From<Error>> Books<'_, Stop> {
    #[inline]
    pub fn entry(&mut self, block: u64) -> Result<Entry, Stop> {
        self.keys.get(block).map(Entry)
    }

    /// Gives a block a new record.
    #[inline]
    pub fn point(&mut self, block: u64, new: Entry) -> Result<(), Stop> {
        self.replace(block, new)?;
        self.totals.blocks += 1;
        self.count(new.segment(), new.bytes().end, new.bytes().len() as i64)
    }

    pub fn clear(&mut self, mut blocks: Range<u64>) -> Result<(), Stop> {
        blocks.try_for_each(|block| self.replace(block, Entry(0)))
    }

    #[inline]
    fn replace(&mut self, block: u64, new: Entry) -> Result<(), Stop> {
        let old = Entry(self.keys.set(block, new.0)?);
        if old.0 == 0 {
            return Ok(());
        }
        self.totals.blocks -= 1;
        self.count(old.segment(), 0, -(old.bytes().len() as i64))
    }

    /// Notes that a segment is at least `len` long, and has `more` live bytes than it had.
    #[inline]
    pub fn count(&mut self, segment: u64, len: usize, more: i64) -> Result<(), Stop> {
        let old = Usage::decode(self.keys.get(USAGE + segment)?);
        let Usage { live, len: old_len } = old.unwrap_or_default();
        let live = live.checked_add_signed(more).ok_or(Error::Corrupt)?;
        self.set_usage(segment, old, Some(Usage { live, len: old_len.max(len as u64) }))
    }

    /// Drops an empty segment that has been deleted.
    pub fn forget(&mut self, segment: u64, is_reused: bool) -> Result<(), Stop> {
        if is_reused {
            self.keys.set(FREE + segment, 1)?;
        }
        let old = Usage::decode(self.keys.get(USAGE + segment)?);
        self.set_usage(segment, old, None)
    }

    #[inline]
    fn set_usage(
        &mut self,
        segment: u64,
        old: Option<Usage>,
        new: Option<Usage>,
    ) -> Result<(), Stop> {
        self.keys.set(USAGE + segment, new.map_or(0, Usage::encode))?;
        let [old, new] = [old, new].map(|usage| {
            usage.map_or((0, 0, 0, CLASSES), |Usage { live, len }| {
                let cost = len.max(self.least_cost);
                (live, len, cost, (live * CLASSES).div_ceil(cost))
            })
        });
        let Totals { live, len, cost, .. } = &mut self.totals;
        (*live, *len, *cost) = (*live + new.0 - old.0, *len + new.1 - old.1, *cost + new.2 - old.2);
        for (class, is_in) in [(old.3, 0), (new.3, 1)] {
            if old.3 != new.3 && class < CLASSES {
                self.keys.set(BY_CLASS + class * TABLE + segment, is_in)?;
            }
        }
        Ok(())
    }
}
