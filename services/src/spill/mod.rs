//! An elastic drive over tiers.
//!
//! The drive is cut into extents, and each that holds data lies in one unit of one tier, where it
//! is overwritten in place. The map is on the first tier, and never waits for another.

mod attach;
mod extents;
mod heat;
mod ledger;
mod mover;
mod report;
mod tier;

use extents::{Contents, Extents};
use leap_sdk::prelude::*;
use ledger::{Layout, MAX_TIERS};
use std::rc::Rc;

/// Fills its first store, and overflows to the next. Hot data moves near, and cold data far.
#[derive(Deserialize, JsonSchema)]
pub struct Spill {
    /// The tiers, nearest first: 4 at most. The first holds the map, and stays the first.
    on: Vec<Store>,
    /// The size that guests see. Only what is written takes space.
    size: Size,
    /// How much is placed and moved at a time: a power of two from 64KiB to 16MiB. It is 1MiB by
    /// default, and fixed once the tiers are formatted.
    extent: Option<Size>,
}

impl Service for Spill {
    const NAME: &str = "spill";
    type Drive = Tiered;

    fn plan(&self, plan: &mut Plan) -> Setup {
        if !(1..=MAX_TIERS).contains(&self.on.len()) {
            return Err(SetupError::in_key("on", format!("name 1 to {MAX_TIERS} stores")));
        }
        let is_sound =
            |bytes: u64| bytes.is_power_of_two() && (64 << 10..=16 << 20).contains(&bytes);
        if self.extent.is_some_and(|extent| !is_sound(extent.0)) {
            return Err(SetupError::in_key(
                "extent",
                "it must be a power of two from 64KiB to 16MiB",
            ));
        }
        plan.size = Some(self.size.whole_blocks("size")?);
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Tiered> {
        let (layout, label) = Layout::open(&context, &self).await?;
        let extents = Extents::open(context, self.on, self.size.0, layout, label).await?;
        extents.attach_far_tiers().await?;
        extents.context.spawn(extents.clone().move_in_background());
        extents.context.spawn(extents.clone().cool_in_background());
        Ok(Tiered(extents))
    }
}

pub struct Tiered(Rc<Extents>);

impl Drive for Tiered {
    fn geometry(&self) -> Geometry {
        let Extents { stores, size, layout, .. } = &*self.0;
        let mut geometry = Geometry::new(*size, layout.block_size);
        for below in stores.iter().map(Store::geometry) {
            geometry.durability = geometry.durability.min(below.durability);
            geometry.read_only |= below.read_only;
        }
        geometry.boundary = Some(layout.extent as u32);
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.0.heat.touch(offset, into.len() as u64);
        let read = move || async move {
            match self.0.near_now(offset) {
                Some((near, place)) => near.read(place, into, request).await,
                None => self.0.read(offset, into, request).await,
            }
        };
        self.0.in_place(offset, read).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let range = offset..offset + from.len() as u64;
        self.0.heat.touch(offset, from.len() as u64);
        let write_near = async || {
            let (near, place) = self.0.near_now(offset).filter(|_| !request.fua)?;
            self.0.disturb(offset);
            Some(near.write(place, from.clone(), request).await)
        };
        match self.0.in_place(offset, write_near).await {
            None | Some(Err(Error::Full)) => {}
            Some(outcome) => return outcome,
        }
        self.0.change(&Contents { range, data: Some(from) }, request).await?;
        if request.fua { self.0.ledger.settle().await } else { Ok(()) }
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.0.near_now(offset).is_none_or(|(near, place)| near.prefetch(place))
    }

    async fn flush(&self, request: Request) -> Result {
        self.0.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.0.zero(offset..offset + len, request).await?;
        if request.fua { self.0.ledger.settle().await } else { Ok(()) }
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn quiesce(&self) -> Result {
        self.0.pause.begin().await;
        for tier in self.0.tiers() {
            tier.space.reclaim().await?;
        }
        self.0.ledger.map.checkpoint().await
    }

    fn resume(&self) {
        self.0.pause.end();
    }

    async fn close(&self) -> Result {
        // A write that was dropped half way could land in a unit that the next opening gives out.
        self.0.pause.begin().await;
        self.0.ledger.map.close().await
    }

    fn status(&self, status: &mut Status) {
        self.0.status(status);
    }
}
