//! What a log is stored in.

use crate::{Entry, Ledger, Staging, Table};
use leap_sdk::prelude::*;
use std::ops::{Deref, Range};

/// The segments that only garbage collection may take, where their number is limited.
pub(crate) const RESERVE: u64 = 2;

/// How many bytes of records fit in that many segments. The rest is what lets collection always
/// find a segment that is worth moving.
pub fn capacity(segments: u64, segment_bytes: usize) -> u64 {
    segments.saturating_sub(RESERVE + 2) * (segment_bytes as u64 * 85 / 100)
}

#[allow(unused_variables)]
pub trait Medium: 'static {
    type Table: Table;
    type Bytes: Deref<Target = [u8]>;
    /// It recovers its ledger from the staged records, so trims must be among them.
    const REPLAYS: bool;

    fn geometry(&self) -> Geometry;
    fn ledger(&self) -> &Ledger<Self::Table>;
    fn staging(&self) -> &Staging;
    /// How many segments it has room for, if that is limited. Their numbers are then used again.
    fn segments(&self) -> Option<u64>;

    /// Waits until the ledger can take another change.
    async fn admit(&self) -> Result {
        Ok(())
    }

    /// Seals the open segment, and begins another. One call runs at a time.
    async fn advance(&self) -> Result;

    /// Reads from a segment that is no longer staged.
    async fn read(
        &self,
        segment: u64,
        bytes: Range<usize>,
        request: Request,
    ) -> Result<Self::Bytes>;

    /// Makes all that has been appended, and the ledger, survive a power cut.
    async fn sync(&self) -> Result;

    /// Gives back the space of segments. It may be asked to again.
    async fn delete(&self, segments: &[u64]) -> Result;

    /// If this record is a live one of the medium's own, has the next sync write it elsewhere.
    async fn evict(&self, key: u64, entry: Entry) -> Result<bool> {
        Ok(false)
    }

    /// See [`Drive::quiesce`].
    async fn quiesce(&self) -> Result {
        self.sync().await
    }

    async fn close(&self) -> Result;
    fn status(&self, status: &mut Status);
}
