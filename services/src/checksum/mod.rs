//! A service with an on-disk map.
//!
//! A block and its checksum cannot be overwritten together, and after a power cut a mismatch
//! could not be told from damage. So each write goes to a free place, and then one update of the
//! map gives the block its new place and checksum at once.

use crate::layout::{BLOCK, Layout, Shares};
use crc_fast::crc32_iscsi;
use leap_sdk::label::Format;
use leap_sdk::persist::{Allocator, Change, Interruption, Map, Reservation};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{RangeLock, State, pieces};
use std::cell::Cell;
use std::ops::Range;

const SHARES: Shares = Shares {
    format: Format::new(Checksum::NAME, 1),
    map_bytes: |places| Map::space_for(Allocator::tables(places).into_iter().chain([places])),
    // For blocks' new copies.
    spare: |places| (places / 32).max(64),
};
/// The most blocks in a read or a write, and in one step of anything longer.
const BATCH: usize = 32;
/// The map's keys below this are the drive's blocks.
const ALLOCATOR_KEY: u64 = 1 << 40;

/// Makes a block that is wrong, misplaced, stale or torn read as an error, never as data.
#[derive(Deserialize, JsonSchema)]
pub struct Checksum {
    /// The store that holds data and checksums. It is formatted on first use.
    on: Store,
    /// RAM for checksums: 16MiB by default. Each MiB covers 512 MiB of data in frequent use.
    cache_size: Option<Size>,
}

impl Service for Checksum {
    const NAME: &str = "checksum";
    type Drive = Checked;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["cache_size"];
        self.on.planned_size().map_or(Ok(()), |size| Layout::new(&SHARES, &self.on, size).map(drop))
    }

    async fn open(self, context: Context) -> Setup<Checked> {
        let on = self.on;
        let (layout, origin) = Layout::open(&SHARES, &context, &on).await?;
        let map = Map::open(&context, origin, layout.map_place(&on, self.cache_size)).await?;
        Ok(Checked {
            space: Allocator::open(&context, &map, ALLOCATOR_KEY, layout.places()).await?,
            spare: Semaphore::new((layout.places() - layout.blocks()) as usize),
            lock: RangeLock::new(BATCH as u64),
            mismatches: Cell::new(0),
            last_mismatch: Cell::new(0),
            on,
            layout,
            map,
            context,
        })
    }
}

/// What the map holds for a block. A block of zeroes may have none.
#[derive(Clone, Copy)]
struct Entry {
    place: u64,
    checksum: u32,
}

impl Entry {
    fn decode(value: u64) -> Option<Self> {
        Some(Self { place: (value >> 32).checked_sub(1)?, checksum: value as u32 })
    }

    fn encode(self) -> u64 {
        (self.place + 1) << 32 | u64::from(self.checksum)
    }
}

pub struct Checked {
    on: Store,
    layout: Layout,
    map: Map,
    space: Allocator,
    /// Writes in flight need places beyond those of their blocks.
    spare: Semaphore,
    /// On blocks. It keeps a place from being freed, and used again, while it is being read.
    lock: RangeLock,
    mismatches: Cell<u64>,
    last_mismatch: Cell<u64>,
    context: Context,
}

/// Groups blocks that lie side by side on the store. Gives each group's offset there, and its
/// bytes among those of all the blocks.
fn runs(offsets: &[Option<u64>]) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut end = 0;
    offsets.chunk_by(|this, next| this.map(|offset| offset + BLOCK) == *next).filter_map(
        move |run| {
            let start = end;
            end += run.len() * BLOCK as usize;
            Some((run[0]?, start..end))
        },
    )
}

impl Checked {
    /// Gives a block another entry, and frees the place that it had.
    fn replace(&self, change: &mut Change, block: u64, value: u64) -> Result<(), Interruption> {
        match Entry::decode(change.set(block, value)?) {
            Some(old) => self.space.free(change, old.place..old.place + 1),
            None => Ok(()),
        }
    }

    /// Reads whole blocks, unchecked, and notes their entries. The caller shares their lock.
    async fn fetch(&self, first: u64, entries: &mut [u64], into: Sink, request: Request) -> Result {
        let offset_of = |entry| Some(self.layout.offset_of(Entry::decode(entry)?.place));
        for (entry, block) in entries.iter_mut().zip(first..) {
            *entry = self.map.get(block).await?;
        }
        if let [only] = *entries
            && let Some(offset) = offset_of(only)
        {
            return self.on.read(offset, into, request).await;
        }
        let offsets: [_; BATCH] = std::array::from_fn(|at| offset_of(*entries.get(at)?));
        let read = |(offset, bytes)| self.on.read(offset, into.slice(bytes), request);
        join_all(runs(&offsets).map(read)).await
    }

    /// Writes blocks to their new places, and only then points the map at them.
    async fn store(&self, first: u64, new: Reservation, from: Source, request: Request) -> Result {
        let data = from.as_stable().expect("the data has been copied");
        let count = data.len() / BLOCK as usize;
        let (mut values, mut offsets) = ([0; BATCH], [None; BATCH]);
        for (at, (place, bytes)) in new.units().zip(data.chunks(BLOCK as usize)).enumerate() {
            values[at] = Entry { place, checksum: crc32_iscsi(bytes) }.encode();
            offsets[at] = Some(self.layout.offset_of(place));
        }
        for (offset, bytes) in runs(&offsets[..count]) {
            self.on.write(offset, from.slice(bytes), request.with_fua(false)).await?;
        }
        let _held = self.lock.exclusive(first..first + count as u64).await;
        let update = self.map.update(|change| {
            self.space.claim(change, &new)?;
            let mut blocks = (first..).zip(&values[..count]);
            blocks.try_for_each(|(block, &value)| self.replace(change, block, value))
        });
        update.await
    }

    async fn reserve(&self, most: u64) -> Result<Reservation> {
        loop {
            match self.space.reserve(most).await {
                // `spare` promises a place, but other writes can take each one that is found.
                Err(Error::Full) => self.context.yield_now().await,
                outcome => return outcome,
            }
        }
    }
}

impl Drive for Checked {
    fn geometry(&self) -> Geometry {
        let below = self.on.geometry();
        let mut geometry = Geometry::new(self.layout.blocks() * BLOCK, BLOCK as u32);
        (geometry.atomic_size, geometry.max_transfer) = (BLOCK as u32, BATCH as u32 * BLOCK as u32);
        (geometry.durability, geometry.read_only) = (below.durability, below.read_only);
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let mut data = self.context.buffer(into.len()).await;
        let (first, entries) = (offset / BLOCK, &mut [0; BATCH][..into.len() / BLOCK as usize]);
        let blocks = first..first + entries.len() as u64;
        self.lock.while_shared(blocks, || self.fetch(first, entries, data.sink(), request)).await?;
        for ((bytes, entry), at) in data.chunks_mut(BLOCK as usize).zip(entries).zip(0..) {
            match Entry::decode(*entry) {
                None => bytes.fill(0),
                Some(entry) if entry.checksum == crc32_iscsi(bytes) => {}
                Some(_) => {
                    self.mismatches.update(|count| count + 1);
                    self.last_mismatch.set(offset + at * BLOCK);
                    return Err(Error::Corrupt);
                }
            }
        }
        into.copy_from(&data);
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let data = self.context.stable(&from).await?.source();
        let _room = self.spare.acquire(data.len() / BLOCK as usize).await;
        let (mut start, end) = (offset, offset + data.len() as u64);
        while start < end {
            let new = self.reserve((end - start) / BLOCK).await?;
            let piece = start..start + (new.units().end - new.start()) * BLOCK;
            self.store(start / BLOCK, new, data.piece(offset, &piece), request).await?;
            start = piece.end;
        }
        self.map.finish(request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        let entry = self.map.peek(offset / BLOCK).and_then(Entry::decode);
        entry.is_none_or(|entry| self.on.prefetch(self.layout.offset_of(entry.place)))
    }

    async fn flush(&self, _: Request) -> Result {
        self.map.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        for blocks in pieces(offset / BLOCK..(offset + len) / BLOCK, 8 * BATCH as u64) {
            let held = self.lock.exclusive(blocks.clone()).await;
            let clear =
                |change: &mut Change| blocks.clone().try_for_each(|at| self.replace(change, at, 0));
            self.map.update(clear).await?;
            drop(held);
            self.context.yield_now().await;
        }
        self.map.finish(request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn quiesce(&self) -> Result {
        self.space.reclaim().await?;
        self.map.flush().await?;
        self.map.checkpoint().await
    }

    async fn close(&self) -> Result {
        self.map.close().await
    }

    fn status(&self, status: &mut Status) {
        let (count, last) = (self.mismatches.get(), self.last_mismatch.get());
        if count > 0 {
            let message = format!("reads have met corrupt blocks, the latest at byte {last}");
            status.report(State::Degraded, message);
        } else if !self.layout.can_grow() {
            status.message = Some("it has grown as often as it can".into());
        }
        status.used_bytes = Some(self.space.used() * BLOCK);
        status.counter("checksum_errors", "Reads that met a corrupt block.", count);
        self.map.status(status);
    }
}
