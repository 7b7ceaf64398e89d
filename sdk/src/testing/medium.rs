//! A simulated disk's bytes, and which of them a power cut can take.

use crate::{Geometry, is_zero, pieces};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

pub(super) const PAGE: u64 = 4096;
/// A cache with more changed pages than this writes the oldest back by itself.
const CACHE_PAGES: usize = 8192;

/// 4 KiB of data, then its blocks' metadata.
pub(super) type Page = Box<[u8]>;

/// A copy of all that a [`super::Disk`] holds. Two are equal if they read the same.
#[derive(Clone, Default)]
pub struct Image(pub(super) BTreeMap<u64, Page>);

impl Image {
    pub(super) fn used_pages(&self) -> impl Iterator<Item = (&u64, &Page)> {
        self.0.iter().filter(|(_, page)| !is_zero(page))
    }

    fn swap(&mut self, number: u64, page: Option<Page>) -> Option<Page> {
        match page {
            Some(page) => self.0.insert(number, page),
            None => self.0.remove(&number),
        }
    }
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        self.used_pages().eq(other.used_pages())
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.used_pages().map(|(number, _)| number * PAGE)).finish()
    }
}

/// What one command did to one page.
struct Change {
    command: u64,
    range: Range<u64>,
    /// The page as it was before.
    other: Option<Page>,
    is_atomic: bool,
    is_durable: bool,
}

pub(super) struct Medium {
    pub geometry: Geometry,
    /// What reads see.
    pub image: Image,
    /// The way back to what is surely durable, oldest first.
    changes: VecDeque<Change>,
}

pub(super) fn within_page(range: &Range<u64>) -> Range<usize> {
    let start = (range.start % PAGE) as usize;
    start..start + (range.end - range.start) as usize
}

impl Medium {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, image: Image::default(), changes: VecDeque::new() }
    }

    /// Where in its page the metadata of a range lies.
    pub fn metadata_of(&self, range: &Range<u64>) -> Range<usize> {
        let Geometry { block_size, metadata_size, .. } = self.geometry;
        let place = |at| PAGE as usize + at / block_size as usize * metadata_size as usize;
        place(within_page(range).start)..place(within_page(range).end)
    }

    pub fn blank_page(&self) -> Page {
        vec![0; self.metadata_of(&(0..PAGE)).end].into()
    }

    /// The parts of a range that lie in pages which exist, or which a power cut could bring back.
    pub fn allocated(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let wanted = range.start / PAGE..range.end.div_ceil(PAGE);
        let changed = self.changes.iter().map(|change| change.range.start / PAGE);
        let mut pages: BTreeSet<_> = changed.filter(|page| wanted.contains(page)).collect();
        pages.extend(self.image.0.range(wanted).map(|(page, _)| page));
        let part = |page| range.start.max(page * PAGE)..range.end.min((page + 1) * PAGE);
        pages.into_iter().map(part).collect()
    }

    /// A copy of the page around `offset`.
    pub fn page(&self, offset: u64) -> Page {
        self.image.0.get(&(offset / PAGE)).cloned().unwrap_or_else(|| self.blank_page())
    }

    /// Puts in a page of which `range` has changed.
    pub fn change(&mut self, command: u64, range: Range<u64>, page: Option<Page>, is_atomic: bool) {
        let other = self.image.swap(range.start / PAGE, page);
        self.changes.push_back(Change { command, range, other, is_atomic, is_durable: false });
        if self.changes.len() > CACHE_PAGES {
            let oldest = self.changes[0].command;
            self.make_durable(|command| command == oldest);
        }
    }

    pub fn make_durable(&mut self, covers: impl Fn(u64) -> bool) {
        self.changes.iter_mut().for_each(|change| change.is_durable |= covers(change.command));
        while self.changes.front().is_some_and(|change| change.is_durable) {
            self.changes.pop_front();
        }
    }

    /// Keeps what is durable, and any part of the rest.
    pub fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let mut changes = std::mem::take(&mut self.changes);
        // Going back to the oldest state leaves each change with the page that it made.
        for change in changes.iter_mut().rev() {
            change.other = self.image.swap(change.range.start / PAGE, change.other.take());
        }
        let grain = self.geometry.atomic_size.min(self.geometry.block_size).into();
        let (survival, salt) = ([0, 20, 50, 90, 100][random.usize(..5)], random.u64(..));
        for Change { command, range, other, is_atomic, is_durable } in changes {
            let mut fate = fastrand::Rng::with_seed(salt ^ command);
            let (survives, tears) = (fate.u8(..100) < survival, !is_atomic && fate.u8(..3) == 0);
            let (mut page, made) = (self.page(range.start), other.unwrap_or(self.blank_page()));
            for part in pieces(range.clone(), grain) {
                if is_durable || if tears { random.bool() } else { survives } {
                    for bytes in [within_page(&part), self.metadata_of(&part)] {
                        page[bytes.clone()].copy_from_slice(&made[bytes]);
                    }
                }
            }
            let is_used = !is_zero(&page);
            self.image.swap(range.start / PAGE, is_used.then_some(page));
        }
    }
}
