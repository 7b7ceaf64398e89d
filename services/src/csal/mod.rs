//! CSAL: writes are appended to chunks on a fast store, and compacted from there into a
//! [log](crate::log) on a dense one. The map and its journal are on the fast store too.

mod buffer;
mod drive;
mod table;

use crate::layout::check_blocks;
use crate::log::{self, Area, BLOCK, Extent, Limits, Log, Shared, Space, Spare, Tag, Wishes};
use buffer::WriteBuffer;
use drive::CsalDrive;
use leap_sdk::label::{self, Format, Labels};
use leap_sdk::persist::{Map, Place};
use leap_sdk::prelude::*;
use std::rc::Rc;
use std::sync::Arc;
use table::Table;

const MIN_CHUNKS: u64 = 16;
const MAP_CACHE: std::ops::RangeInclusive<Size> = Size(64 << 10)..=Size(64 << 30);
/// This many tenants get zones of their own, if the store has enough.
const TENANTS: u64 = 16;

/// Turns random writes into large sequential ones, for QLC and zoned drives.
#[derive(Deserialize, JsonSchema)]
pub struct Csal {
    /// The capacity store, with or without zones.
    on: Store,
    /// The fast store. It holds the map and the newest writes, so losing it loses the drive.
    cache: Store,
    /// The memory for the map's pages, from 64KiB to 64GiB. 32MiB by default.
    map_cache: Option<Size>,
    /// The percentage of `on` that is left for garbage, 10 by default. Formatting fixes it.
    spare: Option<Spare>,
    /// What gets zones of its own: each tenant's compacted data and its collected data (`tenant`,
    /// the default), only those two kinds (`gc`), or nothing (`none`).
    #[serde(default)]
    isolation: Isolation,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Isolation {
    None,
    Gc,
    #[default]
    Tenant,
}

/// What the labels remember.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
struct Layout {
    blocks: u64,
    spare: Spare,
    /// On the fast store, after the map.
    chunks: Extent,
    /// On the capacity store.
    segments: Extent,
}

/// How many chunks are compacted together: enough to fill frames, and little to make room for.
fn chunks_per_pass(chunks: Extent, segments: Extent) -> u64 {
    let blocks = (chunks.total_blocks() / 16).min(segments.total_blocks() / 64).min(1 << 17);
    (blocks / chunks.blocks).max(1)
}

impl Csal {
    fn limits(&self, chunks: Extent, segments: Extent) -> Setup<Limits> {
        let inflow = chunks_per_pass(chunks, segments) * chunks.blocks;
        let lanes = (2 * TENANTS).min(segments.segments / 32);
        Limits::new(
            &self.on,
            segments,
            Wishes { lanes, depth: 8, frame: 128, inflow, by_channel: false },
        )
    }

    fn new_layout(&self) -> Setup<Layout> {
        let (fast, segments) = (&self.cache, Extent::of(&self.on)?);
        check_blocks(fast).map_err(|error| error.at("cache"))?;
        if segments.total_blocks() > Tag::BLOCKS {
            return Err(SetupError::in_key("on", "the most that it can hold is 4 PiB"));
        }
        let start =
            |fast_bytes| label::reserved(fast) + Table::space_for(segments, fast_bytes / BLOCK);
        let room = fast.size().saturating_sub(start(fast.size())).min(self.on.size());
        let blocks = (room / BLOCK / 128).next_power_of_two().clamp(16, 1 << 15);
        let chunks = Extent::cut(fast, start(fast.size()), blocks);
        if chunks.segments < MIN_CHUNKS {
            let mut sizes = (start(0) >> 20..).map(|mebibytes| mebibytes << 20);
            let least = sizes.find(|&size| size >= start(size) + MIN_CHUNKS * 16 * BLOCK);
            let least = Size(least.unwrap_or_default());
            let problem = format!("is too small: the map and a buffer need at least {least}");
            return Err(fast.refusal(problem).at("cache"));
        }
        let spare = Spare::check(self.spare)?;
        let blocks = self.limits(chunks, segments)?.size(segments, spare);
        Ok(Layout { blocks, spare, chunks, segments })
    }
}

impl Service for Csal {
    const NAME: &str = "csal";
    type Drive = CsalDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["map_cache", "isolation"];
        if self.map_cache.is_some_and(|size| !MAP_CACHE.contains(&size)) {
            let problem = format!("it must be {} to {}", MAP_CACHE.start(), MAP_CACHE.end());
            return Err(SetupError::in_key("map_cache", problem));
        }
        Spare::check(self.spare).map(drop)
    }

    async fn open(self, context: Context) -> Setup<CsalDrive> {
        let (on, fast) = (&self.on, &self.cache);
        log::check_present([on, fast])?;
        let stores = [on.clone(), fast.clone()];
        let labels =
            Labels::open(&context, Format::new("csal", 1), &stores, &self.new_layout()?).await?;
        if !labels.order().eq(0..2) {
            let error = fast.refusal("is its capacity store, not its fast one");
            return Err(error.help("swap `on` and `cache`"));
        }
        let (layout, origin): (Layout, _) = (labels.label().payload()?, labels.label().origin);
        let Layout { chunks, segments, .. } = layout;
        layout.spare.keep(self.spare)?;
        segments.check(on)?;
        let limits = self.limits(chunks, segments)?;

        let mut place = Place::new(fast, label::reserved(fast)..chunks.start);
        (place.data, place.cache_bytes) =
            (stores.into(), self.map_cache.map_or(32 << 20, |it| it.0));
        let map = Map::open(&context, origin, place).await?;
        let at = Space::ledger_bytes(chunks);
        let ledger = context.keep("ledger", at + Space::ledger_bytes(segments)).await?;
        let buffered = Space::new(chunks, 1, ledger.clone(), 0, Arc::default());
        let stored = Space::new(segments, buffered.end(), ledger, at, buffered.progress.clone());
        let written = Table::restore(&map, layout.blocks, &buffered, &stored).await;
        let written = written.map_err(log::unusable(fast))?;
        let shared = Shared::open(on, stored, limits, origin, 1, |segment| written[segment]).await;
        let log = Log::new(&context, on, shared.map_err(log::unusable(on))?.into(), 0);

        let area = Area { store: fast.clone(), space: buffered.into() };
        let table = Rc::new(Table::new(map, layout.blocks, area, log.clone(), self.isolation));
        let buffer = Rc::new(WriteBuffer::new(&context, &table, chunks_per_pass(chunks, segments)));
        let mut geometry = log::geometry(layout.blocks, on.geometry().weakest(fast.geometry()));
        geometry.discarded_zero = true;
        if !geometry.read_only {
            context.spawn(log.collect(table.clone(), false));
            context.spawn(buffer.clone().compact());
        }
        Ok(CsalDrive { table, buffer, geometry, context })
    }
}
