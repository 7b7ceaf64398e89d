//! Rates, from the differences between one status and the next.

use crate::traffic::{PERCENTILES, latency_ns, since};
use leap_runtime::control::api::{StatusReply, Traffic};
use serde::Serialize;
use serde_json::{Map, Value, json};
use std::collections::HashMap;

/// More readings than the widest terminal shows.
const MAX_HISTORY: usize = 400;

/// What a drive or store did in one interval.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Rates {
    pub iops: f64,
    pub read_bytes_per_second: f64,
    pub written_bytes_per_second: f64,
    pub errors_per_second: f64,
    pub in_flight: u64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    pub p999_us: Option<f64>,
}

/// Each name's rates, the latest last.
type Histories = HashMap<String, Vec<Rates>>;

pub struct Model {
    pub status: StatusReply,
    pub drives: Histories,
    pub stores: Histories,
}

impl Model {
    pub fn new(status: StatusReply) -> Self {
        Self { status, drives: HashMap::new(), stores: HashMap::new() }
    }

    pub fn update(&mut self, status: StatusReply) {
        let mut before = std::mem::replace(&mut self.status, status);
        let now = &self.status;
        let clock =
            |it: &StatusReply| it.runtime.as_ref().map_or((0, 0), |it| (it.pid, it.uptime_ns));
        // A new runtime counts from zero.
        if clock(&before).0 != clock(now).0 {
            before = StatusReply::default();
        }
        let seconds = clock(now).1.saturating_sub(clock(&before).1).max(1) as f64 / 1e9;
        let advance = |old: &mut Histories, now_of: Readings, before_of: Readings| {
            let extend = |(name, traffic): (&String, &Traffic)| {
                let mut history = old.remove(name).unwrap_or_default();
                history.drain(..history.len().saturating_sub(MAX_HISTORY));
                let gain = since(traffic, before_of.get(name).unwrap_or(&&Traffic::default()));
                history.push(Rates::of(&gain, seconds, &now.latency_limits_ns));
                (name.clone(), history)
            };
            *old = now_of.into_iter().map(extend).collect();
        };
        advance(&mut self.drives, drive_readings(now), drive_readings(&before));
        advance(&mut self.stores, store_readings(now), store_readings(&before));
    }

    /// The latest rates.
    pub fn to_json(&self) -> Value {
        let latest = |of: &Histories, name: &String| {
            (name.clone(), json!(of.get(name).and_then(|history| history.last())))
        };
        let drives = self.status.drives.iter().map(|drive| latest(&self.drives, &drive.name));
        let stores = self.status.stores.iter().map(|store| {
            let (name, mut data) = latest(&self.stores, &store.name);
            (data["state"], data["message"]) = (store.state().word().into(), json!(store.message));
            (name, data)
        });
        json!({ "drives": drives.collect::<Map<_, _>>(), "stores": stores.collect::<Map<_, _>>() })
    }
}

type Readings<'a> = HashMap<&'a String, &'a Traffic>;

fn drive_readings(status: &StatusReply) -> Readings<'_> {
    status.drives.iter().filter_map(|it| Some((&it.name, it.traffic.as_ref()?))).collect()
}

fn store_readings(status: &StatusReply) -> Readings<'_> {
    status.stores.iter().filter_map(|it| Some((&it.name, it.traffic.as_ref()?))).collect()
}

impl Rates {
    fn of(gain: &Traffic, seconds: f64, limits_ns: &[u64]) -> Self {
        let rate = |count: u64| count as f64 / seconds;
        let [p50_us, p99_us, p999_us] = PERCENTILES
            .map(|(_, fraction)| latency_ns(gain, limits_ns, fraction).map(|nanos| nanos / 1e3));
        Self {
            iops: rate(gain.reads + gain.writes),
            read_bytes_per_second: rate(gain.read_bytes),
            written_bytes_per_second: rate(gain.written_bytes),
            errors_per_second: rate(gain.errors),
            in_flight: gain.in_flight,
            p50_us,
            p99_us,
            p999_us,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use leap_runtime::control::api::{Drive, Runtime};

    fn status(pid: u32, seconds: u64, reads: u64) -> StatusReply {
        let traffic = Some(Traffic { reads, ..Traffic::default() });
        StatusReply {
            runtime: Some(Runtime {
                pid,
                uptime_ns: seconds * 1_000_000_000,
                ..Runtime::default()
            }),
            drives: vec![Drive { name: "web".into(), traffic, ..Drive::default() }],
            ..StatusReply::default()
        }
    }

    #[test]
    fn rates_carry_on_across_a_restart() {
        let mut model = Model::new(status(7, 100, 5000));
        model.update(status(7, 102, 5600));
        model.update(status(8, 1, 250));
        assert_eq!(
            model.drives["web"].iter().map(|it| it.iops).collect::<Vec<_>>(),
            [300.0, 250.0]
        );
    }
}
