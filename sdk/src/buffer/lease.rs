//! Taking a guest's memory back from the requests that use it. For the runtime alone.

use super::Region;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

/// The right to touch a guest's memory, which can be taken back from requests that are stuck.
///
/// To take it back: [`Lease::revoke`]; let every core reach its next step, since copies do not
/// wait; then wait until nothing [`Lease::is_pinned`].
#[derive(Debug, Default)]
pub struct Lease {
    revoked: AtomicBool,
    pins: AtomicUsize,
    regions: Mutex<Vec<Arc<Region>>>,
}

impl Lease {
    /// Says that loans under this lease may lie in `region`.
    pub fn cover(&self, region: Arc<Region>) {
        self.regions.lock().unwrap_or_else(PoisonError::into_inner).push(region);
    }

    /// The region around an address, for a device that needs whole regions mapped.
    pub fn region_at(&self, address: usize) -> Option<Arc<Region>> {
        let regions = self.regions.lock().unwrap_or_else(PoisonError::into_inner);
        regions.iter().find(|region| region.addresses().contains(&address)).cloned()
    }

    /// Refuses all later copies and pins.
    pub fn revoke(&self) {
        self.revoked.store(true, Ordering::Release);
    }

    /// Whether it was revoked.
    #[inline]
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Acquire)
    }

    /// Revoking waits for this core's next step before it reads the count.
    #[inline]
    pub(crate) fn pin(&self) {
        self.pins.fetch_add(1, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn unpin(&self) {
        self.pins.fetch_sub(1, Ordering::Release);
    }

    /// Whether a device may still touch the memory.
    pub fn is_pinned(&self) -> bool {
        self.pins.load(Ordering::Acquire) != 0
    }
}
