//! Writing the changed pages, so that the journal can be used again.

use super::Map;
use super::blocks::{Pointer, ROOTS, Root, Words};
use super::cache::{LEVELS, PageId};
use crate::task::join_all;
use crate::{Request, Result};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A checkpoint whose pages are durable.
pub(super) struct Checkpoint {
    root: Root,
    pages: Vec<Written>,
    /// How many of the root's copies are written.
    copies: u64,
}

struct Written {
    id: PageId,
    words: Rc<Words>,
    pointer: Cell<Pointer>,
}

impl Map {
    /// Makes every update that has returned durable, in the map's pages. It also happens by
    /// itself, so call it from [`crate::Drive::quiesce`], to leave no background work.
    pub async fn checkpoint(&self) -> Result {
        let map = &*self.0;
        let wanted = map.journal.end();
        let _alone = map.checkpointing.acquire(1).await;
        while map.root.get().position < wanted && !map.is_read_only.get() {
            // Once a root may be on the store, its pages must be spared: so it is seen through.
            let mut next = match map.unfinished.take() {
                Some(next) => next,
                None => self.write_pages().await?,
            };
            while next.copies < ROOTS {
                if let Err(error) =
                    map.blocks.write_root(next.copies, &next.root, map.memory.salt).await
                {
                    map.unfinished.set(Some(next));
                    return Err(error);
                }
                next.copies += 1;
            }
            self.install(next);
        }
        Ok(())
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        let (map, root, cache) = (&*self.0, self.0.root.get(), self.0.cache.borrow());
        let blocks = map.journal.head.get().index - root.journal.index;
        let is_due = cache.dirty.len() >= cache.limit / 2 || blocks >= root.journal_blocks / 2;
        is_due && !cache.dirty.is_empty()
    }

    /// Takes the leaves as they are now, and writes them and the pages above, level by level.
    async fn write_pages(&self) -> Result<Checkpoint> {
        let (map, old) = (&*self.0, self.0.root.get());
        let (position, journal) = (map.journal.end(), map.journal.head.get());
        let mut root = Root { sequence: old.sequence + 1, position, journal, ..old };
        let mut level: BTreeMap<PageId, Rc<Words>> = {
            let cache = map.cache.borrow();
            let leaves = cache.dirty.iter().map(|&place| &cache.pages[place]);
            leaves.map(|leaf| (leaf.id, leaf.words.clone())).collect()
        };
        let (mut all, mut freed) = (Vec::new(), Vec::new());
        for _ in 0..LEVELS {
            let (mut parents, mut pages) = (self.parents_of(&level).await?, Vec::new());
            for (id, words) in level {
                let old = id.parent().map_or(old.top, |(parent, word)| parents[&parent][word]);
                let pointer = match (old, *words == [0; 512]) {
                    (0, false) => self.take_place(&mut root).await?,
                    (0, true) | (_, false) => old,
                    (_, true) => {
                        freed.push(old);
                        0
                    }
                };
                pages.push(Written { id, words, pointer: pointer.into() });
            }
            let write = async |Written { words, pointer, .. }: &Written| -> Result {
                pointer.set(map.blocks.write_page(pointer.get(), words).await?);
                Ok(())
            };
            // Many at once, or a busy store would fill the journal before this has ended.
            let group = async |pages: &[Written]| {
                join_all(pages.iter().filter(|page| page.pointer.get() != 0).map(write)).await
            };
            for some in pages.chunks(256) {
                join_all(some.chunks(32).map(group)).await?;
                leap_executor::yield_now().await;
            }
            for Written { id, pointer, .. } in &pages {
                match id.parent().and_then(|(parent, word)| Some((parents.get_mut(&parent)?, word)))
                {
                    Some((parent, word)) => Rc::make_mut(parent)[word] = pointer.get(),
                    None => root.top = pointer.get(),
                }
            }
            all.append(&mut pages);
            level = parents;
        }
        for old in freed {
            let mut link = [0; 512];
            link[0] = root.free;
            (root.free, root.pages) = (map.blocks.write_page(old, &link).await?, root.pages - 1);
        }
        let others = map.data.iter().filter(|store| store.name() != map.blocks.store.name());
        join_all(others.chain([&map.blocks.store]).map(|store| store.flush(Request::new())))
            .await?;
        Ok(Checkpoint { root, pages: all, copies: 0 })
    }

    async fn parents_of(
        &self,
        pages: &BTreeMap<PageId, Rc<Words>>,
    ) -> Result<BTreeMap<PageId, Rc<Words>>> {
        let mut ids: Vec<_> = pages.keys().filter_map(|id| Some(id.parent()?.0)).collect();
        ids.dedup();
        let parents = std::cell::RefCell::new(BTreeMap::new());
        let fetch =
            async |id| self.page(id).await.map(|words| _ = parents.borrow_mut().insert(id, words));
        join_all(ids.into_iter().map(fetch)).await.map(|()| parents.take())
    }

    /// A pair of blocks for a new page. A freed page keeps its link in the one that is spared.
    async fn take_place(&self, root: &mut Root) -> Result<Pointer> {
        root.pages += 1;
        if root.free != 0 {
            let next = self.0.blocks.read_page(root.free).await?[0];
            return Ok(std::mem::replace(&mut root.free, next));
        }
        root.places += 1;
        Ok(2 * root.places + 1)
    }

    fn install(&self, Checkpoint { root, pages, .. }: Checkpoint) {
        let cache = &mut *self.0.cache.borrow_mut();
        for Written { id, words, pointer } in pages {
            if let Some(page) = cache.find(id) {
                page.is_stored = pointer.get() != 0;
                if page.changed <= root.position {
                    (page.words, page.changed) = (words, 0);
                }
            }
        }
        cache.dirty.retain(|&place| cache.pages[place].changed != 0);
        let dirty = cache.dirty.iter().map(|&place| &cache.pages[place]);
        cache.unborn = dirty.filter(|leaf| !leaf.is_stored).map(|leaf| leaf.id).collect();
        self.0.root.set(root);
        self.0.journal.advance_durable(root.position);
    }
}
