//! Deleting the objects that a writer uploaded, and did not live to publish.

use super::root::number_of;
use super::{Call, Objects};
use crate::Medium;
use leap_sdk::Result;
use std::rc::Rc;
use std::time::Duration;

/// A dead writer's upload may land late, so the pause between sweeps grows from short to long.
const PAUSES: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(7 * 86_400));

impl Objects {
    pub(super) async fn keep_sweeping(self: Rc<Self>) {
        let mut pause = PAUSES.0;
        loop {
            if self.sweep().await.is_ok() {
                self.context.sleep(pause).await;
                pause = (pause * 16).min(PAUSES.1);
            } else {
                self.context.sleep(PAUSES.0).await;
            }
        }
    }

    async fn sweep(&self) -> Result {
        self.sync().await?;
        let mut token = None;
        loop {
            let (page, mut orphans) = (self.link.call(Call::List(token)).await?, Vec::new());
            for segment in page.names.iter().filter_map(|name| number_of(name)) {
                if segment < self.settled.get() && self.ledger.usage(segment).await?.is_none() {
                    orphans.push(segment);
                }
            }
            for some in orphans.chunks(256) {
                self.delete(some).await?;
            }
            token = page.tag;
            if token.is_none() {
                return Ok(());
            }
        }
    }
}
