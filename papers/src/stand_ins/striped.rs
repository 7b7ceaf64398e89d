//! The traffic of a tenant's own FTL, such as LightNVM's, on an open-channel drive.

use leap_sdk::prelude::*;
use leap_sdk::{Durability, Stable, ZoneAction, pieces};
use std::cell::Cell;
use std::ops::Range;

/// A block drive that keeps no data. Its pages are read from each chip's first zone. Writes go to
/// the chips in turn, and fill their next two zones by turns, each of which is erased beforehand.
#[derive(Deserialize, JsonSchema)]
pub struct Striped {
    on: Store,
    /// Reads may be refused, but are then made all the same, to see whether that was right.
    #[serde(default)]
    audit: bool,
}

pub struct Striper {
    on: Store,
    chips: u64,
    zone_size: u64,
    page: Stable,
    /// How many pages have been written.
    turn: Cell<u64>,
    audit: bool,
    wrongly_refused: Cell<u64>,
    wrongly_admitted: Cell<u64>,
    context: Context,
}

impl Service for Striped {
    const NAME: &str = "striped";
    type Drive = Striper;

    async fn open(self, context: Context) -> Setup<Striper> {
        let Self { on, audit } = self;
        let zones = on.geometry().zones.expect("it stands on an open-channel drive");
        let (chips, zone_size) = (u64::from(zones.channels * zones.chips_per_channel), zones.size);
        let page = Buffer::zeroed(on.geometry().write_unit as usize).freeze();
        let (turn, wrongly_refused, wrongly_admitted) = Default::default();
        let striper = Striper {
            on,
            chips,
            zone_size,
            page,
            turn,
            audit,
            wrongly_refused,
            wrongly_admitted,
            context,
        };
        let whole = Buffer::zeroed(zone_size as usize).freeze();
        let fill = async |zone: u64| {
            let len = if zone / chips == 1 { striper.head_start(zone % chips) } else { zone_size };
            let from = whole.source().slice(0..len as usize);
            striper.on.write(zone * zone_size, from, Request::new()).await
        };
        join_all((0..3 * chips).map(fill)).await?;
        Ok(striper)
    }
}

impl Striper {
    fn page_size(&self) -> u64 {
        self.page.len() as u64
    }

    /// How much of its zone a chip has written at first, so that the chips' erases fall apart.
    fn head_start(&self, chip: u64) -> u64 {
        (1 + chip * (self.zone_size / self.page_size() / 2 - 1) / self.chips) * self.page_size()
    }

    async fn write_page(&self, request: Request) -> Result {
        let (turn, size) = (self.turn.replace(self.turn.get() + 1), self.zone_size);
        let chip = turn % self.chips;
        let written = self.head_start(chip) + turn / self.chips * self.page_size();
        let zone = |lap: u64| ((1 + lap % 2) * self.chips + chip) * size;
        if written % size == size / 2 {
            let (on, next) = (self.on.clone(), zone(written / size + 1));
            self.context.spawn(async move {
                on.manage_zone(next, ZoneAction::Reset, request).await.expect("zones last");
            });
        }
        self.on.write(zone(written / size) + written % size, self.page.source(), request).await
    }
}

/// Runs all at once, where `join_all` would stop at 16.
async fn each(count: u64, work: impl AsyncFn(u64) -> Result) -> Result {
    let group = |numbers: Range<u64>| join_all(numbers.map(|number| work(number)));
    join_all(pieces(0..count, 16).map(group)).await
}

impl Drive for Striper {
    fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::new(self.chips * self.zone_size, 4096);
        (geometry.volatile_cache, geometry.durability) = (false, Durability::Nothing);
        geometry.unwritten_zero = true;
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, mut request: Request) -> Result {
        let (size, end, was_refused) =
            (self.page_size(), offset + into.len() as u64, Cell::new(false));
        request.fail_fast |= self.audit;
        let read = async |nth: u64| {
            let page = offset / size + nth;
            let part = offset.max(page * size)..end.min((page + 1) * size);
            let place = page % self.chips * self.zone_size + page / self.chips * size;
            let read =
                |how| self.on.read(place + part.start % size, into.piece(offset, &part), how);
            match read(request).await {
                Err(Error::Busy { .. }) if self.audit => was_refused.set(true),
                outcome => return outcome,
            }
            read(Request::new()).await
        };
        each(end.div_ceil(size) - offset / size, read).await?;
        match (was_refused.get(), self.context.now() > request.deadline) {
            (true, false) => self.wrongly_refused.update(|count| count + 1),
            (false, true) => self.wrongly_admitted.update(|count| count + 1),
            _ => {}
        }
        Ok(())
    }

    async fn write(&self, _: u64, from: Source, request: Request) -> Result {
        let pages = (from.len() as u64).div_ceil(self.page_size());
        each(pages, async |_| self.write_page(request).await).await
    }

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }

    async fn is_blank(&self, _: u64, _: u64) -> Result<bool> {
        Ok(true)
    }

    fn status(&self, status: &mut Status) {
        status.counter("wrongly_refused", "Refused, and in time.", self.wrongly_refused.get());
        status.counter("wrongly_admitted", "Let in, and late.", self.wrongly_admitted.get());
    }
}
