//! Giving blocks new contents.

use super::index::{self, Print};
use super::tables::{self, COPIES, MAPPED, SHARERS, STALE, STALE_GROUP, Step, place_in};
use super::{BATCH, Contents};
use crate::layout::BLOCK;
use leap_sdk::persist::{Change, Reservation};
use leap_sdk::prelude::*;
use leap_sdk::{Stable, is_zero};
use smallvec::SmallVec;
use std::cell::Cell;
use std::ops::Range;

/// What a block is to hold.
enum Block {
    Zeroes,
    /// The same as an earlier block of this write.
    Twin(usize),
    Data {
        print: Print,
        is_known: Cell<bool>,
        place: Option<u64>,
    },
}

impl Block {
    fn is_new(&self) -> bool {
        matches!(self, Self::Data { is_known, .. } if !is_known.get())
    }
}

/// Places, and the index of the first block that goes there.
type Runs = SmallVec<[(Reservation, usize); 1]>;

enum Outcome {
    /// It only made room in the index.
    Grew,
    /// A content that was known has been freed since, so nothing has changed.
    Missed,
    Done {
        mapped: u64,
        copies: u64,
        growth: i64,
    },
}

impl Contents {
    pub async fn write(&self, first: u64, from: Source, request: Request) -> Result {
        let data = self.context.stable(&from).await?;
        let mut blocks = self.examine(&data);
        loop {
            let had_copies = self.copies.get() > 0;
            match self.store(first, &mut blocks, &data, request).await {
                Err(Error::Full) if had_copies || self.copies.get() > 0 => self.give_way().await?,
                outcome => return outcome,
            }
        }
    }

    #[inline]
    fn examine(&self, data: &[u8]) -> SmallVec<[Block; 2]> {
        let mut blocks = SmallVec::<[Block; 2]>::new();
        for bytes in data.chunks(BLOCK as usize) {
            if is_zero(bytes) {
                blocks.push(Block::Zeroes);
                continue;
            }
            let new = Print::of(&self.key, bytes);
            let is_twin = |it: &Block| matches!(it, Block::Data { print, .. } if *print == new);
            let data = Block::Data { print: new, is_known: Cell::new(false), place: None };
            blocks.push(blocks.iter().position(is_twin).map_or(data, Block::Twin));
        }
        blocks
    }

    async fn store(
        &self,
        first: u64,
        blocks: &mut [Block],
        data: &Stable,
        request: Request,
    ) -> Result {
        // Side by side, since each may have to read a page of the index.
        let look_up = async |block: &Block| -> Result {
            if let Block::Data { print, is_known, .. } = block {
                is_known.set(self.map.update(|change| index::find(change, print)).await?.is_some());
            }
            Ok(())
        };
        join_all(blocks.iter().map(look_up)).await?;
        loop {
            let _room = self.transit.acquire(blocks.iter().filter(|it| it.is_new()).count()).await;
            let runs = self.find_places(blocks).await?;
            let write = |(places, at): &(Reservation, usize)| {
                let bytes = at * BLOCK as usize..(at + places.units().count()) * BLOCK as usize;
                self.lanes.write(places.start(), data.source().slice(bytes), request)
            };
            join_all(runs.iter().map(write)).await?;
            if self.commit(first, blocks, &runs).await? {
                return Ok(());
            }
            // Once all of it is written, nothing can be missed.
            for block in &*blocks {
                if let Block::Data { is_known, .. } = block {
                    is_known.set(false);
                }
            }
        }
    }

    async fn find_places(&self, blocks: &mut [Block]) -> Result<Runs> {
        let (mut runs, mut units) = (Runs::new(), 0..0);
        for at in 0..blocks.len() {
            if blocks[at].is_new() && units.is_empty() {
                let count = blocks[at..].iter().take_while(|block| block.is_new()).count();
                let places = self.reserve(count as u64).await?;
                units = places.units();
                runs.push((places, at));
            }
            if let Block::Data { place, .. } = &mut blocks[at] {
                *place = units.next();
            }
        }
        Ok(runs)
    }

    async fn reserve(&self, most: u64) -> Result<Reservation> {
        loop {
            match self.lanes.reserve(most).await {
                // `transit` promises a place, but the lanes have not counted what was freed.
                Err(Error::Full) => self.context.yield_now().await,
                outcome => return outcome,
            }
            self.lanes.count_free().await?;
        }
    }

    /// Says whether the blocks have their new contents.
    async fn commit(&self, first: u64, blocks: &[Block], runs: &Runs) -> Result<bool> {
        let _held = self.lock.exclusive(first..first + blocks.len() as u64).await;
        loop {
            match self.map.update(|change| self.assign(change, first, blocks, runs)).await? {
                Outcome::Grew => {}
                Outcome::Missed => return Ok(false),
                Outcome::Done { mapped, copies, growth } => {
                    self.mapped.set(mapped);
                    self.copies.set(copies);
                    if growth < 0 {
                        self.sweep_soon();
                    }
                    self.warn_if_filling();
                    return Ok(true);
                }
            }
        }
    }

    /// The transaction.
    fn assign(
        &self,
        change: &mut Change,
        first: u64,
        blocks: &[Block],
        runs: &Runs,
    ) -> Step<Outcome> {
        if !runs.is_empty() && index::grow(change, self.distinct())? {
            return Ok(Outcome::Grew);
        }
        // Another write may have brought the same data since, or freed it.
        let mut contents = SmallVec::<[Option<u64>; BATCH]>::new();
        for block in blocks {
            contents.push(match block {
                Block::Zeroes => None,
                Block::Twin(earlier) => contents[*earlier],
                Block::Data { print, place, .. } => match index::find(change, print)?.or(*place) {
                    None => return Ok(Outcome::Missed),
                    content => content,
                },
            });
        }
        runs.iter().try_for_each(|(places, _)| self.space.claim(change, places))?;
        let (mut mapped, mut growth) = (0, 0);
        for (block, content) in blocks.iter().zip(&contents) {
            let Some(content) = *content else { continue };
            mapped += 1;
            if let Block::Data { print, place: Some(place), .. } = block {
                if *place == content {
                    growth += 1;
                    index::insert(change, print, content)?;
                    continue;
                }
                self.free(change, *place)?;
            }
            change.add(SHARERS + content, 1)?;
        }
        // Last, so that a content which only moves to another block stays.
        for (block, content) in (first..).zip(contents) {
            if let Some(old) = place_in(change.set(block, content.map_or(0, |it| it + 1))?) {
                (mapped, growth) = (mapped - 1, growth - self.release(change, old)?);
            }
        }
        if growth > (self.capacity - self.space.used()) as i64 {
            return Err(Error::Full.into());
        }
        let (mapped, copies) = (change.add(MAPPED, mapped)?, change.get(COPIES)?);
        Ok(Outcome::Done { mapped, copies, growth })
    }

    /// Takes a block away from a content. Returns how many places that frees.
    #[inline]
    fn release(&self, change: &mut Change, content: u64) -> Step<i64> {
        let sharers = change.get(SHARERS + content)?;
        match sharers as u32 {
            0 => return Err(Error::Corrupt.into()),
            1 => change.set(SHARERS + content, 0)?,
            _ => return change.add(SHARERS + content, -1).map(|_| 0),
        };
        index::remove(change, sharers >> 32, content)?;
        self.copier.popularity.forget(content);
        let mut freed = 1;
        while self.copies.get() > 0
            && let Some(copy) = tables::unlink(change, content)?
        {
            self.free(change, copy)?;
            freed += 1;
        }
        self.free(change, content).map(|()| freed)
    }

    #[inline]
    pub fn free(&self, change: &mut Change, place: u64) -> Step<()> {
        change.add(STALE + place / STALE_GROUP, 1)?;
        self.space.free(change, place..place + 1)
    }

    pub async fn zero(&self, mut blocks: Range<u64>) -> Result {
        let zeroes = [const { Block::Zeroes }; BATCH];
        while let Some((first, _)) = self.map.next(blocks.clone()).await? {
            blocks.start = blocks.end.min(first + BATCH as u64);
            self.commit(first, &zeroes[..(blocks.start - first) as usize], &Runs::new()).await?;
            self.context.yield_now().await;
        }
        Ok(())
    }
}
