//! Rebuilding, resyncing and scrubbing, for which the member set locks the rows.

use super::gather::Answers;
use super::{BAND, Stripes, length};
use leap_sdk::members::{Array, Findings, Roles};
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::ops::Range;
use std::rc::Rc;

const REQUEST: Request = Request::background();

pub struct Repairs(pub(super) Rc<Stripes>);

impl Array for Repairs {
    async fn rebuild(&self, range: Range<u64>, targets: Roles) -> Result {
        self.0.journal.steady().await?;
        join_all(pieces(range, BAND).map(async |band| {
            let mut rows = self.0.gather(band, targets, Answers::new(), REQUEST).await?;
            self.0.members.count_repair(rows.healed);
            self.0.put(&mut rows, targets, REQUEST).await
        }))
        .await
    }

    async fn resync(&self, range: Range<u64>) -> Result {
        join_all(pieces(range, BAND).map(async |band| self.0.check(band).await.map(drop))).await
    }

    async fn scrub(&self, range: Range<u64>) -> Result<Findings> {
        let mut findings = Findings::default();
        for band in pieces(range, BAND) {
            match self.0.check(band.clone()).await {
                Err(Error::Io | Error::Corrupt) => {}
                outcome => {
                    findings += outcome?;
                    continue;
                }
            }
            for block in pieces(band, self.0.members.geometry().block_size.into()) {
                match self.0.check(block.clone()).await {
                    Err(Error::Io | Error::Corrupt) => findings.lost += length(&block) as u64,
                    outcome => findings += outcome?,
                }
            }
        }
        Ok(findings)
    }

    async fn drain(&self) -> Result {
        self.0.journal.drain().await
    }
}

impl Stripes {
    /// Reads all of some rows, and makes the current members agree.
    async fn check(&self, range: Range<u64>) -> Result<Findings> {
        let (layout, everybody) = (&self.layout, Roles::all(self.layout.count));
        let mut rows = self.gather(range.clone(), everybody, Answers::new(), REQUEST).await?;
        let mut findings = Findings { repaired: rows.healed, ..Findings::default() };
        let current = self.members.current(range.clone());
        // One parity can mend a shard, and a second then shows whether that was the wrong one.
        // But after a crash the data is right whatever the parity says: guests may have read it.
        let can_locate = current.len() > layout.data + 1 && self.members.is_synced(range.clone());
        let (block, may_drift) =
            (self.members.geometry().block_size.into(), self.may_drift(&range));
        let mut wrong = if may_drift { everybody } else { Roles::NONE };
        for part in pieces(range, layout.chunk) {
            if rows.with_shards(layout, &part, |shards| self.code.agrees(shards)) {
                continue;
            }
            for block in pieces(part, block) {
                let mask = rows.with_shards(layout, &block, |it| self.code.correct(it, can_locate));
                let changed = (0..layout.count).filter(|shard| mask >> shard & 1 == 1);
                wrong = wrong | changed.map(|shard| layout.role(block.start, shard)).collect();
                match mask.count_ones() {
                    0 => {}
                    1 if can_locate => findings.repaired += length(&block) as u64,
                    _ => findings.mismatched += length(&block) as u64,
                }
            }
        }
        self.put(&mut rows, wrong & current, REQUEST.with_fua(may_drift)).await?;
        Ok(findings)
    }
}
