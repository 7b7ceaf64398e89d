//! `leap status`.

use crate::connection::Connection;
use crate::failure::Outcome;
use crate::session::Session;
use crate::terminal::{columns, count, plural};
use crate::traffic::{PERCENTILES, latency_ns};
use crate::tree::{self, Item, Row};
use leap_runtime::control::api::{Drive, Metric, State, StatusReply, Store, Traffic};
use leap_sdk::Size;
use serde_json::{Map, Value, json};

pub fn run(session: &Session) -> Outcome {
    let status = Connection::open(session)?.status()?;
    session.report(&to_json(&status), &describe(&status))
}

pub fn rows(status: &StatusReply) -> Vec<Row> {
    tree::rows(
        status.drives.iter().map(|drive| (&drive.name, &drive.on)),
        status.stores.iter().map(|store| (&store.name, &store.on)),
    )
}

/// One line on the node's processes.
pub fn headline(status: &StatusReply) -> String {
    let runtime = status.runtime.clone().unwrap_or_default();
    let age = match runtime.uptime_ns / 1_000_000_000 {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    };
    let (loops, restarts) = (plural(runtime.cores, "loop"), plural(runtime.restarts, "restart"));
    let (version, node, pid) = (runtime.version, runtime.node_pid, runtime.pid);
    format!("leap {version}, pid {node}, {loops}; runtime pid {pid}, up {age}, {restarts}")
}

fn describe(status: &StatusReply) -> String {
    let titles = ["NAME", "TYPE", "STATE", "SIZE", "READ", "WRITTEN", ""];
    let mut table = vec![titles.map(String::from).to_vec()];
    for Row { label, item } in rows(status) {
        let (kind, state, size, traffic, mut notes) = match item {
            Item::Drive(index) => {
                let drive = &status.drives[index];
                ("drive", drive.state(), drive.size_bytes, &drive.traffic, drive_notes(drive))
            }
            Item::Store(index) => {
                let store = &status.stores[index];
                (
                    &*store.r#type,
                    store.state(),
                    store.size_bytes,
                    &store.traffic,
                    store_notes(store),
                )
            }
            Item::StoreAgain => {
                table.push(vec![label, String::new()]);
                continue;
            }
        };
        let traffic = traffic.clone().unwrap_or_default();
        notes.extend((traffic.errors > 0).then(|| plural(traffic.errors, "error")));
        let [size, read, written] =
            [size, traffic.read_bytes, traffic.written_bytes].map(|bytes| Size(bytes).to_string());
        table.push(vec![
            label,
            kind.into(),
            state_word(state),
            size,
            read,
            written,
            notes.join(", ").replace('\n', " "),
        ]);
    }
    format!("{}\n\n{}", headline(status), columns(&table))
}

/// Capitals make trouble stand out, with or without colours.
pub fn state_word(state: State) -> String {
    if state == State::Healthy { state.word().into() } else { state.word().to_uppercase() }
}

fn drive_notes(drive: &Drive) -> Vec<String> {
    let mut notes = Vec::from_iter(drive.message.clone());
    notes.push(plural(drive.hosts, "host"));
    notes.extend(drive.read_only.then(|| "read-only".into()));
    [notes, drive.attach.clone()].concat()
}

fn store_notes(store: &Store) -> Vec<String> {
    let used = store.used_bytes.map(|used| format!("{} used", Size(used)));
    let figures = store.metrics.iter().filter(|metric| metric.value != 0.0).map(|metric| {
        let (name, value) = match metric.name.strip_suffix("_bytes") {
            Some(name) => (name, Size(metric.value as u64).to_string()),
            None if metric.value.fract() == 0.0 => (&*metric.name, count(metric.value)),
            None => (&*metric.name, format!("{:.2}", metric.value)),
        };
        format!("{} {value}", name.replace('_', " "))
    });
    store.message.clone().into_iter().chain(used).chain(figures).collect()
}

pub fn to_json(status: &StatusReply) -> Value {
    let runtime = status.runtime.clone().unwrap_or_default();
    let limits = &status.latency_limits_ns;
    let drive = |drive: &Drive| {
        let data = json!({
            "state": drive.state().word(),
            "message": drive.message,
            "on": drive.on,
            "size_bytes": drive.size_bytes,
            "block_size": drive.block_size,
            "read_only": drive.read_only,
            "nqn": drive.nqn,
            "uuid": drive.uuid,
            "attach": drive.attach,
            "hosts": drive.hosts,
            "metrics": figures(&drive.metrics),
        });
        (drive.name.clone(), with_traffic(data, &drive.traffic, limits))
    };
    let store = |store: &Store| {
        let mut data = json!({
            "state": store.state().word(),
            "message": store.message,
            "type": store.r#type,
            "on": store.on,
            "core": store.core,
            "size_bytes": store.size_bytes,
            "metrics": figures(&store.metrics),
        });
        if let Some(used) = store.used_bytes {
            data["used_bytes"] = used.into();
        }
        (store.name.clone(), with_traffic(data, &store.traffic, limits))
    };
    json!({
        "runtime": {
            "pid": runtime.pid,
            "restarts": runtime.restarts,
            "node_pid": runtime.node_pid,
            "node_uuid": runtime.node_uuid,
            "version": runtime.version,
            "manifest": runtime.manifest,
            "cores": runtime.cores,
            "uptime_seconds": runtime.uptime_ns as f64 / 1e9,
        },
        "drives": status.drives.iter().map(drive).collect::<Map<_, _>>(),
        "stores": status.stores.iter().map(store).collect::<Map<_, _>>(),
    })
}

fn figures(metrics: &[Metric]) -> Map<String, Value> {
    metrics.iter().map(|metric| (metric.name.clone(), number(metric.value))).collect()
}

/// Counts stay whole numbers, for readers that tell the two kinds apart.
fn number(value: f64) -> Value {
    if value as i64 as f64 == value { (value as i64).into() } else { value.into() }
}

fn with_traffic(mut data: Value, traffic: &Option<Traffic>, limits_ns: &[u64]) -> Value {
    let traffic = traffic.clone().unwrap_or_default();
    for (name, value) in [
        ("reads", traffic.reads),
        ("read_bytes", traffic.read_bytes),
        ("writes", traffic.writes),
        ("written_bytes", traffic.written_bytes),
        ("other_requests", traffic.others),
        ("errors", traffic.errors),
        ("in_flight", traffic.in_flight),
    ] {
        data[name] = value.into();
    }
    for (name, fraction) in PERCENTILES {
        let micros = latency_ns(&traffic, limits_ns, fraction).map(|nanos| nanos.round() / 1e3);
        data["latency"][format!("{name}_us")] = micros.into();
    }
    data
}
