//! An open volume or snapshot, and reading it.

use super::Shared;
use super::catalog::Record;
use super::exports::User;
use super::tree::{FAN, Found, Pointer, Step, descend, key_now};
use leap_sdk::persist::Change;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{RangeLock, State, is_zero};
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

/// The most chunks in a read or a write. They lie in one leaf.
pub const BATCH: usize = 32;
const DAMAGED: &str = "its map is damaged: roll it back to a snapshot, or delete it";

pub struct Volume {
    pub pool: Rc<Shared>,
    pub record: Record,
    /// On chunks. It is exclusive while their pointers change, and while a snapshot is taken.
    pub lock: RangeLock,
    pub is_damaged: Cell<bool>,
    /// Writes that need the same new node wait for each other, and so reserve only one.
    pub growing: Semaphore,
    pub geometry: Geometry,
    /// Keeps it from being deleted, until it is closed.
    pub user: RefCell<Option<Rc<User>>>,
}

impl Volume {
    /// The chunks that some bytes touch.
    #[inline]
    pub fn chunks(&self, offset: u64, len: u64) -> Range<u64> {
        offset >> self.pool.chunk_shift..((offset + len - 1) >> self.pool.chunk_shift) + 1
    }

    /// Where the volume's byte `offset` is among the pool's data, given its chunk.
    #[inline]
    pub fn place(&self, chunk: Pointer, offset: u64) -> u64 {
        let shift = self.pool.chunk_shift;
        chunk.index() << shift | offset & ((1 << shift) - 1)
    }

    /// Runs a transaction on the volume's tree.
    #[inline]
    pub async fn update<T>(&self, transaction: impl FnMut(&mut Change) -> Step<T>) -> Result<T> {
        // Another opening of the pool may have changed everything since.
        if self.pool.is_closed.get() {
            return Err(Error::Unavailable);
        }
        self.pool.map.update(transaction).await.inspect_err(|&error| self.note(error))
    }

    #[cold]
    fn note(&self, error: Error) {
        if error == Error::Corrupt
            && !self.is_damaged.replace(true)
            && let Some(user) = &*self.user.borrow()
        {
            user.is_damaged.set(true);
            tracing::error!(
                store = self.pool.context.name(),
                "{} has failed: {DAMAGED}",
                user.name
            );
        }
    }

    /// Finds neighbouring chunks of one leaf. They are own only if the whole path is.
    #[inline]
    pub async fn find(&self, first: u64, into: &mut [Pointer]) -> Result {
        let find = |change: &mut Change| {
            let Found::Leaf(leaf) = descend(change, self.record.root(), first)? else {
                into.fill(Pointer::default());
                return Ok(());
            };
            for (chunk, key) in into.iter_mut().zip(leaf.towards(first)..) {
                let found = Pointer(change.get(key)?);
                *chunk = if leaf.is_own() { found } else { found.shared() };
            }
            Ok(())
        };
        self.update(find).await
    }

    /// [`Volume::find`] for one chunk, if that needs no wait.
    #[inline]
    pub fn find_now(&self, chunk: u64) -> Option<Pointer> {
        let map = Some(&self.pool.map).filter(|_| !self.pool.is_closed.get())?;
        let (key, is_own) = key_now(map, self.record.root(), chunk)?;
        let found = Pointer(map.try_get(key)?);
        Some(if is_own { found } else { found.shared() })
    }

    /// The first of these chunks that is not a hole.
    pub async fn next_mapped(&self, mut chunks: Range<u64>) -> Result<Option<u64>> {
        for round in 1u64.. {
            if chunks.is_empty() {
                break;
            }
            let search =
                |change: &mut Change| match descend(change, self.record.root(), chunks.start)? {
                    Found::Gap(end) => Ok(Err(end)),
                    Found::Leaf(leaf) => {
                        let end = chunks.end.min((chunks.start + 1).next_multiple_of(FAN));
                        for chunk in chunks.start..end {
                            if change.get(leaf.towards(chunk))? != 0 {
                                return Ok(Ok(chunk));
                            }
                        }
                        Ok(Err(end))
                    }
                };
            match self.update(search).await? {
                Ok(chunk) => return Ok(Some(chunk)),
                Err(end) => chunks.start = end,
            }
            if round % 64 == 0 {
                self.pool.context.yield_now().await;
            }
        }
        Ok(None)
    }

    /// Cuts some bytes, whose chunks are `found`, wherever two neighbours are not `alike`.
    /// Gives each piece with its first chunk.
    pub fn runs<'a>(
        &self,
        bytes: Range<u64>,
        found: &'a [Pointer],
        alike: fn(&Pointer, &Pointer) -> bool,
    ) -> impl Iterator<Item = (Range<u64>, Pointer)> + use<'a> {
        let shift = self.pool.chunk_shift;
        let mut next = bytes.start >> shift;
        found.chunk_by(alike).map(move |run| {
            let start = bytes.start.max(next << shift);
            next += run.len() as u64;
            (start..bytes.end.min(next << shift), run[0])
        })
    }

    #[inline]
    pub async fn read_run(&self, chunk: Pointer, at: u64, into: Sink, request: Request) -> Result {
        if chunk.is_hole() {
            into.zero();
            return Ok(());
        }
        self.pool.data.read(self.place(chunk, at), into, request).await
    }

    async fn read_several(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (len, mut found) = (into.len() as u64, [Pointer::default(); BATCH]);
        let chunks = self.chunks(offset, len);
        let found = &mut found[..(chunks.end - chunks.start) as usize];
        self.find(chunks.start, found).await?;
        let alike = |this: &Pointer, next: &Pointer| match (this.is_hole(), next.is_hole()) {
            (false, false) => this.index() + 1 == next.index(),
            (this, next) => this == next,
        };
        let read = |(bytes, chunk): (Range<u64>, _)| {
            self.read_run(chunk, bytes.start, into.piece(offset, &bytes), request)
        };
        join_all(self.runs(offset..offset + len, found, alike).map(read)).await
    }
}

impl Drive for Volume {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let chunks = self.chunks(offset, into.len() as u64);
        let only = Some(chunks.start).filter(|first| first + 1 == chunks.end);
        let read = move || async move {
            match only.and_then(|chunk| self.find_now(chunk)) {
                Some(chunk) => self.read_run(chunk, offset, into, request).await,
                None => self.read_several(offset, into, request).await,
            }
        };
        self.lock.while_shared(chunks, read).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.store(offset, from, request.with_fua(false)).await?;
        // The chunk's own place in the tree may not be durable yet.
        self.pool.map.finish(request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        let pool = &*self.pool;
        let key = key_now(&pool.map, self.record.root(), offset >> pool.chunk_shift);
        let chunk = key.and_then(|(key, _)| pool.map.peek(key)).map(Pointer);
        chunk.is_none_or(|chunk| chunk.is_hole() || pool.data.prefetch(self.place(chunk, offset)))
    }

    async fn flush(&self, _: Request) -> Result {
        self.pool.map.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.clear(offset..offset + len, true, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.clear(offset..offset + len, false, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        let (shift, mut bytes) = (self.pool.chunk_shift, offset..offset + len);
        while !bytes.is_empty() {
            let chunks = self.chunks(bytes.start, bytes.end - bytes.start);
            let Some(chunk) = self.next_mapped(chunks).await? else { break };
            let part = bytes.start.max(chunk << shift)..bytes.end.min((chunk + 1) << shift);
            let mut data = Buffer::new((part.end - part.start) as usize);
            self.read(part.start, data.sink(), Request::new()).await?;
            if !is_zero(&data) {
                return Ok(false);
            }
            bytes.start = part.end;
            self.pool.context.yield_now().await;
        }
        Ok(true)
    }

    async fn close(&self) -> Result {
        self.user.take();
        Ok(())
    }

    fn status(&self, status: &mut Status) {
        if self.is_damaged.get() {
            status.report(State::Failed, DAMAGED);
        }
    }
}
