//! QBLK: each core takes writes into a ring of its own, and drains that into a [log](crate::log)
//! with a lane on each chip. The map is in kept memory, and is changed by compare-and-swap. After
//! a power cut it is made again from the log's tags.

mod drain;
mod drive;
mod ring;
mod table;

use crate::log::{self, BLOCK, Extent, Limits, Log, Shared, Space, Spare, Wishes};
use drive::{Core, FtlDrive};
use leap_sdk::label::{Format, Labels};
use leap_sdk::persist::Memory;
use leap_sdk::prelude::*;
use ring::Ring;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use table::Table;

const MAX_SIZE: Size = Size(16 << 40);
const BUFFER: std::ops::RangeInclusive<Size> = Size(64 << 10)..=Size(4 << 30);
/// For a zoned store that does not say where its zones lie.
const PLAIN_LANES: u64 = 4;

/// In kept memory, after the SDK's word: how many rings there are, which is 0 until all the rest
/// counts, and the slots in each. Then come the ledger and the map.
const RINGS: u64 = 8;
const SLOTS: u64 = 16;
const LEDGER: u64 = 128;

/// A block drive over an open-channel or zoned one, with an instance on every core.
#[derive(Deserialize, JsonSchema)]
pub struct Ftl {
    /// The open-channel or zoned store.
    on: Store,
    /// The memory for writes on their way to the flash, which the cores divide. By default 1MiB
    /// for each chip and at least 16MiB, but no more than a thirty-second of `on`.
    buffer: Option<Size>,
    /// The percentage of `on` that is left for garbage, 10 by default. Formatting fixes it.
    spare: Option<Spare>,
    /// The paper's techniques that are switched off, to measure them.
    #[serde(default)]
    without: Vec<Technique>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Technique {
    /// Without it, all cores write to one ring, and one drains it.
    CoreBuffers,
    /// Without it, a lane takes a free zone wherever that lies.
    ChannelAllocation,
    /// Without it, one lock guards the map.
    LockFreeMap,
    /// Without it, a chip has one request of two pages at a time.
    FineDraining,
}

/// What the label remembers.
#[derive(serde::Serialize, Deserialize)]
struct Layout {
    blocks: u64,
    spare: Spare,
    zones: Extent,
}

/// What the instances share.
struct Common {
    log: Arc<Shared>,
    table: Table,
    rings: Vec<Ring>,
    /// How many instances have opened.
    cores: AtomicUsize,
}

impl Ftl {
    fn has(&self, technique: Technique) -> bool {
        !self.without.contains(&technique)
    }

    fn lanes(&self, zones: Extent) -> u64 {
        let chips = self.on.geometry().zones.map_or(0, |it| it.channels * it.chips_per_channel);
        Limits::lanes(&self.on, zones, if chips == 0 { PLAIN_LANES } else { chips.into() })
    }

    /// The blocks in all rings together, and in a frame.
    fn buffer_blocks(&self, zones: Extent) -> (u64, u64) {
        let (lanes, least) = (self.lanes(zones).max(1), 2 * Limits::unit(&self.on));
        let usual = (lanes * 256).max(4096).min(zones.total_blocks() / 32);
        let blocks = self.buffer.map_or(usual, |size| size.0 / BLOCK);
        let frame = if self.has(Technique::FineDraining) { blocks / (4 * lanes) } else { 0 };
        (blocks, 1 << frame.clamp(least.max(8), 128).ilog2())
    }

    /// How many rings there are, and the slots in each.
    fn rings(&self, zones: Extent, cores: usize) -> [u64; 2] {
        let (blocks, frame) = self.buffer_blocks(zones);
        let rings = if self.has(Technique::CoreBuffers) { cores as u64 } else { 1 };
        [rings, (blocks / rings).max(2 * frame)]
    }

    fn limits(&self, zones: Extent, [rings, slots]: [u64; 2]) -> Setup<Limits> {
        let (lanes, frame) = (self.lanes(zones), self.buffer_blocks(zones).1);
        let depth =
            if self.has(Technique::FineDraining) { (32 / lanes.max(1)).max(2) as u32 } else { 1 };
        let (inflow, by_channel) =
            (rings * (slots + frame), self.has(Technique::ChannelAllocation));
        Limits::new(&self.on, zones, Wishes { lanes, depth, frame, inflow, by_channel })
    }

    fn new_layout(&self, cores: usize) -> Setup<Layout> {
        if self.on.geometry().zones.is_none() {
            return Err(self.on.refusal("has no zones").at("on"));
        }
        if self.on.size() > MAX_SIZE.0 {
            return Err(self.on.refusal(format!("is above {MAX_SIZE}")).at("on"));
        }
        let (zones, spare) = (Extent::of(&self.on)?, Spare::check(self.spare)?);
        let blocks = self.limits(zones, self.rings(zones, cores))?.size(zones, spare);
        Ok(Layout { blocks, spare, zones })
    }

    async fn recover(&self, context: &Context) -> Setup<(Common, Memory)> {
        let (on, cores) = (&self.on, context.instances());
        log::check_present([on])?;
        let (format, stores) = (Format::new("ftl", 1), std::slice::from_ref(on));
        let labels = Labels::open(context, format, stores, &self.new_layout(cores)?).await?;
        let (Layout { blocks, spare, zones }, origin) =
            (labels.label().payload()?, labels.label().origin);
        spare.keep(self.spare)?;
        zones.check(on)?;

        let map = (LEDGER + Space::ledger_bytes(zones)).next_multiple_of(BLOCK);
        let memory = Memory::attach(context, origin, "map", map + Table::bytes(blocks)).await?;
        let (kept, is_warm) = (&memory.kept, memory.kept.load(RINGS) != 0);
        // Rings that hold writes stay as they are, whatever the settings now say.
        let [rings, slots] =
            if is_warm { [RINGS, SLOTS].map(|at| kept.load(at)) } else { self.rings(zones, cores) };
        let limits = self.limits(zones, [rings, slots])?;
        if limits.holds(zones) < blocks {
            let problem =
                "it leaves too little room for the size that the drive was formatted with";
            return Err(
                SetupError::in_key("buffer", problem).help("make it smaller, or use fewer cores")
            );
        }
        let buffer = context.keep("buffer", rings * Ring::bytes(slots)).await?;
        if !is_warm {
            kept.zero(LEDGER, kept.size() - LEDGER);
            // Huge pages make random access faster, but take all their RAM at once.
            kept.reserve(0, kept.size().min(1 << 30)).and(buffer.reserve(0, buffer.size()))?;
        }
        let space = Space::new(zones, 1, kept.clone(), LEDGER, Arc::default());
        let shared = Shared::open(on, space, limits, origin, cores, |_| 0).await;
        let shared = Arc::new(shared.map_err(log::unusable(on))?);
        let table = Table::new(
            kept.clone(),
            map,
            blocks,
            shared.space.clone(),
            !self.has(Technique::LockFreeMap),
        );
        let all =
            Vec::from_iter((0..rings).map(|number| Ring::new(&buffer, number, slots, is_warm)));
        if !is_warm {
            let log = Log::new(context, on, shared.clone(), 0);
            // What a dead runtime wrote may be in a volatile cache still.
            on.flush(Request::new()).await.map_err(log::unusable(on))?;
            table.rebuild(context, &log).await.map_err(log::unusable(on))?;
            kept.store(SLOTS, slots);
            kept.store(RINGS, rings);
        }
        memory.begin().await?;
        Ok((Common { log: shared, table, rings: all, cores: 0.into() }, memory))
    }
}

impl Service for Ftl {
    const NAME: &str = "ftl";
    const PER_CORE: bool = true;
    type Drive = FtlDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["buffer", "without"];
        if self.buffer.is_some_and(|size| !BUFFER.contains(&size)) {
            let problem = format!("it must be {} to {}", BUFFER.start(), BUFFER.end());
            return Err(SetupError::in_key("buffer", problem));
        }
        Spare::check(self.spare).map(drop)
    }

    async fn open(self, context: Context) -> Setup<FtlDrive> {
        let mut memory = None;
        let recover = async || {
            self.recover(&context).await.map(|(common, kept)| (common, memory = Some(kept)).0)
        };
        let common = context.shared(recover).await?;
        let number = common.cores.fetch_add(1, Relaxed);
        let log = Log::new(&context, &self.on, common.log.clone(), number);
        let geometry = log::geometry(common.table.blocks, *self.on.geometry());
        let core = Rc::new(Core::new(&context, common.clone(), log.clone(), number));
        if !geometry.read_only {
            for ring in (number..common.rings.len()).step_by(context.instances()) {
                context.spawn(drain::drain(core.clone(), ring));
            }
            if context.is_home() {
                context.spawn(log.collect(core.clone(), true));
            }
        }
        Ok(FtlDrive { core, geometry, memory })
    }
}
