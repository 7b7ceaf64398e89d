//! The keeper takes a guest's memory back while another core pins it for a device.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU32, share};
use crate::real::lease::Lease;
use crate::{check, race};
use std::rc::Rc;

#[test]
fn nothing_lands_in_memory_that_has_been_taken_back() {
    let model = || {
        // The barrier between steps is a message and its answer, over channels.
        let shared = Rc::<(Lease, [AtomicU32; 3])>::default();
        share(&*shared);
        let (cores, keepers) = (shared.clone(), shared.clone());
        let core = move || {
            let (lease, [asked, stepped, memory]) = &*cores;
            let step = || (asked.load(Acquire) == 1).then(|| stepped.store(1, Release));
            step();
            let pinned = (!lease.is_revoked()).then(|| lease.pin());
            step();
            if pinned.is_some() {
                memory.store(1, Relaxed);
                lease.unpin();
            }
        };
        let ((), (is_free, handed_back)) = race(core, move || {
            let (lease, [asked, stepped, memory]) = &*keepers;
            lease.revoke();
            asked.store(1, Release);
            loom::thread::yield_now();
            (stepped.load(Acquire) == 1 && !lease.is_pinned(), memory.load(Relaxed))
        });
        let is_unchanged = shared.1[2].load(Relaxed) == handed_back;
        assert!(!is_free || is_unchanged, "a write landed after the unmap");
    };
    check(model, &["pins.fetch_sub(1, ", "pins.load("]);
}
