//! What is known of each part of the members: who lacks it, and whether it may be changing.

use super::Roles;
use std::ops::Range;

/// Larger members get larger regions, so the table never outgrows this.
const MOST_REGIONS: u64 = 16384;
const LEAST_REGION: u64 = 64 << 10;
/// Writes are announced a zone at a time. Larger ones mean fewer announcements, and more to
/// compare after a crash.
const LARGEST_ZONE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Region {
    /// The epoch in which its last write ended.
    pub stamp: u64,
    /// The members whose bytes here are not to be believed.
    pub stale: Roles,
    pub is_written: bool,
    pub agreement: Agreement,
    /// The last try to mend it failed.
    pub is_stuck: bool,
    /// It became unprepared after the running batch began.
    pub is_late: bool,
}

/// Whether the members that are not stale agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Agreement {
    #[default]
    Synced,
    /// Not where it has yet to be written.
    Unprepared,
    /// A crash or a failed write may have left them different.
    Doubtful,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Intent {
    #[default]
    Clean,
    /// A write waits for it to be recorded as dirty.
    Asked,
    Recording,
    Recorded,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Zone {
    pub intent: Intent,
    pub writers: u32,
    pub stamp: u64,
}

#[derive(Clone, Debug)]
pub struct Regions {
    pub size: u64,
    pub all: Vec<Region>,
    pub zones: Vec<Zone>,
    shift: u32,
    zone_shift: u32,
}

#[inline]
fn indices(range: &Range<u64>, shift: u32) -> Range<usize> {
    (range.start >> shift) as usize..((range.end + (1 << shift) - 1) >> shift) as usize
}

impl Regions {
    pub fn new(size: u64, unit: u64) -> Self {
        let region = size.div_ceil(MOST_REGIONS).max(LEAST_REGION).max(unit).next_power_of_two();
        let zone = (size / 64).next_power_of_two().min(LARGEST_ZONE).max(region);
        Self {
            size,
            all: vec![Region::default(); size.div_ceil(region) as usize],
            zones: vec![Zone::default(); size.div_ceil(zone) as usize],
            shift: region.ilog2(),
            zone_shift: zone.ilog2(),
        }
    }

    /// The same knowledge, for members that have grown.
    pub fn grown(&self, size: u64, unit: u64) -> Self {
        let mut grown = Self::new(size, unit);
        for (index, old) in self.all.iter().enumerate() {
            for new in grown.of_mut(&self.range(index)) {
                (new.stale, new.agreement) =
                    (new.stale | old.stale, new.agreement.max(old.agreement));
                new.is_written |= old.is_written;
            }
        }
        grown
    }

    pub fn range(&self, index: usize) -> Range<u64> {
        (index as u64) << self.shift..self.size.min((index as u64 + 1) << self.shift)
    }

    /// A range that starts at a region's start, less the region that it ends inside.
    pub fn whole(&self, range: &Range<u64>) -> Range<u64> {
        let end = range.end >> self.shift << self.shift;
        range.start..if range.end == self.size { self.size } else { end }
    }

    pub fn index(&self, offset: u64) -> usize {
        (offset >> self.shift) as usize
    }

    #[inline]
    pub fn of(&self, range: &Range<u64>) -> &[Region] {
        &self.all[indices(range, self.shift)]
    }

    #[inline]
    pub fn of_mut(&mut self, range: &Range<u64>) -> &mut [Region] {
        &mut self.all[indices(range, self.shift)]
    }

    #[inline]
    pub fn zones_mut(&mut self, range: &Range<u64>) -> &mut [Zone] {
        &mut self.zones[indices(range, self.zone_shift)]
    }

    /// Whether a crash now could leave the members different there.
    pub fn is_dirty(&self, index: usize) -> bool {
        self.all[index].agreement != Agreement::Synced
            || self.zones[index >> (self.zone_shift - self.shift)].intent != Intent::Clean
    }

    /// The first run of regions that `is_chosen`, at or after `offset`.
    pub fn next_run(&self, offset: u64, is_chosen: impl Fn(&Region) -> bool) -> Option<Range<u64>> {
        let rest = self.all.get(self.index(offset)..).filter(|_| offset < self.size)?;
        let first = self.index(offset) + rest.iter().position(&is_chosen)?;
        // Callers take a run a little at a time, so they are spared a search for its far end.
        let count = self.all[first..].iter().take(64).take_while(|it| is_chosen(it)).count();
        Some(self.range(first).start.max(offset)..self.range(first + count - 1).end)
    }

    /// The size of the regions that `is_chosen`, from `offset` on.
    pub fn bytes(&self, offset: u64, is_chosen: impl Fn(&Region) -> bool) -> u64 {
        let chosen = self.all.iter().enumerate().filter(|(_, region)| is_chosen(region));
        let ranges = chosen.map(|(index, _)| self.range(index));
        ranges.map(|range| range.end.saturating_sub(range.start.max(offset))).sum()
    }
}
