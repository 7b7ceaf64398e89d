//! What the writer and the readers share, and the checkpoints that keep the log short.

use super::chain::{self, ALLOCATOR, LOGGED, OLDER, VERSION};
use super::pins::Pins;
use crate::layout::{BLOCK, Layout, Shares};
use leap_sdk::label::Format;
use leap_sdk::persist::{Allocator, Change, Map};
use leap_sdk::prelude::*;
use leap_sdk::task::{Pause, Semaphore};
use leap_sdk::{RangeLock, State};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

pub const SHARES: Shares = Shares {
    format: Format::new(super::Versioned::NAME, 1),
    map_bytes: |places| {
        let [counts, bits] = Allocator::tables(places);
        // The last table also stands for the parents of the leaves that one commit can start.
        Map::space_for([2 * places, 3 * places, counts, bits, 4096 + places / 32])
    },
    // An eighth is for the log.
    spare: |places| places / 8 + transit(places),
};
/// How many places one step of a checkpoint looks at.
const STRIDE: u64 = 64;
/// The least time between checkpoints, and that after one which failed.
const REST: Duration = Duration::from_millis(100);

/// The places that only writes in flight may use. The largest commit fits in the fewest.
fn transit(places: u64) -> u64 {
    (places / 64).clamp(256, 16384)
}

pub struct Log {
    pub on: Store,
    pub layout: Layout,
    pub map: Map,
    pub space: Allocator,
    /// How many places may be claimed.
    pub limit: u64,
    pub transit: Semaphore,
    /// On blocks of the latest version. It keeps a place from being freed while it is read.
    pub lock: RangeLock,
    pub pins: Pins,
    /// Copies of the map's [`VERSION`] and [`LOGGED`].
    pub latest: Cell<u64>,
    pub logged: Cell<u64>,
    /// The count of released versions that the last checkpoint has seen to.
    checkpointed: Cell<Option<u64>>,
    checkpointing: Semaphore,
    has_warned: Cell<bool>,
    pub pause: Pause,
    pub context: Context,
}

impl Log {
    pub async fn open(context: Context, on: Store, cache_size: Option<Size>) -> Setup<Rc<Self>> {
        let (layout, origin) = Layout::open(&SHARES, &context, &on).await?;
        let map = Map::open(&context, origin, layout.map_place(&on, cache_size)).await?;
        let places = layout.places();
        let log = Rc::new(Self {
            space: Allocator::open(&context, &map, ALLOCATOR, places).await?,
            limit: places - transit(places),
            transit: Semaphore::new(transit(places) as usize),
            lock: RangeLock::new(32),
            pins: Pins::load(&map).await?,
            latest: map.get(VERSION).await?.into(),
            logged: map.get(LOGGED).await?.into(),
            checkpointed: Cell::new(None),
            checkpointing: Semaphore::new(1),
            has_warned: Cell::new(false),
            pause: Pause::default(),
            on,
            layout,
            map,
            context,
        });
        if !log.on.geometry().read_only {
            log.context.spawn(log.clone().checkpoint_in_background());
        }
        Ok(log)
    }

    pub fn is_checkpoint_due(&self) -> bool {
        self.checkpointed.get() != Some(self.pins.kept.releases.get())
    }

    /// Frees every place in the log that no kept version shows.
    pub async fn checkpoint(&self) -> Result {
        let _alone = self.checkpointing.acquire(1).await;
        let (releases, mut start) = (self.pins.kept.releases.get(), 0);
        while self.is_checkpoint_due()
            && let Some((key, _)) = self.map.next(chain::older(start)..VERSION).await?
        {
            let _step = self.pause.step().await;
            let first = (key - OLDER) / 3;
            let prune = |change: &mut Change| {
                let mut freed = 0;
                for place in first..first + STRIDE {
                    freed += i64::from(chain::prune(change, &self.space, &self.pins.kept, place)?);
                }
                change.add(LOGGED, -freed)
            };
            self.logged.set(self.map.update(prune).await?);
            start = first + STRIDE;
            self.context.yield_now().await;
        }
        self.checkpointed.set(Some(releases));
        Ok(())
    }

    async fn checkpoint_in_background(self: Rc<Self>) {
        loop {
            self.pins.kept.released.until(|| self.is_checkpoint_due()).await;
            let began = self.context.now();
            let _ = self.checkpoint().await;
            self.warn_if_filling();
            // A writer that publishes all the time must not keep the core busy with a long log.
            self.context.sleep(REST.max(4 * (self.context.now() - began))).await;
        }
    }

    pub fn free(&self) -> u64 {
        self.limit.saturating_sub(self.space.used())
    }

    /// Set once the log has four fifths of all that it can get.
    fn warning(&self) -> Option<String> {
        let (logged, free) = (self.logged.get(), self.free());
        (logged > 4 * free).then(|| {
            let (logged, free) = (Size(logged * BLOCK), Size(free * BLOCK));
            format!("pinned versions hold {logged}, and {free} is left: publish, or unpin some")
        })
    }

    #[inline]
    pub fn warn_if_filling(&self) {
        let is_filling = self.logged.get() > 4 * self.free();
        if !self.has_warned.replace(is_filling) && is_filling {
            tracing::warn!(store = self.context.name(), "{}", self.warning().unwrap_or_default());
        }
    }

    pub fn status(&self, status: &mut Status) {
        if let Some(warning) = self.warning() {
            status.report(State::Degraded, warning);
        }
        let bytes = |places: u64| (places * BLOCK) as f64;
        status.used_bytes = Some(self.space.used() * BLOCK);
        status.counter("versions", "Versions that have been written.", self.latest.get());
        status.gauge("pins", "Names that keep a version.", self.pins.by_name.borrow().len() as f64);
        status.gauge(
            "log_bytes",
            "Data that only earlier versions show.",
            bytes(self.logged.get()),
        );
        status.gauge("free_bytes", "Room for new data and for the log.", bytes(self.free()));
        self.map.status(status);
    }
}
