//! The changes since the last checkpoint: first in kept memory, then on the store.
//!
//! A position counts the changes of keys since the map was made.

use super::Map;
use super::blocks::{BLOCK, Blocks, Link, ROOTS, Root, SEAL_BYTES, seal, unseal};
use crate::persist::memory::HEADER_BYTES;
use crate::task::{Semaphore, join_all};
use crate::{Buffer, Error, Kept, Request, Result, pieces};
use leap_executor::Frame;
use std::cell::Cell;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// In kept memory: the position after the last transaction, the last that is durable, and a
/// ring of keys and values.
const END: u64 = HEADER_BYTES;
const DURABLE: u64 = HEADER_BYTES + 8;
const RING: u64 = 64;
const TAG: &[u8; 4] = b"LJNL";
const ENTRIES: u64 = (BLOCK - (SEAL_BYTES + size_of::<Header>()) as u64) / 16;
/// Replay reads this many blocks at a time.
const STRIDE: u64 = 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    link: Link,
    /// Differs for each opening, so that no block which a power cut stranded joins a new chain.
    nonce: u64,
    /// The blocks that were written together. They count all or none.
    batch: [u64; 2],
    /// That of its first entry, and that after the batch's last.
    positions: [u64; 2],
    reserved: u64,
}

pub(super) struct Journal {
    kept: Kept,
    /// The ring's entries: a power of two.
    slots: u64,
    nonce: u64,
    /// Where the next batch goes.
    pub head: Cell<Link>,
    writing: Semaphore,
    /// How many flushes have begun, and the number of the last that succeeded.
    flushes: [Cell<u64>; 2],
}

impl Journal {
    pub fn kept_bytes(journal_blocks: u64) -> u64 {
        RING + 16 * (journal_blocks * 64).max(4096).next_power_of_two()
    }

    pub fn new(kept: Kept, journal_blocks: u64, nonce: u64) -> Self {
        let (head, flushes) = Default::default();
        let slots = (Self::kept_bytes(journal_blocks) - RING) / 16;
        Self { kept, slots, nonce, head, writing: Semaphore::new(1), flushes }
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.kept.load(END)
    }

    #[inline]
    pub fn durable(&self) -> u64 {
        self.kept.load(DURABLE)
    }

    pub fn advance_durable(&self, position: u64) {
        self.kept.store(DURABLE, position.max(self.durable()));
    }

    #[inline]
    pub fn room(&self) -> u64 {
        self.slots - (self.end() - self.durable())
    }

    #[inline]
    pub fn is_filling(&self) -> bool {
        self.room() < self.slots / 2
    }

    #[inline]
    fn slot(&self, position: u64) -> u64 {
        RING + 16 * (position & (self.slots - 1))
    }

    #[inline]
    pub fn append(&self, entries: impl Iterator<Item = (u64, u64)>) -> u64 {
        let mut end = self.end();
        for (key, value) in entries {
            self.kept.write(self.slot(end), [key, value].as_bytes());
            end += 1;
        }
        self.kept.store(END, end);
        end
    }

    fn entry(&self, position: u64) -> [u64; 2] {
        [0, 8].map(|word| self.kept.load(self.slot(position) + word))
    }

    /// Every change after the checkpoint, in order.
    pub async fn replay(&self, blocks: &Blocks, root: &Root, salt: u64) -> Result<Vec<[u64; 2]>> {
        let (mut entries, mut whole, mut next) = (Vec::new(), 0, root.journal);
        self.head.set(next);
        let ring = next.index..next.index + blocks.journal_blocks;
        for part in pieces(ring, blocks.journal_blocks).flat_map(|lap| pieces(lap, STRIDE)) {
            // One stride is read past the end, for signs that it is not the true end.
            if part.start > next.index + STRIDE {
                break;
            }
            let place = ROOTS + part.start % blocks.journal_blocks;
            let bytes = blocks.read_torn(place, part.end - part.start).await?;
            for block in bytes.chunks(BLOCK as usize) {
                let Some((header, body, sum)) = unseal::<Header>(block, TAG, salt) else {
                    continue;
                };
                if header.link != next {
                    // A batch is written only after all before it are durable.
                    if header.batch[0] > next.index {
                        return Err(Error::Corrupt);
                    }
                    continue;
                }
                for (position, entry) in
                    (header.positions[0]..header.positions[1]).zip(body.chunks(16))
                {
                    if position >= root.position {
                        entries
                            .push(FromBytes::read_from_bytes(entry).map_err(|_| Error::Corrupt)?);
                    }
                }
                next = Link { index: next.index + 1, previous: sum };
                if next.index == header.batch[1] {
                    whole = entries.len();
                    self.head.set(next);
                }
            }
        }
        entries.truncate(whole);
        let stored = root.position + whole as u64;
        if self.durable() > stored || self.end() > stored + self.slots {
            return Err(Error::Corrupt);
        }
        entries.extend((stored..self.end()).map(|position| self.entry(position)));
        self.kept.store(END, self.end().max(stored));
        self.advance_durable(stored);
        Ok(entries)
    }
}

impl Map {
    /// Flushes the data's stores, then makes every update that has returned durable. It is all
    /// that [`crate::Drive::flush`] needs. Callers that wait together share one write.
    pub async fn flush(&self) -> Result {
        let Journal { writing, flushes: [begun, succeeded], .. } = &self.0.journal;
        let earlier = begun.get();
        let _alone = writing.acquire(1).await;
        if succeeded.get() <= earlier && !self.0.is_read_only.get() {
            begun.update(|count| count + 1);
            let end = self.0.journal.end();
            join_all(self.0.data.iter().map(|store| store.flush(Request::new()))).await?;
            self.write_journal(end).await?;
            succeeded.set(begun.get());
        }
        Ok(())
    }

    /// Ends a request that has updated the map: with FUA, that takes a [`Map::flush`].
    #[inline]
    pub async fn finish(&self, request: Request) -> Result {
        // Apart, so that the flush's state is no part of every request's.
        if request.fua { Frame::new(|| self.flush()).await } else { Ok(()) }
    }

    async fn write_journal(&self, end: u64) -> Result {
        let (journal, blocks) = (&self.0.journal, &self.0.blocks);
        let (start, mut link) = (journal.durable(), journal.head.get());
        let batch = link.index..link.index + end.saturating_sub(start).div_ceil(ENTRIES);
        if batch.is_empty() {
            return Ok(());
        }
        if batch.end - self.0.root.get().journal.index > blocks.journal_blocks {
            return self.checkpoint().await;
        }
        let mut bytes = Buffer::zeroed(((batch.end - batch.start) * BLOCK) as usize);
        for (block, first) in
            bytes.chunks_mut(BLOCK as usize).zip((start..).step_by(ENTRIES as usize))
        {
            let (nonce, batch) = (journal.nonce, [batch.start, batch.end]);
            let header = Header { link, nonce, batch, positions: [first, end], reserved: 0 };
            let (head, body) = block[SEAL_BYTES..].split_at_mut(size_of::<Header>());
            head.copy_from_slice(header.as_bytes());
            for (entry, position) in body.chunks_mut(16).zip(first..end) {
                journal.kept.read(journal.slot(position), entry);
            }
            link = Link { index: link.index + 1, previous: seal(block, TAG, self.0.memory.salt) };
        }
        let (bytes, base) = (bytes.source(), batch.start * BLOCK);
        let write = |lap: std::ops::Range<u64>| {
            let from = bytes.piece(base, &(lap.start * BLOCK..lap.end * BLOCK));
            blocks.write(ROOTS + lap.start % blocks.journal_blocks, from, true)
        };
        join_all(pieces(batch, blocks.journal_blocks).map(write)).await?;
        journal.head.set(link);
        journal.advance_durable(end);
        self.0.filling.notify();
        Ok(())
    }

    pub(in crate::persist) fn durable_position(&self) -> u64 {
        self.0.journal.durable()
    }
}
