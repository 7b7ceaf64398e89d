//! A drive as the network sees it: who may connect, and who has.

use super::association::Association;
use crate::fabrics::auth::Keys;
use crate::manifest::DriveSpec;
use crate::nvme::Subsystem;
use leap_os::{lock, random};
use leap_sdk::Setup;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

/// Controller ids above this one are reserved.
const LAST_CONTROLLER: u16 = 0xFFEF;

/// The hosts that may connect, by NQN, with the keys that each must prove. `None` admits all.
#[derive(Clone, Default)]
pub struct Hosts(Option<HashMap<String, Option<Keys>>>);

impl Hosts {
    pub fn read(drive: &DriveSpec) -> Setup<Self> {
        let Some(allowed) = &drive.allow_hosts else { return Ok(Self(None)) };
        let hosts = allowed.iter().map(|host| {
            if let Some(secret) = &host.lease {
                return Ok((host.nqn.clone(), Some(Keys::of_lease(secret))));
            }
            let keys = Keys::read(host.key_file.as_deref(), host.controller_key_file.as_deref());
            keys.map(|keys| (host.nqn.clone(), keys)).map_err(|error| error.at("allow_hosts"))
        });
        Ok(Self(Some(hosts.collect::<Setup<_>>()?)))
    }
}

pub struct Offer {
    pub subsystem: Arc<Subsystem>,
    hosts: Mutex<Hosts>,
    associations: Mutex<HashMap<u16, Weak<Association>>>,
}

impl Offer {
    pub fn new(subsystem: Arc<Subsystem>) -> Arc<Self> {
        Arc::new(Self { subsystem, hosts: Mutex::default(), associations: Mutex::default() })
    }

    pub fn nqn(&self) -> &str {
        &self.subsystem.identity.nqn
    }

    /// Whether this host may connect, and if so what it must prove.
    pub fn terms_for(&self, host_nqn: &str) -> Option<Option<Keys>> {
        lock(&self.hosts).0.as_ref().map_or(Some(None), |hosts| hosts.get(host_nqn).cloned())
    }

    /// Changes who may connect, and disconnects those who came on other terms.
    pub fn admit(&self, hosts: Hosts) {
        *lock(&self.hosts) = hosts;
        self.associations().iter().filter(|it| !it.is_welcome()).for_each(|it| it.end());
    }

    /// Registers the association that `make` builds around a free controller id. Ids are random,
    /// so that a host does not meet one again that it got from an earlier runtime.
    pub fn associate(&self, make: impl FnOnce(u16) -> Association) -> Arc<Association> {
        let mut associations = lock(&self.associations);
        associations.retain(|_, association| association.strong_count() > 0);
        loop {
            let id = u16::from_le_bytes(random());
            if (1..=LAST_CONTROLLER).contains(&id) && !associations.contains_key(&id) {
                let association = Arc::new(make(id));
                associations.insert(id, Arc::downgrade(&association));
                return association;
            }
        }
    }

    pub fn association(&self, id: u16) -> Option<Arc<Association>> {
        lock(&self.associations).get(&id)?.upgrade()
    }

    /// Also those that have ended, while they still have commands running.
    pub fn associations(&self) -> Vec<Arc<Association>> {
        lock(&self.associations).values().filter_map(Weak::upgrade).collect()
    }
}
