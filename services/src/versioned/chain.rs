//! The map's tables. Each block has a head, and behind it a chain of older places, newest first.
//!
//! A place shows in the versions from the one that wrote it up to the one that replaced it. Where
//! no place does, the block is zero: so a trim needs no room. Places are kept as 1 more than
//! their number, with 0 for none.

use super::pins::Kept;
use leap_sdk::Error;
use leap_sdk::persist::{Allocator, Change, Interruption};

/// Two keys for each block: the chain's first place above its own place, then that one's version.
pub const HEADS: u64 = 0;
/// Three keys for each place in a chain: its block plus 1 above the next place, then its versions.
pub const OLDER: u64 = 1 << 34;
/// The latest version.
pub const VERSION: u64 = 1 << 35;
/// How many places are in chains.
pub const LOGGED: u64 = VERSION + 1;
pub const TAGS: u64 = VERSION + 512;
pub const PINS: u64 = VERSION + 1024;
pub const ALLOCATOR: u64 = 1 << 36;

const LOWER: u64 = u32::MAX as u64;

type Step<T> = Result<T, Interruption>;

pub const fn head(block: u64) -> u64 {
    HEADS + 2 * block
}

pub const fn older(place: u64) -> u64 {
    OLDER + 3 * place
}

/// The place in the lower half of a word.
#[inline]
pub fn place_in(word: u64) -> Option<u64> {
    (word & LOWER).checked_sub(1)
}

/// The place that holds a block in some version, or in the latest.
#[inline]
pub fn find(change: &mut Change, block: u64, version: Option<u64>) -> Step<Option<u64>> {
    let word = change.get(head(block))?;
    let Some(version) = version else { return Ok(place_in(word)) };
    if place_in(word).is_some() && change.get(head(block) + 1)? <= version {
        return Ok(place_in(word));
    }
    let mut next = place_in(word >> 32);
    while let Some(place) = next {
        if change.get(older(place) + 1)? <= version {
            return Ok((version < change.get(older(place) + 2)?).then_some(place));
        }
        next = place_in(change.get(older(place))?);
    }
    Ok(None)
}

/// What became of a block's old place.
pub enum Fate {
    HadNone,
    Freed,
    Logged,
}

/// Gives a block a new place, or none, from `version` on. `newest_kept` is the highest version
/// that somebody can still read.
pub fn replace(
    change: &mut Change,
    space: &Allocator,
    block: u64,
    new: Option<u64>,
    [newest_kept, version]: [u64; 2],
) -> Step<Fate> {
    let word = change.get(head(block))?;
    let born = change.set(head(block) + 1, new.map_or(0, |_| version))?;
    let (first, fate) = match place_in(word) {
        None => (word >> 32, Fate::HadNone),
        Some(old) if born > newest_kept => {
            space.free(change, old..old + 1)?;
            (word >> 32, Fate::Freed)
        }
        Some(old) => {
            change.set(older(old), (block + 1) << 32 | word >> 32)?;
            change.set(older(old) + 1, born)?;
            change.set(older(old) + 2, version)?;
            (old + 1, Fate::Logged)
        }
    };
    change.set(head(block), first << 32 | new.map_or(0, |place| place + 1))?;
    Ok(fate)
}

/// Frees a place if it is in a chain, and no kept version shows it. Returns whether it did.
pub fn prune(change: &mut Change, space: &Allocator, kept: &Kept, place: u64) -> Step<bool> {
    let link = change.get(older(place))?;
    let Some(block) = place_in(link >> 32) else { return Ok(false) };
    if kept.has_any(change.get(older(place) + 1)?..change.get(older(place) + 2)?) {
        return Ok(false);
    }
    let (mut key, mut shift) = (head(block), 32);
    loop {
        let word = change.get(key)?;
        match place_in(word >> shift).ok_or(Error::Corrupt)? {
            other if other != place => (key, shift) = (older(other), 0),
            _ => {
                change.set(key, word & !(LOWER << shift) | (link & LOWER) << shift)?;
                break;
            }
        }
    }
    (0..3).try_for_each(|word| change.set(older(place) + word, 0).map(drop))?;
    space.free(change, place..place + 1).map(|()| true)
}
