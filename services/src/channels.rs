use leap_sdk::prelude::*;
use leap_sdk::{Claim, Zone, ZoneAction, Zones, pieces};

/// How many zones of the store below a report asks about at a time, at most.
const REPORT_ZONES: u64 = 1024;

/// Some channels of an open-channel drive, as an open-channel drive of their own.
#[derive(Deserialize, JsonSchema)]
pub struct Channels {
    /// The open-channel store. Users of different channels can share it.
    on: Store,
    /// The numbers of the channels, from 0. They become channels 0, 1 and so on, in this order.
    channels: Vec<u32>,
}

/// A row is one zone of each channel.
pub struct Partition {
    on: Store,
    channels: Vec<u32>,
    below: Zones,
}

fn refusal(problem: String) -> SetupError {
    SetupError::in_key("channels", problem)
}

impl Service for Channels {
    const NAME: &str = "channels";
    const PER_CORE: bool = true;
    type Drive = Partition;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let mut sorted = Vec::from_iter(self.channels.iter().copied().map(u64::from));
        sorted.sort_unstable();
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(refusal(format!("channel {} is named twice", pair[0])));
        } else if sorted.is_empty() {
            return Err(refusal("it needs at least one channel".into()));
        }
        let ranges = sorted.into_iter().map(|channel| channel..channel + 1).collect();
        plan.claim = Some(Claim { unit: "channels", ranges });
        Ok(())
    }

    async fn open(self, _: Context) -> Setup<Partition> {
        let Self { on, channels } = self;
        let Some(below) = on.geometry().zones.filter(|zones| zones.channels > 0) else {
            let error = on.refusal("does not say where its channels are").at("on");
            return Err(error.help("use an open-channel drive"));
        };
        let count = u64::from(below.channels).min(on.size() / below.size);
        if count < below.channels.into() || channels.iter().any(|&it| it >= below.channels) {
            return Err(on.refusal(format!("has channels 0 to {}", count - 1)).at("channels"));
        }
        Ok(Partition { on, channels, below })
    }
}

impl Partition {
    fn width(&self) -> u64 {
        self.channels.len() as u64
    }

    /// The number of a zone in the store below.
    fn zone_below(&self, zone: u64) -> u64 {
        let channel = self.channels[(zone % self.width()) as usize];
        zone / self.width() * u64::from(self.below.channels) + u64::from(channel)
    }

    fn place(&self, offset: u64) -> u64 {
        self.zone_below(offset / self.below.size) * self.below.size + offset % self.below.size
    }

    /// What follows a zone in the store below is another tenant's.
    fn place_within(&self, offset: u64, len: u64) -> Result<u64> {
        let fits = offset % self.below.size + len <= self.below.size;
        if fits { Ok(self.place(offset)) } else { Err(Error::ZoneBoundary) }
    }
}

impl Drive for Partition {
    fn geometry(&self) -> Geometry {
        let (mut geometry, mut zones) = (*self.on.geometry(), self.below);
        let all = u64::from(zones.channels);
        zones.channels = self.width() as u32;
        if zones.max_open != u32::MAX {
            zones.max_open = (u64::from(zones.max_open) * self.width() / all).max(1) as u32;
        }
        geometry.size = geometry.size / zones.size / all * self.width() * zones.size;
        geometry.zones = Some(zones);
        let is_in_step = geometry.boundary.is_none_or(|at| zones.size.is_multiple_of(at.into()));
        if is_in_step { geometry } else { geometry.without_boundary() }
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        if let Ok(place) = self.place_within(offset, into.len() as u64) {
            return self.on.read(place, into, request).await;
        }
        let parts = pieces(offset..offset + into.len() as u64, self.below.size);
        join_all(
            parts.map(|it| self.on.read(self.place(it.start), into.piece(offset, &it), request)),
        )
        .await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.on.write(self.place_within(offset, from.len() as u64)?, from, request).await
    }

    async fn flush(&self, request: Request) -> Result {
        self.on.flush(request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.on.prefetch(self.place(offset))
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        for part in pieces(offset..offset + len, self.below.size) {
            if !self.on.is_blank(self.place(part.start), part.end - part.start).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        let place = self.place_within(zone, from.len() as u64)?;
        Ok(self.on.append(place, from, request).await? - place + zone)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        self.on.manage_zone(self.place(zone), action, request).await
    }

    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        let (size, all) = (self.below.size, u64::from(self.below.channels));
        let (first, mut found) = (zone / size, Vec::new());
        let batch = (REPORT_ZONES / all).max(1) * self.width();
        for numbers in pieces(first..first + into.len() as u64, batch) {
            let rows = numbers.start / self.width()..numbers.end.div_ceil(self.width());
            found.resize(((rows.end - rows.start) * all) as usize, Zone::default());
            self.on.report_zones(rows.start * all * size, &mut found).await?;
            for number in numbers {
                let mut zone = found[(self.zone_below(number) - rows.start * all) as usize];
                zone.write_pointer = number * size + zone.write_pointer.saturating_sub(zone.start);
                zone.start = number * size;
                into[(number - first) as usize] = zone;
            }
        }
        Ok(())
    }
}
