//! Reading any version.

use super::chain;
use super::log::Log;
use super::pins::{GROUP_BYTES, Version};
use crate::layout::BLOCK;
use leap_sdk::persist::{Change, Map};
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use smallvec::SmallVec;
use std::ops::Range;

/// The blocks that some bytes touch.
#[inline]
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl Log {
    #[inline]
    fn is_aligned(&self, offset: u64, len: u64) -> bool {
        (offset | len) & u64::from(self.on.geometry().block_size - 1) == 0
    }

    /// Where one read of the store finds these bytes, if that is known without the map.
    #[inline]
    pub fn shortcut(&self, version: &Version, offset: u64, len: u64) -> Option<u64> {
        version.place_of(offset, len).filter(|_| self.is_aligned(offset, len))
    }

    /// Where a byte of the latest version is on the store, if the map's cache has that.
    #[inline]
    pub fn latest_place(&self, offset: u64, get: impl Fn(&Map, u64) -> Option<u64>) -> Option<u64> {
        let place = chain::place_in(get(&self.map, chain::head(offset / BLOCK))?)?;
        Some(self.layout.offset_of(place) + offset % BLOCK)
    }

    pub async fn read_latest(&self, offset: u64, into: Sink, request: Request) -> Result {
        let len = into.len() as u64;
        let _held = self.lock.shared(blocks_of(&(offset..offset + len))).await;
        if offset % BLOCK + len <= BLOCK
            && self.is_aligned(offset, len)
            && let Some(place) = self.latest_place(offset, Map::try_get)
        {
            return self.on.read(place, into, request).await;
        }
        self.gather(None, offset, into, request).await
    }

    pub async fn read_version(
        &self,
        version: &Version,
        offset: u64,
        into: Sink,
        request: Request,
    ) -> Result {
        if !version.knows(offset) {
            let first = offset / GROUP_BYTES * GROUP_BYTES / BLOCK;
            let survey = |change: &mut Change| {
                let mut start = None;
                for index in 0..GROUP_BYTES / BLOCK {
                    let place = chain::find(change, first + index, Some(version.number))?;
                    match place.map(|place| self.layout.offset_of(place)) {
                        Some(at) if at == *start.get_or_insert(at) + index * BLOCK => {}
                        _ => return Ok(None),
                    }
                }
                Ok(start)
            };
            version.learn(offset, self.map.update(survey).await?);
        }
        self.gather(Some(version.number), offset, into, request).await
    }

    /// Reads from a version that is kept, or from blocks of the latest that are locked.
    pub async fn gather(
        &self,
        version: Option<u64>,
        offset: u64,
        into: Sink,
        request: Request,
    ) -> Result {
        // In a transaction, so that no checkpoint changes a chain under it.
        let locate = |change: &mut Change| {
            let mut runs = SmallVec::<[(Range<u64>, Option<u64>); 4]>::new();
            for piece in pieces(offset..offset + into.len() as u64, BLOCK) {
                let place = chain::find(change, piece.start / BLOCK, version)?;
                let at = place.map(|place| self.layout.offset_of(place) + piece.start % BLOCK);
                match runs.last_mut() {
                    Some((run, start)) if start.map(|it| it + (run.end - run.start)) == at => {
                        run.end = piece.end;
                    }
                    _ => runs.push((piece, at)),
                }
            }
            Ok(runs)
        };
        match &self.map.update(locate).await?[..] {
            [(_, at)] => self.fetch(*at, into, request).await,
            runs => {
                let fetch = |(run, at): &(_, _)| self.fetch(*at, into.piece(offset, run), request);
                join_all(runs.iter().map(fetch)).await
            }
        }
    }

    /// Reads bytes of the store, whatever its block size.
    async fn fetch(&self, offset: Option<u64>, into: Sink, request: Request) -> Result {
        let len = into.len() as u64;
        match offset {
            None => into.zero(),
            Some(offset) if self.is_aligned(offset, len) => {
                self.on.read(offset, into, request).await?;
            }
            Some(offset) => {
                let whole = blocks_of(&(offset..offset + len));
                let mut bytes = self.context.buffer(whole.clone().count() * BLOCK as usize).await;
                self.on.read(whole.start * BLOCK, bytes.sink(), request).await?;
                into.copy_from(&bytes[(offset % BLOCK) as usize..][..len as usize]);
            }
        }
        Ok(())
    }
}
