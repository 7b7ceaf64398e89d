//! From a guest's write to updates of rows.

use super::gather::{Answers, Rows};
use super::layout::Patch;
use super::settings::Journaled;
use super::update::{Update, copy};
use super::{Stripes, length, record};
use crate::erasure::MOST_SHARDS;
use leap_sdk::members::Roles;
use leap_sdk::prelude::*;
use leap_sdk::{Stable, pieces};
use std::ops::Range;

/// How much of each member one update clears.
const CLEAR_STEP: u64 = 64 << 20;

impl Stripes {
    /// Writes within one stripe.
    pub(super) async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let data = self.context.stable(&from).await?;
        let patches = self.layout.patches(offset..offset + data.len() as u64);
        join_all(patches.map(|patch| self.patch(patch, offset, &data, request.patient()))).await
    }

    /// Writes the part of `data`, which belongs at `offset`, that falls in `patch`.
    async fn patch(&self, patch: Patch, offset: u64, data: &Stable, request: Request) -> Result {
        let (layout, row, len) = (&self.layout, patch.rows.start, length(&patch.rows));
        let _held = self.members.lock().exclusive(patch.rows.clone()).await;
        let change = self.members.change(patch.rows.clone()).await?;
        let place = |shard| {
            let start = (layout.offset(row, shard) - offset) as usize;
            start..start + len
        };
        let (parity, old) = self.parity(&patch, |shard| &data[place(shard)], request).await?;
        let old = old.filter(|_| self.may_drift(&patch.rows));
        let mut update = Update::new(patch.rows, record::DATA, Roles::NONE);
        let new = patch.shards.clone().map(|shard| (shard, data.slice(place(shard))));
        let part = |index| (layout.data + index, parity.slice(index * len..(index + 1) * len));
        let kept = (0..layout.data).filter(|shard| !patch.shards.contains(shard));
        let kept = kept.filter_map(|it| Some((it, copy(old.as_ref()?.of(layout.role(row, it))))));
        for (shard, piece) in new.chain(kept).chain((0..layout.parities()).map(part)) {
            let role = layout.role(row, shard);
            (update.pieces[role], update.roles) = (Some(piece), update.roles | Roles::only(role));
        }
        let wants_record = match self.policy.journal {
            Journaled::All => true,
            Journaled::Partial => patch.shards.len() < layout.data,
            Journaled::Degraded => false,
        };
        self.journal.write(&update, change, wants_record, request).await
    }

    /// The parity that a patch's rows will have, from whichever of their old contents are fewest.
    /// If that is the rest of their data, it comes too.
    async fn parity<'a>(
        &self,
        Patch { rows, shards }: &Patch,
        new: impl Fn(usize) -> &'a [u8],
        request: Request,
    ) -> Result<(Stable, Option<Rows>)> {
        let (layout, row, len) = (&self.layout, rows.start, length(rows));
        let mut parity = Buffer::new(layout.parities() * len);
        let mut old = None;
        if shards.len() < layout.data {
            let written = layout.roles(row, shards.clone());
            let kept = layout.roles(row, 0..layout.data) - written;
            let replaced = written | layout.roles(row, layout.data..layout.count);
            let current = self.members.current(rows.clone());
            let cost = |roles: Roles| match (roles - current).is_empty() {
                true => roles.len(),
                false => layout.count,
            };
            // Parity that may be wrong must not be built on.
            let adjusts = cost(replaced) < cost(kept) && self.members.is_synced(rows.clone());
            let wanted = if adjusts { replaced } else { kept };
            let rows = self.gather(rows.clone(), wanted, Answers::new(), request).await?;
            self.members.count_repair(rows.healed);
            if adjusts {
                for (shard, part) in (layout.data..).zip(parity.chunks_mut(len)) {
                    part.copy_from_slice(rows.of(layout.role(row, shard)));
                }
                for shard in shards.clone() {
                    self.code.add(shard, rows.of(layout.role(row, shard)), &mut parity);
                    self.code.add(shard, new(shard), &mut parity);
                }
                return Ok((parity.freeze(), None));
            }
            old = Some(rows);
        }
        let mut data: [&[u8]; MOST_SHARDS] = Default::default();
        for (shard, bytes) in data.iter_mut().enumerate().take(layout.data) {
            *bytes = match &old {
                Some(old) if !shards.contains(&shard) => old.of(layout.role(row, shard)),
                _ => new(shard),
            };
        }
        self.code.encode(&data[..layout.data], &mut parity);
        Ok((parity.freeze(), old))
    }

    /// Whether some rows may hold bytes that were never written, and that need not read the same
    /// twice, as on a mirror of unlike stores. They are written before parity relies on them.
    pub(super) fn may_drift(&self, rows: &Range<u64>) -> bool {
        !self.members.geometry().unwritten_zero && !self.members.is_synced(rows.clone())
    }

    /// Zeroes whole stripes, whose parity is then zero too. `kind` says how.
    pub(super) async fn clear(&self, mut rest: Range<u64>, kind: u32, request: Request) -> Result {
        // What was never written is left so, and a rebuild can go on skipping it.
        let skips = self.members.geometry().unwritten_zero;
        while let Some(run) =
            if skips { self.members.next_written(rest.clone()) } else { Some(rest.clone()) }
            && let Some(rows) = pieces(run, CLEAR_STEP).next()
        {
            rest.start = rows.end;
            let _held = self.members.lock().exclusive(rows.clone()).await;
            let change = self.members.change(rows.clone()).await?;
            let update = Update::new(rows, kind, Roles::all(self.layout.count));
            self.journal.write(&update, change, true, request.patient()).await?;
        }
        Ok(())
    }
}
