//! The parts of the hardware that work side by side: each member, or each chip of one that says
//! where its chips are. They decide where a block goes, and which copy is read.

use super::layout::Span;
use crate::flash::commands::{self, Chips};
use crate::layout::BLOCK;
use leap_sdk::persist::{Allocator, Reservation};
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

/// A write keeps flash busy for about as long as this many reads.
const WRITE_LOAD: u32 = 5;
/// A member that claims more chips than this is one lane.
const MAX_CHIPS: u64 = 1024;

struct Lane {
    store: Store,
    /// One of its bytes there.
    offset: u64,
    places: u64,
    /// As of the last count, less what has been reserved since. It only guides the choice.
    free: Cell<u64>,
    wear: Cell<u64>,
    /// The reads that it has lately served, and those that its new copies are likely to draw.
    popularity: Cell<u64>,
    /// What is in flight: on all of it, and on each plane. Units go round the planes.
    load: Cell<u32>,
    planes: Box<[Cell<u32>]>,
    unit_shift: u32,
}

impl Lane {
    #[inline]
    fn plane(&self, offset: u64) -> &Cell<u32> {
        &self.planes[(offset >> self.unit_shift) as u32 as usize % self.planes.len()]
    }

    /// The share of it that is free, over how busy it is.
    fn welcome(&self) -> f32 {
        self.free.get() as f32 / self.places as f32 / (1 + self.load.get()) as f32
    }
}

/// Counts a request as in flight.
struct Busy<'a>([&'a Cell<u32>; 2], u32);

impl<'a> Busy<'a> {
    #[inline]
    fn new(lane: &'a Lane, offset: u64, load: u32) -> Self {
        let cells = [&lane.load, lane.plane(offset)];
        cells.iter().for_each(|cell| cell.update(|sum| sum + load));
        Self(cells, load)
    }
}

impl Drop for Busy<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.iter().for_each(|cell| cell.update(|sum| sum - self.1));
    }
}

/// Places that lie side by side in a lane.
struct Run {
    span: Span,
    lane: usize,
    cursor: Cell<u64>,
}

pub struct Lanes {
    lanes: Vec<Lane>,
    /// In order of place.
    runs: Vec<Run>,
    space: Allocator,
}

impl Lanes {
    pub async fn open(members: &[Store], data: Vec<Span>, space: Allocator) -> Result<Self> {
        let mut shapes = Vec::new();
        for member in members {
            let answer = member.command(Chips::ask(), Request::new()).await;
            let is_sound = |chips: &Chips| chips.bytes.saturating_mul(MAX_CHIPS) >= member.size();
            let whole = Chips { bytes: member.size(), planes: 1, unit_shift: BLOCK.ilog2() };
            shapes.push(answer.ok().and_then(Chips::from_answer).filter(is_sound).unwrap_or(whole));
        }
        let (mut lanes, mut runs, mut numbers) = (Vec::new(), Vec::new(), BTreeMap::new());
        for span in data {
            let (Chips { bytes, planes, unit_shift }, role) = (shapes[span.role], span.role);
            let len = (span.places.end - span.places.start) * BLOCK;
            for part in leap_sdk::pieces(span.offset..span.offset + len, bytes) {
                let lane = *numbers.entry((role, part.start / bytes)).or_insert(lanes.len());
                if lane == lanes.len() {
                    let (free, wear, popularity, load) = Default::default();
                    lanes.push(Lane {
                        store: members[role].clone(),
                        offset: part.start,
                        places: 0,
                        planes: vec![Cell::new(0); planes.into()].into(),
                        free,
                        wear,
                        popularity,
                        load,
                        unit_shift,
                    });
                }
                let place_of = |byte: u64| span.places.start + (byte - span.offset) / BLOCK;
                let places = place_of(part.start)..place_of(part.end);
                lanes[lane].places += places.end - places.start;
                let span = Span { places, role, offset: part.start };
                runs.push(Run { span, lane, cursor: Cell::new(0) });
            }
        }
        let lanes = Self { lanes, runs, space };
        lanes.count_free().await.map(|()| lanes)
    }

    pub fn count(&self) -> usize {
        self.lanes.len()
    }

    #[inline]
    fn run_of(&self, place: u64) -> &Run {
        &self.runs[self.runs.partition_point(|run| run.span.places.end <= place)]
    }

    #[inline]
    fn locate(&self, place: u64) -> (&Lane, u64) {
        let Run { span, lane, .. } = self.run_of(place);
        (&self.lanes[*lane], span.offset + (place - span.places.start) * BLOCK)
    }

    /// Whether one request can cover a place and then another.
    pub fn follows(&self, place: u64, next: u64) -> bool {
        next == place + 1 && self.run_of(place).span.places.contains(&next)
    }

    /// Less is better.
    #[inline]
    pub fn load_at(&self, place: u64) -> (u32, u32) {
        let (lane, offset) = self.locate(place);
        (lane.plane(offset).get(), lane.load.get())
    }

    #[inline]
    pub fn prefetch(&self, place: u64) -> bool {
        let (lane, offset) = self.locate(place);
        lane.store.prefetch(offset)
    }

    #[inline]
    pub async fn read(&self, place: u64, into: Sink, request: Request) -> Result {
        let ((lane, offset), blocks) = (self.locate(place), into.len() as u64 / BLOCK);
        let _busy = Busy::new(lane, offset, blocks as u32);
        lane.popularity.update(|count| count + blocks);
        lane.store.read(offset, into, request).await
    }

    #[inline]
    pub async fn write(&self, place: u64, from: Source, request: Request) -> Result {
        let (lane, offset) = self.locate(place);
        let _busy = Busy::new(lane, offset, from.len() as u32 / BLOCK as u32 * WRITE_LOAD);
        lane.store.write(offset, from, request.with_fua(false)).await
    }

    /// Discards those of some places that are free, and 64 at most at a time.
    pub async fn discard_free(&self, places: Range<u64>) -> Result {
        for Span { mut places, .. } in self.runs.iter().filter_map(|run| run.span.within(&places)) {
            while let Some(free) = self.space.first_free(places.clone()).await? {
                let ((lane, offset), count) = (self.locate(free.start()), free.units().count());
                lane.store.discard(offset, count as u64 * BLOCK, Request::background()).await?;
                places.start = free.units().end;
            }
        }
        Ok(())
    }

    pub async fn count_free(&self) -> Result {
        let mut used = vec![0; self.lanes.len()];
        for run in &self.runs {
            used[run.lane] += self.space.used_in(run.span.places.clone()).await?;
        }
        self.lanes.iter().zip(used).for_each(|(lane, used)| lane.free.set(lane.places - used));
        Ok(())
    }

    /// A lane whose member does not say counts as unworn.
    pub async fn ask_wear(&self) {
        for lane in &self.lanes {
            let answer = lane.store.command(commands::wear(lane.offset), Request::background());
            lane.wear.set(answer.await.unwrap_or(0).min(u32::MAX.into()));
        }
    }

    pub fn halve_popularity(&self) {
        self.lanes.iter().for_each(|lane| lane.popularity.update(|count| count / 2));
    }

    /// Places for new contents, where there is room and least to do.
    #[inline]
    pub async fn reserve(&self, most: u64) -> Result<Reservation> {
        self.reserve_best(most, |_, lane| lane.welcome()).await
    }

    /// A place in none of these places' lanes, for a copy that should draw so many reads. This is
    /// RR-SSD's S / (E × Pop × QL), with the mean added to E and Pop so that neither can be 0.
    pub async fn reserve_copy(&self, apart: &[u64], reads: u64) -> Result<Reservation> {
        let mean = |figure: fn(&Lane) -> &Cell<u64>| {
            1 + self.lanes.iter().map(|lane| figure(lane).get()).sum::<u64>() / self.count() as u64
        };
        let (wear, popularity) = (mean(|lane| &lane.wear), mean(|lane| &lane.popularity));
        let score = |number: usize, lane: &Lane| {
            let cost =
                (wear + lane.wear.get()) as f32 * (popularity + lane.popularity.get()) as f32;
            let is_apart = apart.iter().all(|&place| self.run_of(place).lane != number);
            if is_apart { lane.welcome() / cost } else { 0.0 }
        };
        let place = self.reserve_best(1, score).await?;
        self.locate(place.start()).0.popularity.update(|count| count + reads);
        Ok(place)
    }

    /// Tries the lanes from the highest score down, but none that scores 0.
    #[inline]
    async fn reserve_best(
        &self,
        most: u64,
        score: impl Fn(usize, &Lane) -> f32,
    ) -> Result<Reservation> {
        loop {
            let scores = self.lanes.iter().enumerate().map(|(at, lane)| (score(at, lane), at));
            let best = scores.filter(|it| it.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
            let (_, best) = best.ok_or(Error::Full)?;
            let free = &self.lanes[best].free;
            for Run { span, cursor, .. } in self.runs.iter().filter(|run| run.lane == best) {
                match self.space.reserve_in(span.places.clone(), cursor, most).await {
                    Err(Error::Full) => {}
                    Err(error) => return Err(error),
                    Ok(places) => {
                        free.update(|free| free.saturating_sub(places.units().count() as u64));
                        return Ok(places);
                    }
                }
            }
            free.set(0);
        }
    }
}
