//! The one object that changes, and the names of the others.

use bytes::Bytes;
use leap_sdk::label::Uuid;
use leap_sdk::prelude::*;

pub const NAME: &str = "root";
pub const VERSION: u32 = 1;
const MAGIC: &str = "LEAPROOT";
const SEGMENT_PREFIX: &str = "segment-";

pub fn name_of(segment: u64) -> String {
    format!("{SEGMENT_PREFIX}{segment:09x}")
}

pub fn number_of(name: &str) -> Option<u64> {
    let number = u64::from_str_radix(name.strip_prefix(SEGMENT_PREFIX)?, 16).ok()?;
    (name_of(number) == name && number < 1 << 35).then_some(number)
}

#[derive(Clone, Default, PartialEq, serde::Serialize, Deserialize)]
pub struct Root {
    pub version: u32,
    pub origin: Uuid,
    pub segment_bytes: usize,
    /// Rises each time, since S3 gives the same bytes the same version.
    pub sequence: u64,
    /// The node that wrote it, and the kept memory that it had.
    pub writer: u64,
    pub session: u64,
    /// The writer will publish again within this time. 0 if it has closed the drive.
    pub lease_ms: u64,
    /// The ledger covers the segments below this number.
    pub committed: u64,
    /// The writer uses no number from this one on, so the next writer can.
    pub limit: u64,
    /// The entry of the ledger's top page.
    pub top: u64,
    /// Pages cannot hold their own effect on segments: each one's number, length, and gain in
    /// live bytes.
    pub unsettled: Vec<(u64, usize, i64)>,
}

fn first_line(body: &[u8]) -> String {
    format!("{MAGIC} {:08x}\n", crc_fast::crc32_iscsi(body))
}

impl Root {
    pub fn encode(&self) -> Bytes {
        let body = serde_json::to_vec(self).expect("a root is plain data");
        [first_line(&body).into_bytes(), body].concat().into()
    }

    pub fn decode(bytes: &[u8]) -> Setup<Self> {
        #[derive(Deserialize)]
        struct Any {
            version: u32,
        }
        let damaged = || {
            SetupError::new(format!("its object {NAME:?} is damaged, or is not Leap's"))
                .help("restore it, or make the drive afresh with `leap format`")
        };
        let (line, body) = bytes.split_at_checked(MAGIC.len() + 10).ok_or_else(damaged)?;
        if line != first_line(body).as_bytes() {
            return Err(damaged());
        }
        if serde_json::from_slice::<Any>(body).map_err(|_| damaged())?.version > VERSION {
            return Err(
                SetupError::new("it has a newer format").help("use a newer version of Leap")
            );
        }
        serde_json::from_slice(body).map_err(|_| damaged())
    }
}
