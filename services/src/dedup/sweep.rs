//! Returning freed places to the members.
//!
//! That is worth it only when the store has shrunk: under overwrites each would be discarded just
//! before its next use. The map records where places were freed, so no crash makes it forget.

use super::Contents;
use super::tables::{ALLOCATOR, STALE, STALE_GROUP};
use leap_sdk::persist::Change;
use leap_sdk::prelude::*;
use std::rc::Rc;
use std::time::Duration;

/// Work gathers for this long.
const GATHER: Duration = Duration::from_secs(1);
/// How many groups one step sweeps.
const GROUPS: usize = 16;

impl Contents {
    pub fn sweep_soon(&self) {
        self.needs_sweep.set(true);
        self.shrank.notify();
    }

    pub async fn sweep_in_background(self: Rc<Self>) {
        loop {
            self.shrank.until(|| self.needs_sweep.get()).await;
            self.context.sleep(GATHER).await;
            self.needs_sweep.set(false);
            if self.sweep().await.is_err() {
                self.needs_sweep.set(true);
            }
        }
    }

    async fn sweep(&self) -> Result {
        let mut keys = STALE..ALLOCATOR;
        loop {
            let (_step, mut groups) = (self.pause.step().await, Vec::new());
            while groups.len() < GROUPS
                && let Some((key, count)) = self.map.next(keys.clone()).await?
            {
                groups.push((key, count));
                keys.start = key + 1;
            }
            if groups.is_empty() {
                return Ok(());
            }
            // Until their freeing is durable, a power cut can bring them back.
            self.space.reclaim().await?;
            let sweep = async |&(key, count): &(u64, u64)| {
                let (_room, first) = (self.transit.acquire(64).await, (key - STALE) * STALE_GROUP);
                self.lanes.discard_free(first..first + STALE_GROUP).await?;
                let swept = |change: &mut Change| change.add(key, -(count as i64)).map(drop);
                self.map.update(swept).await
            };
            join_all(groups.iter().map(sweep)).await?;
            self.context.yield_now().await;
        }
    }
}
