//! A store that holds a map, and places of 4 KiB for blocks that are never overwritten.
//! It is made of parts: one from formatting, one from each growth.

use leap_sdk::label::{self, Format, Labels, Uuid};
use leap_sdk::persist::Place;
use leap_sdk::prelude::*;
use std::ops::Range;

pub const BLOCK: u64 = 4096;
/// A block's place has 32 bits.
const MAX_STORE: Size = Size(16 << 40);
/// As many as a label has room for.
const MAX_PARTS: usize = 32;

/// Refuses a store that cannot take a block of 4 KiB at any place.
pub fn check_blocks(on: &Store) -> Setup {
    if on.geometry().zones.is_some() || u64::from(on.geometry().block_size) > BLOCK {
        return Err(on.refusal("has zones, or blocks above 4 KiB").at("on"));
    }
    Ok(())
}

/// How a type shares out a part.
pub struct Shares {
    pub format: Format,
    /// The bytes of map that so many places need.
    pub map_bytes: fn(u64) -> u64,
    /// How many of so many places stay beyond the drive's size.
    pub spare: fn(u64) -> u64,
}

/// Room for the map, then places for blocks. All but `blocks` are offsets in the store.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
struct Part {
    map: u64,
    data: u64,
    end: u64,
    /// How many blocks it adds to the drive.
    blocks: u64,
}

impl Part {
    /// The part from `map` to the end of the store, if that is enough for one.
    fn new(shares: &Shares, map: u64, store_size: u64) -> Option<Self> {
        let end = store_size - store_size % BLOCK;
        let most = end.checked_sub(map)? / BLOCK;
        let data = map + (shares.map_bytes)(most);
        let places = end.checked_sub(data)? / BLOCK;
        let blocks = places.saturating_sub((shares.spare)(places));
        (blocks > 0).then_some(Self { map, data, end, blocks })
    }

    fn places(&self) -> u64 {
        (self.end - self.data) / BLOCK
    }
}

#[derive(serde::Serialize, Deserialize)]
pub struct Layout {
    parts: Vec<Part>,
}

impl Layout {
    /// The layout that formatting would give a store of that size.
    pub fn new(shares: &Shares, on: &Store, size: u64) -> Setup<Self> {
        let refuse = |problem: String| on.refusal(problem).at("on");
        if size > MAX_STORE.0 {
            return Err(refuse(format!("is larger than {MAX_STORE}")));
        }
        let part = Part::new(shares, label::reserved(on), size);
        let too_small = || {
            let fits = |mib: &u64| Part::new(shares, label::reserved(on), mib << 20).is_some();
            refuse(format!("is too small: give it {} MiB", (1..).find(fits).unwrap_or_default()))
        };
        Ok(Self { parts: vec![part.ok_or_else(too_small)?] })
    }

    /// Reads the label or writes the first, and takes in any space that the store has gained.
    pub async fn open(shares: &Shares, context: &Context, on: &Store) -> Setup<(Self, Uuid)> {
        check_blocks(on)?;
        let if_new = Self::new(shares, on, on.size())?;
        let mut labels =
            Labels::open(context, shares.format, std::slice::from_ref(on), &if_new).await?;
        let mut layout: Self = labels.label().payload()?;
        let more = layout.parts.last().and_then(|last| Part::new(shares, last.end, on.size()));
        if let Some(part) = more.filter(|_| layout.can_grow() && !on.geometry().read_only) {
            layout.parts.push(part);
            labels.save(&layout).await?;
        }
        Ok((layout, labels.label().origin))
    }

    pub fn can_grow(&self) -> bool {
        self.parts.len() < MAX_PARTS
    }

    /// Where the map goes.
    pub fn map_place(&self, on: &Store, cache_size: Option<Size>) -> Place {
        let extents = self.parts.iter().map(|part| part.map..part.data);
        Place::over(on, extents.collect()).with_cache(cache_size)
    }

    pub fn blocks(&self) -> u64 {
        self.parts.iter().map(|part| part.blocks).sum()
    }

    pub fn places(&self) -> u64 {
        self.parts.iter().map(Part::places).sum()
    }

    /// The store's bytes for a run of places: one range for each part that it touches.
    pub fn spans(&self, places: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut first = 0;
        self.parts.iter().filter_map(move |part| {
            let within = |place: u64| place.saturating_sub(first).min(part.places());
            let [start, end] = [places.start, places.end].map(|it| part.data + within(it) * BLOCK);
            first += part.places();
            (start < end).then_some(start..end)
        })
    }

    #[inline]
    pub fn offset_of(&self, mut place: u64) -> u64 {
        for part in &self.parts {
            match place.checked_sub(part.places()) {
                Some(beyond) => place = beyond,
                None => return part.data + place * BLOCK,
            }
        }
        panic!("the map names a place beyond the store")
    }
}
