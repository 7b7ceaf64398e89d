//! Finding a content by its fingerprint.
//!
//! The index is a table of the map, so the map's cache bounds its memory. It grows by linear
//! hashing, so a store that holds little has a small one. A bucket is a page, probed linearly,
//! and an entry is a tag above a place.

use super::tables::{BUCKETS, INDEX, PRINTS, SHARERS, Step, place_in};
use leap_sdk::persist::Change;

const SLOTS: u64 = 512;
/// The mean bucket's entries. Those that are next to be split have twice as many.
const LOAD: u64 = 160;
/// A content with so many blocks is stored again, before its count can overflow.
const MAX_SHARERS: u32 = u32::MAX - super::BATCH as u32;

/// 224 bits of a block's BLAKE3 hash.
#[derive(Clone, Copy, PartialEq)]
pub struct Print {
    tag: u64,
    rest: [u64; 3],
}

impl Print {
    /// With a key, no guest can choose contents that crowd one bucket.
    #[inline]
    pub fn of(key: &[u8; 32], block: &[u8]) -> Self {
        let hash = blake3::keyed_hash(key, block);
        let word = |index: usize| u64::from_le_bytes(hash.as_bytes().as_chunks().0[index]);
        Self { tag: word(0) >> 32, rest: [word(1), word(2), word(3)] }
    }
}

pub fn keys_for(contents: u64) -> u64 {
    (contents / LOAD + 2) * SLOTS
}

/// A tag's lowest bits choose its bucket.
#[inline]
fn bucket_of(tag: u64, buckets: u64) -> u64 {
    let round = buckets.next_power_of_two();
    let bucket = tag & (round - 1);
    if bucket < buckets { bucket } else { bucket - round / 2 }
}

/// Its highest bits choose where its probe starts.
#[inline]
fn slots_of(tag: u64) -> impl Iterator<Item = u64> {
    (0..SLOTS).map(move |step| (home_of(tag) + step) % SLOTS)
}

#[inline]
fn home_of(tag: u64) -> u64 {
    tag >> (32 - SLOTS.ilog2())
}

/// The first key of a tag's bucket.
#[inline]
fn start_of(change: &mut Change, tag: u64) -> Step<u64> {
    Ok(INDEX + SLOTS * bucket_of(tag, change.get(BUCKETS)? + 1))
}

#[inline]
pub fn find(change: &mut Change, print: &Print) -> Step<Option<u64>> {
    let start = start_of(change, print.tag)?;
    for slot in slots_of(print.tag) {
        let entry = change.get(start + slot)?;
        let Some(content) = place_in(entry) else { break };
        if entry >> 32 == print.tag {
            let mut word = |index| change.get(PRINTS + 3 * content + index);
            if [word(0)?, word(1)?, word(2)?] == print.rest
                && (change.get(SHARERS + content)? as u32) < MAX_SHARERS
            {
                return Ok(Some(content));
            }
        }
    }
    Ok(None)
}

/// Enters a new content, which one block has. If its bucket is full, it is never shared.
#[inline]
pub fn insert(change: &mut Change, print: &Print, content: u64) -> Step<()> {
    change.set(SHARERS + content, print.tag << 32 | 1)?;
    for (key, word) in (PRINTS + 3 * content..).zip(print.rest) {
        change.set(key, word)?;
    }
    let start = start_of(change, print.tag)?;
    for slot in slots_of(print.tag) {
        if change.get(start + slot)? == 0 {
            return change.set(start + slot, print.tag << 32 | (content + 1)).map(drop);
        }
    }
    Ok(())
}

/// Takes a content out, and moves back the entries whose probes went past it.
#[inline]
pub fn remove(change: &mut Change, tag: u64, content: u64) -> Step<()> {
    let (start, mut hole) = (start_of(change, tag)?, None);
    for slot in slots_of(tag) {
        let entry = change.get(start + slot)?;
        let since = |earlier: u64| slot.wrapping_sub(earlier) % SLOTS;
        match (place_in(entry), hole) {
            (None, _) => break,
            (Some(place), None) if place == content => hole = Some(slot),
            (_, Some(empty)) if since(home_of(entry >> 32)) >= since(empty) => {
                change.set(start + empty, entry)?;
                hole = Some(slot);
            }
            _ => {}
        }
    }
    hole.map_or(Ok(()), |hole| change.set(start + hole, 0).map(drop))
}

/// Adds a bucket if so many contents need one, and says whether it did.
#[inline]
pub fn grow(change: &mut Change, contents: u64) -> Step<bool> {
    let new = change.get(BUCKETS)? + 1;
    if contents <= new * LOAD { Ok(false) } else { split(change, new).map(|()| true) }
}

#[cold]
fn split(change: &mut Change, new: u64) -> Step<()> {
    let (old, mut halves) = (bucket_of(new, new), [[0; SLOTS as usize]; 2]);
    for slot in 0..SLOTS {
        let entry = change.get(INDEX + SLOTS * old + slot)?;
        if entry != 0 {
            let half = &mut halves[usize::from(bucket_of(entry >> 32, new + 1) == new)];
            let free = slots_of(entry >> 32).find(|&slot| half[slot as usize] == 0);
            half[free.expect("a half has room for the whole") as usize] = entry;
        }
    }
    for (bucket, half) in [old, new].into_iter().zip(halves) {
        for (key, entry) in (INDEX + SLOTS * bucket..).zip(half) {
            change.set(key, entry)?;
        }
    }
    change.set(BUCKETS, new).map(drop)
}
