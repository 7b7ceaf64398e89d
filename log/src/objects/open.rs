//! Making a drive in a bucket, taking it over, and recovering it.

use super::commit::{FENCED, WINDOW};
use super::link::Link;
use super::root::{self, Root};
use super::tree::Tree;
use super::{Bucket, Call, Fault, Objects, SLOTS};
use crate::record::{MAX_SEGMENT, Record, kind};
use crate::{Ledger, Log, Staging, Table};
use leap_sdk::label::Uuid;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const RECORD: &str = "bucket";
/// The staging's notes: its session, and whether a root has been seen to have that.
const SESSION: u64 = 0;
const IS_CLAIMED: u64 = 1;
/// An object counts as at least this share of a whole one, so that small ones are merged.
const LEAST_SHARE: u64 = 16;

pub struct Settings {
    /// Tells one bucket and prefix from another.
    pub place: String,
    pub size: u64,
    /// How long a request waits for the bucket.
    pub timeout: Duration,
    /// How long another writer waits for a sign of life from this one.
    pub lease: Duration,
    pub cache_bytes: u64,
    /// For a new drive: the size of its largest objects, up to 8 MiB.
    pub segment_bytes: usize,
}

#[derive(serde::Serialize, Deserialize)]
struct Known {
    place: String,
    origin: Uuid,
    writer: u64,
}

fn explain(fault: Fault) -> SetupError {
    let mut error = SetupError::new(format!("cannot use the bucket: {fault}"));
    error.is_outage = matches!(fault, Fault::Passing(_));
    error
}

fn unreadable(error: Error) -> SetupError {
    let mut explained = SetupError::new(format!("cannot read its map from the bucket: {error}"));
    explained.is_outage = error == Error::Unavailable;
    explained
}

pub async fn open(
    context: &Context,
    bucket: Box<dyn Bucket>,
    settings: Settings,
) -> Setup<Log<Objects>> {
    assert!(settings.segment_bytes <= MAX_SEGMENT, "an entry could not reach the segment's end");
    let link = Rc::new(Link::new(context, bucket, settings.timeout));
    let known = context.record::<Known>(RECORD)?.filter(|known| known.place == settings.place);
    let writer = known.as_ref().map_or_else(|| context.random(), |known| known.writer);
    let opening = Opening { context, link: &link, settings: &settings, known, writer };
    let (root, version, staging) = opening.claim().await?;
    if opening.known.is_none() {
        opening.test_fence(&root).await?;
    }
    let known = Known { place: settings.place.clone(), origin: root.origin, writer };
    context.save_record(RECORD, &known).await?;
    staging.memory.begin().await?;

    let tree = Tree::new(link.clone(), root.top, settings.cache_bytes);
    let least_cost = root.segment_bytes as u64 / LEAST_SHARE;
    let unsettled = root.unsettled.iter().map(|&(segment, len, more)| (segment, (len, more)));
    let (settled, uploading, begun, ended, wanted, has_evicted, obstacle) = Default::default();
    let objects = Rc::new(Objects {
        ledger: Ledger::open(tree, least_cost).await.map_err(unreadable)?,
        size: settings.size,
        next: (root.limit - WINDOW).into(),
        uncommitted: root.committed.into(),
        unsettled: std::collections::BTreeMap::from_iter(unsettled).into(),
        root: (root, version).into(),
        committing: Semaphore::new(1),
        context: context.clone(),
        link,
        staging,
        settled,
        uploading,
        begun,
        ended,
        wanted,
        has_evicted,
        obstacle,
    });
    objects.replay().await.map_err(unreadable)?;
    objects.link.is_opening.set(false);
    (0..SLOTS / 2).for_each(|_| context.spawn(objects.clone().keep_uploading()));
    context.spawn(objects.clone().keep_committing());
    context.spawn(objects.clone().keep_sweeping());
    Log::start(context, objects, None).await
}

struct Opening<'a> {
    context: &'a Context,
    link: &'a Link,
    settings: &'a Settings,
    known: Option<Known>,
    writer: u64,
}

impl Opening<'_> {
    /// Swaps the root for one of our own, which fences out every earlier writer.
    async fn claim(&self) -> Setup<(Root, String, Staging)> {
        let context = self.context;
        for failures in 0..8 {
            let (found, version) = self.read_root().await?;
            let mut root = self.choose(found.clone(), version.is_some()).await?;
            let staging =
                Staging::open(context, root.origin, SLOTS as u64, root.segment_bytes).await?;
            let session = staging.note(SESSION);
            let _ = session.compare_exchange(0, context.random() | 1, SeqCst, SeqCst);
            if root.session != session.load(SeqCst) && staging.note(IS_CLAIMED).load(SeqCst) != 0 {
                let help =
                    "writes that were not flushed are lost; restart the node to go on without them";
                return Err(SetupError::new(FENCED).help(help));
            }
            root.session = session.load(SeqCst);
            if let Some(found) =
                found.filter(|it| it.session != root.session && it.writer != self.writer)
            {
                self.wait_out(&found).await?;
            }
            (root.writer, root.lease_ms) =
                (self.writer, self.settings.lease.as_millis().max(1) as u64);
            (root.sequence, root.limit) = (root.sequence + 1, root.limit + WINDOW);
            match self.link.call(Call::Swap(root::NAME.into(), root.encode(), version)).await {
                Ok(reply) => {
                    staging.note(IS_CLAIMED).store(1, SeqCst);
                    return Ok((root, reply.tag.unwrap_or_default(), staging));
                }
                // It may have been this very attempt, or a dead runtime's, that changed it.
                Err(Fault::Conflict | Fault::Missing) => self.link.back_off(failures).await,
                Err(fault) => return Err(explain(fault)),
            }
        }
        Err(explain(Fault::Conflict))
    }

    /// A server that ignores conditions would let two writers delete each other's data.
    async fn test_fence(&self, root: &Root) -> Setup {
        let stale = Some("\"0\"".into());
        match self.link.call(Call::Swap(root::NAME.into(), root.encode(), stale)).await {
            Err(Fault::Conflict) => Ok(()),
            Err(fault) => Err(explain(fault)),
            Ok(_) => Err(SetupError::new("the server ignores the conditions on a write")
                .help("it could not keep a second writer out; use one that honours If-Match")),
        }
    }

    /// The root and its version. Only formatting gets a version with no root.
    async fn read_root(&self) -> Setup<(Option<Root>, Option<String>)> {
        match self.link.call(Call::Get(root::NAME.into(), None)).await {
            Ok(reply) => match Root::decode(&reply.bytes) {
                Err(_) if self.context.must_format() => Ok((None, reply.tag)),
                root => Ok((Some(root?), reply.tag)),
            },
            Err(Fault::Missing) => Ok((None, None)),
            Err(fault) => Err(explain(fault)),
        }
    }

    /// The root to go on from: the one that was found, or a blank one.
    async fn choose(&self, found: Option<Root>, exists: bool) -> Setup<Root> {
        let (context, must_format) = (self.context, self.context.must_format());
        let refuse = |problem: &str| {
            let help = "check `url`, or make the drive afresh with `leap format`";
            Err(SetupError::new(problem).help(help))
        };
        let limit = match (found, &self.known) {
            (Some(root), _) if must_format => root.limit,
            (Some(root), Some(known)) if root.origin != known.origin => {
                return refuse("the bucket holds another drive than this node knows");
            }
            (Some(root), _) => return Ok(root),
            (None, Some(_)) if !must_format => {
                return refuse("its drive is missing from the bucket");
            }
            (None, _) => {
                let (mut token, mut limit) = (None, 0);
                loop {
                    let page = self.link.call(Call::List(token)).await.map_err(explain)?;
                    // A root that has just appeared makes the swap fail.
                    let other = page.names.iter().find(|&name| name != root::NAME);
                    if let Some(name) = other.filter(|_| !must_format && !exists) {
                        return refuse(&format!(
                            "the bucket holds no drive there, but it holds {name:?}"
                        ));
                    }
                    let numbers = page.names.iter().filter_map(|name| root::number_of(name));
                    limit = numbers.fold(limit, |limit, number| limit.max(number + WINDOW));
                    token = page.tag;
                    if token.is_none() {
                        break limit;
                    }
                }
            }
        };
        let origin = Uuid::from_u64_pair(context.random(), context.random());
        let (version, segment_bytes) = (root::VERSION, self.settings.segment_bytes);
        Ok(Root { version, origin, segment_bytes, limit, ..Root::default() })
    }

    /// Waits for as long as another writer's lease lasts, and refuses if it shows a sign of life.
    async fn wait_out(&self, found: &Root) -> Setup {
        let (store, lease) = (self.context.name(), Duration::from_millis(found.lease_ms));
        if lease.is_zero() {
            return Ok(());
        }
        tracing::warn!(
            store,
            "another node left the drive open; waiting {lease:?} to see if it lives"
        );
        for _ in 0..8 {
            self.context.sleep(lease / 8).await;
            match self.read_root().await?.0 {
                Some(root) if root == *found => {}
                Some(root) if root.lease_ms > 0 => {
                    return Err(explain(Fault::Conflict).help("stop the other node first"));
                }
                _ => break,
            }
        }
        Ok(())
    }
}

impl Objects {
    /// Brings the ledger up to date with the segments that a dead runtime left.
    async fn replay(&self) -> Result {
        let (staging, ledger) = (&self.staging, &self.ledger);
        let committed = staging.list().into_iter().filter(|it| it.segment < self.uncommitted.get());
        committed.for_each(|staged| staging.release(&staged));
        self.settle().await?;
        for staged in staging.list() {
            let bytes = staging.copy(&self.context, &staged).await;
            let records = Vec::from_iter(Record::all(staged.segment, &bytes));
            // Guests are waiting, so the pages are fetched side by side.
            let mut keys = Vec::from_iter(records.iter().map(|(_, record)| record.key / 512 * 512));
            keys.sort_unstable();
            keys.dedup();
            join_all(keys.into_iter().map(async |key| ledger.table.get(key).await.map(drop)))
                .await?;
            for (entry, Record { key, kind, payload, .. }) in records {
                let update = ledger.update(|books| {
                    if kind != kind::TRIM {
                        return books.point(key, entry);
                    }
                    let count = payload.try_into().map_err(|_| Error::Corrupt)?;
                    books.clear(key..key + u64::from_le_bytes(count))?;
                    books.count(entry.segment(), entry.bytes().end, 0)
                });
                update.await?;
            }
        }
        Ok(())
    }
}
