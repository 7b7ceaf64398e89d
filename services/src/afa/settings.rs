//! The manifest's keys, and opening.

use super::borrower::Borrower;
use super::collect::Collector;
use super::drive::{AfaDrive, Home, Role};
use super::layout::Layout;
use super::ledger::{ADDRESS_BITS, Ledger, MOST_SLOTS};
use super::lending::Shared;
use super::space::RESERVE;
use super::tags::{Order, TAG_BYTES};
use super::{BLOCK, Engine, repair};
use crate::erasure::{Code, MOST_PARITIES};
use crate::mirror::Mirrored;
use crate::parity::{LARGEST_CHUNK, LARGEST_STRIPE};
use leap_sdk::label::{Format, Uuid};
use leap_sdk::members::{Members, Shape};
use leap_sdk::persist::{Map, Place};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use std::rc::Rc;
use std::sync::Arc;

const FORMAT: Format = Format::new(Afa::NAME, 1);
/// The member set works in windows of this size, none of which may lie across the map's end.
const WINDOW: u64 = 1 << 20;

/// An array that replicates each write, and then has its members turn the copies into parity.
#[derive(Deserialize, JsonSchema)]
pub struct Afa {
    /// The members, in any order, 32 at most. Each gives as much space as the smallest.
    on: Vec<Store>,
    /// How many members can be lost: 1, the default, 2 or 3. It is fixed at formatting.
    parity: Option<usize>,
    /// A power of two from 4KiB to 1MiB, 64KiB by default. It is fixed at formatting.
    chunk: Option<Size>,
    /// The percentage of the stripes that is kept as room for garbage: 5 to 90, 20 by default.
    /// It is fixed at formatting.
    spare: Option<u64>,
    /// The room on each member for backups that await conversion. By default it is a 64th of the
    /// member, and 32MiB at most. It is fixed at formatting.
    transient: Option<Size>,
    /// Blank stores that take the place of members that are lost.
    #[serde(default)]
    spares: Vec<Store>,
    /// With `false`, the array works out all the parity itself.
    offload: Option<bool>,
    /// With `false`, backups are not marked as transient.
    hints: Option<bool>,
    /// The memory for the map, 16MiB by default.
    map_cache: Option<Size>,
    /// Opens from the members that are here, though a missing one may have newer writes. Take it
    /// out again afterwards.
    #[serde(default)]
    force: bool,
}

impl Afa {
    fn stores(&self) -> impl Iterator<Item = &Store> + Clone {
        self.on.iter().chain(&self.spares)
    }

    /// What formatting would make. It has no stripes if a member's size is unknown.
    fn design(&self) -> Setup<(Shape, Layout)> {
        let (count, parities) = (self.on.len(), self.parity.unwrap_or(1));
        let (chunk, spare) = (self.chunk.map_or(64 << 10, |it| it.0), self.spare.unwrap_or(20));
        let refuse = |key, problem: &str| Err(SetupError::in_key(key, problem));
        if !(1..=MOST_PARITIES).contains(&parities) {
            return refuse("parity", "it must be 1, 2 or 3");
        } else if count < parities + 2 {
            return refuse("on", &format!("it needs at least {} members", parities + 2));
        } else if !chunk.is_power_of_two() || !(BLOCK..=LARGEST_CHUNK).contains(&chunk) {
            return refuse("chunk", "it must be a power of two, 4KiB to 1MiB");
        } else if chunk * (count - parities) as u64 > LARGEST_STRIPE {
            return refuse("chunk", "a stripe can hold 2MiB of data at most");
        } else if !(5..=90).contains(&spare) {
            return refuse("spare", "it must be from 5 to 90");
        }
        let (data, smallest) =
            (count - parities, self.on.iter().filter_map(Store::planned_size).min());
        let transient =
            self.transient.map_or((smallest.unwrap_or(0) / 64).min(32 << 20), |it| it.0);
        let turns =
            (transient / (chunk * (parities * data) as u64)).clamp(1, (MOST_SLOTS / count) as u64);
        let mut layout = Layout {
            count,
            data,
            chunk,
            slots: turns as usize * count,
            map_bytes: 0,
            stripes: 0,
            blocks: 0,
            metadata_size: self.tag_room(),
            salt: 0,
        };
        let mut shape = Shape::new(FORMAT, self.on.clone(), data);
        (shape.unit, shape.own_bytes) = (chunk, layout.own_bytes());
        (shape.spares, shape.force) = (self.spares.clone(), self.force);
        if let Some(room) = shape.plan()? {
            layout.stripes = room / chunk;
            if (layout.stripes * layout.stripe_blocks()) >> ADDRESS_BITS > 0 {
                return refuse("on", "its members can hold 4 PiB of data at most");
            }
            layout.map_bytes = Ledger::space_for(&layout).next_multiple_of(WINDOW);
            layout.stripes = room.saturating_sub(layout.map_bytes) / chunk;
            // The collector's own stripe, and one of garbage, must be there beside the reserve.
            let usable = (layout.stripes * (100 - spare) / 100)
                .min(layout.stripes.saturating_sub(RESERVE + 2));
            layout.blocks = usable * layout.stripe_blocks();
            if usable == 0 {
                let lack = Size(layout.map_bytes + (RESERVE + 3) * chunk - room);
                return refuse("on", &format!("its smallest member is too small by {lack}"));
            }
        }
        Ok((shape, layout))
    }

    /// The metadata of each block, if every store has the same and it can hold a tag.
    fn tag_room(&self) -> u32 {
        let each = self
            .stores()
            .map(|it| (u64::from(it.geometry().block_size), it.geometry().metadata_size));
        let size = each.clone().map(|(_, size)| size).min().unwrap_or(0);
        if size as usize >= TAG_BYTES && each.clone().all(|it| it == (BLOCK, size)) {
            size
        } else {
            0
        }
    }

    /// Refuses what does not fit the array as it was formatted.
    fn check(&self, layout: &Layout) -> Setup {
        if self.chunk.is_some_and(|chunk| chunk.0 != layout.chunk) {
            let problem = format!("its members were formatted with {}", Size(layout.chunk));
            return Err(SetupError::in_key("chunk", problem).help("leave `chunk` out"));
        }
        let lacks_tags = |store: &&Store| {
            let Geometry { block_size, metadata_size, .. } = *store.geometry();
            let fits = (u64::from(block_size), metadata_size) == (BLOCK, layout.metadata_size);
            layout.metadata_size > 0 && store.planned_size().is_some() && !fits
        };
        self.stores().find(lacks_tags).map_or(Ok(()), |store| {
            let size = layout.metadata_size;
            let problem = format!("lacks the {size} bytes of metadata that the others have");
            Err(store.refusal(problem).at("on"))
        })
    }

    async fn open_home(&self, context: &Context) -> Setup<Rc<Engine>> {
        let is_unfit =
            |it: &&Store| u64::from(it.geometry().block_size) > BLOCK || it.geometry().read_only;
        if let Some(store) = self.stores().find(is_unfit) {
            return Err(store.refusal("is read-only, or has blocks above 4 KiB").at("on"));
        }
        let (shape, if_new) = self.design()?;
        let if_new = Layout { salt: context.random() | 1, ..if_new };
        let vet = |layout: Layout| {
            if layout.data != if_new.data && layout.count == if_new.count {
                let problem = format!("its members were formatted with {}", layout.parities());
                return Err(SetupError::in_key("parity", problem));
            }
            self.check(&layout)
        };
        let members = Members::open_if(context, shape, &if_new, vet).await?;
        let layout: Layout = members.payload()?;
        // Guests' writes wait for the map while they hold buffers.
        let mirror = Mirrored::new(members.clone(), context.with_reserve(4 << 20));
        let mirror = context.store(context.name(), mirror)?;
        let place = Place::new(&mirror, 0..layout.map_bytes).with_cache(self.map_cache);
        let map = Map::open(context, Uuid::from_u64_pair(0, layout.salt), place).await?;
        let shared = Shared {
            layout,
            starts: members.starts(),
            hints: self.hints.unwrap_or(true),
            lends: false.into(),
            bell: Default::default(),
            sequence: 1.into(),
        };
        let outage =
            |error| SetupError::new(format!("it cannot recover its last writes: {error}")).outage();
        let engine = Rc::new(Engine {
            code: Code::new(layout.data, layout.parities()),
            ledger: Ledger::open(map, layout).await.map_err(outage)?,
            space: Default::default(),
            changes: 0.into(),
            changed: Default::default(),
            opening: Semaphore::new(1),
            collector: Collector::new(),
            order: Order::new(&layout),
            shared: context.shared(async || Ok(shared)).await?,
            may_offload: self.offload.unwrap_or(true),
            unable: Default::default(),
            counts: Default::default(),
            alive: context.keep("alive", 8).await?,
            pause: Default::default(),
            context: context.clone(),
            members,
            layout,
        });
        engine.recover().await.map_err(outage)?;
        engine.members.start(repair::Repairs(engine.clone()));
        engine.start_tending();
        Ok(engine)
    }
}

impl Service for Afa {
    const NAME: &str = "afa";
    const PER_CORE: bool = true;
    type Drive = AfaDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.size = Some(self.design()?.1.blocks * BLOCK).filter(|&size| size > 0);
        plan.adjustable = &["spares", "offload", "hints", "map_cache", "force"];
        plan.redundant = true;
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<AfaDrive> {
        let Some(door) = context.home() else {
            let engine = self.open_home(&context).await?;
            let door = context.part(Home { engine: engine.clone() })?;
            return Ok(AfaDrive { door, role: Role::Home(engine) });
        };
        let unopened = async || Err(SetupError::new("its home core has not opened it"));
        let shared: Arc<Shared> = context.shared(unopened).await?;
        let stores = self.stores().cloned().collect();
        let borrower = Rc::new(Borrower::new(door.clone(), stores, shared, context.clone()));
        let own = borrower.clone();
        context.spawn(async move { own.heed_recalls().await });
        Ok(AfaDrive { door, role: Role::Away(borrower) })
    }

    fn door(drive: &AfaDrive) -> Option<Store> {
        Some(drive.door.clone())
    }
}
