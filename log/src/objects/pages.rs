//! The ledger's pages that are in memory.

use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

/// Leaves are level 0, and hold values. Each page above holds the entries of 512 below.
pub const LEVELS: u64 = 5;

/// The key of a page's record: a mark, its level, and its number within that level.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(pub u64);

impl PageId {
    pub const TOP: Self = Self::at(LEVELS - 1, 0);

    #[inline]
    pub const fn at(level: u64, key: u64) -> Self {
        Self(1 << 63 | level << 56 | key >> (9 * (level + 1)))
    }

    /// The page that a record's key names, if any.
    pub fn of_record(key: u64) -> Option<Self> {
        let id = Self(key);
        let is_sound = key >> 63 == 1 && id.level() < LEVELS;
        (is_sound && id.number() >> (9 * (LEVELS - 1 - id.level())) == 0).then_some(id)
    }

    fn level(self) -> u64 {
        self.0 << 1 >> 57
    }

    fn number(self) -> u64 {
        self.0 << 8 >> 8
    }

    pub fn first_key(self) -> u64 {
        self.number() << (9 * (self.level() + 1))
    }

    pub fn parent(self) -> Option<Self> {
        (self != Self::TOP).then(|| Self::at(self.level() + 1, self.first_key()))
    }

    /// The word of its parent that points at it.
    pub fn place(self) -> usize {
        self.0 as usize % 512
    }
}

/// It stays in the cache for as long as anything else holds it, a child included.
pub struct Page {
    pub id: PageId,
    pub parent: Option<Rc<Page>>,
    pub words: RefCell<[u64; 512]>,
    pub is_dirty: Cell<bool>,
    is_recent: Cell<bool>,
}

pub struct Pages {
    all: FxHashMap<PageId, Rc<Page>>,
    clock: VecDeque<PageId>,
    limit: usize,
}

impl Pages {
    pub fn new(limit: usize) -> Self {
        Self { all: FxHashMap::default(), clock: VecDeque::new(), limit }
    }

    #[inline]
    pub fn find(&self, id: PageId) -> Option<&Rc<Page>> {
        self.all.get(&id).inspect(|page| page.is_recent.set(true))
    }

    /// Adds a page, and drops some that have not been used lately if there are too many.
    pub fn insert(&mut self, id: PageId, parent: Option<Rc<Page>>, words: [u64; 512]) -> Rc<Page> {
        for _ in 0..2 * self.clock.len() {
            let is_over = self.all.len() >= self.limit;
            let Some(oldest) = is_over.then(|| self.clock.pop_front()).flatten() else { break };
            let page = &self.all[&oldest];
            if page.is_recent.take() || Rc::strong_count(page) > 1 {
                self.clock.push_back(oldest);
            } else {
                self.all.remove(&oldest);
            }
        }
        let (is_dirty, is_recent) = (false.into(), true.into());
        let page = Rc::new(Page { id, parent, words: words.into(), is_dirty, is_recent });
        self.all.insert(id, page.clone());
        self.clock.push_back(id);
        page
    }
}
