//! Where things lie on the store. It is made of parts: one from formatting, one from each growth.

use super::catalog::RECORD_WORDS;
use super::tree::{FAN, SHARERS_PER_WORD};
use leap_sdk::label::{self, Format, Labels, Uuid};
use leap_sdk::persist::{Allocator, Map};
use leap_sdk::prelude::*;
use std::ops::Range;

const FORMAT: Format = Format::new(super::Pool::NAME, 1);
const MAX_STORE: Size = Size(1 << 50);
/// As many as a label has room for.
const MAX_PARTS: usize = 64;
/// A count of sharers has 16 bits, and each record adds one at most.
const MAX_RECORDS: u64 = 1 << 15;
/// A node is a page of the map, which takes two blocks.
const NODE_BYTES: u64 = 8 << 10;

#[derive(serde::Serialize, Deserialize)]
pub struct Layout {
    pub chunk: u64,
    /// How many nodes of trees, and records of the catalog, the map has room for.
    pub nodes: u64,
    pub records: u64,
    /// Where each part's chunks start and end. Before them is the part's extent of the map.
    parts: Vec<(u64, u64)>,
}

impl Layout {
    /// The layout that formatting would give a store of that size.
    pub fn new(on: &Store, size: u64, chunk: u64) -> Setup<Self> {
        let refuse = |problem: String| on.refusal(problem).at("on");
        if size > MAX_STORE.0 {
            return Err(refuse(format!("is larger than {MAX_STORE}")));
        }
        let mut layout = Self { chunk, nodes: 0, records: 0, parts: Vec::new() };
        if !layout.grow(on, size) {
            return Err(refuse("is too small: give it 4 MiB".into()));
        }
        Ok(layout)
    }

    /// Reads the label or writes the first, and takes in any space that the store has gained.
    pub async fn open(context: &Context, on: &Store, chunk: Option<u64>) -> Setup<(Self, Uuid)> {
        let if_new = Self::new(on, on.size(), chunk.unwrap_or(super::DEFAULT_CHUNK))?;
        let mut labels = Labels::open(context, FORMAT, std::slice::from_ref(on), &if_new).await?;
        let mut layout: Self = labels.label().payload()?;
        if chunk.is_some_and(|chunk| chunk != layout.chunk) {
            let problem = format!("the pool was formatted with chunks of {}", Size(layout.chunk));
            return Err(SetupError::in_key("chunk", problem).help("remove `chunk`"));
        }
        if layout.can_grow() && !on.geometry().read_only && layout.grow(on, on.size()) {
            labels.save(&layout).await?;
        }
        Ok((layout, labels.label().origin))
    }

    /// Adds a part that reaches to `size`, if that is enough for one.
    fn grow(&mut self, on: &Store, size: u64) -> bool {
        let start = self.parts.last().map_or(label::reserved(on), |part| part.1);
        let (end, most) = (size - size % self.chunk, size / self.chunk);
        // Each snapshot that is written over takes a few nodes, however small the pool is.
        let node_bytes = size / 64 + size.min(1 << 30) / 20;
        let nodes = (node_bytes / NODE_BYTES).clamp(64, 1 << 30);
        let records = (size >> 15).min(MAX_RECORDS);
        let tables = [records * RECORD_WORDS, 1, nodes * FAN].into_iter();
        let counted =
            |units| Allocator::tables(units).into_iter().chain([units / SHARERS_PER_WORD]);
        let wanted = Map::space_for(tables.chain(counted(nodes)).chain(counted(most)));
        let owned: u64 = self.map_extents(on).iter().map(|extent| extent.end - extent.start).sum();
        let data = (start + wanted.saturating_sub(owned)).next_multiple_of(self.chunk);
        if data < end {
            (self.nodes, self.records) = (nodes.max(self.nodes), records.max(self.records));
            self.parts.push((data, end));
        }
        data < end
    }

    pub fn can_grow(&self) -> bool {
        self.parts.len() < MAX_PARTS
    }

    pub fn map_extents(&self, on: &Store) -> Vec<Range<u64>> {
        let starts = [label::reserved(on)].into_iter().chain(self.parts.iter().map(|part| part.1));
        starts.zip(&self.parts).map(|(start, part)| start..part.0).collect()
    }

    pub fn chunks(&self) -> u64 {
        self.parts.iter().map(|(start, end)| end - start).sum::<u64>() / self.chunk
    }
}

/// The chunks of all the parts, end to end.
#[derive(Clone)]
pub struct Data {
    pub on: Store,
    /// Each part's bytes here, and what to add for their offset on the store.
    parts: Vec<(Range<u64>, u64)>,
}

impl Data {
    pub fn new(on: Store, layout: &Layout) -> Self {
        let mut size = 0;
        let parts = layout.parts.iter().map(|(start, end)| {
            let before = size;
            size += end - start;
            (before..size, start - before)
        });
        Self { on, parts: parts.collect() }
    }

    /// Where a range is on the store, if that is in one piece.
    #[inline]
    fn whole(&self, offset: u64, len: usize) -> Option<u64> {
        let (part, shift) = self.parts.iter().find(|(part, _)| offset < part.end)?;
        (offset + len as u64 <= part.end).then_some(offset + shift)
    }

    /// The pieces of a range, each with its offset on the store.
    fn split(&self, offset: u64, len: u64) -> impl Iterator<Item = (Range<u64>, u64)> {
        assert!(offset + len <= self.geometry().size, "the map names a chunk beyond the store");
        self.parts.iter().filter_map(move |(part, shift)| {
            let piece = offset.max(part.start)..part.end.min(offset + len);
            (!piece.is_empty()).then(|| (piece.clone(), piece.start + shift))
        })
    }
}

impl Drive for Data {
    fn geometry(&self) -> Geometry {
        let (below, size) = (self.on.geometry(), self.parts.last().map_or(0, |part| part.0.end));
        let mut geometry = Geometry::new(size, below.block_size);
        (geometry.durability, geometry.read_only) = (below.durability, below.read_only);
        geometry
    }

    #[inline]
    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        if let Some(place) = self.whole(offset, into.len()) {
            return self.on.read(place, into, request).await;
        }
        let read = |(piece, place)| self.on.read(place, into.piece(offset, &piece), request);
        join_all(self.split(offset, into.len() as u64).map(read)).await
    }

    #[inline]
    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        if let Some(place) = self.whole(offset, from.len()) {
            return self.on.write(place, from, request).await;
        }
        let write = |(piece, place)| self.on.write(place, from.piece(offset, &piece), request);
        join_all(self.split(offset, from.len() as u64).map(write)).await
    }

    #[inline]
    fn prefetch(&self, offset: u64) -> bool {
        self.whole(offset, 1).is_some_and(|place| self.on.prefetch(place))
    }

    async fn flush(&self, request: Request) -> Result {
        self.on.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let pieces = self.split(offset, len);
        join_all(pieces.map(|(it, place)| self.on.discard(place, it.end - it.start, request))).await
    }
}
