//! One change at a time, without letting a store that is stuck hold up the change that frees it.

use leap_sdk::task::race;
use std::time::Duration;
use tokio::sync::{Mutex, MutexGuard, watch};

#[derive(Default)]
pub struct Turns {
    turn: Mutex<()>,
    waiting: watch::Sender<usize>,
}

/// How long a loop waits for a store.
#[derive(Clone)]
pub struct Patience {
    /// After this, it gives way as soon as another change is waiting.
    grace: Duration,
    limit: Duration,
    waiting: watch::Receiver<usize>,
}

impl Turns {
    pub async fn take(&self) -> MutexGuard<'_, ()> {
        self.waiting.send_modify(|count| *count += 1);
        let turn = self.turn.lock().await;
        self.waiting.send_modify(|count| *count -= 1);
        turn
    }

    /// For work that can wait until nothing else is going on.
    pub fn try_take(&self) -> Option<MutexGuard<'_, ()>> {
        self.turn.try_lock().ok()
    }

    pub fn patience(&self, grace: Duration, limit: Duration) -> Patience {
        Patience { grace, limit, waiting: self.waiting.subscribe() }
    }
}

impl Patience {
    /// Runs `work` on this loop, and drops it if patience runs out.
    pub async fn with<T>(self, work: impl Future<Output = T>) -> Option<T> {
        self.timed_by(leap_executor::sleep, work).await
    }

    pub async fn on_control_thread<T>(self, work: impl Future<Output = T>) -> Option<T> {
        self.timed_by(tokio::time::sleep, work).await
    }

    async fn timed_by<T, S: Future<Output = ()>>(
        mut self,
        sleep: fn(Duration) -> S,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let wanted = async {
            sleep(self.grace).await;
            drop(self.waiting.wait_for(|&count| count > 0).await);
        };
        race(work, race(wanted, sleep(self.limit))).await.ok()
    }
}
