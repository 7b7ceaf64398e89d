//! From a node's status to metric families. Their names are public: see docs/operations.md.

use crate::control::api::{Metric, State, StatusReply, Traffic};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::collections::BTreeMap;
use std::fmt;

/// A bucket for each doubling in this range, from half a microsecond to nine seconds. The
/// status has four times as many, which would be too many series for a large node.
const BUCKET_LIMITS_NS: std::ops::RangeInclusive<u64> = 1 << 9..=1 << 33;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Counter(f64),
    Gauge(f64),
    /// The sum, and each bucket's limit and own count.
    Histogram(f64, Vec<(f64, u64)>),
}

/// Each family's help and samples, by its name.
#[derive(Debug, Default)]
struct Families(BTreeMap<String, (String, Vec<(Labels, Sample)>)>);

/// The status in Prometheus's text format.
pub fn encode(status: &StatusReply) -> String {
    let mut registry = Registry::with_prefix("leap");
    registry.register_collector(Box::new(Families::of(status)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}

impl Families {
    fn of(status: &StatusReply) -> Self {
        let mut all = Self::default();
        if let Some(runtime) = &status.runtime {
            let labels =
                vec![("version", runtime.version.clone()), ("node", runtime.node_uuid.clone())];
            all.gauge("runtime_info", "The node's identity and version.", &labels, 1);
            let help = "Runtimes that died and were replaced.";
            all.counter("runtime_restarts", help, &vec![], runtime.restarts);
            let (help, age) =
                ("The age of the runtime and its counters.", runtime.uptime_ns as f64);
            all.add("runtime_uptime_seconds", help, &vec![], Sample::Gauge(age / 1e9));
        }
        for drive in &status.drives {
            let labels = vec![("drive", drive.name.clone())];
            let help = "Guests and remote hosts that are connected.";
            all.gauge("drive_hosts", help, &labels, drive.hosts.into());
            all.layer("drive", &labels, drive.state(), drive.size_bytes);
            all.traffic("drive", &labels, drive.traffic.as_ref(), &status.latency_limits_ns);
            all.own_figures("drive", &drive.metrics, &labels);
        }
        for store in &status.stores {
            let labels = vec![("store", store.name.clone()), ("type", store.r#type.clone())];
            all.layer("store", &labels, store.state(), store.size_bytes);
            all.traffic("store", &labels, store.traffic.as_ref(), &status.latency_limits_ns);
            if let Some(used) = store.used_bytes {
                all.gauge("store_used_bytes", "The space in use.", &labels, used);
            }
            // They are named after their type, since two types may mean different things by one name.
            all.own_figures(&store.r#type, &store.metrics, &vec![("store", store.name.clone())]);
        }
        all
    }

    fn layer(&mut self, noun: &str, labels: &Labels, state: State, size: u64) {
        self.gauge(&format!("{noun}_size_bytes"), "The size.", labels, size);
        for each in [State::Healthy, State::Rebuilding, State::Degraded, State::Failed] {
            let labels = [labels.as_slice(), &[("state", each.word().into())]].concat();
            let help = "1 for the present state, and 0 for the others.";
            self.gauge(&format!("{noun}_state"), help, &labels, (each == state).into());
        }
    }

    fn traffic(&mut self, noun: &str, labels: &Labels, traffic: Option<&Traffic>, limits: &[u64]) {
        let Some(traffic) = traffic else { return };
        for (name, help, value) in [
            ("reads", "Reads that were asked for.", traffic.reads),
            ("read_bytes", "The length of all reads.", traffic.read_bytes),
            ("writes", "Writes that were asked for.", traffic.writes),
            ("written_bytes", "The length of all writes.", traffic.written_bytes),
            ("other_requests", "Flushes, discards and all other requests.", traffic.others),
            ("errors", "Requests that failed.", traffic.errors),
        ] {
            self.counter(&format!("{noun}_{name}"), help, labels, value);
        }
        let help = "Requests that are waiting now.";
        self.gauge(&format!("{noun}_requests_in_flight"), help, labels, traffic.in_flight);

        let (mut buckets, mut pending) = (Vec::new(), 0);
        for (index, limit) in limits.iter().enumerate() {
            pending += traffic.latency_counts.get(index).unwrap_or(&0);
            if limit.is_power_of_two() && BUCKET_LIMITS_NS.contains(limit) {
                buckets.push((*limit as f64 / 1e9, std::mem::take(&mut pending)));
            }
        }
        buckets.push((f64::INFINITY, pending));
        let sample = Sample::Histogram(traffic.latency_total_ns as f64 / 1e9, buckets);
        let help = "The latency of a sample of reads and writes, with that of the layers below.";
        self.add(&format!("{noun}_latency_seconds"), help, labels, sample);
    }

    fn own_figures(&mut self, prefix: &str, metrics: &[Metric], labels: &Labels) {
        for metric in metrics {
            let name = format!("{prefix}_{}", metric.name).to_lowercase();
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            let (name, sample) = match metric.is_counter {
                true => (name.trim_end_matches("_total"), Sample::Counter(metric.value)),
                false => (name.as_str(), Sample::Gauge(metric.value)),
            };
            self.add(name, &metric.help, labels, sample);
        }
    }

    fn counter(&mut self, name: &str, help: &str, labels: &Labels, value: u64) {
        self.add(name, help, labels, Sample::Counter(value as f64));
    }

    fn gauge(&mut self, name: &str, help: &str, labels: &Labels, value: u64) {
        self.add(name, help, labels, Sample::Gauge(value as f64));
    }

    fn add(&mut self, name: &str, help: &str, labels: &Labels, sample: Sample) {
        let family = self.0.entry(name.into()).or_insert_with(|| (help.into(), Vec::new()));
        family.1.push((labels.clone(), sample));
    }
}

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, (help, samples)) in &self.0 {
            let kind = match samples[0].1 {
                Sample::Counter(_) => MetricType::Counter,
                Sample::Gauge(_) => MetricType::Gauge,
                Sample::Histogram(..) => MetricType::Histogram,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, sample) in samples {
                let mut series = family.encode_family(labels)?;
                match sample {
                    Sample::Counter(value) => {
                        series.encode_counter::<NoLabelSet, _, f64>(value, None)
                    }
                    Sample::Gauge(value) => series.encode_gauge(value),
                    Sample::Histogram(sum, buckets) => {
                        let count = buckets.iter().map(|(_, count)| count).sum();
                        series.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)
                    }
                }?;
            }
        }
        Ok(())
    }
}

impl State {
    /// The word for it in metrics and in `leap status`.
    pub fn word(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Healthy => "healthy",
            Self::Rebuilding => "rebuilding",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}
