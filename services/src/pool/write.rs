//! Changing a volume: in place where a chunk is its own, and otherwise in a new chunk.

use super::tree::{FAN, Found, Path, Pointer, Step, descend, is_shared};
use super::volume::{BATCH, Volume};
use leap_sdk::persist::{Change, Reservation};
use leap_sdk::prelude::*;
use leap_sdk::{edges, is_zero, pieces};
use std::ops::Range;

/// The chunks that one step of a trim lets go of.
const TRIM_BATCH: u64 = 128;

impl Volume {
    #[inline]
    pub async fn store(&self, offset: u64, from: Source, request: Request) -> Result {
        let chunks = self.chunks(offset, from.len() as u64);
        let only = Some(chunks.start).filter(|it| it + 1 == chunks.end && !self.is_damaged.get());
        let in_place = async || {
            let chunk = self.find_now(only?).filter(|chunk| chunk.is_own())?;
            Some(self.pool.data.write(self.place(chunk, offset), from.clone(), request).await)
        };
        match self.lock.while_shared(chunks, in_place).await {
            Some(outcome) => outcome,
            None => self.store_slowly(offset, from, request).await,
        }
    }

    async fn store_slowly(&self, offset: u64, from: Source, request: Request) -> Result {
        self.check_health()?;
        let (len, mut found) = (from.len() as u64, [Pointer::default(); BATCH]);
        let chunks = self.chunks(offset, len);
        let found = &mut found[..(chunks.end - chunks.start) as usize];
        let mut _held = self.lock.shared(chunks.clone()).await;
        self.find(chunks.start, found).await?;
        if !found.iter().all(|chunk| chunk.is_own()) {
            drop(_held);
            _held = self.lock.exclusive(chunks.clone()).await;
            self.own_path(chunks.start).await?;
            self.find(chunks.start, found).await?;
        }
        let alike = |this: &Pointer, next: &Pointer| match (this.is_own(), next.is_own()) {
            (true, true) => this.index() + 1 == next.index(),
            (this, next) => this == next,
        };
        let write = async |(bytes, chunk): (Range<u64>, Pointer)| {
            if chunk.is_own() {
                let from = from.piece(offset, &bytes);
                return self.pool.data.write(self.place(chunk, bytes.start), from, request).await;
            }
            let renew =
                |part: Range<u64>| self.renew(part.start, from.piece(offset, &part), request);
            join_all(
                edges(bytes, self.pool.layout.chunk)
                    .into_iter()
                    .filter(|it| !it.is_empty())
                    .map(renew),
            )
            .await
        };
        join_all(self.runs(offset..offset + len, found, alike).map(write)).await
    }

    fn check_health(&self) -> Result {
        if self.is_damaged.get() { Err(Error::Corrupt) } else { Ok(()) }
    }

    /// Writes whole chunks, or a part of one, that are locked and not the volume's own.
    async fn renew(&self, offset: u64, from: Source, request: Request) -> Result {
        let (pool, end) = (&*self.pool, offset + from.len() as u64);
        let mut start = offset;
        while start < end {
            let chunks = self.chunks(start, end - start);
            let new = match pool.reserve(&pool.forest.chunks, chunks.end - chunks.start).await {
                Err(Error::Full) => Err(self.take_back(chunks.start).await?),
                outcome => Ok(outcome?),
            };
            let count = new.as_ref().map_or(1, |new| new.units().end - new.start());
            let piece = start..end.min((chunks.start + count) << pool.chunk_shift);
            let from = from.piece(offset, &piece);
            match new {
                Ok(new) => self.fill(new, start, from, request).await?,
                Err(chunk) => pool.data.write(self.place(chunk, start), from, request).await?,
            }
            start = piece.end;
        }
        Ok(())
    }

    /// Writes new chunks from end to end, so that nothing shows of what they held, and only then
    /// points the tree at them.
    async fn fill(&self, new: Reservation, offset: u64, from: Source, request: Request) -> Result {
        let (pool, size) = (&*self.pool, self.pool.layout.chunk);
        let (first, place) = (offset >> pool.chunk_shift, new.start() << pool.chunk_shift);
        if (from.len() as u64) < size {
            let mut bytes = self.read_chunk(first, request).await?.1;
            from.copy_to(&mut bytes[(offset % size) as usize..][..from.len()])?;
            pool.data.write(place, bytes.freeze().source(), request).await?;
        } else {
            pool.data.write(place, from, request).await?;
        }
        let point = |change: &mut Change, key: u64| {
            pool.forest.chunks.claim(change, &new)?;
            let mut gained = 0;
            for (key, index) in (key..).zip(new.units()) {
                let old = pool.forest.replace(change, key, Pointer::own(0, index))?;
                gained += i64::from(old.is_hole());
            }
            change.add(self.record.mapped(), gained).map(drop)
        };
        self.change_leaf(first, point).await
    }

    async fn read_chunk(&self, chunk: u64, request: Request) -> Result<(Pointer, Buffer)> {
        let mut found = [Pointer::default()];
        self.find(chunk, &mut found).await?;
        let mut bytes = self.pool.context.buffer(self.pool.layout.chunk as usize).await;
        self.read_run(found[0], 0, bytes.sink(), request.patient()).await?;
        Ok((found[0], bytes))
    }

    /// In a full pool, makes a chunk that nothing shares any more the volume's own again.
    async fn take_back(&self, chunk: u64) -> Result<Pointer> {
        let sole = |change: &mut Change, key| {
            let old = Pointer(change.get(key)?);
            if old.is_hole() || !old.is_sole(change)? { Err(Error::Full.into()) } else { Ok(old) }
        };
        let own = Pointer::own(0, self.change_leaf(chunk, sole).await?.index());
        self.pool.map.flush().await?;
        self.change_leaf(chunk, |change, key| change.set(key, own.0)).await.map(|_| own)
    }

    /// Runs a transaction on the key of a chunk's pointer, in a leaf that is the volume's own.
    async fn change_leaf<T>(
        &self,
        chunk: u64,
        transaction: impl Fn(&mut Change, u64) -> Step<T>,
    ) -> Result<T> {
        let attempt = |change: &mut Change| match descend(change, self.record.root(), chunk)? {
            Found::Leaf(leaf) if leaf.is_own() => {
                transaction(change, leaf.towards(chunk)).map(Some)
            }
            _ => Ok(None),
        };
        loop {
            match self.update(attempt).await? {
                Some(output) => return Ok(output),
                None => self.own_path(chunk).await?,
            }
        }
    }

    async fn own_path(&self, chunk: u64) -> Result {
        let (pool, root) = (&*self.pool, self.record.root());
        let (mut spare, mut turn) = (None, None);
        loop {
            let step =
                |change: &mut Change| pool.forest.own_path(change, root, chunk, spare.as_ref());
            let Path::Needs(original) = self.update(step).await? else { return Ok(()) };
            spare.take();
            if turn.is_none() {
                turn = Some(self.growing.acquire(1).await);
                continue;
            }
            match pool.reserve(&pool.forest.nodes, 1).await {
                // Freeing garbage for it may have left the node to this volume alone.
                Err(Error::Full) if !original.is_hole() => {
                    if !self.update(|change| original.is_sole(change)).await? {
                        return Err(Error::Full);
                    }
                }
                outcome => spare = Some(outcome?),
            }
            if !original.is_hole() {
                self.fetch_counters(original).await;
            }
        }
    }

    /// Has the pages that copying a node needs read side by side, and not one after another.
    async fn fetch_counters(&self, node: Pointer) {
        let map = &self.pool.map;
        let children = node.children().map_while(|key| map.try_get(key)).map(Pointer);
        let keys = children.filter(|child| !child.is_hole()).map(|child| child.counter().0);
        let mut keys = Vec::from_iter(keys.map(|key| key - key % FAN));
        keys.dedup();
        // The copy will meet the same error.
        let _ = join_all(keys.into_iter().map(async |key| map.get(key).await.map(drop))).await;
    }

    /// Makes some bytes read as zero, and lets go of the chunks that are left with nothing.
    /// A trim skips what would take room that the pool lacks: only shared data, which it could
    /// not have freed.
    pub async fn clear(&self, mut bytes: Range<u64>, is_trim: bool, request: Request) -> Result {
        self.check_health()?;
        let (shift, plain) = (self.pool.chunk_shift, request.with_fua(false));
        if bytes.end == self.geometry.size {
            bytes.end = bytes.end.next_multiple_of(1 << shift);
        }
        let allow = |error| if is_trim && error == Error::Full { Ok(()) } else { Err(error) };
        let [head, middle, tail] = edges(bytes, self.pool.layout.chunk);
        let mut chunks = middle.start >> shift..middle.end >> shift;
        while let Some(first) = self.next_mapped(chunks.clone()).await? {
            let batch = pieces(first..chunks.end, TRIM_BATCH).next().unwrap_or_default();
            chunks.start = batch.end;
            let held = self.lock.exclusive(batch.clone()).await;
            self.unmap(batch).await.or_else(allow)?;
            drop(held);
            self.pool.context.yield_now().await;
        }
        for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
            self.clear_part(edge, is_trim, plain).await.or_else(allow)?;
        }
        self.pool.map.finish(request).await
    }

    async fn unmap(&self, chunks: Range<u64>) -> Result {
        let forest = &self.pool.forest;
        let unmap = |change: &mut Change, key: u64| {
            let mut lost = 0;
            for key in key..key + (chunks.end - chunks.start) {
                lost += i64::from(!forest.replace(change, key, Pointer::default())?.is_hole());
            }
            change.add(self.record.mapped(), -lost)?;
            forest.prune(change, self.record.root(), chunks.start)
        };
        self.change_leaf(chunks.start, unmap).await
    }

    /// Small trims add up: the one that clears the last of a chunk frees it.
    async fn clear_part(&self, part: Range<u64>, is_trim: bool, request: Request) -> Result {
        let chunks = self.chunks(part.start, part.end - part.start);
        let _held = self.lock.exclusive(chunks.clone()).await;
        if self.next_mapped(chunks.clone()).await?.is_none() {
            return Ok(());
        }
        let (mut old, mut bytes) = self.read_chunk(chunks.start, request).await?;
        let len = (part.end - part.start) as usize;
        bytes[(part.start % self.pool.layout.chunk) as usize..][..len].fill(0);
        if is_zero(&bytes) {
            return self.unmap(chunks).await;
        }
        drop(bytes);
        if !old.is_own() {
            // Copying the rest of the chunk would take space, and a trim is meant to free some.
            let root = self.record.root();
            if is_trim && self.update(|change| is_shared(change, root, chunks.start)).await? {
                return Ok(());
            }
            old =
                self.change_leaf(chunks.start, |change, key| change.get(key).map(Pointer)).await?;
        }
        let zeroes = Buffer::zeroed(len).freeze().source();
        match old.is_own() {
            true => self.pool.data.write(self.place(old, part.start), zeroes, request).await,
            false => self.renew(part.start, zeroes, request).await,
        }
    }
}
