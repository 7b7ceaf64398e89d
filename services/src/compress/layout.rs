//! Where things lie on the store. It is made of parts: one from formatting, one from each growth.

use leap_log::{capacity, map_space};
use leap_sdk::label::{self, Format, Labels, Uuid};
use leap_sdk::prelude::*;
use std::ops::Range;

const FORMAT: Format = Format::new(super::Compress::NAME, 1);
const BLOCK: u64 = leap_log::BLOCK as u64;
pub const SEGMENT: usize = 256 << 10;
/// As many as a label has room for.
const MAX_PARTS: usize = 32;
/// A part's map has room for a drive this many times its size, unless `size` asks for more.
const RATIO: u64 = 4;

/// Room for the map, then segments. The first two are offsets in the store.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
struct Part {
    map: u64,
    data: u64,
    segments: u64,
    /// How many of the drive's blocks its map has room for.
    blocks: u64,
}

impl Part {
    /// The part from `map` to the end of the store, if that is enough for one.
    fn new(map: u64, store_size: u64, least_blocks: u64) -> Option<Self> {
        let room = store_size.checked_sub(map)?;
        let blocks = least_blocks.max(room / BLOCK * RATIO);
        let data = map + map_space(blocks, room / SEGMENT as u64);
        let segments = store_size.checked_sub(data)? / SEGMENT as u64;
        (segments > 0).then_some(Self { map, data, segments, blocks })
    }

    fn end(&self) -> u64 {
        self.data + self.segments * SEGMENT as u64
    }
}

#[derive(serde::Serialize, Deserialize)]
pub struct Layout {
    parts: Vec<Part>,
}

impl Layout {
    /// The layout that formatting would give a store of `room` bytes, for a drive of `size`.
    pub fn new(on: &Store, room: u64, size: Option<u64>) -> Setup<Self> {
        if room > leap_log::MAX_SIZE.0 {
            return Err(on.refusal(format!("is larger than {}", leap_log::MAX_SIZE)).at("on"));
        }
        let part = Part::new(label::reserved(on), room, size.unwrap_or(0) / BLOCK);
        let layout = Self { parts: Vec::from_iter(part) };
        if layout.safe_size() == 0 {
            let help = "give it 4 MiB, and 1% of the drive's size";
            return Err(on.refusal("is too small").at("on").help(help));
        }
        Ok(layout)
    }

    /// Reads the label or writes the first, and takes in any space that the store has gained.
    pub async fn open(context: &Context, on: &Store, size: Option<u64>) -> Setup<(Self, Uuid)> {
        let if_new = Self::new(on, on.size(), size)?;
        let mut labels = Labels::open(context, FORMAT, std::slice::from_ref(on), &if_new).await?;
        let mut layout: Self = labels.label().payload()?;
        let covered: u64 = layout.parts.iter().map(|part| part.blocks).sum();
        let lacking = (size.unwrap_or(0) / BLOCK).saturating_sub(covered);
        let can_grow = layout.parts.len() < MAX_PARTS && !on.geometry().read_only;
        let more = layout.parts.last().and_then(|last| Part::new(last.end(), on.size(), lacking));
        if let Some(part) = more.filter(|_| can_grow) {
            layout.parts.push(part);
            labels.save(&layout).await?;
        } else if lacking > 0 {
            let problem = format!("its map has room for a drive of {}", Size(covered * BLOCK));
            let help = format!("grow store {:?} in the same step", on.name());
            return Err(SetupError::in_key("size", problem).help(help));
        }
        Ok((layout, labels.label().origin))
    }

    pub fn map_extents(&self) -> Vec<Range<u64>> {
        self.parts.iter().map(|part| part.map..part.data).collect()
    }

    pub fn segments(&self) -> u64 {
        self.parts.iter().map(|part| part.segments).sum()
    }

    /// The size of a drive that fits even if none of it shrinks.
    pub fn safe_size(&self) -> u64 {
        capacity(self.segments(), SEGMENT) / leap_log::LONGEST as u64 * BLOCK
    }

    #[inline]
    pub fn offset_of(&self, mut segment: u64) -> u64 {
        for part in &self.parts {
            match segment.checked_sub(part.segments) {
                Some(beyond) => segment = beyond,
                None => return part.data + segment * SEGMENT as u64,
            }
        }
        panic!("the map names a segment beyond the store")
    }
}
