//! The record of a set's health, of which each member holds two generations.

use super::regions::{Agreement, Regions};
use super::{Findings, Roles};
use crate::label::Uuid;
use crate::{Buffer, Error, Request, Result, Stable, Store};
use serde::{Deserialize, Serialize};

const MAGIC: &[u8] = b"LEAPMEMB";
const PREFIX_BYTES: usize = 36;
/// After the label.
const START: u64 = 128 << 10;
const SLOT_BYTES: u64 = 128 << 10;
/// A block that means nothing, for trying whether a member takes writes.
pub const SCRATCH: u64 = START + 2 * SLOT_BYTES;
pub const END: u64 = SCRATCH + (128 << 10);

/// A role, and the member that has it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Seat {
    /// The `role` in the member's label. None while no member has ever had the seat.
    pub member: Option<u32>,
    /// The name that its store last had.
    pub name: String,
    pub in_service: bool,
    /// The sequence numbers of the last record that it took, and the last that it may have.
    /// With any other it is an old copy of the member, or has gone its own way.
    pub taken: u64,
    pub offered: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    /// How far it has come, while it runs.
    pub at: Option<u64>,
    /// How many have run to their end.
    pub finished: u64,
    pub findings: Findings,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Header {
    /// The name of the array that wrote it. Another shows a clone.
    pub owner: String,
    /// Rises with each record.
    pub sequence: u64,
    /// Rises when a member leaves or joins.
    pub generation: u64,
    pub quorum: usize,
    pub size: u64,
    /// Regions that were never written hold zeroes on every member.
    pub zeroed: bool,
    pub seats: Vec<Seat>,
    /// The stores that an operator has failed.
    pub barred: Vec<String>,
    pub scrub: Scrub,
}

/// What the node's state folder remembers, so that a stale member is known even when it is alone.
#[derive(Serialize, Deserialize)]
pub struct Witness {
    pub origin: Uuid,
    pub generation: u64,
    pub in_service: Vec<u32>,
}

impl Witness {
    pub const KEY: &str = "members";
}

#[derive(Clone, Debug)]
pub struct Record {
    pub header: Header,
    /// Those that were dirty are now doubtful.
    pub regions: Regions,
}

/// What a store's two slots hold.
#[derive(Clone, Debug, Default)]
pub struct Slots {
    pub newest: Option<Record>,
    /// The slot to write next.
    pub free: u64,
    /// The other slot could not be read, and may have been newer.
    pub is_doubtful: bool,
}

pub fn encode(origin: Uuid, header: &Header, regions: &Regions) -> Result<Stable> {
    let json = serde_json::to_vec(header).map_err(|_| Error::Invalid)?;
    let (count, mut bitmaps) = (regions.all.len(), Vec::new());
    let mut add = |is_set: &dyn Fn(usize) -> bool| {
        let start = bitmaps.len();
        bitmaps.resize(start + count.div_ceil(8), 0u8);
        (0..count).for_each(|at| bitmaps[start + at / 8] |= u8::from(is_set(at)) << (at % 8));
    };
    add(&|index| regions.all[index].is_written);
    add(&|index| regions.is_dirty(index));
    let lacking = regions.all.iter().fold(Roles::NONE, |all, region| all | region.stale);
    for role in 0..lacking.iter().last().map_or(0, |last| last + 1) {
        add(&|index| regions.all[index].stale.contains(role));
    }
    let [json_len, bitmaps_len] = [&json, &bitmaps].map(|part| (part.len() as u32).to_le_bytes());
    let covered = [&origin.as_bytes()[..], &json_len, &bitmaps_len, &json, &bitmaps].concat();
    let bytes = [MAGIC, &crc_fast::crc32_iscsi(&covered).to_le_bytes(), &covered].concat();
    if bytes.len() as u64 > SLOT_BYTES {
        return Err(Error::Invalid);
    }
    let mut padded = Buffer::zeroed(bytes.len().next_multiple_of(64 << 10));
    padded[..bytes.len()].copy_from_slice(&bytes);
    Ok(padded.freeze())
}

/// The lengths of a record's header and bitmaps.
fn lengths(bytes: &[u8]) -> [usize; 2] {
    [28, 32].map(|at| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index])) as usize)
}

fn decode(bytes: &[u8], origin: Uuid, unit: u64) -> Option<Record> {
    let [json_len, bitmaps_len] = lengths(bytes);
    let covered = bytes.get(12..PREFIX_BYTES + json_len + bitmaps_len)?;
    let checksum = crc_fast::crc32_iscsi(covered).to_le_bytes();
    if bytes[..28] != [MAGIC, &checksum, origin.as_bytes()].concat() {
        return None;
    }
    let (json, bitmaps) = covered[PREFIX_BYTES - 12..].split_at(json_len);
    let header: Header = serde_json::from_slice(json).ok()?;
    let mut regions = Regions::new(header.size, unit);
    let bitmaps = Vec::from_iter(bitmaps.chunks_exact(regions.all.len().div_ceil(8).max(1)));
    let seats = header.seats.len();
    let [written, dirty, stale @ ..] = &bitmaps[..] else { return None };
    if seats > Roles::MOST || stale.len() > seats {
        return None;
    }
    for (index, region) in regions.all.iter_mut().enumerate() {
        let is_set = |bitmap: &[u8]| bitmap[index / 8] >> (index % 8) & 1 == 1;
        region.is_written = is_set(written) || is_set(dirty);
        region.agreement = if is_set(dirty) { Agreement::Doubtful } else { Agreement::Synced };
        region.stale = (0..stale.len()).filter(|&role| is_set(stale[role])).collect();
    }
    Some(Record { header, regions })
}

pub async fn read(store: &Store, origin: Uuid, unit: u64) -> Result<Slots> {
    let (mut slots, mut bytes) = (Slots::default(), Buffer::new(SLOT_BYTES as usize));
    for slot in 0..2 {
        let record = match store.read(START + slot * SLOT_BYTES, bytes.sink(), Request::new()).await
        {
            Ok(()) => decode(&bytes, origin, unit),
            Err(Error::Io | Error::Corrupt) if !slots.is_doubtful => {
                slots.is_doubtful = true;
                continue;
            }
            Err(error) => return Err(error),
        };
        let sequence = |record: &Option<Record>| record.as_ref().map(|it| it.header.sequence);
        if sequence(&record) > sequence(&slots.newest) {
            (slots.newest, slots.free) = (record, 1 - slot);
        }
    }
    Ok(slots)
}

pub async fn write(store: &Store, slot: u64, record: &Stable) -> Result {
    let len = PREFIX_BYTES + lengths(record).iter().sum::<usize>();
    let blocks = record.slice(0..len.next_multiple_of(store.geometry().block_size.max(4096) as _));
    store.write(START + slot * SLOT_BYTES, blocks.source(), Request::new().with_fua(true)).await
}
