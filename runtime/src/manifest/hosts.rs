//! Who may reach a drive over a fabric.

use super::problem::{Fault, Place};
use super::{Attach, DriveSpec, table};
use crate::rack::Secret;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::net::SocketAddr;
use std::path::PathBuf;

/// One entry of `allow_hosts`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AllowedHost {
    /// The host's NVMe Qualified Name.
    pub nqn: String,
    /// The key that the host must prove, as `nvme gen-dhchap-key` prints it.
    pub key_file: Option<PathBuf>,
    /// The key that the drive proves in return, if the host asks.
    pub controller_key_file: Option<PathBuf>,
    /// For a node that has borrowed the drive: what both keys come from.
    #[serde(skip)]
    pub lease: Option<Secret>,
}

impl AllowedHost {
    pub(super) fn borrower(secret: &Secret) -> Self {
        let (nqn, lease) = (secret.host_nqn(), Some(secret.clone()));
        Self { nqn, key_file: None, controller_key_file: None, lease }
    }
}

/// The two ways to write one, for the schema.
#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "entries are read one by one, for exact errors")]
pub(super) enum Entry {
    Nqn(String),
    WithKeys(AllowedHost),
}

pub(super) fn read(drive: &Place, entries: Vec<Value>) -> Result<Vec<AllowedHost>, Fault> {
    let mut hosts: Vec<AllowedHost> = Vec::new();
    for (index, entry) in entries.into_iter().enumerate() {
        let place = drive.join("allow_hosts").join(index);
        let entry = if entry.is_string() { json!({ "nqn": entry }) } else { entry };
        let host: AllowedHost = table::read(&place, entry, "a host")?;
        if host.controller_key_file.is_some() && host.key_file.is_none() {
            return Err(place.fault("`controller_key_file` needs `key_file` too"));
        } else if hosts.iter().any(|earlier| earlier.nqn == host.nqn) {
            return Err(place.fault("this host is already in the list"));
        }
        hosts.push(host);
    }
    Ok(hosts)
}

impl DriveSpec {
    /// Whether the manifest says who may connect, as it must to listen beyond loopback.
    pub fn may_face_network(&self) -> bool {
        self.allow_hosts.is_some() || self.allow_any_host
    }

    pub(super) fn check_exposure(&self) -> Result<(), Fault> {
        if self.allow_hosts.is_some() && self.allow_any_host {
            let fault = self.place().join("allow_any_host").fault("`allow_hosts` says otherwise");
            return Err(fault.help("remove one of the two"));
        }
        let is_exposed = |attach: &Attach| match attach {
            Attach::VfioUser(_) => false,
            Attach::Tcp(address) | Attach::Rdma(address) => match address.parse::<SocketAddr>() {
                Ok(address) => !address.ip().to_canonical().is_loopback(),
                Err(_) => !address.to_lowercase().starts_with("localhost:"),
            },
        };
        match self.attach.iter().position(is_exposed) {
            Some(index) if !self.may_face_network() => {
                let message = "anyone who can reach this address could read and write the drive";
                let help = "list its hosts in `allow_hosts`, or say `allow_any_host = true`";
                Err(self.place().join("attach").join(index).fault(message).help(help))
            }
            _ => Ok(()),
        }
    }
}
