//! When a polling task should stop polling.

use leap_executor::{Time, now};
use std::time::Duration;

/// Longer than an SSD's latency plus a guest's think time, so that steady I/O never sleeps.
const HOT: Duration = Duration::from_micros(500);

/// Remembers when a task last had work. While it [`Spin::is_hot`] the task yields and looks
/// again; after that it waits to be woken.
#[derive(Default)]
pub struct Spin {
    worked: Time,
}

impl Spin {
    #[inline]
    pub fn worked(&mut self) {
        self.worked = now();
    }

    #[inline]
    pub fn is_hot(&self) -> bool {
        now() < self.worked + HOT
    }

    /// How long it could be left alone, for as long as it has been idle.
    pub fn nap(&self) -> Duration {
        (now() - self.worked) / 16
    }

    /// When to look again at something that cannot wake us: the longer it has been idle the
    /// later, up to `longest`. The moments line up, so that idle tasks share their wake-ups.
    pub fn next_look(&self, longest: Duration) -> Time {
        let nanos = self.nap().clamp(HOT / 8, longest).as_nanos() as u64;
        Time::from_nanos((now().as_nanos() + 1).next_multiple_of(1 << nanos.ilog2()))
    }
}
