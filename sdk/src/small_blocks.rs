//! 512-byte blocks over a store with larger ones.

use crate::host::Bare;
use crate::task::join_all;
use crate::{
    Context, Drive, Geometry, RangeLock, Request, Result, Setup, SetupError, Sink, Source, Store,
    edges,
};
use std::ops::Range;
use std::rc::Rc;

/// Shows `store` with 512-byte blocks. A part of a block is written by reading the rest first.
///
/// Its lock is this core's: make one for a store, and send it every core's requests.
pub fn small_blocks(store: Store) -> Setup<Store> {
    let block = u64::from(store.geometry().block_size);
    if block == 512 {
        return Ok(store);
    }
    if store.geometry().zones.is_some() {
        return Err(SetupError::new(format!("a zoned store keeps its blocks of {block} bytes")));
    }
    let context = Context::new(store.name(), Rc::new(Bare::default()));
    let lock = RangeLock::new(block.max(64 << 10));
    let drive = SmallBlocks { on: store, block, lock, context: context.clone() };
    Store::open(context, Rc::default(), drive)
}

struct SmallBlocks {
    on: Store,
    block: u64,
    /// Exclusive while a block is patched. Shared by whatever would be undone or torn by that.
    lock: RangeLock,
    context: Context,
}

/// What a range is to hold.
enum Contents {
    Data(Source),
    Zeroes,
    Anything,
}

impl SmallBlocks {
    /// Cuts a range into a part of a block, whole blocks, and a part of a block.
    fn parts(&self, offset: u64, len: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        edges(offset..offset + len, self.block).into_iter().filter(|part| !part.is_empty())
    }

    fn is_whole(&self, part: &Range<u64>) -> bool {
        (part.start | part.end) & (self.block - 1) == 0
    }

    /// The block around a part of one, and the part's place in it.
    fn block_of(&self, part: &Range<u64>) -> (Range<u64>, Range<usize>) {
        let start = part.start - part.start % self.block;
        (start..start + self.block, (part.start - start) as usize..(part.end - start) as usize)
    }

    async fn read_part(&self, part: Range<u64>, into: Sink, request: Request) -> Result {
        if self.is_whole(&part) {
            return self.on.read(part.start, into, request).await;
        }
        let (block, place) = self.block_of(&part);
        let _held = self.lock.shared(block.clone()).await;
        let mut bytes = self.context.buffer(self.block as usize).await;
        self.on.read(block.start, bytes.sink(), request).await?;
        into.copy_from(&bytes[place]);
        Ok(())
    }

    async fn change(&self, part: Range<u64>, contents: Contents, request: Request) -> Result {
        if self.is_whole(&part) {
            let (offset, len) = (part.start, part.end - part.start);
            let _held = self.lock.shared(part).await;
            return match contents {
                Contents::Data(from) => self.on.write(offset, from, request).await,
                Contents::Zeroes => self.on.write_zeroes(offset, len, request).await,
                Contents::Anything => self.on.discard(offset, len, request).await,
            };
        }
        if matches!(contents, Contents::Anything) && !self.on.geometry().discarded_zero {
            return Ok(());
        }
        let (block, place) = self.block_of(&part);
        let _held = self.lock.exclusive(block.clone()).await;
        let mut bytes = self.context.buffer(self.block as usize).await;
        self.on.read(block.start, bytes.sink(), request.patient().with_fua(false)).await?;
        match contents {
            Contents::Data(from) => from.copy_to(&mut bytes[place])?,
            Contents::Zeroes | Contents::Anything => bytes[place].fill(0),
        }
        self.on.write(block.start, bytes.source(), request).await
    }
}

impl Drive for SmallBlocks {
    fn geometry(&self) -> Geometry {
        Geometry { block_size: 512, atomic_size: 512, metadata_size: 0, ..*self.on.geometry() }
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let len = into.len() as u64;
        if self.is_whole(&(offset..offset + len)) {
            return self.on.read(offset, into, request).await;
        }
        let read =
            |part: Range<u64>| self.read_part(part.clone(), into.piece(offset, &part), request);
        join_all(self.parts(offset, len).map(read)).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let len = from.len() as u64;
        if self.is_whole(&(offset..offset + len)) {
            return self.change(offset..offset + len, Contents::Data(from), request).await;
        }
        join_all(self.parts(offset, len).map(|part| {
            let from = from.piece(offset, &part);
            self.change(part, Contents::Data(from), request)
        }))
        .await
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.on.prefetch(offset)
    }

    async fn flush(&self, request: Request) -> Result {
        self.on.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let discard = |part| self.change(part, Contents::Anything, request);
        join_all(self.parts(offset, len).map(discard)).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        let zero = |part| self.change(part, Contents::Zeroes, request);
        join_all(self.parts(offset, len).map(zero)).await
    }

    async fn command(&self, command: crate::Command, request: Request) -> Result<u64> {
        self.on.command(command, request).await
    }

    /// Judges the whole blocks that the range touches.
    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        let start = offset - offset % self.block;
        self.on.is_blank(start, (offset + len).next_multiple_of(self.block) - start).await
    }
}
