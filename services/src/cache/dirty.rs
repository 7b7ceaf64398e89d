//! The lines that the store below has yet to get. A note of each outlives the runtime.

use super::Mode;
use super::index::Location;
use super::medium::Medium;
use leap_sdk::label::Uuid;
use leap_sdk::persist::Slots;
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

/// The medium's identity, the checksum and the slot, from the top down.
const NOTE_BYTES: usize = 16;

pub struct Dirty {
    notes: Slots,
    by_line: RefCell<BTreeMap<u64, usize>>,
    pub limit: usize,
    /// Says that the first line has come, or that half of the limit is reached.
    pub filling: Signal,
}

impl Dirty {
    /// Also returns the lines that a dead runtime left.
    pub(super) async fn open(
        context: &Context,
        mode: Mode,
        medium: &Medium,
        limit: usize,
    ) -> Setup<(Self, Vec<(u64, Location)>)> {
        // A line's new note is made before its old one goes, hence one more.
        let count = if mode == Mode::WriteBack { limit + 1 } else { 0 };
        let (notes, by_line) = Slots::open(context, Uuid::nil(), count, NOTE_BYTES).await?;
        let (mut bytes, mut lines) = (Buffer::new(NOTE_BYTES), Vec::new());
        for (&line, &note) in &by_line {
            notes.read_to(note, 0, &bytes.sink());
            let note = u128::from_le_bytes(bytes.as_chunks().0[0]);
            let location = Location { slot: note as u32, checksum: (note >> 32) as u32 };
            if (note >> 64) as u64 != medium.identity() || location.slot as usize >= medium.slots()
            {
                return Err(SetupError::new("it has writes in the cache that it had before")
                    .help("put `size` or `cache` back as it was, until they are written back"));
            }
            lines.push((line, location));
        }
        Ok((Self { notes, by_line: by_line.into(), limit, filling: Signal::default() }, lines))
    }

    pub fn count(&self) -> usize {
        self.by_line.borrow().len()
    }

    pub fn contains(&self, line: u64) -> bool {
        self.by_line.borrow().contains_key(&line)
    }

    pub fn has_room_for(&self, line: u64) -> bool {
        self.count() < self.limit || self.contains(line)
    }

    /// From the first dirty line to the last.
    pub fn span(&self) -> Range<u64> {
        let by_line = self.by_line.borrow();
        let ends = by_line.keys().next().zip(by_line.keys().next_back());
        ends.map_or(0..0, |(&first, &last)| first..last + 1)
    }

    /// The first run of dirty lines among `lines`, of `most` at most.
    pub fn first_run(&self, lines: Range<u64>, most: usize) -> Option<Range<u64>> {
        let by_line = self.by_line.borrow();
        let dirty = by_line.range(lines).map(|(&line, _)| line);
        let first = dirty.clone().next()?;
        let run = dirty.take(most).zip(first..).take_while(|(line, expected)| line == expected);
        Some(first..first + run.count() as u64)
    }

    pub fn insert(&self, line: u64, location: Location, medium: &Medium) -> Result {
        if !self.has_room_for(line) {
            return Err(Error::Full);
        }
        let (checksum, slot) = (u128::from(location.checksum), u128::from(location.slot));
        let note = u128::from(medium.identity()) << 64 | checksum << 32 | slot;
        let mut bytes = Buffer::new(NOTE_BYTES);
        bytes.copy_from_slice(&note.to_le_bytes());
        let new = self.notes.put(line, &bytes.source())?;
        self.by_line.borrow_mut().insert(line, new).inspect(|&old| self.notes.release(old));
        if [1, self.limit / 2].contains(&self.count()) {
            self.filling.notify();
        }
        Ok(())
    }

    pub fn remove(&self, line: u64) {
        self.by_line.borrow_mut().remove(&line).inspect(|&note| self.notes.release(note));
    }

    pub async fn close(&self) {
        self.notes.close().await;
    }

    pub fn status(&self, status: &mut Status) {
        self.notes.status(status);
    }
}
