//! Appending records.
//!
//! A record is staged and entered in the ledger at one instant. So the ledger always matches the
//! records' order, and a guest's write wins any race with garbage collection, with no lock.

use crate::codec::Coder;
use crate::collect::Urgency;
use crate::drive::Core;
use crate::medium::RESERVE;
use crate::record::{HEADER, kind, seal};
use crate::{BLOCK, Entry, Medium};
use leap_sdk::is_zero;
use leap_sdk::prelude::*;
use std::ops::Range;

/// The blocks that one transaction trims, and that are encoded in one turn of the loop.
const TRIM_BLOCKS: u64 = 128;
const TURN_BLOCKS: usize = 16;

impl<M: Medium> Core<M> {
    pub async fn write(&self, first: u64, from: Source) -> Result {
        let mut scratch = Buffer::new(Coder::SCRATCH);
        for (at, block) in (0..from.len() / BLOCK).zip(first..) {
            if at % TURN_BLOCKS == 0 && at > 0 {
                self.context.yield_now().await;
            }
            let bytes = Coder::block(&mut scratch);
            from.slice(at * BLOCK..(at + 1) * BLOCK).copy_to(bytes)?;
            if is_zero(bytes) {
                self.clear(block..block + 1).await?;
                continue;
            }
            let record = self.coder.encode(block, &mut scratch);
            while !self.try_append(block, record, None).await? {
                Box::pin(self.make_room(record.len())).await?;
            }
        }
        self.collector.note_change();
        Ok(())
    }

    /// Makes `record` the block's: for a guest, or if the block is still at `moved_from`.
    /// Returns `false` if it needs room.
    #[inline]
    pub async fn try_append(
        &self,
        block: u64,
        record: &[u8],
        moved_from: Option<Entry>,
    ) -> Result<bool> {
        let (ledger, staging) = (self.medium.ledger(), self.medium.staging());
        self.medium.admit().await?;
        let update = ledger.update(|books| {
            let old = books.entry(block)?;
            let more = record.len().saturating_sub(old.bytes().len()) as u64;
            match moved_from {
                Some(entry) if entry != old => return Ok(true),
                Some(_) => {}
                None if more > 0 && books.totals.live + more > self.capacity => {
                    return Err(Error::Full.into());
                }
                None if self.free_segments() < RESERVE => return Ok(false),
                None => {}
            }
            let Some(entry) = staging.place(record.len()) else { return Ok(false) };
            books.point(block, entry)?;
            // If the table then has the transaction run again, this copy is only garbage.
            staging.append(record);
            Ok(true)
        });
        update.await
    }

    #[inline]
    pub fn free_segments(&self) -> u64 {
        let used = || self.medium.ledger().segments();
        self.medium.segments().map_or(u64::MAX, |count| count.saturating_sub(used()))
    }

    /// Whether a guest's record would need garbage collection's reserve.
    fn is_short_of(&self, len: usize) -> bool {
        self.free_segments() < RESERVE + u64::from(self.medium.staging().place(len).is_none())
    }

    async fn make_room(&self, len: usize) -> Result {
        self.collector.note_change();
        self.collector.stirred.notify();
        if self.is_short_of(len) {
            let _alone = self.collector.running.acquire(1).await;
            while self.is_short_of(len) {
                // Staged segments cannot be collected.
                if self.medium.staging().count_sealed() > 0 {
                    self.medium.sync().await?;
                }
                if !self.collect(Urgency::Blocked).await? && self.is_short_of(len) {
                    return Err(Error::Full);
                }
            }
        }
        self.advance_unless(len, || self.is_short_of(len)).await
    }

    /// Begins a new segment, unless a record of that length fits by now.
    pub async fn advance_unless(&self, len: usize, must_not: impl Fn() -> bool) -> Result {
        let _alone = self.advancing.acquire(1).await;
        if self.medium.staging().place(len).is_some() || must_not() {
            return Ok(());
        }
        self.medium.advance().await
    }

    pub async fn trim(&self, mut blocks: Range<u64>) -> Result {
        while let Some(first) = self.medium.ledger().next_block(blocks.clone()).await? {
            blocks.start = blocks.end.min(first + TRIM_BLOCKS);
            self.clear(first..blocks.start).await?;
            self.collector.note_change();
            self.context.yield_now().await;
        }
        Ok(())
    }

    async fn clear(&self, blocks: Range<u64>) -> Result {
        let (ledger, staging) = (self.medium.ledger(), self.medium.staging());
        let mut record = [0; 2 * HEADER];
        record[HEADER..][..8].copy_from_slice(&(blocks.end - blocks.start).to_le_bytes());
        let record = seal(&mut record, blocks.start, kind::TRIM, 8);
        loop {
            self.medium.admit().await?;
            let update = ledger.update(|books| {
                let is_noted = M::REPLAYS
                    && (blocks.end - blocks.start > 1 || books.entry(blocks.start)?.0 != 0);
                if !is_noted {
                    return books.clear(blocks.clone()).map(|()| true);
                }
                let Some(entry) = staging.place(record.len()) else { return Ok(false) };
                books.clear(blocks.clone())?;
                books.count(entry.segment(), entry.bytes().end, 0)?;
                staging.append(record);
                Ok(true)
            });
            if update.await? {
                return Ok(());
            }
            Box::pin(self.advance_unless(record.len(), || false)).await?;
        }
    }
}
