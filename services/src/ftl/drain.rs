//! Writing a ring out to the log.

use super::drive::Core;
use super::ring::Ring;
use crate::log::Frame;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::time::Duration;

const RETRY: Duration = Duration::from_millis(100);

struct Drainer {
    core: Rc<Core>,
    ring: usize,
    /// The starts and ends of what has been written ahead of the tail.
    done: RefCell<BTreeMap<u64, u64>>,
}

/// Keeps a ring drained until the drive is closed. A frame is as long as there is data for, and
/// short only if a flush waits.
pub async fn drain(core: Rc<Core>, ring: usize) {
    let drainer = Rc::new(Drainer { core, ring, done: RefCell::default() });
    let (core, ring) = (&drainer.core, drainer.ring());
    let (mut next, enough) = (ring.tail(), core.log.shared.limits.payload().min(ring.slots / 2));
    loop {
        ring.worthwhile.store(next + enough, SeqCst);
        fence(SeqCst);
        let is_due =
            || (ring.head() >= next + enough || ring.wanted.load(SeqCst) > next).then_some(());
        ring.filled.until(is_due).await;
        let (limits, mut blocks) = (&core.log.shared.limits, ring.settled_head() - next);
        // A flush ends with its slowest chip, so its last round is spread more finely.
        if ring.wanted.load(SeqCst) > next && blocks < limits.lanes as u64 * limits.payload() {
            blocks = blocks.min((limits.payload() / 4).max(15));
        }
        let frame = drainer.reserve(blocks).await;
        let (drainer, positions) = (drainer.clone(), next..next + frame.room as u64);
        next = positions.end;
        core.context.spawn(async move { drainer.see_through(frame, positions).await });
    }
}

impl Drainer {
    fn ring(&self) -> &Ring {
        &self.core.common.rings[self.ring]
    }

    async fn reserve(&self, blocks: u64) -> Frame {
        let log = &self.core.log;
        loop {
            match log.reserve(0..log.shared.limits.lanes, blocks).await {
                Ok(frame) => return frame,
                Err(error) => log.progress().report(error),
            }
            self.core.context.sleep(RETRY).await;
        }
    }

    /// Writes these blocks: to other zones, if the frame's has gone bad.
    async fn see_through(&self, mut frame: Frame, positions: Range<u64>) {
        let (ring, mut next) = (self.ring(), positions.start);
        loop {
            let (mut buffer, end) = (frame.buffer(), next + frame.room as u64);
            let blocks = ring.copy(next..end, &mut buffer);
            if frame.write(buffer, &blocks).await.is_ok() {
                self.core.common.table.relocate(blocks.iter().copied(), frame.place());
                next = end;
            }
            if next == positions.end {
                break;
            }
            drop(frame);
            frame = self.reserve(positions.end - next).await;
        }
        let (done, mut tail) = (&mut *self.done.borrow_mut(), ring.tail());
        done.extend((!positions.is_empty()).then_some((positions.start, positions.end)));
        while let Some(end) = done.remove(&tail) {
            tail = end;
        }
        // Dropping the frame then wakes those who wait for this.
        ring.release(tail);
    }
}

impl Drop for Drainer {
    /// If this core's instance has failed, the others must not wait for it.
    fn drop(&mut self) {
        if !self.core.is_closed.get() {
            self.core.log.progress().give_up();
        }
    }
}
