//! The versions that can still be read, and their names.

use super::chain::PINS;
use crate::layout::BLOCK;
use leap_sdk::persist::{Change, Interruption, Map};
use leap_sdk::task::Signal;
use leap_sdk::{Error, Result};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::{Rc, Weak};

/// The pin that is always there, in slot 0.
pub const PUBLISHED: &str = "published";
/// What a reader calls the writer's version, which is no pin.
pub const LATEST: &str = "latest";
pub const MAX_PINS: u64 = 256;
/// A pin's keys: 1 more than its version, and then its name.
const WORDS: u64 = 8;
const NAME_BYTES: usize = 8 * (WORDS as usize - 1);
/// A version remembers where so many groups of blocks lie.
const GROUPS: u64 = 1 << 14;
pub const GROUP_BYTES: u64 = 64 * BLOCK;

pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if !(1..=NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
        Err(format!(
            "{name:?} is not 1 to {NAME_BYTES} letters, digits, dots, dashes or underscores"
        ))
    } else if name.bytes().all(|byte| byte.is_ascii_digit()) && number_in(name).is_none() {
        Err(format!("{name:?} is not how a version's number is written"))
    } else if name == LATEST {
        Err(format!("`{LATEST}` always means the writer's version"))
    } else {
        Ok(())
    }
}

/// A name that is a number can only be that version's.
pub fn number_in(name: &str) -> Option<u64> {
    name.parse().ok().filter(|number: &u64| number.to_string() == name)
}

/// The versions that a pin or a read holds.
#[derive(Default)]
pub struct Kept {
    versions: RefCell<BTreeMap<u64, Weak<Version>>>,
    /// How many have been let go.
    pub releases: Cell<u64>,
    pub released: Signal,
}

impl Kept {
    pub fn has_any(&self, versions: Range<u64>) -> bool {
        self.versions.borrow().range(versions).next().is_some()
    }

    pub fn newest(&self) -> u64 {
        self.versions.borrow().last_key_value().map_or(0, |(number, _)| *number)
    }

    fn hold(self: &Rc<Self>, number: u64) -> Rc<Version> {
        let known = self.versions.borrow().get(&number).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let version = Rc::new(Version { number, groups: OnceCell::new(), kept: self.clone() });
            self.versions.borrow_mut().insert(number, Rc::downgrade(&version));
            version
        })
    }
}

/// A version whose blocks stay where they are for as long as this lives.
pub struct Version {
    pub number: u64,
    /// A group's number plus 1, above the store's block where it starts, or 0 if it is scattered.
    /// This is small enough for the processor's cache, as the map is not.
    groups: OnceCell<Box<[Cell<u64>]>>,
    kept: Rc<Kept>,
}

impl Version {
    #[inline]
    fn group(&self, offset: u64) -> Option<u64> {
        let group = offset / GROUP_BYTES;
        let entry = self.groups.get()?[(group % GROUPS) as usize].get();
        (entry >> 32 == group + 1).then_some(u64::from(entry as u32) * BLOCK)
    }

    pub fn knows(&self, offset: u64) -> bool {
        self.group(offset).is_some()
    }

    /// Where some bytes are on the store, if they are known to lie side by side.
    #[inline]
    pub fn place_of(&self, offset: u64, len: u64) -> Option<u64> {
        let within = offset % GROUP_BYTES;
        let start =
            self.group(offset).filter(|&start| start != 0 && within + len <= GROUP_BYTES)?;
        Some(start + within)
    }

    /// Notes where the group around `offset` starts on the store, if it is in one piece.
    pub fn learn(&self, offset: u64, start: Option<u64>) {
        let groups = self.groups.get_or_init(|| vec![Cell::new(0); GROUPS as usize].into());
        let group = offset / GROUP_BYTES;
        groups[(group % GROUPS) as usize].set((group + 1) << 32 | (start.unwrap_or(0) / BLOCK));
    }
}

impl Drop for Version {
    fn drop(&mut self) {
        self.kept.versions.borrow_mut().remove(&self.number);
        self.kept.releases.update(|count| count + 1);
        self.kept.released.notify();
    }
}

pub struct Pin {
    slot: u64,
    version: RefCell<Rc<Version>>,
    /// The open drives that show it.
    pub readers: RefCell<BTreeSet<String>>,
}

impl Pin {
    #[inline]
    pub fn version(&self) -> Rc<Version> {
        self.version.borrow().clone()
    }
}

/// A copy of the map's pins. Whoever changes those tells this before they next wait.
#[derive(Default)]
pub struct Pins {
    pub by_name: RefCell<BTreeMap<String, Rc<Pin>>>,
    pub kept: Rc<Kept>,
}

impl Pins {
    pub async fn load(map: &Map) -> Result<Self> {
        let pins = Self::default();
        pins.note(PUBLISHED, 0, map.get(PINS).await?.saturating_sub(1));
        for slot in 1..MAX_PINS {
            let key = PINS + slot * WORDS;
            let Some(version) = map.get(key).await?.checked_sub(1) else { continue };
            let mut name = Vec::new();
            for word in 1..WORDS {
                name.extend(map.get(key + word).await?.to_le_bytes());
            }
            pins.note(String::from_utf8_lossy(&name).trim_end_matches('\0'), slot, version);
        }
        Ok(pins)
    }

    pub fn find(&self, name: &str) -> Option<Rc<Pin>> {
        self.by_name.borrow().get(name).cloned()
    }

    /// Makes or moves a pin in the map, and returns its slot for [`Self::note`].
    pub fn set(&self, change: &mut Change, name: &str, version: u64) -> Result<u64, Interruption> {
        let mut slot = self.find(name).map(|pin| pin.slot);
        if slot.is_none() {
            let taken = BTreeSet::from_iter(self.by_name.borrow().values().map(|pin| pin.slot));
            slot = (1..MAX_PINS).find(|slot| !taken.contains(slot));
        }
        let (slot, mut bytes) = (slot.ok_or(Error::Full)?, [0; NAME_BYTES]);
        bytes[..name.len()].copy_from_slice(name.as_bytes());
        change.set(PINS + slot * WORDS, version + 1)?;
        for (key, word) in (PINS + slot * WORDS + 1..).zip(bytes.as_chunks().0) {
            change.set(key, u64::from_le_bytes(*word))?;
        }
        Ok(slot)
    }

    pub fn note(&self, name: &str, slot: u64, version: u64) {
        let version = self.kept.hold(version);
        match self.find(name) {
            Some(pin) => drop(pin.version.replace(version)),
            None => {
                let pin = Pin { slot, version: version.into(), readers: RefCell::default() };
                self.by_name.borrow_mut().insert(name.into(), Rc::new(pin));
            }
        }
    }

    pub async fn remove(&self, map: &Map, name: &str) -> Result {
        let clear = |change: &mut Change| {
            let Some(pin) = self.find(name) else { return Ok(()) };
            (0..WORDS).try_for_each(|word| change.set(PINS + pin.slot * WORDS + word, 0).map(drop))
        };
        map.update(clear).await?;
        self.by_name.borrow_mut().remove(name);
        map.flush().await
    }
}
