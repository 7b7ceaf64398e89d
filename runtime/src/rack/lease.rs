//! What a borrower and its lender each remember. Both are saved in the state folder.

use crate::control::api::{RackLease, RackNode};
use base64::prelude::{BASE64_STANDARD, Engine};
use leap_os::random;
use leap_sdk::Size;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::fmt;
use uuid::{Builder, Uuid};

/// Whoever knows it owns the volume. All of a lease's names and keys follow from it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(pub(crate) String);

impl Secret {
    pub fn random() -> Self {
        Self(BASE64_STANDARD.encode(random::<32>()))
    }

    pub fn parse(text: String) -> Option<Self> {
        BASE64_STANDARD.decode(&text).is_ok_and(|it| it.len() == 32).then_some(Self(text))
    }

    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        Sha256::digest(format!("{purpose}\0{}", self.0)).into()
    }

    fn uuid(&self, purpose: &str) -> Uuid {
        let bytes = self.derive(purpose);
        Builder::from_random_bytes(std::array::from_fn(|at| bytes[at])).into_uuid()
    }

    /// The name of the lease, and of the lender's volume and drive. No two leases have the same,
    /// so each starts as a new volume, which reads as zeroes.
    pub fn volume(&self) -> String {
        format!("rack-{}", self.uuid("volume").simple())
    }

    pub fn nqn(&self) -> String {
        format!("nqn.2014-08.org.nvmexpress:uuid:{}", self.uuid("volume"))
    }

    pub fn host_nqn(&self) -> String {
        format!("nqn.2014-08.org.nvmexpress:uuid:{}", self.uuid("host"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.volume())
    }
}

/// Bytes, requests a second, and bytes a second. A rate of 0 is neither reserved nor limited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub size: u64,
    pub iops: u64,
    pub bandwidth: u64,
}

impl Terms {
    pub fn less(self, other: Self) -> Self {
        Self {
            size: self.size.saturating_sub(other.size),
            iops: self.iops.saturating_sub(other.iops),
            bandwidth: self.bandwidth.saturating_sub(other.bandwidth),
        }
    }

    pub fn fit_in(self, spare: Self) -> bool {
        self.less(spare) == Self::default()
    }

    pub fn spare_on(node: &RackNode) -> Self {
        Self { size: node.spare_bytes, iops: node.spare_iops, bandwidth: node.spare_bandwidth }
    }

    fn describe(self, secret: &Secret, store: &str) -> RackLease {
        let Self { size: size_bytes, iops, bandwidth } = self;
        let (id, store) = (secret.volume(), store.into());
        RackLease { id, store, size_bytes, iops, bandwidth, ..RackLease::default() }
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let iops = (self.iops > 0).then(|| format!(", {} IOPS", self.iops));
        let bandwidth = (self.bandwidth > 0).then(|| format!(", {}/s", Size(self.bandwidth)));
        let rates = String::from_iter(iops.into_iter().chain(bandwidth));
        write!(formatter, "{}{rates}", Size(self.size))
    }
}

/// The lender's side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Loan {
    pub secret: Secret,
    pub borrower: Uuid,
    pub store: String,
    pub pool: String,
    pub terms: Terms,
}

impl Loan {
    pub fn describe(&self, lender: Uuid) -> RackLease {
        let (borrower, lender) = (self.borrower.to_string(), lender.to_string());
        RackLease { borrower, lender, ..self.terms.describe(&self.secret, &self.store) }
    }
}

/// The borrower's side. It is saved before the lender is asked, so that no crash leaks a volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub secret: Secret,
    pub store: String,
    pub stage: Stage,
    pub lender: String,
    /// Where the lender is asked, and where it serves. The second is known once it has agreed.
    pub address: String,
    pub url: Option<String>,
    pub terms: Terms,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// The change that wants it has not taken effect, so it holds no data.
    New,
    /// It holds its store's data, even while that store is out of the manifest.
    Current,
    /// Another has taken its place. It is kept until all that stands on that one is healthy.
    Replaced,
    /// Its lender has yet to hear that it is over.
    Ending,
}

impl Lease {
    pub fn describe(&self, borrower: Uuid) -> RackLease {
        let (borrower, lender) = (borrower.to_string(), self.lender.clone());
        let stage = format!("{:?}", self.stage).to_lowercase();
        RackLease { borrower, lender, stage, ..self.terms.describe(&self.secret, &self.store) }
    }
}
