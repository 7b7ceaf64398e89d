//! Transactions.

use super::Map;
use super::cache::{Cache, LEVELS, PageId, Pins};
use crate::persist::Allocator;
use crate::{Error, Result};
use leap_executor::Frame;
use std::collections::BTreeSet;
use std::ops::Range;

/// A transaction on a [`Map`]. It sees its own changes. See [`Map::update`].
pub struct Change<'a> {
    cache: &'a mut Cache,
    scratch: &'a mut Scratch,
    lookups: u64,
}

/// What a transaction has done so far.
#[derive(Default)]
pub(super) struct Scratch {
    edits: Vec<Edit>,
    /// Units that were claimed, or else freed.
    units: Vec<(Allocator, Range<u64>, bool)>,
}

struct Edit {
    place: usize,
    key: u64,
    old: u64,
    new: u64,
}

/// Why a transaction stops early. Pass it on with `?`. An [`Error`] converts to one.
pub struct Interruption(Need);

enum Need {
    Page(PageId),
    Flush,
    Checkpoint,
    Failed(Error),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self(Need::Failed(error))
    }
}

impl Change<'_> {
    /// The most times that one transaction can change a value. An [`Allocator`] makes three
    /// changes for each 64 units that a call touches.
    pub const MOST: usize = 2048;

    #[inline]
    fn find(&mut self, key: u64) -> Result<(usize, u64), Interruption> {
        let id = PageId::leaf(key);
        let place = self.cache.place_of(id).ok_or(Interruption(Need::Page(id)))?;
        self.lookups += 1;
        Ok((place, self.cache.pages[place].words[key as usize % 512]))
    }

    #[inline]
    fn edit(&mut self, key: u64, new: impl FnOnce(u64) -> u64) -> Result<u64, Interruption> {
        let (place, old) = self.find(key)?;
        let new = new(old);
        if new != old {
            assert!(self.scratch.edits.len() < Self::MOST, "the transaction is too large");
            self.cache.set(place, key, new);
            self.scratch.edits.push(Edit { place, key, old, new });
        }
        Ok(old)
    }

    /// A key's value.
    #[inline]
    pub fn get(&mut self, key: u64) -> Result<u64, Interruption> {
        self.find(key).map(|(_, value)| value)
    }

    /// Sets a key's value, and returns the old one.
    #[inline]
    pub fn set(&mut self, key: u64, value: u64) -> Result<u64, Interruption> {
        self.edit(key, |_| value)
    }

    /// Adds to a key's value, as for a count of references, and returns the new one.
    #[inline]
    pub fn add(&mut self, key: u64, more: i64) -> Result<u64, Interruption> {
        self.edit(key, |old| old.wrapping_add_signed(more)).map(|old| old.wrapping_add_signed(more))
    }

    pub(in crate::persist) fn tell(
        &mut self,
        allocator: &Allocator,
        units: Range<u64>,
        claims: bool,
    ) {
        self.scratch.units.push((allocator.clone(), units, claims));
    }
}

impl Drop for Change<'_> {
    /// Undoes whatever was not committed.
    #[inline]
    fn drop(&mut self) {
        self.scratch.units.clear();
        while let Some(Edit { place, key, old, .. }) = self.scratch.edits.pop() {
            self.cache.set(place, key, old);
        }
    }
}

impl Map {
    /// Runs a transaction: all of its changes happen, at one instant, or on an error none do.
    ///
    /// If it needs a page that is not in the cache, or room, it is undone and run again once that
    /// is there. So it must have no other effect, and reach the map only through its argument.
    /// Otherwise nothing waits. It is [`Error::Full`] if it needs a new page and none is left.
    #[inline]
    pub async fn update<T>(
        &self,
        mut transaction: impl FnMut(&mut Change) -> Result<T, Interruption>,
    ) -> Result<T> {
        let mut pins = Pins::new(self);
        loop {
            match self.attempt(&mut transaction).map_err(|stop| stop.0) {
                Ok(output) => return Ok(output),
                Err(Need::Page(id)) => pins.add(self.load(id).await?),
                Err(Need::Flush) => Frame::new(|| self.flush()).await?,
                Err(Need::Checkpoint) => Frame::new(|| self.checkpoint()).await?,
                Err(Need::Failed(error)) => return Err(error),
            }
        }
    }

    #[inline]
    fn attempt<T>(
        &self,
        transaction: impl FnOnce(&mut Change) -> Result<T, Interruption>,
    ) -> Result<T, Interruption> {
        let (cache, scratch) = (&mut *self.0.cache.borrow_mut(), &mut *self.0.scratch.borrow_mut());
        let mut change = Change { cache, scratch, lookups: 0 };
        let output = transaction(&mut change)?;
        self.0.lookups.update(|count| count + change.lookups);
        if !change.scratch.edits.is_empty() {
            self.check_room(&change).map_err(Interruption)?;
            self.commit(&mut change);
        }
        Ok(output)
    }

    fn check_room(&self, Change { cache, scratch, .. }: &Change) -> Result<(), Need> {
        let map = &*self.0;
        if map.is_read_only.get() {
            return Err(Need::Failed(Error::ReadOnly));
        }
        if map.journal.room() < scratch.edits.len() as u64 {
            return Err(Need::Flush);
        }
        let is_clean = |place: &usize| cache.pages[*place].changed == 0;
        let clean = scratch.edits.iter().map(|edit| edit.place).filter(is_clean);
        if clean.clone().next().is_some() && cache.dirty.len() >= cache.limit / 4 * 3 {
            return Err(Need::Checkpoint);
        }
        // A checkpoint must never run out of room, and a new leaf may need a page at each level.
        let mut new: Vec<_> = clean.filter(|&place| !cache.pages[place].is_stored).collect();
        new.sort_unstable();
        new.dedup();
        let fits = |pages: usize| map.root.get().pages + pages as u64 <= map.blocks.capacity();
        let with_parents = || {
            let leaves = new.iter().map(|&place| cache.pages[place].id);
            let path = |leaf| std::iter::successors(Some(leaf), |id: &PageId| Some(id.parent()?.0));
            BTreeSet::from_iter(leaves.flat_map(path)).len()
        };
        let at_worst = (cache.unborn.len() + new.len()) * LEVELS as usize;
        if !(new.is_empty() || fits(at_worst) || cache.dirty.is_empty() && fits(with_parents())) {
            return Err(if cache.dirty.is_empty() {
                Need::Failed(Error::Full)
            } else {
                Need::Checkpoint
            });
        }
        Ok(())
    }

    fn commit(&self, Change { cache, scratch, .. }: &mut Change) {
        let position = self.0.journal.append(scratch.edits.iter().map(|edit| (edit.key, edit.new)));
        scratch.edits.drain(..).for_each(|edit| cache.mark_changed(edit.place, position));
        for (allocator, units, claims) in scratch.units.drain(..) {
            allocator.committed(units, claims, position);
        }
        if self.0.journal.is_filling() || cache.dirty.len() >= cache.limit / 2 {
            self.0.filling.notify();
        }
    }
}
