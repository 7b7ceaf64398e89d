//! A durable map: a tree of pages, a journal of what has changed since they were written, and
//! kept memory for what the journal has yet to get.

mod blocks;
mod cache;
mod change;
mod checkpoint;
mod journal;
mod open;
mod tree;

pub use change::{Change, Interruption};
pub use open::Place;

use super::memory::Memory;
use crate::task::{Semaphore, Signal};
use crate::{Result, Status, Store, look_ahead};
use blocks::{Blocks, Root};
use cache::{Cache, PageId};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

/// Values of 64 bits under keys below [`Map::KEYS`], changed in transactions. A key that was
/// never set holds 0, and takes no space.
///
/// A [`Map::update`] that has returned survives the death of the runtime, at no cost in I/O. It
/// survives a power cut after a [`Map::flush`]. Updates become durable whole and in order, and
/// only after the stores that hold the data have been flushed: write the data, then update the
/// map, and it never points at what a power cut has taken.
///
/// Keys live in pages of 512 neighbours, so keep them dense. Use their top bits to tell tables
/// apart, and neighbouring keys for a wider value. Memory and opening time are bounded by the
/// cache and the journal, whatever the map holds. Clones are the same map, on one core.
#[derive(Clone)]
pub struct Map(Rc<Shared>);

struct Shared {
    blocks: Blocks,
    /// What is flushed before any update becomes durable.
    data: Vec<Store>,
    is_read_only: Cell<bool>,
    memory: Memory,
    cache: RefCell<Cache>,
    loading: RefCell<BTreeSet<PageId>>,
    loaded: Signal,
    scratch: RefCell<change::Scratch>,
    journal: journal::Journal,
    /// The last checkpoint that is surely durable.
    root: Cell<Root>,
    /// The next one, while it is unknown whether its root has been written.
    unfinished: Cell<Option<checkpoint::Checkpoint>>,
    checkpointing: Semaphore,
    /// Tells the background tasks that they may be needed.
    filling: Signal,
    misses: Cell<u64>,
    lookups: Cell<u64>,
}

impl Map {
    /// Every key is below this.
    pub const KEYS: u64 = 1 << (9 * cache::LEVELS);

    /// A key's value, if its page is in the cache.
    #[inline]
    pub fn try_get(&self, key: u64) -> Option<u64> {
        let mut cache = self.0.cache.borrow_mut();
        let value = cache.find(PageId::leaf(key))?.words[key as usize % 512];
        self.0.lookups.update(|count| count + 1);
        Some(value)
    }

    /// [`Map::try_get`] for [`crate::Drive::prefetch`]. It may give nothing, and start to fetch
    /// the value into the processor's cache instead: the hint then comes again.
    #[inline]
    pub fn peek(&self, key: u64) -> Option<u64> {
        let mut cache = self.0.cache.borrow_mut();
        look_ahead::peek(&cache.find(PageId::leaf(key))?.words[key as usize % 512])
    }

    /// Starts to fetch the values of scattered keys into the processor's cache, all at once.
    pub fn prefetch(&self, keys: impl Iterator<Item = u64>) {
        let mut cache = self.0.cache.borrow_mut();
        for key in keys.filter(|&key| key < Self::KEYS) {
            if let Some(page) = cache.find(PageId::leaf(key)) {
                look_ahead::announce(std::ptr::from_ref(&page.words[key as usize % 512]).addr());
            }
        }
        look_ahead::fetch_announced();
    }

    /// A key's value at the moment that this returns. It waits only if the cache misses.
    #[inline]
    pub async fn get(&self, key: u64) -> Result<u64> {
        loop {
            match self.try_get(key) {
                Some(value) => return Ok(value),
                None => self.load(PageId::leaf(key)).await?,
            };
        }
    }

    /// Call it from [`crate::Drive::close`]. The next opening then has no journal to read.
    pub async fn close(&self) -> Result {
        self.checkpoint().await?;
        self.0.memory.end().await;
        Ok(())
    }

    /// Adds the map's figures to a drive's status, and says so if its kept memory was lost.
    pub fn status(&self, status: &mut Status) {
        let Shared { memory, root, blocks, lookups, misses, .. } = &*self.0;
        memory.status(status);
        status.counter("map_lookups", "Keys that were looked up.", lookups.get());
        status.counter("map_misses", "Pages of the map that were read.", misses.get());
        let share = root.get().pages as f64 / blocks.capacity() as f64;
        status.gauge("map_used_ratio", "How much of the map's own space is in use.", share);
    }
}
