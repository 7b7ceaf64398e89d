//! The members, laid end to end as one row of places. The map takes some, and contents the rest.

use super::{Dedup, tables};
use crate::layout::BLOCK;
use leap_sdk::label::{self, Format, Labels, Uuid};
use leap_sdk::prelude::*;
use std::ops::Range;

const FORMAT: Format = Format::new(Dedup::NAME, 1);
/// A place has 32 bits, and is kept as 1 more than its number.
const MAX_PLACES: u64 = u32::MAX as u64;
/// As many spans and map extents as a label has room for.
const MOST: (usize, usize) = (128, 32);
/// The map has room for a drive this many times as large as the members, at least.
const HEADROOM: u64 = 4;

/// The label's payload. Formatting is the first growth.
#[derive(Clone, Default, serde::Serialize, Deserialize)]
pub struct Layout {
    /// A member's role, and the block of it where the span ends.
    spans: Vec<(usize, u64)>,
    /// The first place of each extent of the map, and the one after its last.
    maps: Vec<(u64, u64)>,
    /// How many blocks of the drive the map has room for.
    pub blocks: u64,
}

/// Places that lie side by side on a member.
#[derive(Clone)]
pub struct Span {
    pub places: Range<u64>,
    pub role: usize,
    /// The member's byte where they start.
    pub offset: u64,
}

impl Span {
    /// Its part of some places, if it has one.
    pub fn within(&self, places: &Range<u64>) -> Option<Self> {
        let places = self.places.start.max(places.start)..self.places.end.min(places.end);
        let offset = self.offset + (places.start - self.places.start) * BLOCK;
        (!places.is_empty()).then_some(Self { places, role: self.role, offset })
    }
}

/// The members in order of role, as the one drive that the map lies on.
#[derive(Clone)]
pub struct Row {
    pub members: Vec<Store>,
    spans: Vec<Span>,
}

impl Layout {
    /// The layout that formatting would give, for a drive of so many blocks.
    pub fn new(members: &[Store], blocks: u64) -> Setup<(Self, Row)> {
        let layout = Self::default().grown(members, blocks);
        let row = layout.row(members);
        let problem = if row.places() > MAX_PLACES {
            "its stores hold more than 16 TiB together".into()
        } else if layout.capacity(&row) == 0 {
            let map = Size(layout.map_places() * BLOCK);
            format!("its stores are too small: with this `size`, the map alone takes {map}")
        } else {
            return Ok((layout, row));
        };
        Err(SetupError::in_key("on", problem))
    }

    /// Reads the labels or writes the first, and takes in any space that members have gained.
    pub async fn open(context: &Context, on: &[Store], blocks: u64) -> Setup<(Self, Row, Uuid)> {
        on.iter().try_for_each(crate::layout::check_blocks)?;
        let is_there = on.iter().all(|store| store.planned_size().is_some());
        let if_new = if is_there { Self::new(on, blocks)?.0 } else { Self::default() };
        let mut labels = Labels::open(context, FORMAT, on, &if_new).await?;
        let members = Vec::from_iter(labels.stores().cloned());
        let mut layout: Self = labels.label().payload()?;
        let (row, grown) = (layout.row(&members), layout.grown(&members, blocks));
        let grown_row = grown.row(&members);
        if grown.capacity(&grown_row) > layout.capacity(&row)
            && grown_row.places() <= MAX_PLACES
            && grown.spans.len() <= MOST.0
            && grown.maps.len() <= MOST.1
            && !row.geometry().read_only
        {
            labels.save(&grown).await?;
            layout = grown;
        }
        let row = layout.row(&members);
        Ok((layout, row, labels.label().origin))
    }

    fn grown(&self, members: &[Store], blocks: u64) -> Self {
        let (mut next, old) = (self.clone(), self.row(members).places());
        for (role, member) in members.iter().enumerate() {
            let last = self.spans.iter().rfind(|span| span.0 == role);
            let end = member.size() / BLOCK;
            if end > last.map_or(label::reserved(member) / BLOCK, |span| span.1) {
                next.spans.push((role, end));
            }
        }
        let places = next.row(members).places();
        next.blocks = self.blocks.max(blocks).max(HEADROOM * places);
        let needed = tables::map_bytes(next.blocks, places) / BLOCK;
        if needed > self.map_places() {
            next.maps.push((old, old + needed - self.map_places()));
        }
        next
    }

    fn row(&self, members: &[Store]) -> Row {
        let (mut starts, mut end) = (Vec::from_iter(members.iter().map(label::reserved)), 0);
        let span = |&(role, last): &(usize, u64)| {
            let (start, offset) = (end, std::mem::replace(&mut starts[role], last * BLOCK));
            end += last - offset / BLOCK;
            Span { places: start..end, role, offset }
        };
        Row { members: members.into(), spans: self.spans.iter().map(span).collect() }
    }

    fn map_places(&self) -> u64 {
        self.maps.iter().map(|(start, end)| end - start).sum()
    }

    /// The row's bytes that the map has.
    pub fn map_extents(&self) -> Vec<Range<u64>> {
        self.maps.iter().map(|(start, end)| start * BLOCK..end * BLOCK).collect()
    }

    /// The places that the map leaves, in order.
    pub fn data(&self, row: &Row) -> Vec<Span> {
        let ends = self.maps.iter().skip(1).map(|map| map.0).chain([row.places()]);
        let gaps = self.maps.iter().zip(ends).map(|(map, end)| map.1..end);
        gaps.flat_map(|gap| row.spans.iter().filter_map(move |span| span.within(&gap))).collect()
    }

    /// How many places may be claimed.
    pub fn capacity(&self, row: &Row) -> u64 {
        row.places().saturating_sub(self.map_places() + row.transit())
    }
}

impl Row {
    pub fn places(&self) -> u64 {
        self.spans.last().map_or(0, |span| span.places.end)
    }

    /// How many places only writes in flight may use.
    pub fn transit(&self) -> u64 {
        (self.places() / 64).clamp(128, 16384)
    }

    /// For each member that some bytes touch: it, their offset there, and which they are.
    fn parts(&self, offset: u64, len: usize) -> impl Iterator<Item = (&Store, u64, Range<u64>)> {
        let places = offset / BLOCK..(offset + len as u64) / BLOCK;
        self.spans.iter().filter_map(move |span| span.within(&places)).map(|part| {
            let bytes = part.places.start * BLOCK..part.places.end * BLOCK;
            (&self.members[part.role], part.offset, bytes)
        })
    }
}

impl Drive for Row {
    fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::new(self.places() * BLOCK, BLOCK as u32);
        for member in self.members.iter().map(Store::geometry) {
            geometry.durability = geometry.durability.min(member.durability);
            geometry.read_only |= member.read_only;
        }
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let parts = self.parts(offset, into.len());
        join_all(parts.map(|(on, at, part)| on.read(at, into.piece(offset, &part), request))).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let parts = self.parts(offset, from.len());
        join_all(parts.map(|(on, at, part)| on.write(at, from.piece(offset, &part), request))).await
    }

    async fn flush(&self, request: Request) -> Result {
        join_all(self.members.iter().map(|member| member.flush(request))).await
    }
}
