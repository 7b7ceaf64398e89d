//! Thin volumes, snapshots and clones.
//!
//! Each volume and snapshot is a record of the [`catalog`], with a [`tree`] that says where its
//! chunks are. A snapshot is one more pointer to the volume's tree, and whatever is shared is
//! copied before it is changed. All of it lives in one map, so a crash cannot leak anything.

mod catalog;
mod commands;
mod exports;
mod layout;
mod reaper;
mod tree;
mod volume;
mod write;

use crate::layout::check_blocks;
use catalog::Catalog;
use layout::{Data, Layout};
use leap_sdk::persist::{Allocator, Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::{Export, State};
use serde_json::Value;
use std::cell::Cell;
use std::rc::Rc;
use tree::Forest;

const DEFAULT_CHUNK: u64 = 32 << 10;
/// The shares of its space in use at which a pool warns, and at which it counts as degraded.
const WARN_AT: (f64, f64) = (0.8, 0.95);

/// Where each of the map's tables starts.
mod keys {
    pub const CATALOG: u64 = 0;
    pub const ABANDONED: u64 = 1 << 35;
    pub const NODE_SHARERS: u64 = 1 << 36;
    pub const CHUNK_SHARERS: u64 = 1 << 40;
    pub const NODE_ALLOCATOR: u64 = 1 << 41;
    pub const CHUNK_ALLOCATOR: u64 = 1 << 42;
    pub const NODES: u64 = 1 << 44;
}

/// Gives each drive on it a thin volume, with snapshots, clones and rollback.
#[derive(Deserialize, JsonSchema)]
pub struct Pool {
    /// The store that holds all the volumes. It is formatted on first use, and may grow.
    on: Store,
    /// The unit in which space is taken, shared and copied: a power of two from 4KiB to 1MiB,
    /// 32KiB by default. Formatting fixes it.
    chunk: Option<Size>,
    /// RAM for the volumes' maps: 16MiB by default. Each MiB covers 131,072 chunks in frequent use.
    cache_size: Option<Size>,
}

impl Service for Pool {
    const NAME: &str = "pool";
    type Drive = OpenPool;

    fn plan(&self, plan: &mut Plan) -> Setup {
        (plan.exports, plan.only_exports) = (true, true);
        plan.adjustable = &["cache_size"];
        let chunk = self.chunk.map_or(DEFAULT_CHUNK, |chunk| chunk.0);
        if !chunk.is_power_of_two() || !(4 << 10..=1 << 20).contains(&chunk) {
            return Err(SetupError::in_key("chunk", "it must be a power of two from 4KiB to 1MiB"));
        }
        self.on.planned_size().map_or(Ok(()), |size| Layout::new(&self.on, size, chunk).map(drop))
    }

    fn plan_export(&self, export: &Export, _: &[Export]) -> Setup {
        exports::check(export)
    }

    async fn open(self, context: Context) -> Setup<OpenPool> {
        let on = self.on;
        check_blocks(&on)?;
        let (layout, origin) = Layout::open(&context, &on, self.chunk.map(|it| it.0)).await?;
        let mut place = Place::over(&on, layout.map_extents(&on)).with_cache(self.cache_size);
        place.outlives_damage = true;
        let map = Map::open(&context, origin, place).await?;
        let data = Data::new(on, &layout);
        let forest = Forest {
            nodes: Allocator::open(&context, &map, keys::NODE_ALLOCATOR, layout.nodes).await?,
            chunks: Allocator::open(&context, &map, keys::CHUNK_ALLOCATOR, layout.chunks()).await?,
        };
        forest.chunks.discard_from(&context.store(context.name(), data.clone())?, 0, layout.chunk);
        let (catalog, garbage) = Catalog::read(&map, layout.records).await?;
        let pool = Rc::new(Shared {
            chunk_shift: layout.chunk.ilog2(),
            reaper: reaper::Reaper::new(garbage, map.get(keys::ABANDONED).await?),
            is_closed: Cell::new(false),
            has_warned: Cell::new(false),
            users: exports::Users::default(),
            map,
            data,
            forest,
            catalog,
            layout,
            context,
        });
        pool.context.spawn(pool.clone().reap_in_background());
        Ok(OpenPool(pool))
    }
}

pub struct OpenPool(Rc<Shared>);

/// What a pool and its open volumes share.
struct Shared {
    map: Map,
    data: Data,
    chunk_shift: u32,
    is_closed: Cell<bool>,
    has_warned: Cell<bool>,
    forest: Forest,
    catalog: Catalog,
    users: exports::Users,
    reaper: reaper::Reaper,
    layout: Layout,
    context: Context,
}

impl Shared {
    /// The share that is in use of whatever is scarcest, and its name.
    fn fullest(&self) -> (f64, &'static str) {
        let data = self.forest.chunks.used() as f64 / self.layout.chunks() as f64;
        let nodes = self.forest.nodes.used() as f64 / self.layout.nodes as f64;
        if data >= nodes { (data, "space") } else { (nodes, "room for maps") }
    }

    fn warning(&self) -> Option<String> {
        let (share, what) = self.fullest();
        let help = "grow its store, trim, or delete snapshots";
        (share >= WARN_AT.0)
            .then(|| format!("{}% of its {what} is in use: {help}", (share * 100.0).floor()))
    }

    /// Logs the warning once each time that the pool fills up.
    fn watch_space(&self) {
        let share = self.fullest().0;
        if share >= WARN_AT.0 && !self.has_warned.replace(true) {
            tracing::warn!(store = self.context.name(), "{}", self.warning().unwrap_or_default());
        } else if share < WARN_AT.0 - 0.05 {
            self.has_warned.set(false);
        }
    }
}

impl Drive for OpenPool {
    /// A pool has a size, but only its volumes hold data.
    fn geometry(&self) -> Geometry {
        self.0.data.geometry()
    }

    async fn read(&self, _: u64, _: Sink, _: Request) -> Result {
        Err(Error::Unsupported)
    }

    async fn write(&self, _: u64, _: Source, _: Request) -> Result {
        Err(Error::Unsupported)
    }

    async fn flush(&self, _: Request) -> Result {
        self.0.map.flush().await
    }

    async fn quiesce(&self) -> Result {
        let pool = &*self.0;
        pool.reaper.pause().await;
        pool.forest.reclaim().await?;
        pool.map.flush().await?;
        pool.map.checkpoint().await
    }

    fn resume(&self) {
        self.0.reaper.resume();
    }

    async fn close(&self) -> Result {
        let pool = &*self.0;
        pool.is_closed.set(true);
        pool.reaper.pause().await;
        pool.forest.reclaim().await?;
        pool.map.close().await
    }

    async fn export(&self, export: Export) -> Setup<Store> {
        self.0.export(export).await
    }

    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        self.0.command(verb, arguments).await
    }

    fn status(&self, status: &mut Status) {
        let pool = &*self.0;
        let abandoned = "damage to a deleted volume's map has left some space in use for good";
        let notes = [
            pool.warning(),
            pool.users.damage(),
            pool.catalog.is_damaged.get().then(|| catalog::DAMAGED_CATALOG.into()),
            pool.reaper.has_abandoned().then(|| abandoned.into()),
            (!pool.layout.can_grow()).then(|| "it has grown as often as it can".into()),
        ];
        let notes = Vec::from_iter(notes.into_iter().flatten());
        status.message = (!notes.is_empty()).then(|| notes.join("; "));
        if pool.fullest().0 >= WARN_AT.1 {
            status.state = State::Degraded;
        }
        status.used_bytes = Some(pool.forest.chunks.used() << pool.chunk_shift);
        let nodes = pool.forest.nodes.used() as f64 / pool.layout.nodes as f64;
        status.gauge("nodes_used_ratio", "How much of the room for maps is in use.", nodes);
        let (volumes, snapshots) = pool.catalog.counts();
        status.gauge("volumes", "Volumes in the pool.", volumes as f64);
        status.gauge("snapshots", "Snapshots in the pool.", snapshots as f64);
        let waiting = pool.reaper.waiting() as f64;
        status.gauge("deletions_pending", "Deletions whose space has yet to come back.", waiting);
        pool.map.status(status);
    }
}
