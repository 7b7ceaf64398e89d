//! DH-HMAC-CHAP: each end proves that it holds a key, without sending it.

mod group;
mod host;
mod key;
mod target;
#[cfg(test)]
mod tests;

pub use host::prove;
pub use key::Keys;
pub use target::Examiner;

use hmac::digest::core_api::BlockSizeUser;
use hmac::{Mac, SimpleHmac};
use leap_os::random;
use leap_proto::fabrics::auth::{Challenge, Reason};
use sha2::{Digest, Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;

/// The numbers are the protocol's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hash {
    Sha256 = 1,
    Sha384 = 2,
    Sha512 = 3,
}

impl Hash {
    const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    fn from_id(id: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&hash| hash as u8 == id)
    }

    fn bytes(self) -> usize {
        16 + 16 * self as usize
    }

    fn digest(self, data: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(data).to_vec(),
            Self::Sha384 => Sha384::digest(data).to_vec(),
            Self::Sha512 => Sha512::digest(data).to_vec(),
        }
    }

    fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        fn with<D: Digest + BlockSizeUser>(key: &[u8], data: &[u8]) -> Vec<u8> {
            let mac = SimpleHmac::<D>::new_from_slice(key).expect("HMAC takes any key");
            mac.chain_update(data).finalize().into_bytes().to_vec()
        }
        let hmac = match self {
            Self::Sha256 => with::<Sha256>,
            Self::Sha384 => with::<Sha384>,
            Self::Sha512 => with::<Sha512>,
        };
        hmac(key, &parts.concat())
    }

    fn challenge(self) -> Challenge {
        let sequence = u32::from_le_bytes(random()).max(1);
        Challenge { sequence, value: random::<64>()[..self.bytes()].to_vec() }
    }
}

/// The two ends, and their keys.
#[derive(Clone, Copy)]
pub struct Parties<'a> {
    pub host_nqn: &'a str,
    pub subsystem_nqn: &'a str,
    pub keys: &'a Keys,
}

/// What both ends of one exchange have agreed on.
struct Agreement<'a> {
    parties: Parties<'a>,
    transaction: u16,
    hash: Hash,
    /// The Diffie-Hellman secret. Empty with the null group.
    shared: Vec<u8>,
}

impl Agreement<'_> {
    fn host_proof(&self, challenge: &Challenge) -> Vec<u8> {
        let Parties { host_nqn, subsystem_nqn, keys } = self.parties;
        self.proof(&keys.host, "HostHost", [host_nqn, subsystem_nqn], challenge)
    }

    fn controller_proof(&self, challenge: &Challenge) -> Result<Vec<u8>, Reason> {
        let Parties { host_nqn, subsystem_nqn, keys } = self.parties;
        let key = keys.controller.as_ref().ok_or(Reason::WRONG_KEY)?;
        Ok(self.proof(key, "Controller", [subsystem_nqn, host_nqn], challenge))
    }

    fn proof(&self, key: &key::Key, role: &str, nqns: [&str; 2], asked: &Challenge) -> Vec<u8> {
        let value = match self.shared.is_empty() {
            true => asked.value.clone(),
            false => self.hash.hmac(&self.hash.digest(&self.shared), &[&asked.value]),
        };
        let (sequence, transaction) =
            (asked.sequence.to_le_bytes(), self.transaction.to_le_bytes());
        let names = format!("\0{role}{}\0{}", nqns[0], nqns[1]);
        self.hash.hmac(&key.for_nqn(nqns[0]), &[&value, &sequence, &transaction, names.as_bytes()])
    }
}

fn verify(given: &[u8], expected: &[u8]) -> Result<(), Reason> {
    bool::from(given.ct_eq(expected)).then_some(()).ok_or(Reason::WRONG_KEY)
}
