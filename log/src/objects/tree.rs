//! A table whose pages are records in the bucket. A changed page is written to a new place.

use super::link::Link;
use super::pages::{LEVELS, Page, PageId, Pages};
use crate::codec::Coder;
use crate::record::MAX_SEGMENT;
use crate::{BLOCK, Codec, Entry, Keys, Table};
use leap_sdk::RangeLock;
use leap_sdk::prelude::*;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use zerocopy::IntoBytes;

/// Stands for the entry of a page that is only in memory, so that searches find it.
const UNWRITTEN: u64 = u64::MAX;

pub struct Tree {
    link: Rc<Link>,
    pages: RefCell<Pages>,
    /// The top page's entry.
    top: Cell<u64>,
    /// With each page, all that are above it.
    dirty: RefCell<Vec<Rc<Page>>>,
    /// The running transaction's changes: the page, the word, and what it held.
    undo: RefCell<Vec<(Rc<Page>, usize, u64)>>,
    loading: RangeLock,
    coder: Coder,
}

/// The changed pages, as objects to upload.
#[derive(Default)]
pub struct Written {
    pub objects: Vec<(u64, Vec<u8>)>,
    pub top: u64,
    /// For each segment that gains or loses pages: its length, and its gain in live bytes.
    pub usage: BTreeMap<u64, (usize, i64)>,
    /// They cannot be read back until they are uploaded.
    _pins: Vec<Rc<Page>>,
}

pub enum Stop {
    Needs(PageId),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Tree {
    pub fn new(link: Rc<Link>, top: u64, cache_bytes: u64) -> Self {
        let pages = Pages::new(cache_bytes as usize / BLOCK).into();
        let (dirty, undo) = Default::default();
        let (loading, coder) = (RangeLock::new(1), Coder::new(Some(Codec::Lz4)));
        Self { link, pages, top: top.into(), dirty, undo, loading, coder }
    }

    #[inline]
    pub fn count_dirty(&self) -> usize {
        self.dirty.borrow().len()
    }

    fn entry_of(&self, id: PageId, parent: Option<&Rc<Page>>) -> Entry {
        Entry(parent.map_or(self.top.get(), |parent| parent.words.borrow()[id.place()]))
    }

    #[inline]
    async fn page(&self, id: PageId) -> Result<Rc<Page>> {
        let cached = self.pages.borrow().find(id).cloned();
        match cached {
            Some(page) => Ok(page),
            None => Box::pin(self.load(id)).await,
        }
    }

    /// A page moves only once it is cached, so nothing can delete what this reads.
    async fn load(&self, id: PageId) -> Result<Rc<Page>> {
        let parent = match id.parent() {
            Some(parent) => Some(self.page(parent).await?),
            None => None,
        };
        let _alone = self.loading.exclusive(id.0..id.0 + 1).await;
        if let Some(page) = self.pages.borrow().find(id) {
            return Ok(page.clone());
        }
        let (entry, mut words) = (self.entry_of(id, parent.as_ref()), [0; 512]);
        if entry.0 != 0 {
            let bytes = self.link.read(entry.segment(), entry.bytes()).await?;
            self.coder.decode(id.0, &bytes, |block| words.as_mut_bytes().copy_from_slice(block))?;
        }
        Ok(self.pages.borrow_mut().insert(id, parent, words))
    }

    #[inline]
    fn mark_dirty(&self, mut page: &Rc<Page>) {
        while !page.is_dirty.replace(true) {
            self.dirty.borrow_mut().push(page.clone());
            let Some(parent) = &page.parent else { return };
            let word = &mut parent.words.borrow_mut()[page.id.place()];
            *word = if *word == 0 { UNWRITTEN } else { *word };
            page = parent;
        }
    }

    /// Has the page with this record written again, if that is still its record.
    pub async fn touch(&self, key: u64, entry: Entry) -> Result<bool> {
        let Some(id) = PageId::of_record(key) else { return Ok(false) };
        if let Some(parent) = id.parent()
            && self.entry_of(id, Some(&self.page(parent).await?)) != entry
        {
            return Ok(false);
        }
        let page = self.page(id).await?;
        let is_live = self.entry_of(id, page.parent.as_ref()) == entry;
        if is_live {
            self.mark_dirty(&page);
        }
        Ok(is_live)
    }

    /// Takes the pages as they are now, from the leaves up. `number` names each new object.
    pub fn write_out(&self, mut number: impl FnMut() -> u64) -> Written {
        let (mut pages, mut scratch) = (self.dirty.take(), Buffer::new(Coder::SCRATCH));
        pages.sort_by_key(|page| page.id);
        let Written { mut objects, mut usage, .. } = Written::default();
        for page in &pages {
            let (old, mut new) = (self.entry_of(page.id, page.parent.as_ref()), Entry(0));
            if ![0, UNWRITTEN].contains(&old.0) {
                usage.entry(old.segment()).or_default().1 -= old.bytes().len() as i64;
            }
            if *page.words.borrow() != [0; 512] {
                Coder::block(&mut scratch).copy_from_slice(page.words.borrow().as_bytes());
                let record = self.coder.encode(page.id.0, &mut scratch);
                if objects.last().is_none_or(|last| last.1.len() + record.len() > MAX_SEGMENT) {
                    objects.push((number(), Vec::new()));
                }
                let (segment, bytes) = objects.last_mut().expect("there is an object");
                new = Entry::new(*segment, bytes.len(), record.len());
                bytes.extend_from_slice(record);
                usage.insert(*segment, (bytes.len(), bytes.len() as i64));
            }
            match &page.parent {
                Some(parent) => parent.words.borrow_mut()[page.id.place()] = new.0,
                None => self.top.set(new.0),
            }
            page.is_dirty.set(false);
        }
        Written { objects, top: self.top.get(), usage, _pins: pages }
    }
}

impl Keys<Stop> for &Tree {
    #[inline]
    fn get(&mut self, key: u64) -> Result<u64, Stop> {
        let (id, pages) = (PageId::at(0, key), self.pages.borrow());
        Ok(pages.find(id).ok_or(Stop::Needs(id))?.words.borrow()[key as usize % 512])
    }

    #[inline]
    fn set(&mut self, key: u64, value: u64) -> Result<u64, Stop> {
        let (id, pages, word) = (PageId::at(0, key), self.pages.borrow(), key as usize % 512);
        let page = pages.find(id).ok_or(Stop::Needs(id))?;
        let old = std::mem::replace(&mut page.words.borrow_mut()[word], value);
        if old != value {
            self.undo.borrow_mut().push((page.clone(), word, old));
        }
        Ok(old)
    }
}

impl Table for Tree {
    type Stop = Stop;

    async fn get(&self, key: u64) -> Result<u64> {
        Ok(self.page(PageId::at(0, key)).await?.words.borrow()[key as usize % 512])
    }

    async fn next(&self, mut keys: Range<u64>) -> Result<Option<(u64, u64)>> {
        'search: while !keys.is_empty() {
            for level in (0..LEVELS).rev() {
                let page = self.page(PageId::at(level, keys.start)).await?;
                let (words, here) =
                    (page.words.borrow(), (keys.start >> (9 * level)) as usize % 512);
                let found = (here..512).find(|&word| words[word] != 0);
                let key = page.id.first_key() + ((found.unwrap_or(512) as u64) << (9 * level));
                match found {
                    Some(word) if level == 0 => {
                        return Ok((key < keys.end).then_some((key, words[word])));
                    }
                    Some(word) if word == here => {}
                    _ => {
                        keys.start = key;
                        continue 'search;
                    }
                }
            }
        }
        Ok(None)
    }

    async fn update<T>(
        &self,
        mut transaction: impl FnMut(&mut dyn Keys<Stop>) -> Result<T, Stop>,
    ) -> Result<T> {
        let mut pins = Vec::new();
        loop {
            let outcome = transaction(&mut &*self);
            for (page, word, old) in self.undo.borrow_mut().drain(..).rev() {
                match outcome {
                    Ok(_) => self.mark_dirty(&page),
                    Err(_) => page.words.borrow_mut()[word] = old,
                }
            }
            match outcome {
                Ok(output) => return Ok(output),
                Err(Stop::Needs(id)) => pins.push(self.page(id).await?),
                Err(Stop::Failed(error)) => return Err(error),
            }
        }
    }
}
