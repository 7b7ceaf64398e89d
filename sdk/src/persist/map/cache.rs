//! The pages that are in memory.

use super::Map;
use super::blocks::Words;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::rc::Rc;

/// Leaves are level 0, and hold values. Each page above points to 512 below.
pub(super) const LEVELS: u64 = 6;

/// A page's level, above its number within that level.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PageId(u64);

impl PageId {
    #[inline]
    pub fn leaf(key: u64) -> Self {
        assert!(key < Map::KEYS, "the key is too large");
        Self(key >> 9)
    }

    pub fn at(level: u64, key: u64) -> Self {
        Self(level << 56 | key >> (9 * (level + 1)))
    }

    pub fn first_key(self) -> u64 {
        self.0 << 8 >> 8 << (9 * ((self.0 >> 56) + 1))
    }

    /// The page above, and the word of it that points here.
    pub fn parent(self) -> Option<(Self, usize)> {
        let level = (self.0 >> 56) + 1;
        (level < LEVELS).then(|| (Self::at(level, self.first_key()), self.0 as usize % 512))
    }
}

pub(super) struct Page {
    pub id: PageId,
    /// A checkpoint shares them while it writes them.
    pub words: Rc<Words>,
    /// The map's position after the last change that no checkpoint has, or 0.
    pub changed: u64,
    /// It has a place on the store.
    pub is_stored: bool,
    pub pins: u32,
    is_recent: bool,
}

pub(super) struct Cache {
    pub pages: Vec<Page>,
    index: FxHashMap<PageId, usize>,
    /// Where pages were last found, which spares most look-ups the index. Neighbours are together.
    guesses: Box<[u32]>,
    /// Only pages that are pinned or changed can take it past this.
    pub limit: usize,
    hand: usize,
    /// The leaves that have changed, by their place in `pages`.
    pub dirty: Vec<usize>,
    /// Those of them that have no place on the store yet.
    pub unborn: BTreeSet<PageId>,
    pub zeroes: Rc<Words>,
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        let (pages, index, hand, dirty, unborn) = Default::default();
        let guesses = vec![0; (2 * limit).next_power_of_two()].into();
        Self { pages, index, guesses, limit, hand, dirty, unborn, zeroes: Rc::new([0; 512]) }
    }

    #[inline(always)]
    pub fn place_of(&mut self, id: PageId) -> Option<usize> {
        // Tables start at large powers of two, and must not all begin at the same guess.
        let hash = id.0.wrapping_add((id.0 >> 26).wrapping_mul(0x9e37_79b9));
        let guess = hash as usize & (self.guesses.len() - 1);
        let place = self.guesses[guess] as usize;
        match self.pages.get_mut(place) {
            Some(page) if page.id == id => page.is_recent = true,
            _ => return self.look_up(id, guess),
        }
        Some(place)
    }

    #[inline(never)]
    fn look_up(&mut self, id: PageId, guess: usize) -> Option<usize> {
        let place = *self.index.get(&id)?;
        (self.guesses[guess], self.pages[place].is_recent) = (place as u32, true);
        Some(place)
    }

    #[inline(always)]
    pub fn find(&mut self, id: PageId) -> Option<&mut Page> {
        self.place_of(id).map(|place| &mut self.pages[place])
    }

    /// Adds a page in the place of one that has not been used lately.
    pub fn insert(&mut self, id: PageId, words: Option<Rc<Words>>) -> usize {
        let (is_stored, words) = (words.is_some(), words.unwrap_or_else(|| self.zeroes.clone()));
        let page = Page { id, words, changed: 0, is_stored, pins: 0, is_recent: true };
        let turns = if self.pages.len() < self.limit { 0 } else { 2 * self.pages.len() };
        for _ in 0..turns {
            self.hand = (self.hand + 1) % self.pages.len();
            let old = &mut self.pages[self.hand];
            if !std::mem::take(&mut old.is_recent) && old.changed == 0 && old.pins == 0 {
                self.index.remove(&std::mem::replace(old, page).id);
                self.index.insert(id, self.hand);
                return self.hand;
            }
        }
        self.index.insert(id, self.pages.len());
        self.pages.push(page);
        self.pages.len() - 1
    }

    /// Sets a value in the leaf at `place`, and returns the old one.
    #[inline]
    pub fn set(&mut self, place: usize, key: u64, value: u64) -> u64 {
        std::mem::replace(
            &mut Rc::make_mut(&mut self.pages[place].words)[key as usize % 512],
            value,
        )
    }

    #[inline]
    pub fn mark_changed(&mut self, place: usize, position: u64) {
        let page = &mut self.pages[place];
        if std::mem::replace(&mut page.changed, position) == 0 {
            self.dirty.push(place);
            if !page.is_stored {
                self.unborn.insert(page.id);
            }
        }
    }
}

/// Keeps pages in the cache while others are fetched.
pub(super) struct Pins<'a>(&'a Map, Vec<usize>);

impl<'a> Pins<'a> {
    pub fn new(map: &'a Map) -> Self {
        Self(map, Vec::new())
    }

    pub fn add(&mut self, place: usize) {
        self.0.0.cache.borrow_mut().pages[place].pins += 1;
        self.1.push(place);
    }
}

impl Drop for Pins<'_> {
    #[inline]
    fn drop(&mut self) {
        self.1.iter().for_each(|&place| self.0.0.cache.borrow_mut().pages[place].pins -= 1);
    }
}
