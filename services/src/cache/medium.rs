//! What holds the lines' bytes.

use super::index::Location;
use super::{Cache, LINE, MAX_SIZE, MIN_SIZE};
use crate::layout::check_blocks;
use crc_fast::crc32_iscsi;
use leap_sdk::Kept;
use leap_sdk::label::{self, Format, Labels};
use leap_sdk::prelude::*;
use std::cell::Cell;

const FORMAT: Format = Format::new(Cache::NAME, 1);
const HUGE_PAGE: u64 = 2 << 20;

pub enum Medium {
    Ram { bytes: Kept, size: u64, reserved: Cell<u64> },
    Store { store: Store, start: u64, identity: u64 },
}

impl Medium {
    pub async fn in_ram(context: &Context, size: u64) -> Setup<Self> {
        let bytes = context.keep("lines", size.next_multiple_of(HUGE_PAGE)).await?;
        Ok(Self::Ram { bytes, size, reserved: Cell::new(0) })
    }

    pub async fn on_store(context: &Context, store: Store) -> Setup<Self> {
        check_blocks(&store).map_err(|error| error.at("cache"))?;
        let start = label::reserved(&store);
        let is_small = store.planned_size().is_some_and(|size| size < start + MIN_SIZE.0);
        if is_small || store.geometry().read_only {
            return Err(store.refusal("is read-only, or too small").at("cache"));
        }
        let labels = Labels::open(context, FORMAT, std::slice::from_ref(&store), &()).await?;
        Ok(Self::Store { store, start, identity: labels.label().origin.as_u64_pair().1 | 1 })
    }

    pub fn slots(&self) -> usize {
        let size = match self {
            Self::Ram { size, .. } => *size,
            Self::Store { store, start, .. } => (store.size() - start).min(MAX_SIZE.0),
        };
        (size / LINE) as usize
    }

    /// Tells media apart.
    pub fn identity(&self) -> u64 {
        if let Self::Store { identity, .. } = self { *identity } else { 0 }
    }

    /// Fills a slot, and returns the checksum that `load` needs.
    pub async fn save(&self, slot: u32, from: Source, request: Request) -> Result<u32> {
        let place = u64::from(slot) * LINE;
        match self {
            Self::Ram { bytes, reserved, .. } => {
                if place >= reserved.get() {
                    let page = place - place % HUGE_PAGE;
                    bytes.reserve(page, HUGE_PAGE)?;
                    reserved.set(page + HUGE_PAGE);
                }
                bytes.write_from(place, &from).map(|()| 0)
            }
            Self::Store { store, start, .. } => {
                let mut line = Buffer::new(LINE as usize);
                from.copy_to(&mut line)?;
                let checksum = crc32_iscsi(&line);
                // Nothing on it need be durable.
                let request = request.patient().with_fua(false);
                store.write(start + place, line.source(), request).await.map(|()| checksum)
            }
        }
    }

    /// Copies out of a slot, from `skip` within it. A store is believed only if it gives back
    /// what was saved.
    pub async fn load(&self, from: Location, skip: usize, into: Sink, request: Request) -> Result {
        let place = u64::from(from.slot) * LINE;
        match self {
            Self::Ram { bytes, .. } => bytes.read_to(place + skip as u64, &into),
            Self::Store { store, start, .. } => {
                let mut line = Buffer::new(LINE as usize);
                store.read(start + place, line.sink(), request.patient()).await?;
                if crc32_iscsi(&line) != from.checksum {
                    return Err(Error::Corrupt);
                }
                into.copy_from(&line[skip..][..into.len()]);
            }
        }
        Ok(())
    }
}
