//! The reference model: what each sector may read as.
//!
//! A sector's 512 bytes follow from one number, its tag. Moments are ticks of a counter.

use std::collections::VecDeque;
use std::ops::Range;

pub(super) const SECTOR: usize = 512;
/// The tag of contents that nobody promised.
pub(super) const ANYTHING: u64 = u64::MAX;
/// The tag of bytes that no write had.
pub(super) const GARBAGE: u64 = u64::MAX - 1;
/// Tags with this bit stand for data that compresses well.
pub(super) const REPETITIVE: u64 = 1 << 62;
const UNFINISHED: u64 = u64::MAX;

/// A sector's words start at its tag, and rise by this.
fn step_of(tag: u64) -> u64 {
    tag.wrapping_mul(if tag & REPETITIVE == 0 { 0x9e37_79b9_7f4a_7c15 } else { 0 })
}

/// Tag 0 gives zeroes.
pub(super) fn fill(sector: &mut [u8], tag: u64) {
    let (mut word, step) = (tag, step_of(tag));
    for bytes in sector.as_chunks_mut().0 {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(step);
    }
}

pub(super) fn tag_of(sector: &[u8]) -> u64 {
    let tag = u64::from_le_bytes(sector.as_chunks().0[0]);
    let (mut word, step, mut wrong_bits) = (tag, step_of(tag), 0);
    for bytes in sector.as_chunks().0 {
        wrong_bits |= u64::from_le_bytes(*bytes) ^ word;
        word = word.wrapping_add(step);
    }
    if wrong_bits == 0 && tag != ANYTHING { tag } else { GARBAGE }
}

/// What a write gives its sectors.
#[derive(Clone, Copy, Debug)]
pub(super) enum Tags {
    Same(u64),
    Rising(u64),
}

impl Tags {
    pub fn at(self, index: usize) -> u64 {
        match self {
            Self::Same(tag) => tag,
            Self::Rising(first) => first + index as u64,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Version {
    tag: u64,
    begin: u64,
    end: u64,
    /// It may or may not have taken effect, so it replaces nothing.
    failed: bool,
    durable: bool,
}

type Versions = smallvec::SmallVec<[Version; 2]>;

/// A write that must be whole or absent after a power cut.
#[derive(Clone)]
struct Atomic {
    sectors: Range<usize>,
    tags: Tags,
    begin: u64,
    /// After a cut: for each sector, the tags that are no older than this write.
    no_older: Vec<smallvec::SmallVec<[u64; 4]>>,
}

#[derive(Clone)]
pub(super) struct Model {
    sectors: Vec<Versions>,
    ticks: u64,
    /// What ended before this is durable.
    flushed: u64,
    atomic: VecDeque<Atomic>,
    /// The atomic writes that the last power cut caught.
    caught: Vec<Atomic>,
}

/// Versions that ended before the moment that this returns are replaced by one that `counts`.
fn horizon(versions: &[Version], counts: impl Fn(&Version) -> bool) -> u64 {
    let mut horizon = 0;
    for version in versions {
        if !version.failed && counts(version) {
            horizon = horizon.max(version.begin);
        }
    }
    horizon
}

impl Model {
    pub fn new(sectors: usize, tag: u64) -> Self {
        let first = Version { tag, begin: 0, end: 1, failed: false, durable: true };
        let (atomic, caught) = Default::default();
        Self {
            sectors: vec![Versions::from_slice(&[first]); sectors],
            ticks: 1,
            flushed: 0,
            atomic,
            caught,
        }
    }

    pub fn tick(&mut self) -> u64 {
        self.ticks += 1;
        self.ticks
    }

    /// No read that began before `oldest` is still running.
    pub fn begin_write(&mut self, sectors: Range<usize>, tags: Tags, begin: u64, oldest: u64) {
        self.caught.clear();
        for (index, versions) in self.sectors[sectors].iter_mut().enumerate() {
            let past = horizon(versions, |old| {
                old.end < oldest && (old.durable || old.end < self.flushed)
            });
            versions.retain(|version| version.end > past);
            let tag = tags.at(index);
            versions.push(Version { tag, begin, end: UNFINISHED, failed: false, durable: false });
        }
    }

    pub fn expect_atomic(&mut self, sectors: Range<usize>, tags: Tags, begin: u64) {
        if self.atomic.len() == 64 {
            self.atomic.pop_front();
        }
        self.atomic.push_back(Atomic { sectors, tags, begin, no_older: Vec::new() });
    }

    pub fn end_write(&mut self, sectors: Range<usize>, begin: u64, failed: bool, durable: bool) {
        let end = self.tick();
        for versions in &mut self.sectors[sectors] {
            for version in versions.iter_mut().filter(|version| version.begin == begin) {
                (version.end, version.failed, version.durable) = (end, failed, durable);
            }
        }
        if failed {
            self.atomic.retain(|write| write.begin != begin);
        }
    }

    pub fn end_flush(&mut self, begin: u64) {
        self.flushed = self.flushed.max(begin);
    }

    pub fn has_changed_since(&self, sector: usize, moment: u64) -> bool {
        self.sectors[sector].iter().any(|version| version.end > moment)
    }

    /// Judges what a read that began at `begin` has just returned.
    pub fn read(&mut self, sector: usize, tag: u64, begin: u64) -> Result<(), String> {
        let versions = &self.sectors[sector];
        if matches!(**versions, [only] if only.tag == tag) {
            return Ok(());
        }
        let past = horizon(versions, |version| version.end < begin);
        let (mut allowed, mut disputed, mut settled, mut durable) = (false, false, true, true);
        for version in versions.iter().filter(|version| version.end > past) {
            allowed |= version.tag == tag || version.tag == ANYTHING;
            disputed |= version.tag != tag;
            settled &= version.end < begin && !version.failed && version.tag != ANYTHING;
            durable &= version.durable || version.end < self.flushed;
        }
        if !allowed {
            let found = match versions.iter().find(|version| version.tag == tag) {
                _ if tag == GARBAGE => "bytes that nobody wrote".into(),
                Some(_) => format!("the replaced data {tag:x}"),
                None => format!("the old or misplaced data {tag:x}"),
            };
            let wanted: Vec<_> =
                versions.iter().filter(|it| it.end > past).map(|it| it.tag).collect();
            return Err(format!("read {found}, and not one of {wanted:x?}"));
        }
        // Writes that overlapped may land in any order, but once one has been seen it must stay.
        if disputed && settled {
            let end = self.tick();
            self.sectors[sector].push(Version { tag, begin, end, failed: false, durable });
        }
        Ok(())
    }

    pub fn cut_power(&mut self) {
        for mut write in self.atomic.drain(..) {
            let no_older = |versions: &Versions| {
                versions.iter().filter(|it| it.end > write.begin).map(|it| it.tag).collect()
            };
            write.no_older = self.sectors[write.sectors.clone()].iter().map(no_older).collect();
            self.caught.push(write);
        }
        let (begin, end) = (self.tick(), self.tick());
        for versions in &mut self.sectors {
            if versions.len() > 1 {
                let past = horizon(versions, |it| it.durable || it.end < self.flushed);
                versions.retain(|version| version.end > past);
            }
            for version in versions {
                (version.begin, version.end, version.durable) = (begin, end, true);
            }
        }
    }

    /// Given every sector's tag after a power cut, finds an atomic write that was torn.
    pub fn torn(&mut self, found: &[u64]) -> Option<Range<usize>> {
        let is_torn = |write: &Atomic| {
            let mut sectors = found[write.sectors.clone()].iter().zip(&write.no_older);
            sectors.clone().enumerate().any(|(index, (&tag, _))| tag == write.tags.at(index))
                && sectors.any(|(tag, fine)| !fine.contains(tag) && !fine.contains(&ANYTHING))
        };
        self.caught.drain(..).find(is_torn).map(|write| write.sectors)
    }
}
