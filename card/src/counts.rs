//! What one function has cost the link.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Since this runtime started. Only the link's thread adds to them.
#[derive(Default)]
pub struct Counts {
    pub(crate) data_transfers: AtomicU64,
    pub(crate) data_bytes: AtomicU64,
    pub(crate) other_round_trips: AtomicU64,
    pub(crate) other_bytes: AtomicU64,
    pub(crate) bells: AtomicU64,
}

impl Counts {
    /// Each one's public name, meaning and value.
    pub fn read(&self) -> [(&'static str, &'static str, u64); 5] {
        [
            (
                "link_data_transfers",
                "I/O commands whose data crossed the link.",
                &self.data_transfers,
            ),
            ("link_data_bytes", "The length of that data.", &self.data_bytes),
            ("link_other_round_trips", "Round trips for all but data.", &self.other_round_trips),
            ("link_other_bytes", "What those read and wrote.", &self.other_bytes),
            ("link_bells", "Register and doorbell writes that the host passed on.", &self.bells),
        ]
        .map(|(name, help, count)| (name, help, count.load(Relaxed)))
    }
}
