//! Making a map, and recovering one.

use super::blocks::{BLOCK, Blocks, ROOTS, Root, VERSION, is_ours, unseal};
use super::cache::{Cache, LEVELS, PageId, Pins};
use super::journal::Journal;
use super::{Map, Shared};
use crate::label::Uuid;
use crate::persist::memory::Memory;
use crate::task::{Semaphore, join_all};
use crate::{Context, Error, Request, Result, Setup, Size, Store};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

/// A quarter of the first extent is journal, within these numbers of blocks.
const JOURNAL_BLOCKS: (u64, u64) = (16, 2048);
const RETRY: Duration = Duration::from_millis(100);

/// Where a [`Map`] lives, and what it may use.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// The store that holds it, with blocks of 4 KiB at most and no zones.
    pub store: Store,
    /// Its parts of that store, in multiples of 4 KiB. They need not be blank. To grow the map,
    /// lengthen the last or add another.
    pub extents: Vec<Range<u64>>,
    /// The stores that hold what it points at. By default, its own.
    pub data: Vec<Store>,
    /// The memory for its pages, 16 MiB by default. A checkpoint can take as much again and a half.
    pub cache_bytes: u64,
    /// Tells a store's maps apart, if it has several.
    pub name: String,
    /// It opens even if a page that the journal changes is damaged, which then stays so for good.
    /// For a map of many things that should fail apart.
    pub outlives_damage: bool,
}

impl Place {
    /// One extent of a store that holds the data too. See [`Map::space_for`].
    pub fn new(store: &Store, extent: Range<u64>) -> Self {
        Self::over(store, vec![extent])
    }

    /// Several extents of one.
    pub fn over(store: &Store, extents: Vec<Range<u64>>) -> Self {
        let (store, data, name) = (store.clone(), vec![store.clone()], "map".into());
        Self { store, extents, data, cache_bytes: 16 << 20, name, outlives_damage: false }
    }

    /// The same, with the [`Place::cache_bytes`] that a manifest's key asks for, if it is set.
    #[must_use]
    pub fn with_cache(self, size: Option<Size>) -> Self {
        Self { cache_bytes: size.map_or(self.cache_bytes, |size| size.0), ..self }
    }
}

impl Map {
    /// How many bytes a map needs to hold tables that are runs of keys of these lengths.
    /// Only what is used is ever written.
    pub fn space_for(tables: impl IntoIterator<Item = u64>) -> u64 {
        let pages_of = |keys: u64| (1..=LEVELS).map(move |level| (keys >> (9 * level)) + 2);
        // The spare pages let one transaction start several leaves in a map that is nearly full.
        let blocks = ROOTS + 2 * (tables.into_iter().flat_map(pages_of).sum::<u64>() + 4 * LEVELS);
        (blocks + blocks.div_ceil(3).clamp(JOURNAL_BLOCKS.0, JOURNAL_BLOCKS.1)) * BLOCK
    }

    /// Opens a map as it was after its last update, or after a power cut as it was at some
    /// update since its last flush. The first opening makes an empty one. `origin` is that of
    /// the store's [`crate::label::Label`].
    pub async fn open(context: &Context, origin: Uuid, place: Place) -> Setup<Self> {
        let Place { store, extents, data, cache_bytes, name, outlives_damage } = place;
        let refuse = |problem: &str| store.refusal(problem);
        let explain = |error| match error {
            Error::Corrupt => {
                refuse("holds a map that is damaged, or older than this node knows it")
            }
            error => refuse(&format!("cannot be used: {error}")),
        };
        let geometry = store.geometry();
        if geometry.zones.is_some() || u64::from(geometry.block_size) > BLOCK {
            return Err(refuse("cannot hold a map: it has zones, or blocks above 4 KiB"));
        }
        let first = extents.first().map_or(0, |first| (first.end - first.start) / BLOCK);
        assert!(
            extents.iter().all(|it| (it.start | it.end) % BLOCK == 0),
            "an extent is misaligned"
        );
        if first < ROOTS + JOURNAL_BLOCKS.0 || extents.iter().any(|it| it.end > store.size()) {
            return Err(refuse("is too small for the map"));
        }
        let journal_blocks = (first / 4).clamp(JOURNAL_BLOCKS.0, JOURNAL_BLOCKS.1);
        let mut blocks = Blocks { store: store.clone(), extents, journal_blocks };
        let memory =
            Memory::attach(context, origin, &name, Journal::kept_bytes(JOURNAL_BLOCKS.1)).await?;
        let (root, is_new) = open_root(&blocks, &memory).await.map_err(explain)?;
        if root.version > VERSION {
            return Err(refuse("holds a map of a newer format").help("use a newer version of Leap"));
        }
        blocks.journal_blocks = root.journal_blocks;
        if blocks.capacity() < root.places || first < ROOTS + root.journal_blocks {
            return Err(refuse("holds a map that is larger than its space"));
        }
        let (loading, loaded, scratch, unfinished, filling, misses, lookups) = Default::default();
        let map = Self(Rc::new(Shared {
            journal: Journal::new(memory.kept.clone(), root.journal_blocks, context.random()),
            is_read_only: geometry.read_only.into(),
            cache: Cache::new((cache_bytes / BLOCK).max(16) as usize).into(),
            root: root.into(),
            checkpointing: Semaphore::new(1),
            blocks,
            data,
            memory,
            loading,
            loaded,
            scratch,
            unfinished,
            filling,
            misses,
            lookups,
        }));
        if is_new {
            // Its store is about to be made blank again, and must stay so.
            let map = map.clone();
            context.on_failure(async move { map.0.is_read_only.set(true) });
        }
        map.recover(outlives_damage).await.map_err(explain)?;
        map.0.memory.begin().await?;
        context.spawn(map.clone().tend(
            context.clone(),
            |map| map.0.journal.is_filling(),
            Self::flush,
        ));
        context.spawn(map.clone().tend(context.clone(), Self::wants_checkpoint, Self::checkpoint));
        Ok(map)
    }

    async fn recover(&self, outlives_damage: bool) -> Result {
        let (map, root) = (&*self.0, self.0.root.get());
        let entries = map.journal.replay(&map.blocks, &root, map.memory.salt).await?;
        let leaves: BTreeSet<_> = entries.iter().map(|[key, _]| PageId::leaf(*key)).collect();
        let pins = RefCell::new(Pins::new(self));
        let fetch = async |id| match self.load(id).await {
            Err(Error::Corrupt) if outlives_damage => self.give_up(id).await,
            loaded => loaded.map(|place| pins.borrow_mut().add(place)),
        };
        join_all(leaves.into_iter().map(fetch)).await?;
        for [key, value] in entries {
            let cache = &mut *map.cache.borrow_mut();
            let Some(place) = cache.place_of(PageId::leaf(key)) else { continue };
            cache.set(place, key, value);
            cache.mark_changed(place, map.journal.end());
        }
        // Space that a dead runtime freed must not be used again before that is durable.
        if map.journal.durable() < map.journal.end() { self.flush().await } else { Ok(()) }
    }

    /// Makes sure that a damaged leaf never reads as sound again, without the changes that it missed.
    async fn give_up(&self, leaf: PageId) -> Result {
        let (parent, word) = leaf.parent().ok_or(Error::Corrupt)?;
        self.0.blocks.erase_page(self.page(parent).await?[word]).await
    }

    /// Does some work in the background whenever it is due, so that updates seldom have to.
    async fn tend(
        self,
        context: Context,
        is_due: fn(&Self) -> bool,
        work: impl AsyncFn(&Self) -> Result,
    ) {
        loop {
            self.0.filling.until(|| is_due(&self) && !self.0.is_read_only.get()).await;
            match work(&self).await {
                Ok(()) => context.yield_now().await,
                Err(_) => context.sleep(RETRY).await,
            }
        }
    }
}

/// Finds the newest root, or makes the first, and leaves both copies the same and durable.
async fn open_root(blocks: &Blocks, memory: &Memory) -> Result<(Root, bool)> {
    let (salt, is_writable) = (memory.salt, !blocks.store.geometry().read_only);
    if is_writable {
        // What a dead runtime wrote may be in a volatile cache still.
        blocks.store.flush(Request::new()).await?;
    }
    let bytes = blocks.read_torn(0, ROOTS).await?;
    let (first, second) = bytes.split_at(BLOCK as usize);
    let copies = [first, second].map(|copy| unseal::<Root>(copy, b"LMAP", salt).map(|it| it.0));
    let newest = copies.iter().flatten().max_by_key(|root| root.sequence).copied();
    // The first copy is written first, so only it can be torn while the map is being made.
    if newest.is_none() && (memory.is_known || is_ours(second, b"LMAP", salt)) {
        return Err(Error::Corrupt);
    }
    let journal_blocks = blocks.journal_blocks;
    let root = newest.unwrap_or(Root { version: VERSION, journal_blocks, ..Root::default() });
    for (index, copy) in (0..).zip(copies) {
        if copy != Some(root) && is_writable && root.version <= VERSION {
            blocks.write_root(index, &root, salt).await?;
        }
    }
    Ok((root, newest.is_none()))
}
