//! Buffers that outlive the runtime.

use super::memory::{HEADER_BYTES, Memory};
use crate::label::Uuid;
use crate::{Context, Kept, Result, Setup, SetupError, Sink, Source, Status};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

const SLOT_SIZE: u64 = HEADER_BYTES;
/// Each slot has two words from here on: its sequence number, which is 0 if it is free, and its key.
const TABLE: u64 = HEADER_BYTES + 8;

/// Numbered buffers of one size in kept memory, each under a key such as a block's address.
///
/// A slot is whole or absent after the runtime dies. To change what a key holds, [`Slots::put`]
/// the new data and then [`Slots::release`] the old: recovery keeps the later one. Slots do not
/// survive a power cut, so a flush must write them out.
///
/// ```
/// # use leap_sdk::{persist::Slots, prelude::*};
/// # use std::collections::HashMap;
/// fn buffer(slots: &Slots, index: &mut HashMap<u64, usize>, block: u64, from: &Source) -> Result {
///     let slot = slots.put(block, from)?;
///     index.insert(block, slot).inspect(|&old| slots.release(old));
///     Ok(())
/// }
/// ```
pub struct Slots {
    table: Memory,
    data: Kept,
    size: u64,
    count: usize,
    sequence: Cell<u64>,
    free: RefCell<Vec<usize>>,
}

fn entry(slot: usize) -> u64 {
    TABLE + 16 * slot as u64
}

impl Slots {
    /// Opens `count` slots of `size` bytes, or more if more were left behind. It also returns
    /// the slot of each key that a dead runtime left. `origin` is that of the store's label, or
    /// nil without one. With no slots, the node knows that it holds no writes.
    pub async fn open(
        context: &Context,
        origin: Uuid,
        count: usize,
        size: usize,
    ) -> Setup<(Self, BTreeMap<u64, usize>)> {
        let table = Memory::attach(context, origin, "slots", entry(count)).await?;
        let (kept, size) = (table.kept.clone(), size as u64);
        let all = 0..((kept.size() - TABLE) / 16) as usize;
        let mut used: Vec<_> = all.map(|slot| (kept.load(entry(slot)), slot)).collect();
        used.retain(|&(sequence, _)| sequence != 0);
        let count = used.last().map_or(count, |&(_, slot)| count.max(slot + 1));
        used.sort_unstable();
        let data = context.keep("slot-data", count as u64 * size).await?;
        if !used.is_empty() && (data.is_new() || kept.load(SLOT_SIZE) != size) {
            return Err(SetupError::new("its buffered writes are lost, or of another size"));
        }
        kept.store(SLOT_SIZE, size);
        let mut found = BTreeMap::new();
        for &(_, slot) in &used {
            if let Some(older) = found.insert(kept.load(entry(slot) + 8), slot) {
                kept.store(entry(older), 0);
            }
        }
        let free = (0..count).rev().filter(|&slot| kept.load(entry(slot)) == 0).collect::<Vec<_>>();
        let sequence = used.last().map_or(0, |&(sequence, _)| sequence).into();
        if count > 0 {
            table.begin().await?
        } else {
            table.end().await
        }
        Ok((Self { table, data, size, count, sequence, free: free.into() }, found))
    }

    /// How many slots are free.
    pub fn available(&self) -> usize {
        self.free.borrow().len()
    }

    /// Copies a slot's worth of data, or less, into a free one. With none, it is
    /// [`crate::Error::Full`].
    pub fn put(&self, key: u64, from: &Source) -> Result<usize> {
        let mut free = self.free.borrow_mut();
        let slot = *free.last().ok_or(crate::Error::Full)?;
        self.data.write_from(self.place(slot, 0, from.len()), from)?;
        free.pop();
        self.sequence.update(|sequence| sequence + 1);
        self.table.kept.store(entry(slot) + 8, key);
        self.table.kept.store(entry(slot), self.sequence.get());
        Ok(slot)
    }

    /// Copies out of a slot, from `offset` within it.
    pub fn read_to(&self, slot: usize, offset: usize, into: &Sink) {
        self.data.read_to(self.place(slot, offset, into.len()), into);
    }

    fn place(&self, slot: usize, offset: usize, len: usize) -> u64 {
        assert!((offset + len) as u64 <= self.size, "outside the slot");
        slot as u64 * self.size + offset as u64
    }

    /// Frees a slot whose data has been written to a store, or replaced.
    pub fn release(&self, slot: usize) {
        assert!(self.table.kept.load(entry(slot)) != 0, "the slot is free already");
        self.table.kept.store(entry(slot), 0);
        self.free.borrow_mut().push(slot);
    }

    /// Call it from [`crate::Drive::close`]. Slots still in use stay for the next opening.
    pub async fn close(&self) {
        if self.available() == self.count {
            self.table.end().await;
        }
    }

    /// Says so if the memory was lost while it was open.
    pub fn status(&self, status: &mut Status) {
        self.table.status(status);
    }
}
