//! What the journal carries out.

use super::{length, record};
use crate::erasure::MOST_SHARDS;
use leap_sdk::Stable;
use leap_sdk::members::{Change, Roles};
use leap_sdk::prelude::*;
use std::ops::Range;

/// Zeroing takes a byte of the journal for this many, which bounds the time of a replay.
const ZEROES_A_BYTE: usize = 1024;

/// New contents for some members' parts of some rows, parity included.
pub struct Update {
    pub rows: Range<u64>,
    pub kind: u32,
    pub roles: Roles,
    /// By role, if the kind has data.
    pub pieces: [Option<Stable>; MOST_SHARDS],
}

impl Update {
    pub fn new(rows: Range<u64>, kind: u32, roles: Roles) -> Self {
        Self { rows, kind, roles, pieces: Default::default() }
    }

    pub async fn apply(&self, change: &Change<'_>, request: Request) -> Result {
        let (start, len) = (self.rows.start, length(&self.rows) as u64);
        join_all(self.roles.into_iter().map(async |role| match &self.pieces[role] {
            Some(piece) => change.write(role, start, piece.source(), request).await,
            None if self.kind == record::DISCARD => change.discard(role, start, len, request).await,
            None => change.write_zeroes(role, start, len, request).await,
        }))
        .await
    }

    /// What it takes of each journal.
    pub fn room(&self) -> u64 {
        let len = length(&self.rows);
        record::size(if self.kind == record::DATA { len } else { len / ZEROES_A_BYTE }) as u64
    }

    /// A copy that holds none of the buffers that requests wait for.
    pub fn detach(&self) -> Self {
        let pieces = self.pieces.each_ref().map(|piece| piece.as_deref().map(copy));
        Self { rows: self.rows.clone(), pieces, ..*self }
    }
}

pub fn copy(bytes: &[u8]) -> Stable {
    let mut copy = Buffer::new(bytes.len());
    copy.copy_from_slice(bytes);
    copy.freeze()
}
