//! What the flash has been through. It outlives the runtime, as a real drive's counters would.

use leap_sdk::Kept;
use leap_sdk::prelude::*;

#[derive(Clone, Copy)]
pub enum Count {
    HostBytes,
    CollectedBytes,
    ParityBytes,
    EvictedBytes,
    SlcBytes,
    Erases,
    MostErases,
    Collections,
    ForcedCollections,
    BlockedReads,
    BlockedWrites,
    StalledWrites,
    RefusedReads,
    RebuiltReads,
}

/// In the order of [`Count`].
const COUNTS: [(&str, &str); 14] = [
    ("nand_host_bytes", "Programmed for writes, in whole pages or indirection units."),
    ("nand_gc_bytes", "Programmed to move valid data out of garbage collection's way."),
    ("nand_parity_bytes", "Programmed as parity across channels."),
    ("nand_evicted_bytes", "Programmed to move valid data out of the SLC buffer."),
    ("nand_slc_bytes", "Programmed into the SLC buffer."),
    ("erases", "Blocks or zones that were erased."),
    ("most_erases", "The erases of the most worn block or zone."),
    ("collections", "Blocks that garbage collection has freed."),
    ("forced_collections", "Collections that could not wait for their turn or window."),
    ("gc_blocked_reads", "Reads that waited for garbage collection."),
    ("gc_blocked_writes", "Writes that waited for garbage collection."),
    ("stalled_writes", "Writes that waited for room in the buffer."),
    ("refused_reads", "Fail-fast reads that would have waited for garbage collection."),
    ("rebuilt_reads", "Reads that went around garbage collection, by parity."),
];
/// Each block's erases follow the counts.
const WEAR_START: u64 = 256;

#[derive(Clone)]
pub struct Tally(Kept);

impl Tally {
    pub async fn open(context: &Context, blocks: u64) -> Setup<Self> {
        context.keep("tally", WEAR_START + 8 * blocks).await.map(Self)
    }

    pub fn get(&self, count: Count) -> u64 {
        self.0.load(8 * count as u64)
    }

    pub fn add(&self, count: Count, more: u64) {
        self.0.store(8 * count as u64, self.get(count) + more);
    }

    /// How often a block, or in the zoned modes a zone, has been erased.
    pub fn erases(&self, block: u64) -> u64 {
        self.0.load(WEAR_START + 8 * block)
    }

    pub fn set_erases(&self, block: u64, erases: u64) {
        self.0.store(WEAR_START + 8 * block, erases);
        self.add(Count::MostErases, erases.saturating_sub(self.get(Count::MostErases)));
    }

    /// Counts an erase, and says how many the block has now had.
    pub fn erase(&self, block: u64) -> u64 {
        self.add(Count::Erases, 1);
        self.set_erases(block, self.erases(block) + 1);
        self.erases(block)
    }

    pub fn status(&self, status: &mut Status) {
        let kinds =
            [Count::HostBytes, Count::CollectedBytes, Count::ParityBytes, Count::EvictedBytes];
        let total = kinds.into_iter().map(|kind| self.get(kind)).sum();
        status.counter("nand_written_bytes", "All that was programmed, but for SLC.", total);
        for (index, (name, help)) in (0..).zip(COUNTS) {
            status.counter(name, help, self.0.load(8 * index));
        }
    }
}
