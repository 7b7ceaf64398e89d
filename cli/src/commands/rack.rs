//! `leap rack`.

use crate::connection::Connection;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use crate::terminal::{columns, confirm, count, warn};
use leap_runtime::control::api::{
    RackLease, RackNode, RackStatusReply, RackStatusRequest, ReleaseRequest,
};
use leap_sdk::Size;
use serde_json::{Map, Value, json};

#[derive(clap::Subcommand)]
pub enum Rack {
    /// Show every node's spare capacity and leases
    Status,
    /// End a lease, and delete its data
    Release {
        /// A store that has left the manifest, or the id of a lease that this node holds or gave
        name: String,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
}

impl Rack {
    pub fn run(self, session: &Session) -> Outcome {
        let mut node = Connection::open(session)?;
        if let Self::Release { name, yes } = self {
            confirm(&format!("this destroys the data of `{name}`"), yes)?;
            node.call(async |node| node.release(ReleaseRequest { name: name.clone() }).await)?;
            return session.report(&json!({ "released": name }), &format!("released `{name}`"));
        }
        let rack = node.call(async |node| node.rack_status(RackStatusRequest {}).await)?;
        session.report(&to_json(&rack), &to_text(&rack))?;
        rack.problem.map_or(Ok(()), |problem| {
            warn(&format!("error: {problem}"));
            Err(Failure::Exit(1.into()))
        })
    }
}

fn to_json(rack: &RackStatusReply) -> Value {
    let leases = |leases: &[RackLease]| {
        Vec::from_iter(leases.iter().map(|it| {
            json!({
                "id": it.id,
                "lender": it.lender,
                "borrower": it.borrower,
                "store": it.store,
                "size_bytes": it.size_bytes,
                "iops": it.iops,
                "bandwidth": it.bandwidth,
                "stage": Some(&it.stage).filter(|stage| !stage.is_empty()),
            })
        }))
    };
    let node = |it: &RackNode| {
        let node = json!({
            "host": it.host,
            "address": Some(&it.address).filter(|address| !address.is_empty()),
            "spare_bytes": it.spare_bytes,
            "spare_iops": it.spare_iops,
            "spare_bandwidth": it.spare_bandwidth,
            "leases": leases(&it.leases),
        });
        (it.uuid.clone(), node)
    };
    let nodes = Map::from_iter(rack.nodes.iter().map(node));
    let mut all = json!({ "name": rack.name, "nodes": nodes, "borrowed": leases(&rack.borrowed) });
    rack.problem.iter().for_each(|problem| all["error"] = json!({ "message": problem }));
    all
}

fn to_text(rack: &RackStatusReply) -> String {
    let name = |uuid: &str| {
        let host = rack.nodes.iter().find(|it| it.uuid == uuid).map_or("absent", |it| &it.host);
        format!("{} ({host})", uuid.get(..8).unwrap_or(uuid))
    };
    let amounts = |size, iops, bandwidth| {
        let rate = |value, text| if value == 0 { "-".into() } else { text };
        let bandwidth = rate(bandwidth, format!("{}/s", Size(bandwidth)));
        vec![Size(size).to_string(), rate(iops, count(iops as f64)), bandwidth]
    };
    let heading = |words: &str| Vec::from_iter(words.split(' ').map(String::from));
    let mut nodes = vec![heading("NODE ADDRESS LEASES SPARE IOPS BANDWIDTH")];
    nodes.extend(rack.nodes.iter().map(|it| {
        let address = if it.address.is_empty() { "-" } else { &it.address };
        let spare = amounts(it.spare_bytes, it.spare_iops, it.spare_bandwidth);
        [vec![name(&it.uuid), address.into(), it.leases.len().to_string()], spare].concat()
    }));
    let lent = rack.nodes.iter().flat_map(|node| &node.leases);
    let others = lent.filter(|lease| rack.borrowed.iter().all(|own| own.id != lease.id));
    let mut leases = vec![heading("LEASE LENDER BORROWER STORE SIZE IOPS BANDWIDTH STAGE")];
    leases.extend(rack.borrowed.iter().chain(others).map(|it| {
        let who = vec![it.id.clone(), name(&it.lender), name(&it.borrower), it.store.clone()];
        [who, amounts(it.size_bytes, it.iops, it.bandwidth), vec![it.stage.clone()]].concat()
    }));
    let leases = if leases.len() > 1 { columns(&leases) } else { "no leases".into() };
    format!("rack {}\n\n{}\n{leases}", rack.name, columns(&nodes))
}
