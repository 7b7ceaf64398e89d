//! The map's tables. A content is known by the place that it was first written to.
//!
//! A word that names a place has 1 more than its number in its lower half, or 0 for none.

use leap_sdk::persist::{Allocator, Change, Interruption, Map};
use smallvec::SmallVec;

/// The keys below this are the drive's blocks, each with its content.
pub const TOTALS: u64 = 1 << 40;
/// How many blocks have a content, how many copies there are, and the index's buckets less 1.
pub const MAPPED: u64 = TOTALS;
pub const COPIES: u64 = TOTALS + 1;
pub const BUCKETS: u64 = TOTALS + 2;
/// For each content: its fingerprint's tag, above how many blocks have it.
pub const SHARERS: u64 = 2 << 40;
/// For each content, three keys: the rest of its fingerprint.
pub const PRINTS: u64 = 3 << 40;
pub const INDEX: u64 = 4 << 40;
/// For a content that has copies, and for each of those: the content, above the next copy.
pub const LINKS: u64 = 5 << 40;
/// For each group of places: how many have been freed since it was last swept.
pub const STALE: u64 = 6 << 40;
pub const ALLOCATOR: u64 = 7 << 40;

pub const STALE_GROUP: u64 = 512;
/// How many copies a content can have beside its first.
pub const MAX_COPIES: usize = 7;

pub type Step<T> = Result<T, Interruption>;
/// Where a content is: its own place, and then its copies.
pub type Places = SmallVec<[u64; MAX_COPIES + 1]>;

pub fn map_bytes(blocks: u64, places: u64) -> u64 {
    let [counts, bits] = Allocator::tables(places);
    let (index, stale) = (super::index::keys_for(places), places.div_ceil(STALE_GROUP));
    Map::space_for([blocks, 3, places, 3 * places, index, places, stale, counts, bits])
}

#[inline]
pub fn place_in(word: u64) -> Option<u64> {
    u64::from(word as u32).checked_sub(1)
}

#[inline]
pub fn places_of(change: &mut Change, content: u64) -> Step<Places> {
    let (mut places, mut next) = (Places::new(), Some(content));
    while let Some(place) = next.filter(|_| places.len() <= MAX_COPIES) {
        places.push(place);
        next = place_in(change.get(LINKS + place)?);
    }
    Ok(places)
}

pub fn link(change: &mut Change, content: u64, copy: u64) -> Step<()> {
    let owner = (content + 1) << 32;
    let first = change.set(LINKS + content, owner | (copy + 1))?;
    change.set(LINKS + copy, owner | first)?;
    change.add(COPIES, 1).map(drop)
}

/// Takes a content's newest copy away, and returns its place.
#[inline]
pub fn unlink(change: &mut Change, content: u64) -> Step<Option<u64>> {
    let Some(copy) = place_in(change.get(LINKS + content)?) else { return Ok(None) };
    let rest = change.set(LINKS + copy, 0)?;
    change.set(LINKS + content, place_in(rest).map_or(0, |_| rest))?;
    change.add(COPIES, -1).map(|_| Some(copy))
}
