//! What the layer above sees.

use super::gather::Answers;
use super::settings::WhenBusy;
use super::{BAND, Stripes, length, record};
use leap_sdk::members::Roles;
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use serde_json::Value;
use std::ops::Range;
use std::rc::Rc;

/// Hosts are told of no larger unit than their longest command.
const LONGEST_UNIT: u64 = 512 << 10;

pub struct Raid(pub(super) Rc<Stripes>);

impl Stripes {
    /// Reads within one chunk.
    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (role, row) = self.layout.locate(offset);
        let rows = row..row + into.len() as u64;
        let current = self.members.current(rows.clone());
        let mut attempt = request.patient();
        if current.len() > self.layout.data && self.policy.busy != WhenBusy::Wait {
            (attempt.deadline, attempt.fail_fast) = (request.deadline, true);
        }
        let error = match current.contains(role) {
            true => match self.members.read(role, row, into.clone(), attempt).await {
                outcome @ (Ok(()) | Err(Error::Aborted)) => return outcome,
                Err(error) => error,
            },
            false => Error::Unavailable,
        };
        let around = |band: Range<u64>| {
            self.read_around(role, band.clone(), into.piece(row, &band), error, attempt)
        };
        join_all(pieces(rows, BAND).map(around)).await
    }

    /// Reads what a member would not give.
    async fn read_around(
        &self,
        role: usize,
        rows: Range<u64>,
        into: Sink,
        error: Error,
        request: Request,
    ) -> Result {
        let (lock, answers) = (self.members.lock(), Answers::new());
        let _held = if let Error::Busy { .. } = error {
            self.refusals.update(|count| count + 1);
            answers.note(role, Err(error));
            // Whoever holds these rows is likely waiting for the same member.
            match lock.try_shared(rows.clone()).filter(|_| self.members.is_synced(rows.clone())) {
                Some(held) => held,
                None => return self.read_patiently(role, rows, into, request).await,
            }
        } else {
            // The member is asked again, since a write or a rebuild may get there first.
            lock.shared(rows.clone()).await
        };
        self.deliver(role, rows, into, answers, request).await
    }

    async fn read_patiently(
        &self,
        role: usize,
        rows: Range<u64>,
        into: Sink,
        request: Request,
    ) -> Result {
        let request = request.patient();
        if self.members.current(rows.clone()).contains(role)
            && self.members.read(role, rows.start, into.clone(), request).await.is_ok()
        {
            return Ok(());
        }
        let _held = self.members.lock().shared(rows.clone()).await;
        self.deliver(role, rows, into, Answers::new(), request).await
    }

    async fn deliver(
        &self,
        role: usize,
        rows: Range<u64>,
        into: Sink,
        answers: Answers,
        request: Request,
    ) -> Result {
        let rows = self.gather(rows, Roles::only(role), answers, request).await?;
        self.members.count_repair(rows.healed);
        into.copy_from(rows.of(role));
        Ok(())
    }

    /// The rows of the whole stripes in a range of the drive.
    fn whole_stripes(&self, offset: u64, len: u64) -> Range<u64> {
        let (stripe, chunk) = (self.layout.stripe(), self.layout.chunk);
        offset.div_ceil(stripe) * chunk..(offset + len) / stripe * chunk
    }
}

impl Drive for Raid {
    fn geometry(&self) -> Geometry {
        let (layout, below) = (&self.0.layout, self.0.members.geometry());
        let mut geometry = Geometry::new(below.size * layout.data as u64, below.block_size);
        let unit = if layout.stripe() > LONGEST_UNIT { layout.chunk } else { layout.stripe() };
        geometry.write_unit = unit.min(LONGEST_UNIT) as u32;
        geometry.max_transfer = (1u64 << 20).next_multiple_of(layout.stripe()) as u32;
        (geometry.durability, geometry.read_only) = (below.durability, below.read_only);
        geometry.unwritten_zero = below.unwritten_zero;
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (stripes, end) = (&*self.0, offset + into.len() as u64);
        if offset ^ (end - 1) < stripes.layout.chunk {
            return stripes.read(offset, into, request).await;
        }
        let read = |part: Range<u64>| stripes.read(part.start, into.piece(offset, &part), request);
        join_all(pieces(offset..end, stripes.layout.chunk).map(read)).await
    }

    #[inline]
    fn prefetch(&self, offset: u64) -> bool {
        let (role, row) = self.0.layout.locate(offset);
        self.0.members.prefetch(role, row)
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let write = |part: Range<u64>| self.0.write(part.start, from.piece(offset, &part), request);
        join_all(pieces(offset..offset + from.len() as u64, self.0.layout.stripe()).map(write))
            .await
    }

    async fn flush(&self, request: Request) -> Result {
        self.0.journal.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        // What such a member then reads as would not match the parity.
        if !self.0.members.geometry().discarded_zero {
            return Ok(());
        }
        self.0.clear(self.0.whole_stripes(offset, len), record::DISCARD, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        let (rows, layout) = (self.0.whole_stripes(offset, len), &self.0.layout);
        if rows.is_empty() {
            // The zeroes then come as ordinary writes.
            return Err(Error::Unsupported);
        }
        let edges =
            [offset..layout.offset(rows.start, 0), layout.offset(rows.end, 0)..offset + len];
        for part in edges.into_iter().flat_map(|edge| pieces(edge, 4 * BAND)) {
            let zeroes = Buffer::zeroed(length(&part)).freeze();
            self.write(part.start, zeroes.source(), request).await?;
        }
        self.0.clear(rows, record::ZEROES, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        let Stripes { members, layout, .. } = &*self.0;
        for part in pieces(offset..offset + len, layout.chunk) {
            let (role, row) = layout.locate(part.start);
            let rows = row..row + length(&part) as u64;
            if members.is_written(rows.clone())
                && !members.is_blank(Roles::only(role), rows).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn quiesce(&self) -> Result {
        self.0.journal.close().await?;
        self.0.members.quiesce().await
    }

    fn resume(&self) {
        self.0.members.resume();
    }

    async fn close(&self) -> Result {
        self.0.is_closed.set(true);
        self.0.end_turns().await;
        let closed = self.0.journal.close().await;
        self.0.members.close().await.and(closed)
    }

    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        self.0.members.control(verb, arguments).await
    }

    fn status(&self, status: &mut Status) {
        let Stripes { members, journal, refusals, clashes, .. } = &*self.0;
        members.status(status);
        status.counter(
            "journaled_writes",
            "Writes that were recorded first.",
            journal.updates.get(),
        );
        status.counter("busy_reads", "Reads that a member refused as busy.", refusals.get());
        let help = "Reads that had to wait, as more members were busy than parity covers.";
        status.counter("busy_clashes", help, clashes.get());
        let turn = self.0.turn.get().unwrap_or_default().as_secs_f64();
        status.gauge("gc_window_seconds", "A member's turn to collect garbage, or 0.", turn);
    }
}
