//! The records of volumes and snapshots, and an index of them by name.

use super::keys;
use super::tree::{FAN, Step};
use leap_sdk::persist::{Change, Map};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

pub const RECORD_WORDS: u64 = 32;
pub const DAMAGED_CATALOG: &str =
    "a part of the pool's list of volumes is damaged: copy the others to a new pool";
const NAME_WORDS: usize = 26;
const MAX_VOLUME_NAME: usize = 128;
const MAX_SNAPSHOT_NAME: usize = 64;

/// A place in the catalog. Its methods give the keys of its words.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record(u64);

impl Record {
    /// In bytes, or 0 if the record is free.
    pub fn size(self) -> u64 {
        keys::CATALOG + self.0 * RECORD_WORDS
    }

    pub fn root(self) -> u64 {
        self.size() + 1
    }

    /// How many chunks its tree has.
    pub fn mapped(self) -> u64 {
        self.size() + 2
    }

    /// Orders the records by age.
    pub fn serial(self) -> u64 {
        self.size() + 3
    }

    /// When it was made, in seconds since 1970, or 0.
    pub fn time(self) -> u64 {
        self.size() + 4
    }

    /// A clone's [`Name::digest`] of the snapshot that it started from.
    pub fn origin(self) -> u64 {
        self.size() + 5
    }

    fn name(self) -> std::ops::Range<u64> {
        self.size() + 6..self.size() + RECORD_WORDS
    }

    /// A record with no name is garbage, whose tree has yet to be freed.
    pub fn set_name(self, change: &mut Change, name: Option<&Name>) -> Step {
        let mut bytes = [0; 8 * NAME_WORDS];
        let text = name.map(|it| format!("{}\0{}", it.volume, it.snapshot)).unwrap_or_default();
        bytes[..text.len()].copy_from_slice(text.as_bytes());
        let mut words = self.name().zip(bytes.as_chunks().0);
        words.try_for_each(|(key, word)| change.set(key, u64::from_le_bytes(*word)).map(drop))
    }

    fn read_name(self, change: &mut Change) -> Step<Option<Name>> {
        let mut bytes = Vec::new();
        for key in self.name() {
            bytes.extend(change.get(key)?.to_le_bytes());
        }
        let text = String::from_utf8_lossy(&bytes);
        let (volume, snapshot) = text.split_once('\0').unwrap_or_default();
        let name = Name { volume: volume.into(), snapshot: snapshot.trim_end_matches('\0').into() };
        Ok((!volume.is_empty()).then_some(name))
    }

    pub fn erase(self, change: &mut Change) -> Step {
        (self.size()..self.name().end).try_for_each(|key| change.set(key, 0).map(drop))
    }
}

/// A volume's name, or with a `snapshot` that of one of its snapshots.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub volume: String,
    pub snapshot: String,
}

impl Name {
    pub fn new(volume: &str, snapshot: Option<&str>) -> Result<Self, String> {
        if !(1..=MAX_VOLUME_NAME).contains(&volume.len()) || volume.contains(char::is_control) {
            return Err(format!("a volume's name is 1 to {MAX_VOLUME_NAME} bytes of plain text"));
        }
        let is_sound = |name: &str| {
            (1..=MAX_SNAPSHOT_NAME).contains(&name.len())
                && !name.contains(|it: char| it.is_control() || it == '@' || it == '/')
                && !name.trim().is_empty()
        };
        if !snapshot.is_none_or(is_sound) {
            let rule = "bytes of plain text, with no `@` or `/`";
            return Err(format!("a snapshot's name is 1 to {MAX_SNAPSHOT_NAME} {rule}"));
        }
        Ok(Self { volume: volume.into(), snapshot: snapshot.unwrap_or_default().into() })
    }

    /// Reads `DRIVE@SNAPSHOT`.
    pub fn of_snapshot(text: &str) -> Result<Self, String> {
        let (volume, snapshot) = text.rsplit_once('@').ok_or("write it as \"DRIVE@SNAPSHOT\"")?;
        Self::new(volume, Some(snapshot))
    }

    pub fn is_snapshot(&self) -> bool {
        !self.snapshot.is_empty()
    }

    pub fn text(&self) -> String {
        let Self { volume, snapshot } = self;
        if self.is_snapshot() { format!("{volume}@{snapshot}") } else { volume.clone() }
    }

    pub fn digest(&self) -> u64 {
        crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, self.text().as_bytes()).max(1)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_snapshot() { "snapshot" } else { "volume" };
        write!(formatter, "{kind} `{}`", self.text())
    }
}

/// It changes with no wait after the update of the map that it mirrors.
pub struct Catalog {
    pub names: RefCell<BTreeMap<Name, Record>>,
    pub free: RefCell<BTreeSet<Record>>,
    last_serial: Cell<u64>,
    /// Some records cannot be read, so a name that is not known may exist all the same.
    pub is_damaged: Cell<bool>,
    /// One command or export at a time.
    pub turn: Semaphore,
}

impl Catalog {
    /// Also returns the garbage.
    pub async fn read(map: &Map, records: u64) -> Setup<(Self, Vec<Record>)> {
        let (names, free, last_serial, is_damaged) = Default::default();
        let catalog = Self { names, free, last_serial, is_damaged, turn: Semaphore::new(1) };
        let garbage = RefCell::new(Vec::new());
        let read = async |record: Record| {
            let found = map.update(|change| {
                if change.get(record.size())? == 0 {
                    return Ok(None);
                }
                Ok(Some((record.read_name(change)?, change.get(record.serial())?)))
            });
            let found = match found.await {
                Err(Error::Corrupt) => {
                    catalog.is_damaged.set(true);
                    return Ok(());
                }
                found => found?,
            };
            match found {
                None => _ = catalog.free.borrow_mut().insert(record),
                Some((None, _)) => garbage.borrow_mut().push(record),
                Some((Some(name), serial)) => {
                    catalog.names.borrow_mut().insert(name, record);
                    catalog.last_serial.update(|last| last.max(serial));
                }
            }
            Ok(())
        };
        join_all((0..records).map(Record).map(read)).await.map_err(|error: Error| {
            SetupError::new(format!("its list of volumes cannot be read: {error}"))
        })?;
        Ok((catalog, garbage.take()))
    }

    pub fn get(&self, name: &Name) -> Option<Record> {
        self.names.borrow().get(name).copied()
    }

    pub fn find(&self, name: &Name) -> Setup<Record> {
        self.get(name).ok_or_else(|| {
            let command = if name.is_snapshot() { "snapshot" } else { "volume" };
            let help = format!("`leap {command} list` shows those that there are");
            SetupError::new(format!("there is no {name}")).help(help)
        })
    }

    /// Volumes start a page of the map each, and the rest fill the catalog from its end, so that a
    /// damaged page takes one volume with it, and not its neighbours.
    pub fn choose_free(&self, is_volume: bool) -> Option<Record> {
        let free = self.free.borrow();
        let apart = || free.iter().find(|record| record.size().is_multiple_of(FAN));
        is_volume.then(apart).flatten().or(free.last()).copied()
    }

    pub fn next_serial(&self) -> u64 {
        self.last_serial.update(|last| last + 1);
        self.last_serial.get()
    }

    /// How many volumes there are, and how many snapshots.
    pub fn counts(&self) -> (usize, usize) {
        let names = self.names.borrow();
        let snapshots = names.keys().filter(|name| name.is_snapshot()).count();
        (names.len() - snapshots, snapshots)
    }
}
