//! Uploading segments, and publishing them.

use super::root::{self, Root, name_of};
use super::{Call, DIRTY_PAGES, Fault, Objects, SLOTS};
use crate::Staged;
use leap_sdk::prelude::*;
use std::rc::Rc;
use std::time::Duration;

/// More numbers than a writer can take between one root and the next.
pub const WINDOW: u64 = 4 * SLOTS as u64;
pub const FENCED: &str = "another writer has taken over the drive in the bucket";

impl Objects {
    pub(super) fn take_number(&self) -> u64 {
        let number = self.next.replace(self.next.get() + 1);
        assert!(number < self.root.borrow().0.limit, "the next writer may use this number");
        number
    }

    fn next_upload(&self) -> Option<Staged> {
        let waits = |it: &Staged| {
            it.is_sealed && it.stored < it.len && !self.uploading.borrow().contains(&it.segment)
        };
        self.staging.list().into_iter().find(waits)
    }

    pub(super) async fn keep_uploading(self: Rc<Self>) {
        loop {
            self.staging.sealed.until(|| self.next_upload().is_some()).await;
            let Some(staged) = self.next_upload() else { continue };
            self.uploading.borrow_mut().insert(staged.segment);
            let bytes = self.staging.copy(&self.context, &staged).await;
            let _ = self.link.insist(Call::Put(name_of(staged.segment), bytes.into())).await;
            self.staging.mark_stored(&staged);
            self.uploading.borrow_mut().remove(&staged.segment);
        }
    }

    fn has_many_pages(&self) -> bool {
        self.ledger.table.count_dirty() >= DIRTY_PAGES
    }

    /// Commits when that is asked for or due, and often enough to show that the writer lives.
    pub(super) async fn keep_committing(self: Rc<Self>) {
        let heartbeat = Duration::from_millis(self.root.borrow().0.lease_ms) / 3;
        let is_due = || {
            self.wanted.get() > self.begun.get()
                || self.staging.count_sealed() >= SLOTS / 2
                || self.has_many_pages()
        };
        let mut shrunk_at = 0;
        loop {
            self.context.timeout(heartbeat, self.staging.sealed.until(is_due)).await;
            let _alone = self.committing.acquire(1).await;
            self.obstacle.set(self.settle().await.err());
            self.link.changed.notify();
            if self.obstacle.get().is_none() && (self.is_changed() || is_due()) {
                self.commit().await;
                continue;
            }
            let root = self.root.borrow().0.clone();
            self.publish(root).await;
            if self.obstacle.get().is_some() {
                self.context.sleep(heartbeat).await;
            } else if std::mem::replace(&mut shrunk_at, self.ended.get()) != self.ended.get() {
                self.staging.shrink();
            }
        }
    }

    async fn commit(&self) {
        // What is committed is fixed here, with no wait.
        self.staging.seal();
        let (staged, mut pages) =
            (self.staging.list(), self.ledger.table.write_out(|| self.take_number()));
        self.uncommitted.set(self.next.get());
        self.has_evicted.set(false);
        self.begun.update(|count| count + 1);
        let unsettled = pages.usage.iter().map(|(&segment, &(len, more))| (segment, len, more));
        let (committed, top, unsettled) = (self.next.get(), pages.top, unsettled.collect());
        let root = Root { committed, top, unsettled, ..self.root.borrow().0.clone() };
        self.link.changed.notify();

        for (segment, bytes) in pages.objects.drain(..) {
            let _ = self.link.insist(Call::Put(name_of(segment), bytes.into())).await;
        }
        let is_stored =
            |it: &Staged| self.staging.find(it.segment).is_some_and(|it| it.stored == it.len);
        self.link.changed.until(|| staged.iter().all(is_stored)).await;
        self.publish(root).await;

        staged.iter().for_each(|it| self.staging.release(it));
        self.unsettled.replace(std::mem::take(&mut pages.usage));
        self.obstacle.set(self.settle().await.err());
        self.ended.set(self.begun.get());
        self.link.changed.notify();
    }

    /// Enters the last commit's pages in the ledger, for the next commit to store.
    pub(super) async fn settle(&self) -> Result {
        let first = || self.unsettled.borrow().first_key_value().map(|(&key, &value)| (key, value));
        while let Some((segment, (len, more))) = first() {
            self.ledger.update(|books| books.count(segment, len, more)).await?;
            self.unsettled.borrow_mut().remove(&segment);
        }
        let oldest = self.staging.list().first().map(|staged| staged.segment);
        self.settled.set(oldest.unwrap_or(self.next.get()));
        Ok(())
    }

    /// Swaps the root. If another writer has, the store fails, and this never returns.
    async fn publish(&self, root: Root) {
        let (sequence, mut version) = (root.sequence + 1, self.root.borrow().1.clone());
        let root = Root { sequence, limit: self.next.get() + WINDOW, ..root };
        for failures in 0.. {
            let swap = Call::Swap(root::NAME.into(), root.encode(), Some(version));
            if let Ok(reply) = self.link.insist(swap).await {
                version = reply.tag.unwrap_or_default();
                break;
            }
            // An attempt whose answer was lost may have got there first.
            let found = self.link.insist(Call::Get(root::NAME.into(), None)).await;
            match found.map(|reply| (Root::decode(&reply.bytes), reply.tag)) {
                Ok((Ok(found), tag)) if found.session == root.session => {
                    version = tag.unwrap_or_default();
                    if found == root {
                        break;
                    }
                }
                other => {
                    let is_gone = matches!(other, Err(Fault::Missing));
                    self.context.fail(if is_gone {
                        "its objects have been deleted"
                    } else {
                        FENCED
                    });
                    return std::future::pending().await;
                }
            }
            self.link.back_off(failures).await;
        }
        self.root.replace((root, version));
    }

    /// Lets the next writer in at once.
    pub(super) async fn release(&self) -> Result {
        let publish = async {
            let alone = self.committing.acquire(1).await;
            let root = Root { lease_ms: 0, ..self.root.borrow().0.clone() };
            self.publish(root).await;
            alone
        };
        // If that fails, the next writer has only to wait for the lease.
        let _alone =
            self.context.timeout(self.link.timeout.min(Duration::from_secs(2)), publish).await;
        self.staging.memory.end().await;
        Ok(())
    }
}
