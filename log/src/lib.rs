//! Drives that are a log: what `compress` and `object` have in common. Internal to Leap.
//!
//! Each block that is written becomes a record at the end of a segment. [`Staging`] holds the
//! newest segments in kept memory. A [`Ledger`] says where each block is, and how much of each
//! segment is still live. [`Log`] is the drive, and collects garbage. A [`Medium`] stores the
//! segments and the ledger: `compress` has one on a store, and [`objects`] one in a bucket.

#![forbid(unsafe_code)]
#![allow(async_fn_in_trait, reason = "a drive's futures never leave their core")]

mod codec;
mod collect;
mod drive;
mod ledger;
mod medium;
pub mod objects;
mod read;
mod record;
mod staging;
mod table;
mod write;

pub use codec::Codec;
pub use drive::Log;
pub use ledger::{Ledger, map_space};
pub use medium::{Medium, capacity};
pub use record::{Entry, LONGEST};
pub use staging::{Staged, Staging};
pub use table::{Keys, Table};

/// The size of the drive's blocks.
pub const BLOCK: usize = 4096;
/// The size of the largest drive.
pub const MAX_SIZE: leap_sdk::Size = leap_sdk::Size(ledger::TABLE * BLOCK as u64);

/// The size that a drive's `size` key asks for, in whole blocks.
pub fn drive_size(size: leap_sdk::Size) -> leap_sdk::Setup<u64> {
    if size.0 < BLOCK as u64 || size > MAX_SIZE {
        let problem = format!("it must be from 4 KiB to {MAX_SIZE}");
        return Err(leap_sdk::SetupError::in_key("size", problem));
    }
    Ok(size.0 - size.0 % BLOCK as u64)
}
