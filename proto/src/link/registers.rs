//! The start of a function's shared state, and the limits that both halves announce.

use crate::nvme::register::cc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Queue pairs of a controller, the admin pair included. It has as many MSI-X vectors.
pub const MAX_QUEUES: u16 = 64;
/// The most entries of an I/O queue (CAP.MQES + 1).
pub const MAX_QUEUE_ENTRIES: u32 = 1024;
/// The CAP register: contiguous queues, a 30 s time-out, the NVM command set and others,
/// 4 KiB pages.
pub const CAPABILITIES: u64 =
    (MAX_QUEUE_ENTRIES as u64 - 1) | 1 << 16 | 60 << 24 | 1 << 37 | 1 << 43;

/// The size of a function's sparse state: [`Registers`], then the runtime's own records.
pub const STATE_BYTES: usize = 4 << 20;
/// Where the doorbell page lies, both in BAR0 and in its file.
pub const DOORBELL_OFFSET: usize = 0x1000;
/// The size of the doorbell page.
pub const DOORBELL_BYTES: usize = 4096;

/// The controller's registers. All zeroes is a controller that was never enabled.
///
/// Every store is a release and every load an acquire.
#[repr(C, align(128))]
#[derive(Debug, Default)]
pub struct Registers {
    /// CC, as the guest last wrote it. The glue writes this and the next six fields.
    pub configuration: AtomicU32,
    /// AQA.
    pub admin_sizes: AtomicU32,
    /// ASQ.
    pub admin_submissions: AtomicU64,
    /// ACQ.
    pub admin_completions: AtomicU64,
    /// Counts resets of every kind: CC.EN falling, FLR, DEVICE_RESET and disconnection.
    /// It rises after CC has been cleared, and before CC can be enabled again.
    pub resets: AtomicU32,
    /// Rises when an interrupt may have been missed: after an unmask, or a new eventfd.
    /// The runtime then signals for each completion queue that is not empty.
    pub resignals: AtomicU32,
    /// Counts this function's events. It rises before the client is answered, and the runtime
    /// takes no command until it has read that many.
    pub events: AtomicU64,
    /// The value of `resets` that the runtime has carried out. It writes this and the next.
    pub resets_done: AtomicU32,
    /// CSTS.
    pub status: AtomicU32,
    /// 1 while the client has INTx set up, and no MSI-X vector. The glue writes it.
    pub uses_intx: AtomicU32,
}

/// The steps whose order matters. `models/` checks them under weak memory ordering.
impl Registers {
    pub fn is_enabled(&self) -> bool {
        self.configuration.load(Acquire) & cc::ENABLE != 0
    }

    /// Whether a reset has yet to be carried out.
    #[inline]
    pub fn is_resetting(&self) -> bool {
        self.resets.load(Acquire) != self.resets_done.load(Acquire)
    }

    /// In the glue: a write of CC. Says whether that is a reset.
    pub fn configure(&self, value: u32) -> bool {
        let is_reset = self.is_enabled() && value & cc::ENABLE == 0;
        self.configuration.store(value, Release);
        if is_reset {
            self.resets.fetch_add(1, Release);
        }
        is_reset
    }

    /// In the glue: CSTS. Until the runtime has caught up, its own is from before the reset.
    pub fn guests_status(&self) -> u32 {
        if self.is_enabled() && self.is_resetting() { 0 } else { self.status.load(Acquire) }
    }

    /// In the runtime: CC and the count of resets. In this order, a configuration from after a
    /// reset is never taken for one before it.
    pub fn orders(&self) -> (u32, u32) {
        let configuration = self.configuration.load(Acquire);
        (configuration, self.resets.load(Acquire))
    }

    /// In the runtime: so many resets have been carried out.
    pub fn finish_resets(&self, resets: u32) {
        self.status.store(0, Release);
        self.resets_done.store(resets, Release);
    }
}
