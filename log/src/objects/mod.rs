//! A log in a bucket: each segment is an object, and so are the ledger's pages.
//!
//! Objects are never changed. A commit uploads the staged segments and the pages that changed,
//! and then swaps the root, on the condition that nobody else has.

mod bucket;
mod commit;
mod link;
mod open;
mod pages;
mod root;
mod sweep;
mod tree;

pub use bucket::{Bucket, Call, Fault, Reply};
pub use open::{Settings, open};

use crate::{BLOCK, Entry, Ledger, Medium, Staging};
use bytes::Bytes;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use link::Link;
use root::Root;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use tree::Tree;

/// The segments that can be staged. Half of them upload while the others are committed.
const SLOTS: usize = 16;
/// A commit begins when this many pages have changed, and writes wait at twice as many.
const DIRTY_PAGES: usize = 512;

/// The [`Medium`].
pub struct Objects {
    link: Rc<Link>,
    ledger: Ledger<Tree>,
    staging: Staging,
    size: u64,
    /// As it was last published, and the bucket's name for that version of it.
    root: RefCell<(Root, String)>,
    /// The next object's number.
    next: Cell<u64>,
    /// No commit that has begun covers the segments from this number on.
    uncommitted: Cell<u64>,
    /// An object below this number that the ledger lacks is an orphan.
    settled: Cell<u64>,
    /// What the last commit's pages did to their segments, and the ledger has yet to hear of.
    unsettled: RefCell<BTreeMap<u64, (usize, i64)>>,
    uploading: RefCell<BTreeSet<u64>>,
    committing: Semaphore,
    /// Commits are numbered: the last that began, the last that ended, and the one to reach.
    begun: Cell<u64>,
    ended: Cell<u64>,
    wanted: Cell<u64>,
    /// Pages have changed for a reason that no staged segment shows.
    has_evicted: Cell<bool>,
    /// Why the last attempt at a commit could not begin.
    obstacle: Cell<Option<Error>>,
    context: Context,
}

impl Objects {
    fn is_changed(&self) -> bool {
        self.has_evicted.get()
            || self.staging.list().iter().any(|it| it.segment >= self.uncommitted.get())
    }

    /// Waits for the tasks that upload and commit, for as long as they get anywhere.
    async fn wait(&self, is_done: impl Fn() -> bool) -> Result {
        self.staging.sealed.notify();
        self.link.wait(|| is_done() || self.obstacle.get().is_some()).await?;
        self.obstacle.get().filter(|_| !is_done()).map_or(Ok(()), Err)
    }
}

impl Medium for Objects {
    type Table = Tree;
    type Bytes = Bytes;
    const REPLAYS: bool = true;

    fn geometry(&self) -> Geometry {
        Geometry::new(self.size, BLOCK as u32)
    }

    fn ledger(&self) -> &Ledger<Tree> {
        &self.ledger
    }

    fn staging(&self) -> &Staging {
        &self.staging
    }

    fn segments(&self) -> Option<u64> {
        None
    }

    #[inline]
    async fn admit(&self) -> Result {
        let dirty = || self.ledger.table.count_dirty();
        if dirty() < DIRTY_PAGES {
            return Ok(());
        }
        Box::pin(self.wait(|| dirty() < 2 * DIRTY_PAGES)).await
    }

    async fn advance(&self) -> Result {
        self.staging.seal();
        self.wait(|| self.staging.has_free_slot()).await?;
        self.staging.begin(self.take_number(), &[]);
        Ok(())
    }

    async fn read(&self, segment: u64, bytes: Range<usize>, _: Request) -> Result<Bytes> {
        self.link.read(segment, bytes).await
    }

    async fn sync(&self) -> Result {
        let commit = self.begun.get() + u64::from(self.is_changed());
        self.wanted.update(|wanted| wanted.max(commit));
        self.wait(|| self.ended.get() >= commit).await
    }

    async fn delete(&self, segments: &[u64]) -> Result {
        let names = segments.iter().map(|&segment| root::name_of(segment)).collect();
        Ok(self.link.call(Call::Delete(names)).await.map(drop)?)
    }

    async fn evict(&self, key: u64, entry: Entry) -> Result<bool> {
        self.admit().await?;
        let is_live = self.ledger.table.touch(key, entry).await?;
        self.has_evicted.update(|has| has || is_live);
        Ok(is_live)
    }

    async fn close(&self) -> Result {
        self.sync().await?;
        self.release().await
    }

    fn status(&self, status: &mut Status) {
        let staged = self.staging.list().iter().map(|it| it.len).sum::<usize>();
        status.gauge("dirty_bytes", "Writes that have yet to be committed.", staged as f64);
        status.counter("commits", "Times that new writes were published.", self.ended.get());
        if let Some(error) = self.obstacle.get() {
            status.report(leap_sdk::State::Degraded, format!("it cannot commit: {error}"));
        }
        self.link.status(status);
        self.staging.memory.status(status);
    }
}
