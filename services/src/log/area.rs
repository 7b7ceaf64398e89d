//! A store's segments, as one core reads them.

use super::{BLOCK, Pin, Space};
use leap_sdk::prelude::*;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone)]
pub struct Area {
    pub store: Store,
    pub space: Arc<Space>,
}

/// The reads that fill a buffer, with neighbouring blocks merged.
#[derive(Default)]
pub struct Reads<'a> {
    earlier: Vec<Run<'a>>,
    /// Apart, so that a single run allocates nothing.
    last: Option<Run<'a>>,
}

struct Run<'a> {
    store: &'a Store,
    offset: u64,
    place: u64,
    /// Its blocks in the buffer.
    blocks: Range<usize>,
    pin: Pin<'a>,
}

impl Run<'_> {
    #[inline]
    async fn read(&self, into: &Sink, request: Request) -> Result {
        let into = into.slice(self.blocks.start * BLOCK as usize..self.blocks.end * BLOCK as usize);
        self.store.read(self.offset, into, request).await
    }
}

impl<'a> Reads<'a> {
    /// The buffer's block `index` comes from `place`, whose segment is pinned.
    #[inline]
    pub fn add(&mut self, index: usize, area: &'a Area, place: u64, pin: Pin<'a>) {
        match &mut self.last {
            Some(run)
                if (run.blocks.end, run.place + run.blocks.len() as u64) == (index, place)
                    && run.pin.is_like(&pin) =>
            {
                run.blocks.end += 1
            }
            last => {
                let (store, offset) = (&area.store, area.space.offset(place));
                let run = Run { store, offset, place, blocks: index..index + 1, pin };
                self.earlier.extend(last.replace(run));
            }
        }
    }

    #[inline]
    pub async fn fill(&self, into: &Sink, request: Request) -> Result {
        match &self.last {
            Some(run) if self.earlier.is_empty() => run.read(into, request).await,
            last => {
                join_all(self.earlier.iter().chain(last).map(|run| run.read(into, request))).await
            }
        }
    }
}
