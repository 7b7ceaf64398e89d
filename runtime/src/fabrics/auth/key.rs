//! Keys, as `nvme gen-dhchap-key` prints them.

use super::Hash;
use base64::prelude::{BASE64_STANDARD, Engine};
use leap_sdk::{Setup, SetupError};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Far more than any key, so that a wrong path costs nothing.
const MAX_FILE_BYTES: u64 = 1024;

/// It has no `Debug`, which keeps it out of logs.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Key {
    secret: Vec<u8>,
    /// Ties the secret to its owner's NQN.
    transform: Option<Hash>,
}

impl Key {
    pub fn parse(text: &str) -> Option<Self> {
        let (transform, rest) = text.trim().strip_prefix("DHHC-1:")?.split_once(':')?;
        let transform = match transform.parse().ok()? {
            0 => None,
            id => Some(Hash::from_id(id)?),
        };
        let bytes = BASE64_STANDARD.decode(rest.trim_end_matches(':')).ok()?;
        let (secret, checksum) = bytes.split_last_chunk()?;
        let sound = matches!(secret.len(), 32 | 48 | 64)
            && crc_fast::crc32_iso_hdlc(secret) == u32::from_le_bytes(*checksum);
        sound.then(|| Self { secret: secret.to_vec(), transform })
    }

    fn read(path: &Path) -> Setup<Self> {
        let mut bytes = Vec::new();
        // Opening a pipe by mistake must not hang the node.
        let file = std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        file.and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
            .map_err(|error| SetupError::new(format!("cannot read the key {path:?}: {error}")))?;
        Self::parse(&String::from_utf8_lossy(&bytes)).ok_or_else(|| {
            SetupError::new(format!("{path:?} does not hold a whole key that starts with DHHC-1"))
                .help("make one with `nvme gen-dhchap-key`")
        })
    }

    pub fn for_nqn(&self, nqn: &str) -> Vec<u8> {
        match self.transform {
            Some(hash) => hash.hmac(&self.secret, &[nqn.as_bytes(), b"NVMe-over-Fabrics"]),
            None => self.secret.clone(),
        }
    }
}

/// The key that a host proves, and the one that the controller proves in return.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    pub(super) host: Key,
    pub(super) controller: Option<Key>,
}

impl Keys {
    pub fn checks_controller(&self) -> bool {
        self.controller.is_some()
    }

    pub fn of_lease(secret: &crate::rack::Secret) -> Self {
        let key = |purpose| Key { secret: secret.derive(purpose).into(), transform: None };
        Self { host: key("host key"), controller: Some(key("controller key")) }
    }

    /// There are none without a host's key.
    pub fn read(host: Option<&Path>, controller: Option<&Path>) -> Setup<Option<Self>> {
        let Some(host) = host else { return Ok(None) };
        Ok(Some(Self {
            host: Key::read(host)?,
            controller: controller.map(Key::read).transpose()?,
        }))
    }
}
