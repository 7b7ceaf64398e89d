//! A log's medium on a store: segments in fixed places, and the ledger in a [`Map`].

use super::layout::{Layout, SEGMENT};
use leap_log::{BLOCK, Ledger, Medium, Staged, Staging};
use leap_sdk::Stable;
use leap_sdk::label::Uuid;
use leap_sdk::persist::{Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

const SLOTS: u64 = 8;
const RETRY: Duration = Duration::from_millis(100);

/// Takes staged segments to the store.
struct Writer {
    on: Store,
    layout: Layout,
    staging: Staging,
    writing: Semaphore,
}

impl Writer {
    /// The store's whole blocks around some bytes of a segment.
    #[inline]
    fn around(&self, bytes: &Range<usize>) -> Range<usize> {
        let mask = self.on.geometry().block_size as usize - 1;
        bytes.start & !mask..(bytes.end + mask) & !mask
    }

    /// Writes the sealed segments, and if asked, as much of the open one as there is.
    async fn write_out(&self, open_too: bool) -> Result {
        let _alone = self.writing.acquire(1).await;
        let staged = self.staging.list().into_iter().filter(|it| it.is_sealed || open_too);
        join_all(staged.map(|staged| self.write(staged))).await
    }

    async fn write(&self, staged: Staged) -> Result {
        if staged.stored < staged.len {
            // A block that is written again keeps what it held, even if the write is torn.
            let blocks = self.around(&(staged.stored..staged.len));
            let mut bytes = Buffer::new(blocks.len());
            let (records, rest) = bytes.split_at_mut(staged.len - blocks.start);
            self.staging.read(&staged, blocks.start, records);
            rest.fill(0);
            let offset = self.layout.offset_of(staged.segment) + blocks.start as u64;
            self.on.write(offset, bytes.source(), Request::new()).await?;
            self.staging.mark_stored(&staged);
        }
        if staged.is_sealed {
            self.staging.release(&staged);
        }
        Ok(())
    }

    async fn keep_writing(self: Rc<Self>, context: Context) {
        loop {
            self.staging.sealed.until(|| self.staging.count_sealed() > 0).await;
            if self.write_out(false).await.is_err() {
                context.sleep(RETRY).await;
            }
        }
    }
}

/// What the map flushes before it makes a change durable.
struct Data(Rc<Writer>);

impl Drive for Data {
    fn geometry(&self) -> Geometry {
        Geometry::new(0, 512)
    }

    async fn read(&self, _: u64, _: Sink, _: Request) -> Result {
        Err(Error::Unsupported)
    }

    async fn write(&self, _: u64, _: Source, _: Request) -> Result {
        Err(Error::Unsupported)
    }

    async fn flush(&self, request: Request) -> Result {
        self.0.write_out(true).await?;
        self.0.on.flush(request).await
    }
}

pub struct Segments {
    writer: Rc<Writer>,
    ledger: Ledger<Map>,
    count: u64,
    size: u64,
    context: Context,
}

impl Segments {
    pub async fn open(
        context: &Context,
        on: Store,
        layout: Layout,
        origin: Uuid,
        size: u64,
        cache_size: Option<Size>,
    ) -> Setup<Rc<Self>> {
        let mut place = Place::over(&on, layout.map_extents()).with_cache(cache_size);
        let count = layout.segments();
        let staging = Staging::open(context, origin, SLOTS, SEGMENT).await?;
        let writer = Rc::new(Writer { on, layout, staging, writing: Semaphore::new(1) });
        writer.write_out(true).await?;
        place.data = vec![context.store(&format!("{}/log", context.name()), Data(writer.clone()))?];
        let ledger = Ledger::open(Map::open(context, origin, place).await?, SEGMENT as u64).await?;
        context.spawn(writer.clone().keep_writing(context.clone()));
        let segments = Self { writer, ledger, count, size, context: context.clone() };
        // Going on where the log ended, crashes cannot use up garbage collection's reserve.
        match segments.ledger.newest().await?.filter(|_| !segments.geometry().read_only) {
            Some((segment, 0)) => segments.staging().begin(segment, &[]),
            Some((segment, len)) => {
                if let Ok(bytes) = segments.read(segment, 0..len, Request::new()).await {
                    segments.staging().begin(segment, &bytes);
                }
            }
            None => {}
        }
        Ok(Rc::new(segments))
    }
}

impl Medium for Segments {
    type Table = Map;
    type Bytes = Stable;
    const REPLAYS: bool = false;

    fn geometry(&self) -> Geometry {
        let (below, mut geometry) =
            (self.writer.on.geometry(), Geometry::new(self.size, BLOCK as u32));
        (geometry.durability, geometry.read_only) = (below.durability, below.read_only);
        geometry.max_transfer = 128 << 10;
        geometry
    }

    fn ledger(&self) -> &Ledger<Map> {
        &self.ledger
    }

    fn staging(&self) -> &Staging {
        &self.writer.staging
    }

    fn segments(&self) -> Option<u64> {
        Some(self.count)
    }

    async fn advance(&self) -> Result {
        self.staging().seal();
        if !self.staging().has_free_slot() {
            self.writer.write_out(false).await?;
        }
        self.staging().begin(self.ledger.allocate(self.count).await?, &[]);
        Ok(())
    }

    #[inline]
    async fn read(&self, segment: u64, bytes: Range<usize>, request: Request) -> Result<Stable> {
        let (Writer { on, layout, .. }, blocks) = (&*self.writer, self.writer.around(&bytes));
        let mut buffer = self.context.buffer(blocks.len()).await;
        on.read(layout.offset_of(segment) + blocks.start as u64, buffer.sink(), request).await?;
        Ok(buffer.freeze().slice(bytes.start - blocks.start..bytes.end - blocks.start))
    }

    async fn sync(&self) -> Result {
        self.ledger.table.flush().await
    }

    async fn delete(&self, segments: &[u64]) -> Result {
        let Writer { on, layout, .. } = &*self.writer;
        let discard =
            |&segment| on.discard(layout.offset_of(segment), SEGMENT as u64, Request::new());
        // A discard that fails costs only space below.
        let _ = join_all(segments.iter().map(discard)).await;
        Ok(())
    }

    async fn quiesce(&self) -> Result {
        self.sync().await?;
        self.ledger.table.checkpoint().await
    }

    async fn close(&self) -> Result {
        self.staging().seal();
        self.writer.write_out(true).await?;
        self.ledger.table.close().await
    }

    fn status(&self, status: &mut Status) {
        self.ledger.table.status(status);
    }
}
