use leap_sdk::prelude::*;
use leap_sdk::{Command, Data, Time};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Schedules are finer than the clock, so that rounding does not bend high rates.
const TICKS_PER_NANO: u64 = 16;
/// How much unused time is saved up. It makes up for a loop that wakes late.
const BURST_NANOS: u64 = 10_000_000;
/// How soon a waiting request notices a new rate.
const RECHECK: Duration = Duration::from_millis(50);

/// A rate limit. Requests over it wait their turn, in order of arrival.
#[derive(Deserialize, JsonSchema)]
pub struct Limit {
    /// The store to limit.
    on: Store,
    /// The most requests in a second. Flushes are not counted.
    iops: Option<u64>,
    /// The most bytes read and written in a second.
    bandwidth: Option<Size>,
}

/// Hands out starting times at a steady rate, to every core.
#[derive(Default)]
struct Schedule {
    /// 0 for no limit.
    per_second: AtomicU64,
    next_tick: AtomicU64,
}

impl Schedule {
    fn set_rate(&self, per_second: u64) {
        if self.per_second.swap(per_second, Relaxed) != per_second {
            // Those that wait will book again.
            self.next_tick.store(0, Relaxed);
        }
    }

    /// Books `units` at `rate`, and says when they may start.
    fn book(&self, units: u64, rate: u64, now: Time) -> Time {
        let ticks = u128::from(units) * u128::from(TICKS_PER_NANO * 1_000_000_000);
        let ticks = u64::try_from(ticks.div_ceil(rate.into())).unwrap_or(u64::MAX);
        let earliest = now.as_nanos().saturating_sub(BURST_NANOS) * TICKS_PER_NANO;
        let advance = |next: u64| Some(next.max(earliest).saturating_add(ticks));
        let (Ok(start) | Err(start)) = self.next_tick.fetch_update(Relaxed, Relaxed, advance);
        Time::from_nanos(start / TICKS_PER_NANO)
    }

    async fn wait(&self, units: u64, context: &Context) {
        let (mut booked_rate, mut start) = (0, Time::default());
        loop {
            let (rate, now) = (self.per_second.load(Relaxed), context.now());
            if rate == 0 || units == 0 {
                return;
            }
            if rate != booked_rate {
                (booked_rate, start) = (rate, self.book(units, rate, now));
            }
            if start <= now {
                return;
            }
            context.sleep_until(start.min(now + RECHECK)).await;
        }
    }
}

#[derive(Default)]
struct Schedules {
    requests: Schedule,
    bytes: Schedule,
}

pub struct Limiter {
    on: Store,
    schedules: Arc<Schedules>,
    context: Context,
}

impl Service for Limit {
    const NAME: &str = "limit";
    const PER_CORE: bool = true;
    type Drive = Limiter;

    fn plan(&self, _: &mut Plan) -> Setup {
        let zero = |key| {
            let error = SetupError::in_key(key, "a limit of 0 would let nothing through");
            Err(error.help("leave the key out for no limit"))
        };
        match (self.iops, self.bandwidth) {
            (None, None) => Err(SetupError::in_key("iops", "it needs `iops`, `bandwidth` or both")),
            (Some(0), _) => zero("iops"),
            (_, Some(Size(0))) => zero("bandwidth"),
            _ => Ok(()),
        }
    }

    async fn open(self, context: Context) -> Setup<Limiter> {
        let schedules = context.shared(async || Ok(Schedules::default())).await?;
        let limiter = Limiter { on: self.on.clone(), schedules, context };
        self.update(&limiter);
        Ok(limiter)
    }

    fn update(&self, limiter: &Limiter) -> bool {
        limiter.schedules.requests.set_rate(self.iops.unwrap_or(0));
        limiter.schedules.bytes.set_rate(self.bandwidth.unwrap_or_default().0);
        true
    }
}

impl Limiter {
    async fn admit(&self, bytes: usize) {
        self.schedules.bytes.wait(bytes as u64, &self.context).await;
        self.schedules.requests.wait(1, &self.context).await;
    }
}

impl Filter for Limiter {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.admit(into.len()).await;
        self.on.read(offset, into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.admit(from.len()).await;
        self.on.write(offset, from, request).await
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        self.admit(from.len()).await;
        self.on.append(zone, from, request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.admit(0).await;
        self.on.discard(offset, len, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.admit(0).await;
        self.on.write_zeroes(offset, len, request).await
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        self.admit(match &command.data {
            Data::None => 0,
            Data::ToDrive(from) => from.len(),
            Data::FromDrive(into) => into.len(),
        })
        .await;
        self.on.command(command, request).await
    }

    // The store below splits for itself. Splitting here would count one request as several.
    fn geometry(&self) -> Geometry {
        let mut geometry = *self.on.geometry();
        if geometry.zones.is_none() {
            geometry = geometry.without_boundary();
            geometry.max_transfer = geometry.max_transfer.max(1 << 20);
        }
        geometry
    }
}
