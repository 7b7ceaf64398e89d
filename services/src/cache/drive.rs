//! Requests.

use super::dirty::Dirty;
use super::index::Index;
use super::medium::Medium;
use super::{LINE, Mode};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{RangeLock, State, pieces};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

/// How many lines or slots a large discard looks at between turns of the loop.
const LINES_A_TURN: u64 = 1024;

pub struct CacheDrive(pub Rc<Lines>);

/// What requests share with the background task.
pub struct Lines {
    pub on: Store,
    pub(super) mode: Mode,
    pub medium: Medium,
    pub index: Index,
    pub dirty: Dirty,
    /// On lines: exclusive to change what they hold, shared to copy that from place to place.
    pub lock: RangeLock,
    pub draining: Semaphore,
    pub figures: Figures,
    pub context: Context,
}

#[derive(Default)]
pub struct Figures {
    hit_bytes: Cell<u64>,
    miss_bytes: Cell<u64>,
    medium_errors: Cell<u64>,
    pub drain_error: Cell<Option<Error>>,
}

fn add(figure: &Cell<u64>, more: usize) {
    figure.update(|value| value + more as u64);
}

fn lines_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / LINE..bytes.end.div_ceil(LINE)
}

impl Lines {
    /// Reading a line bit by bit is one use of it, so only reads from its start count.
    #[inline]
    fn find(&self, offset: u64) -> Option<u32> {
        self.index.find(offset / LINE, offset.is_multiple_of(LINE))
    }

    /// Serves a read within one line in RAM. It never waits, so it needs no lock.
    #[inline]
    fn read_at_once(&self, offset: u64, into: &Sink) -> Option<()> {
        let Medium::Ram { bytes, .. } = &self.medium else { return None };
        let skip = Some(offset % LINE).filter(|skip| skip + into.len() as u64 <= LINE)?;
        bytes.read_to(u64::from(self.find(offset)?) * LINE + skip, into);
        add(&self.figures.hit_bytes, into.len());
        Some(())
    }

    /// Cuts a range into single lines that are cached, and runs of those that are not.
    fn parts(&self, mut bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let is_absent = |piece: &Range<u64>| self.index.find(piece.start / LINE, false).is_none();
        std::iter::from_fn(move || {
            let mut lines = pieces(bytes.clone(), LINE);
            let last = lines.clone().take_while(is_absent).last().or_else(|| lines.next())?;
            Some(std::mem::replace(&mut bytes.start, last.end)..last.end)
        })
    }

    async fn read_part(&self, part: Range<u64>, into: Sink, request: Request) -> Result {
        let lines = lines_of(&part);
        let skip = (part.start % LINE) as usize;
        if let Some(slot) = self.find(part.start).filter(|_| lines.end - lines.start == 1) {
            let pin = self.index.pin(slot);
            let Err(error) = self.medium.load(pin.location, skip, into.clone(), request).await
            else {
                add(&self.figures.hit_bytes, into.len());
                return Ok(());
            };
            add(&self.figures.medium_errors, 1);
            if self.dirty.contains(lines.start) {
                return Err(error);
            }
            self.index.remove(lines.start);
        }
        add(&self.figures.miss_bytes, into.len());
        let (start, end) = (lines.start * LINE, (lines.end * LINE).min(self.on.size()));
        let mut data = self.context.buffer((end - start) as usize).await;
        match self.on.read(start, data.sink(), request).await {
            Ok(()) => into.copy_from(&data[skip..][..into.len()]),
            // The fault may lie in the rest of a line, which nobody asked for.
            Err(_) if part != (start..end) => return self.on.read(part.start, into, request).await,
            Err(error) => return Err(error),
        }
        // A line that cannot be cached is only a miss to come.
        let _ = self.save(start, &data.source(), false, request).await;
        Ok(())
    }

    /// Caches the whole lines of some data. The caller has locked them.
    async fn save(&self, offset: u64, from: &Source, is_dirty: bool, request: Request) -> Result {
        let save = async |piece: Range<u64>| {
            let (line, from) = (piece.start / LINE, from.piece(offset, &piece));
            let mut new = self.index.allocate().ok_or(Error::Full)?;
            let saved = self.medium.save(new.location.slot, from, request).await;
            add(&self.figures.medium_errors, saved.is_err_and(|it| it != Error::Aborted).into());
            new.location.checksum = saved?;
            if is_dirty {
                self.dirty.insert(line, new.location, &self.medium)?;
            }
            self.index.insert(line, &new, is_dirty);
            Ok(())
        };
        let pieces = pieces(offset..offset + from.len() as u64, LINE);
        join_all(pieces.filter(|piece| piece.end - piece.start == LINE).map(save)).await
    }

    /// Runs a change of the store below, and drops the lines that it outdates. The caller has
    /// locked them.
    async fn change_below(
        &self,
        bytes: Range<u64>,
        change: impl AsyncFnOnce() -> Result,
    ) -> Result {
        for edge in [bytes.start, bytes.end].into_iter().filter(|edge| edge % LINE != 0) {
            self.write_back(edge / LINE..edge / LINE + 1).await?;
        }
        let (outcome, lines) = (change().await, lines_of(&bytes));
        // After a failure the store below may hold anything, and a dirty line is still needed.
        let forget = |line: u64| {
            if lines.contains(&line) && (outcome.is_ok() || !self.dirty.contains(line)) {
                self.dirty.remove(line);
                self.index.remove(line);
            }
        };
        let by_slot = lines.end - lines.start > self.index.slots();
        let all = if by_slot { 0..self.index.slots() } else { lines.clone() };
        for (at, done) in all.zip(1..) {
            let line = if by_slot { self.index.line_in(at) } else { Some(at) };
            line.into_iter().for_each(forget);
            if done % LINES_A_TURN == 0 {
                self.context.yield_now().await;
            }
        }
        outcome
    }
}

impl Drive for CacheDrive {
    fn geometry(&self) -> Geometry {
        let mut geometry = *self.0.on.geometry();
        // Lines that an earlier opening left dirty need a flush in either mode.
        if self.0.mode == Mode::WriteBack || self.0.dirty.count() > 0 {
            geometry.volatile_cache = true;
            // Lines go back in runs, which may be torn wherever the disk's own sectors end.
            geometry.atomic_size = 512;
        }
        // It cannot open without its store, so it promises to survive no more than that does.
        if let Medium::Store { store, .. } = &self.0.medium {
            geometry.durability = geometry.durability.min(store.geometry().durability);
        }
        geometry.metadata_size = 0;
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (this, bytes) = (&*self.0, offset..offset + into.len() as u64);
        if this.read_at_once(offset, &into).is_some() {
            return Ok(());
        }
        let _held = this.lock.shared(lines_of(&bytes)).await;
        let read = |part| this.read_part(Range::clone(&part), into.piece(offset, &part), request);
        join_all(this.parts(bytes).map(read)).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let (this, bytes) = (&*self.0, offset..offset + from.len() as u64);
        let _held = this.lock.exclusive(lines_of(&bytes)).await;
        let may_wait = this.mode == Mode::WriteBack
            && !request.fua
            && (bytes.start | bytes.end).is_multiple_of(LINE)
            && this.dirty.has_room_for(offset / LINE);
        if may_wait && this.save(offset, &from, true, request).await.is_ok() {
            return Ok(());
        }
        // The cache and the store below must get the same bytes.
        let data = this.context.stable(&from).await?.source();
        let write = async || this.on.write(offset, data.clone(), request).await;
        this.change_below(bytes, write).await?;
        let _ = this.save(offset, &data, false, request).await;
        Ok(())
    }

    fn prefetch(&self, offset: u64) -> bool {
        let Medium::Ram { bytes, .. } = &self.0.medium else { return false };
        if let Some(slot) = self.0.index.find(offset / LINE, false) {
            bytes.prefetch(u64::from(slot) * LINE);
        }
        true
    }

    async fn flush(&self, request: Request) -> Result {
        self.0.drain().await?;
        self.0.on.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let (this, bytes) = (&*self.0, offset..offset + len);
        let _held = this.lock.exclusive(lines_of(&bytes)).await;
        this.change_below(bytes, async || this.on.discard(offset, len, request).await).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        let (this, bytes) = (&*self.0, offset..offset + len);
        let _held = this.lock.exclusive(lines_of(&bytes)).await;
        this.change_below(bytes, async || this.on.write_zeroes(offset, len, request).await).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.0.drain().await?;
        self.0.on.is_blank(offset, len).await
    }

    /// With no line dirty, the background task has nothing to write.
    async fn quiesce(&self) -> Result {
        self.0.drain().await
    }

    async fn close(&self) -> Result {
        self.0.drain().await?;
        self.0.dirty.close().await;
        Ok(())
    }

    fn status(&self, status: &mut Status) {
        let Lines { figures, index, dirty, mode, .. } = &*self.0;
        let (hits, misses) = (figures.hit_bytes.get(), figures.miss_bytes.get());
        let errors = figures.medium_errors.get();
        if let Some(error) = figures.drain_error.get().filter(|_| dirty.count() > 0) {
            status.report(State::Degraded, format!("it cannot write back: {error}"));
        } else if errors > 0 {
            status.report(State::Degraded, "its cache has failed requests, or given wrong data");
        }
        if *mode == Mode::WriteBack {
            dirty.status(status);
        }
        status.used_bytes = Some(index.lines() as u64 * LINE);
        status.counter("hit_bytes", "Data that was read from the cache.", hits);
        status.counter("miss_bytes", "Data that the cache did not have.", misses);
        status.counter("cache_errors", "Lines that the cache failed to take or give.", errors);
        let unwritten = (dirty.count() as u64 * LINE) as f64;
        status.gauge("dirty_bytes", "Data that has yet to be written back.", unwritten);
    }
}
