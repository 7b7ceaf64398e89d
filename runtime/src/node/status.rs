//! Gathers what every core knows of every layer.

use super::graph::{Graph, front_of};
use super::{Node, instances};
use crate::control::api;
use futures_util::future::join_all;
use leap_sdk::host::{Latencies, Traffic};
use leap_sdk::{Metric, State, Status};
use std::collections::HashMap;

#[derive(Default)]
struct Reading {
    status: Status,
    traffic: Traffic,
}

impl Reading {
    /// Adds another core's part.
    fn add(&mut self, other: Reading) {
        let (sum, part) = (&mut self.status, other.status);
        self.traffic += &other.traffic;
        if part.state > sum.state || sum.message.is_none() && part.state == sum.state {
            (sum.state, sum.message) = (part.state, part.message);
        }
        sum.used_bytes =
            [sum.used_bytes, part.used_bytes].into_iter().flatten().reduce(|a, b| a + b);
        for metric in part.metrics {
            match sum.metrics.iter_mut().find(|known| known.name == metric.name) {
                Some(known) => known.value += metric.value,
                None => sum.metrics.push(metric),
            }
        }
    }
}

fn state(state: State) -> i32 {
    i32::from(match state {
        State::Healthy => api::State::Healthy,
        State::Rebuilding => api::State::Rebuilding,
        State::Degraded => api::State::Degraded,
        _ => api::State::Failed,
    })
}

fn metrics(metrics: Vec<Metric>) -> Vec<api::Metric> {
    Vec::from_iter(metrics.into_iter().map(|metric| api::Metric {
        name: metric.name.into(),
        help: metric.help.into(),
        value: metric.value,
        is_counter: metric.is_counter,
    }))
}

fn traffic(traffic: Traffic) -> Option<api::Traffic> {
    let Traffic {
        reads,
        read_bytes,
        writes,
        written_bytes,
        others,
        errors,
        in_flight,
        latencies,
        ..
    } = traffic;
    let (mut latency_counts, latency_total_ns) =
        (latencies.counts, latencies.total.as_nanos() as u64);
    while latency_counts.pop_if(|count| *count == 0).is_some() {}
    Some(api::Traffic {
        reads,
        read_bytes,
        writes,
        written_bytes,
        others,
        errors,
        in_flight,
        latency_counts,
        latency_total_ns,
    })
}

impl Node {
    pub async fn status(&self) -> api::StatusReply {
        let graph = self.graph();
        let mut readings = self.readings(&graph).await;
        for drive in self.state.withheld() {
            let status = &mut readings.entry(front_of(&drive)).or_default().status;
            status.report(State::Failed, super::lost_writes::WITHHELD);
        }
        let mut states = HashMap::new();
        for layer in &graph.layers {
            // A store with several below it knows best whether it can do without one.
            let most = if layer.below.len() > 1 { State::Degraded } else { State::Failed };
            let below = layer.below.iter().map(|name| most.min(states[name.as_str()]));
            let own = readings.get(&layer.name).map(|reading| reading.status.state);
            let worst = below.chain(own).max().unwrap_or_default();
            states.insert(layer.name.as_str(), worst);
        }
        let mut take = |name: &str| readings.remove(name).unwrap_or_default();
        let stores = Vec::from_iter(graph.manifest.stores.iter().map(|store| {
            let (Reading { status, traffic: counted }, open) =
                (take(&store.name), self.opened(&store.name));
            api::Store {
                name: store.name.clone(),
                r#type: store.type_name.into(),
                on: store.below.clone(),
                state: state(status.state),
                message: status.message,
                size_bytes: open.as_ref().map_or(0, |open| open.geometry.size),
                used_bytes: status.used_bytes,
                core: open.map_or(0, |open| open.home as u32),
                traffic: traffic(counted),
                metrics: metrics(status.metrics),
            }
        }));
        let drives = Vec::from_iter(graph.manifest.drives.iter().map(|drive| {
            let (name, subsystem) =
                (front_of(&drive.name), self.subsystem(&drive.name, &drive.nqn));
            let (front, export) = (take(&name), take(&super::graph::export_of(&drive.name)));
            let geometry = self.opened(&name).map(|it| it.geometry).or(self.state.geometry(&name));
            let mut link = Reading::default();
            for status in self.link_figures(&drive.name) {
                link.add(Reading { status, ..Reading::default() });
            }
            api::Drive {
                name: drive.name.clone(),
                on: drive.top.clone(),
                size_bytes: geometry.map_or(0, |geometry| geometry.size),
                block_size: geometry.map_or(0, |geometry| geometry.block_size),
                read_only: drive.read_only || geometry.is_some_and(|geometry| geometry.read_only),
                nqn: subsystem.identity.nqn.clone(),
                uuid: subsystem.identity.uuid.to_string(),
                attach: drive.attach.iter().map(ToString::to_string).collect(),
                hosts: self.hosts(&drive.name),
                state: state(states[name.as_str()]),
                traffic: traffic(front.traffic),
                message: export.status.message.or(front.status.message),
                metrics: metrics(link.status.metrics),
            }
        }));
        let own = || (std::process::id(), std::os::unix::process::parent_id());
        let (pid, node_pid) = crate::soc::host().map_or_else(own, |host| host.pids());
        let runtime = api::Runtime {
            pid,
            restarts: self.restarts,
            node_pid,
            node_uuid: self.state.node().to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            manifest: graph.manifest.source.path().display().to_string(),
            cores: self.cores.count() as u32,
            uptime_ns: self.started.elapsed().as_nanos() as u64,
        };
        let limits = (0..Latencies::BUCKETS).map(|it| Latencies::limit_of(it).as_nanos() as u64);
        api::StatusReply {
            runtime: Some(runtime),
            drives,
            stores,
            latency_limits_ns: limits.collect(),
        }
    }

    /// For each layer, the sum over its cores. A front's traffic is that of its hosts.
    async fn readings(&self, graph: &Graph) -> HashMap<String, Reading> {
        let mut asked = vec![Vec::new(); self.cores.count()];
        for layer in &graph.layers {
            let hosts = layer.front().map(|front| self.subsystem(&front.drive, &front.nqn));
            let places = self.opened(&layer.name).map(|open| open.places).unwrap_or_default();
            for (core, asked) in asked.iter_mut().enumerate() {
                asked.push((layer.name.clone(), places.contains(&core), hosts.clone()));
            }
        }
        let parts = asked.into_iter().enumerate().map(|(core, asked)| {
            self.cores.run(core, async move || {
                Vec::from_iter(asked.into_iter().map(|(name, has_instance, hosts)| {
                    let store = instances::find(&name).filter(|_| has_instance);
                    let status = store.map(|store| store.status()).unwrap_or_default();
                    let traffic =
                        hosts.map_or_else(|| instances::traffic(&name), |it| it.traffic());
                    (name, Reading { status, traffic })
                }))
            })
        });
        let mut sums = HashMap::<String, Reading>::new();
        for (name, part) in join_all(parts).await.into_iter().flatten() {
            sums.entry(name).or_default().add(part);
        }
        for (name, Reading { status, .. }) in &mut sums {
            match self.opened(name) {
                Some(super::Opened { failure: Some(reason), .. }) => {
                    status.report(State::Failed, reason)
                }
                Some(open) if open.is_stuck && status.state == State::Healthy => {
                    status.report(State::Degraded, "it is holding I/O for too long");
                }
                Some(open) if open.is_recovering && !graph.above(name).is_empty() => {
                    status.report(State::Failed, "it has opened, and is about to serve again");
                }
                Some(_) => {}
                None => status.report(State::Degraded, "it is opening"),
            }
        }
        sums
    }
}
