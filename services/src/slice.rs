use leap_sdk::prelude::*;
use leap_sdk::{Claim, Zone, ZoneAction};
use std::ops::Range;

/// A fixed part of a store. Slices that do not overlap can share one.
#[derive(Deserialize, JsonSchema)]
pub struct Slice {
    /// The store to take a part of.
    on: Store,
    /// Where the part starts, at a whole block.
    offset: Size,
    /// How long the part is.
    size: Size,
}

impl Slice {
    /// The part, checked against as much as is known of the store.
    fn part(&self) -> Setup<Range<u64>> {
        let (below, name) = (self.on.geometry(), self.on.name());
        // Decimal units seldom give whole blocks. Rounding down never makes slices overlap.
        let excess = if self.offset.0.is_multiple_of(1000) { self.offset.0 % 512 } else { 0 };
        let start = self.offset.0 - excess;
        let size = self.size.whole_blocks("size")?;
        let size = size - size % u64::from(below.block_size);
        let (unit, units) = match below.zones {
            Some(zones) => (zones.size, "zones"),
            None => (below.block_size.into(), "blocks"),
        };
        let misfit = |key| {
            let message = format!("it must be in whole {units} of {name:?}, {unit} bytes each");
            Err(SetupError::in_key(key, message))
        };
        if !start.is_multiple_of(unit) {
            return misfit("offset");
        }
        if size == 0 || !size.is_multiple_of(unit) {
            return misfit("size");
        }
        if let Some(room) = self.on.planned_size().filter(|&room| start + size > room) {
            let message =
                format!("the slice ends at byte {}, but {name:?} has {room}", start + size);
            let key = if start < room { "size" } else { "offset" };
            return Err(SetupError::in_key(key, message).help("shorten it, or grow the store"));
        }
        Ok(start..start + size)
    }
}

impl Service for Slice {
    const NAME: &str = "slice";
    const PER_CORE: bool = true;
    type Drive = Self;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let part = self.part()?;
        plan.size = Some(part.end - part.start);
        plan.claim = Some(Claim { unit: "bytes", ranges: vec![part] });
        Ok(())
    }

    async fn open(self, _: Context) -> Setup<Self> {
        let part = self.part()?;
        Ok(Self { offset: Size(part.start), size: Size(part.end - part.start), ..self })
    }
}

impl Drive for Slice {
    fn geometry(&self) -> Geometry {
        let mut geometry = self.on.geometry().with_size(self.size.0);
        let in_step = |unit: u32| self.offset.0.is_multiple_of(unit.into());
        if !geometry.boundary.is_none_or(in_step) {
            geometry = geometry.without_boundary();
        }
        if let Some(zones) = &mut geometry.zones {
            let chips = u64::from(zones.channels) * u64::from(zones.chips_per_channel);
            if !(self.offset.0 / zones.size).is_multiple_of(chips) {
                (zones.channels, zones.chips_per_channel) = (0, 0);
            }
        }
        if !in_step(geometry.write_unit) {
            geometry.write_unit = geometry.block_size;
        }
        if !in_step(geometry.atomic_size) {
            geometry.atomic_size = geometry.atomic_size.min(geometry.block_size);
        }
        geometry
    }

    fn read(&self, offset: u64, into: Sink, request: Request) -> impl Future<Output = Result> {
        self.on.read(self.offset.0 + offset, into, request)
    }

    fn write(&self, offset: u64, from: Source, request: Request) -> impl Future<Output = Result> {
        self.on.write(self.offset.0 + offset, from, request)
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.on.prefetch(self.offset.0 + offset)
    }

    async fn flush(&self, request: Request) -> Result {
        self.on.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.on.discard(self.offset.0 + offset, len, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.on.write_zeroes(self.offset.0 + offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.on.is_blank(self.offset.0 + offset, len).await
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        Ok(self.on.append(self.offset.0 + zone, from, request).await? - self.offset.0)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        self.on.manage_zone(self.offset.0 + zone, action, request).await
    }

    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        self.on.report_zones(self.offset.0 + zone, into).await?;
        for zone in into {
            zone.start -= self.offset.0;
            zone.write_pointer = zone.write_pointer.saturating_sub(self.offset.0);
        }
        Ok(())
    }
}
