//! Kept memory that belongs to one set of stores, and whose loss is noticed.

use crate::label::Uuid;
use crate::{Context, Kept, Setup, Status};
use serde::{Deserialize, Serialize};

/// The first word holds the salt while the rest counts.
pub(super) const HEADER_BYTES: u64 = 8;

#[derive(PartialEq, Serialize, Deserialize)]
struct Record {
    salt: u64,
    is_open: bool,
}

/// Whether one of a store's records says that its kept memory may hold the only copy of a write.
pub fn holds_writes(record: &serde_json::Value) -> bool {
    Record::deserialize(record).is_ok_and(|record| record.is_open)
}

/// Kept memory that may hold the only copy of a write, for what [`super::Slots`] do not suit.
/// The node notices if it is lost between [`Memory::begin`] and [`Memory::end`].
pub struct Memory {
    /// All but its first 8 bytes are the service's.
    pub kept: Kept,
    pub(super) salt: u64,
    /// This node has opened the same thing before.
    pub(super) is_known: bool,
    was_lost: bool,
    name: String,
    context: Context,
}

impl Memory {
    /// Gives what a runtime that died left behind, or else zeroes. `origin` is that of the label.
    pub async fn attach(context: &Context, origin: Uuid, name: &str, len: u64) -> Setup<Self> {
        let salt = (origin.as_u64_pair().1 ^ u64::from(crc_fast::crc32_iscsi(name.as_bytes()))) | 1;
        let kept = context.keep(name, len).await?;
        let record = context.record::<Record>(name)?.filter(|record| record.salt == salt);
        let is_fresh = kept.load(0) != salt;
        if is_fresh {
            kept.store(0, 0);
            kept.zero(0, kept.size());
            kept.store(0, salt);
        }
        let was_lost = is_fresh && record.as_ref().is_some_and(|record| record.is_open);
        if was_lost {
            tracing::warn!(store = context.name(), "{LOST}");
        }
        let (name, context) = (name.into(), context.clone());
        Ok(Self { kept, salt, is_known: record.is_some(), was_lost, name, context })
    }

    async fn record(&self, is_open: bool) -> Setup {
        let record = Record { salt: self.salt, is_open };
        if self.context.record(&self.name)?.as_ref() == Some(&record) {
            return Ok(());
        }
        self.context.save_record(&self.name, &record).await
    }

    /// Notes that from now on the memory may hold the only copy of something.
    pub async fn begin(&self) -> Setup {
        self.record(true).await
    }

    /// Notes that it holds nothing of worth. The stores may then change behind our back.
    pub async fn end(&self) {
        // At worst, the next opening warns without cause.
        let _ = self.record(false).await;
        self.kept.store(0, 0);
    }

    /// Says so if the memory was lost while it was in use.
    pub fn status(&self, status: &mut Status) {
        if self.was_lost {
            status.message.get_or_insert_with(|| LOST.into());
        }
    }
}

// The store must open all the same, as after a power cut. The node keeps out hosts that outlived it.
const LOST: &str = "it was not stopped cleanly, and writes that were not flushed may be lost";
