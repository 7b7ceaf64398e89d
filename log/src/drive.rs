//! The log as a drive.

use crate::codec::Coder;
use crate::collect::Collector;
use crate::read::Readers;
use crate::record::LONGEST;
use crate::{BLOCK, Codec, Medium, capacity};
use leap_sdk::State;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::cell::Cell;
use std::rc::Rc;

/// Operators are warned when this share of a medium's capacity is in use.
const WARN_AT: f64 = 0.8;

pub struct Log<M>(Rc<Core<M>>);

pub(crate) struct Core<M> {
    pub medium: Rc<M>,
    pub coder: Coder,
    pub readers: Readers,
    pub collector: Collector,
    /// The most live bytes that writes may bring it to.
    pub capacity: u64,
    pub advancing: Semaphore,
    pub corrupt_reads: Cell<u64>,
    pub context: Context,
}

impl<M: Medium> Log<M> {
    /// Serves a medium that has recovered.
    pub async fn start(context: &Context, medium: Rc<M>, codec: Option<Codec>) -> Setup<Self> {
        let geometry = medium.geometry();
        if medium.ledger().next_block(geometry.size / BLOCK as u64..u64::MAX).await?.is_some() {
            let _ = medium.close().await;
            let problem = format!("it holds data beyond {}", Size(geometry.size));
            return Err(SetupError::in_key("size", problem).help("give it the size that it had"));
        }
        let segment_bytes = medium.staging().segment_bytes;
        let core = Rc::new(Core {
            capacity: medium.segments().map_or(u64::MAX, |count| capacity(count, segment_bytes)),
            medium,
            coder: Coder::new(codec),
            readers: Readers::default(),
            collector: Collector::new(),
            advancing: Semaphore::new(1),
            corrupt_reads: Cell::new(0),
            context: context.clone(),
        });
        if !geometry.read_only {
            context.spawn(core.clone().keep_collecting());
        }
        Ok(Self(core))
    }

    async fn finish(&self, request: Request) -> Result {
        if request.fua { self.0.medium.sync().await } else { Ok(()) }
    }
}

impl<M: Medium> Core<M> {
    /// What to tell an operator, if guests may soon find it full.
    pub fn warning(&self) -> Option<String> {
        let share = self.medium.ledger().totals().live as f64 / self.capacity as f64;
        let may_fill = self.medium.geometry().size / BLOCK as u64 * LONGEST as u64 > self.capacity;
        (may_fill && share >= WARN_AT).then(|| {
            format!("it is {:.0}% full; trim the drive, or grow the store below", 100.0 * share)
        })
    }
}

fn blocks(offset: u64, len: u64) -> std::ops::Range<u64> {
    offset / BLOCK as u64..(offset + len) / BLOCK as u64
}

impl<M: Medium> Drive for Log<M> {
    fn geometry(&self) -> Geometry {
        let mut geometry = self.0.medium.geometry();
        geometry.atomic_size = BLOCK as u32;
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let outcome = self.0.read(offset / BLOCK as u64, into, request).await;
        if outcome == Err(Error::Corrupt) {
            self.0.corrupt_reads.update(|count| count + 1);
        }
        outcome
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.0.write(offset / BLOCK as u64, from).await?;
        self.finish(request).await
    }

    async fn flush(&self, _: Request) -> Result {
        self.0.medium.sync().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.0.trim(blocks(offset, len)).await?;
        self.finish(request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        Ok(self.0.medium.ledger().next_block(blocks(offset, len)).await?.is_none())
    }

    async fn quiesce(&self) -> Result {
        self.0.collector.pause().await;
        self.0.medium.quiesce().await
    }

    fn resume(&self) {
        self.0.collector.resume();
    }

    async fn close(&self) -> Result {
        self.0.collector.pause().await;
        self.0.medium.close().await
    }

    fn status(&self, status: &mut Status) {
        let Core { medium, coder, collector, corrupt_reads, capacity, .. } = &*self.0;
        let totals = medium.ledger().totals();
        status.used_bytes = Some(totals.len);
        let data = (totals.blocks * BLOCK as u64) as f64;
        status.gauge("data_bytes", "The drive's blocks that are not all zeroes.", data);
        status.gauge("live_bytes", "The space that those take.", totals.live as f64);
        if medium.segments().is_some() {
            status.gauge("capacity_bytes", "The most space that they can take.", *capacity as f64);
        }
        if coder.codec.is_some() {
            let help = "Blocks that were written as they came.";
            status.counter("uncompressed_blocks", help, coder.unshrunk.get());
            let help = "Those of them that looked like noise, and were not tried.";
            status.counter("untried_blocks", help, coder.untried.get());
        }
        status.counter("corrupt_reads", "Reads that met damaged data.", corrupt_reads.get());
        if corrupt_reads.get() > 0 {
            status.report(State::Degraded, "reads have met damaged data");
        }
        collector.status(status);
        if let Some(warning) = self.0.warning() {
            status.report(State::Degraded, warning);
        }
        medium.status(status);
    }
}
