//! The `[rack]` table, and the drives that it adds for other nodes.

use super::hosts::AllowedHost;
use super::problem::{Fault, Place, suggest};
use super::{Attach, DriveSpec, MAX_DRIVES, Manifest, Problem, StoreSpec, attach, table};
use crate::rack::{Loan, STORE_TYPE};
use leap_sdk::{Interval, ServiceType, Size};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

/// The rack that this node borrows from and lends to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RackSettings {
    /// The members of etcd, each as `https://HOST:PORT` or `http://HOST:PORT`.
    pub endpoints: Vec<String>,
    /// The authority that has signed the certificates of etcd and of every node, in PEM.
    pub ca_file: PathBuf,
    /// This node's certificate. A lender's must name the host of its `address`.
    pub cert_file: PathBuf,
    /// That certificate's private key.
    pub key_file: PathBuf,
    /// Tells racks apart that share an etcd: letters, digits, `-` and `_`.
    #[serde(default = "default_name")]
    pub name: String,
    /// The pool that it lends from. Without one it only borrows.
    pub pool: Option<String>,
    /// Where borrowers ask, as `HOST:PORT`.
    pub address: Option<String>,
    /// Where it serves their volumes: `tcp://HOST:PORT` or `rdma://HOST:PORT`.
    pub attach: Option<String>,
    /// The most that it lends: by default, the pool less the sizes of its own drives.
    pub space: Option<Size>,
    /// The requests a second that borrowers may reserve, all together.
    #[serde(default)]
    pub iops: u64,
    /// The bytes a second that they may reserve.
    pub bandwidth: Option<Size>,
    /// How long its notice stays in etcd after it falls silent.
    #[serde(default = "default_ttl")]
    pub ttl: Interval,
    /// How long a lender may be out of reach before an array takes another.
    #[serde(default = "default_replace_after")]
    pub replace_after: Interval,
}

fn default_name() -> String {
    "default".into()
}

fn default_ttl() -> Interval {
    Interval(Duration::from_secs(30))
}

fn default_replace_after() -> Interval {
    Interval(Duration::from_secs(600))
}

fn place(key: &str) -> Place {
    Place::default().join("rack").join(key)
}

/// Others are told these addresses, so "any" will not do.
fn check_public(address: &str) -> Result<(), String> {
    if address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_unspecified()) {
        return Err("other nodes cannot reach this address: name one of this machine's".into());
    }
    attach::check_address(address)
}

impl RackSettings {
    pub(super) fn read(table: Value, stores: &[StoreSpec]) -> Result<Option<Self>, Fault> {
        let top = Place::default();
        if table.is_null() {
            let Some(store) = stores.iter().find(|it| it.type_name == STORE_TYPE) else {
                return Ok(None);
            };
            let fault = top.join("store").join(&store.name).join("type");
            let help = "add a [rack] table, with `endpoints` and the TLS files";
            return Err(fault.fault("this node is in no rack").help(help));
        }
        let rack: Self = table::read(&top.join("rack"), table, "[rack]")?;
        let url = "write it like [\"https://192.0.2.1:2379\"]";
        if rack.endpoints.is_empty() {
            return Err(place("endpoints").fault("it names no member of etcd").help(url));
        }
        for (index, endpoint) in rack.endpoints.iter().enumerate() {
            let rest = ["https://", "http://"].iter().find_map(|it| endpoint.strip_prefix(it));
            let rest = rest.ok_or_else(|| format!("{endpoint:?} is not the URL of etcd"));
            rest.and_then(|rest| attach::check_address(rest.trim_end_matches('/')))
                .map_err(|message| place("endpoints").join(index).fault(message).help(url))?;
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        if !(1..=64).contains(&rack.name.len()) || !rack.name.chars().all(is_plain) {
            return Err(place("name").fault("a name is 1 to 64 letters, digits, `-` and `_`"));
        } else if !(3..=3600).contains(&rack.ttl.0.as_secs()) {
            return Err(place("ttl").fault("it must be from 3s to 1h"));
        }
        rack.check_offer(stores).map(|()| Some(rack))
    }

    fn check_offer(&self, stores: &[StoreSpec]) -> Result<(), Fault> {
        let (Some(pool), Some(address), Some(attach)) = (&self.pool, &self.address, &self.attach)
        else {
            let keys = [("pool", &self.pool), ("address", &self.address), ("attach", &self.attach)];
            return keys.iter().find(|(_, value)| value.is_some()).map_or(Ok(()), |(key, _)| {
                Err(place(key).fault("a lender needs all of `pool`, `address` and `attach`"))
            });
        };
        let pools = || stores.iter().filter(|it| it.type_name == "pool").map(|it| &*it.name);
        if !pools().any(|name| name == pool) {
            let fault = place("pool").fault(format!("there is no pool `{pool}`"));
            return Err(fault.help(suggest(pool, "pools", pools())));
        }
        check_public(address).map_err(|message| place("address").fault(message))?;
        match attach.parse() {
            Ok(Attach::Tcp(other)) if other == *address => Err("`address` has this port".into()),
            Ok(Attach::Tcp(address) | Attach::Rdma(address)) => check_public(&address),
            Ok(Attach::VfioUser(_)) => Err("other nodes cannot reach a socket".into()),
            Err(message) => Err(message),
        }
        .map_err(|it| place("attach").fault(it).help("write it like \"tcp://192.0.2.7:4420\""))
    }
}

impl Manifest {
    /// The same node, with a drive for each of these loans and for no other.
    pub fn with_loans(mut self, loans: Vec<Loan>, types: &[ServiceType]) -> Result<Self, Problem> {
        let earlier = HashSet::<_>::from_iter(self.loans.iter().map(|it| it.secret.volume()));
        self.drives.retain(|drive| !earlier.contains(&drive.name));
        self.stores.retain(|it| it.on_export_of.as_ref().is_none_or(|it| !earlier.contains(it)));
        if self.drives.len() + loans.len() > MAX_DRIVES {
            let message = format!("a node has at most {MAX_DRIVES} drives, lent ones included");
            return Err(self.source.locate(place("pool").fault(message)));
        }
        for loan in &loans {
            self.add_drive(loan, types).map_err(|fault| self.source.locate(fault))?;
        }
        Ok(Self { loans, ..self })
    }

    fn add_drive(&mut self, loan: &Loan, types: &[ServiceType]) -> Result<(), Fault> {
        let Loan { secret, pool, terms, .. } = loan;
        let rack = self.rack.as_ref().filter(|rack| rack.pool.as_ref() == Some(pool));
        let Some(rack) = rack.filter(|_| self.drive(&secret.volume()).is_none()) else {
            let message = format!("other nodes have volumes in `{pool}`, so [rack] must offer it");
            let help = "`space = 0` lends no more; `leap rack release` ends a lease, and its data";
            return Err(place("pool").fault(message).help(help));
        };
        let [iops, bandwidth] = [terms.iops, terms.bandwidth].map(|it| (it > 0).then_some(it));
        let limit = json!({ "type": "limit", "iops": iops, "bandwidth": bandwidth });
        let keys = json!({
            "on": pool,
            "size": terms.size,
            "nqn": secret.nqn(),
            "attach": [rack.attach],
            "allow_hosts": [],
            "chain": Vec::from_iter(iops.or(bandwidth).map(|_| limit)),
        });
        let mut chain = Vec::new();
        let mut drive = DriveSpec::read(secret.volume(), keys, types, &mut chain)?;
        (drive.exported, drive.planned_size) = (true, drive.size);
        drive.allow_hosts = Some(vec![AllowedHost::borrower(secret)]);
        for draft in chain {
            let plan = draft.settings(Default::default()).and_then(|settings| settings.plan());
            let plan = plan.map_err(|error| draft.place.blame(error))?;
            self.stores.push(draft.planned(plan, Some(drive.name.clone())));
        }
        self.drives.push(drive);
        Ok(())
    }
}
