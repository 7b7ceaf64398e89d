//! Reading, around members that are missing or damaged.

use super::layout::{Run, Spot};
use super::ledger::{Address, Phase, State};
use super::{BLOCK, Engine};
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::ops::Range;

/// Bytes of a shard, and how many were unreadable on some member and have been written afresh.
pub struct Part {
    pub bytes: Buffer,
    pub healed: u64,
}

impl Engine {
    pub(super) async fn read(&self, offset: u64, into: Sink, mut request: Request) -> Result {
        request.fail_fast = false;
        let blocks = offset / BLOCK..(offset + into.len() as u64) / BLOCK;
        let read = async |blocks: Range<u64>| {
            let part = into.piece(offset, &(blocks.start * BLOCK..blocks.end * BLOCK));
            self.read_run(blocks, part, request).await
        };
        if blocks.end - blocks.start == 1 {
            return read(blocks).await;
        }
        let (mut runs, mut next) = (smallvec::SmallVec::<[_; 8]>::new(), blocks.start);
        while next < blocks.end {
            let count = self.look_up(next..blocks.end).await?.0;
            runs.push(next..next + count);
            next += count;
        }
        join_all(runs.into_iter().map(read)).await
    }

    /// How many of these blocks lie together as of now, and where, unless they are holes.
    #[inline]
    async fn look_up(&self, blocks: Range<u64>) -> Result<(u64, Option<Run>)> {
        let (map, most) = (&self.ledger.map, blocks.end - blocks.start);
        let first = map.get(blocks.start).await?;
        let split = (first != 0).then(|| Address(first).split(&self.layout));
        let run = split.map(|(stripe, index)| self.layout.run(stripe, index, most));
        let follows =
            |step: &u64| map.try_get(blocks.start + step) == Some(first + step * first.min(1));
        let count = 1 + (1..run.map_or(most, |run| run.count)).take_while(follows).count() as u64;
        Ok((count, run.map(|run| Run { count, ..run })))
    }

    /// Reads blocks that most likely lie together.
    #[inline]
    async fn read_run(&self, blocks: Range<u64>, into: Sink, request: Request) -> Result {
        let mut next = blocks.start;
        while next < blocks.end {
            let (count, run) = self.look_up(next..blocks.end).await?;
            let part = into.piece(blocks.start * BLOCK, &(next * BLOCK..(next + count) * BLOCK));
            let Some(run) = run else {
                part.zero();
                next += count;
                continue;
            };
            // It is asked for at once, so the stripe cannot be opened again before this ends.
            let rows = self.layout.rows(run.stripe.number);
            let _held = self.members.lock().shared(rows.clone()).await;
            let (shard, within) = self.layout.locate(run.index);
            let role = self.layout.role(run.stripe, shard);
            let outcome = match self.members.current(rows.clone()).contains(role) {
                true => self.members.read(role, rows.start + within, part.clone(), request).await,
                false => Err(Error::Unavailable),
            };
            next += match outcome {
                Ok(()) => count,
                Err(Error::Aborted) => return outcome,
                Err(_) => Box::pin(self.read_around(next, run, part, request)).await?,
            };
        }
        Ok(())
    }

    /// Says how many blocks it has read: none, if they have moved.
    async fn read_around(&self, block: u64, run: Run, into: Sink, request: Request) -> Result<u64> {
        let address = Address::new(&self.layout, run.stripe, run.index).0;
        let look = self.ledger.update(|books| {
            Ok((books.change.get(block)? == address).then_some(books.state(run.stripe.number)?))
        });
        let Some(state) = look.await? else { return Ok(0) };
        into.copy_from(&self.fetch(state, run, request).await?);
        Ok(run.count)
    }

    pub(super) async fn read_spot(
        &self,
        spot: Spot,
        within: u64,
        into: Sink,
        how: Request,
    ) -> Result {
        match spot.is_backup {
            true => self.members.read_own(spot.role, spot.offset + within, into, how).await,
            false => self.members.read(spot.role, spot.offset + within, into, how).await,
        }
    }

    /// Writes what a spot should hold already. A member that fails it and so leaves is no error.
    pub(super) async fn repair(
        &self,
        state: State,
        spot: Spot,
        within: u64,
        from: Source,
    ) -> Result {
        if state.phase == Phase::Replicated && self.layout.metadata_size > 0 {
            // The copy loses its tags.
            self.flush_map().await?;
        }
        let (offset, how) = (spot.offset + within, spot.request(Request::new(), self.shared.hints));
        let outcome = match spot.is_backup {
            true => self.members.write_own(spot.role, offset, from, how).await,
            false => self.members.repair(spot.role, offset, from, how).await,
        };
        if self.members.online().contains(spot.role) { outcome } else { Ok(()) }
    }

    /// How many shards a stripe has as yet, and how many copies of each.
    pub(super) fn shape(&self, state: State) -> (usize, usize) {
        match state.phase {
            Phase::Free => (0, 0),
            Phase::Replicated => (self.layout.data, 1 + self.layout.parities()),
            Phase::Striped => (self.layout.count, 1),
        }
    }

    /// A run's bytes, from wherever they can be had. The caller holds the stripe's lock.
    pub(super) async fn fetch(&self, state: State, run: Run, request: Request) -> Result<Buffer> {
        let (shard, within) = self.layout.locate(run.index);
        let part =
            self.gather(state, shard, 0, within..within + run.count * BLOCK, request).await?;
        self.members.count_repair(part.healed);
        Ok(part.bytes)
    }

    /// Some of a shard, from the copy `first` if it can be. What turns out damaged is healed.
    pub(super) async fn gather(
        &self,
        state: State,
        shard: usize,
        first: usize,
        range: Range<u64>,
        request: Request,
    ) -> Result<Part> {
        match self.gather_whole(state, shard, first, range.clone(), request).await {
            // Several members may be damaged, each in another block.
            Err(Error::Io | Error::Corrupt) if range.end - range.start > BLOCK => {}
            outcome => return outcome,
        }
        let mut all = Part { bytes: Buffer::new((range.end - range.start) as usize), healed: 0 };
        for (block, into) in pieces(range, BLOCK).zip(all.bytes.chunks_mut(BLOCK as usize)) {
            let part = self.gather_whole(state, shard, first, block, request).await?;
            into.copy_from_slice(&part.bytes);
            all.healed += part.healed;
        }
        Ok(all)
    }

    async fn gather_whole(
        &self,
        state: State,
        shard: usize,
        first: usize,
        range: Range<u64>,
        request: Request,
    ) -> Result<Part> {
        let (layout, len) = (&self.layout, (range.end - range.start) as usize);
        let (error, damaged) = (Cell::new(Error::Unavailable), std::cell::RefCell::new(Vec::new()));
        let try_spot = async |other: usize, copy: usize, into: Sink| {
            let spot = layout.spot(state.stripe, other, copy);
            if !self.members.current(layout.rows(state.stripe.number)).contains(spot.role) {
                return false;
            }
            let outcome = self.read_spot(spot, range.start, into, request).await;
            if let Err(failure @ (Error::Io | Error::Corrupt)) = outcome {
                error.set(failure);
                damaged.borrow_mut().extend((other == shard).then_some(spot));
            }
            outcome.is_ok()
        };
        let (mut bytes, copies, mut is_read) = (Buffer::new(len), self.shape(state).1, false);
        for turn in 0..copies {
            is_read = is_read || try_spot(shard, (first + turn) % copies, bytes.sink()).await;
        }
        if !is_read && state.phase == Phase::Striped {
            let (mut all, known) = (Buffer::new(layout.count * len), Cell::new(0u32));
            let mut others = (0..layout.count).filter(|&other| other != shard).peekable();
            let short = || layout.data - known.get().count_ones() as usize;
            while short() > 0 && others.peek().is_some() {
                let into = all.sink();
                let read = async |other: usize| {
                    let is_read =
                        try_spot(other, 0, into.slice(other * len..(other + 1) * len)).await;
                    known.update(|known| known | u32::from(is_read) << other);
                    Result::<()>::Ok(())
                };
                join_all(others.by_ref().take(short()).map(read)).await?;
            }
            if short() == 0 {
                self.code.decode(&mut Vec::from_iter(all.chunks_mut(len)), known.get(), 1 << shard);
                bytes.copy_from_slice(&all[shard * len..][..len]);
                is_read = true;
            }
        }
        let mut healed = 0;
        for spot in damaged.take().into_iter().filter(|_| is_read) {
            let outcome = self.repair(state, spot, range.start, bytes.source()).await;
            healed += outcome.map_or(0, |()| len as u64);
        }
        if is_read { Ok(Part { bytes, healed }) } else { Err(error.get()) }
    }
}
