//! The two copies of a label on one store.

use super::{Format, Found, Label, blank};
use crate::{Buffer, Error, Request, Result, Setup, Store, ZoneAction};
use std::ops::Range;

const MAGIC: &[u8] = b"LEAPLABL";
/// The version of the label itself, whichever service owns it.
const LAYOUT: u32 = 1;
const HEADER_BYTES: usize = 20;
const LABEL_BYTES: usize = 4096;

/// How much of a store's start its label takes: 128 KiB, or two zones.
pub fn reserved(store: &Store) -> u64 {
    store.geometry().zones.map_or(128 << 10, |zones| 2 * zones.size)
}

/// Where the copies lie. The second is always written first, so it is never the older.
pub(super) fn places(store: &Store) -> [Range<u64>; 2] {
    let geometry = store.geometry();
    let unit = if geometry.zones.is_some() { geometry.write_unit } else { geometry.block_size };
    let len = (LABEL_BYTES as u64).next_multiple_of(unit.into());
    [0, geometry.zones.map_or(96 << 10, |zones| zones.size)].map(|start| start..start + len)
}

/// Returns the layout and the body, if the checksum holds.
fn unwrap(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
    let covered = bytes.get(12..HEADER_BYTES + word(16) as usize)?;
    (bytes.starts_with(MAGIC) && crc_fast::crc32_iscsi(covered) == word(8))
        .then(|| (word(12), &covered[8..]))
}

pub(super) async fn read(store: &Store, place: Range<u64>) -> Result<Buffer> {
    let mut copy = Buffer::new((place.end - place.start) as usize);
    store.read(place.start, copy.sink(), Request::new()).await.map(|()| copy)
}

pub(super) fn check_room(store: &Store) -> Setup {
    if store.size() <= reserved(store) || places(store)[1].end > reserved(store) {
        let room = crate::Size(reserved(store));
        return Err(store.refusal(format_args!("has no room beyond a label, which takes {room}")));
    }
    Ok(())
}

impl Label {
    /// Looks at a store, and changes nothing. Foreign data, another service's label, a newer
    /// format and damage to both copies are errors that name the store.
    pub async fn find(store: &Store, format: Format) -> Setup<Found> {
        let [first, second] = places(store);
        if store.status().state != crate::State::Failed {
            check_room(store)?;
        }
        let copies = [read(store, first).await, read(store, second).await];
        let bytes = copies.each_ref().map(|copy| copy.as_deref().ok());
        let sound = bytes.map(|copy| copy.and_then(unwrap));
        let erase = "check the manifest; `leap format` erases what is there";
        let Some((layout, body)) = sound[1].or(sound[0]) else {
            let mut errors = copies.iter().filter_map(|copy| copy.as_ref().err());
            if let Some(&error) = errors.find(|&&error| error != Error::Corrupt) {
                return Ok(Found::Unreachable(error));
            }
            let problem = match blank::contents(store).await {
                Err(error) => return Ok(Found::Unreachable(error)),
                Ok(None) => return Ok(Found::Blank),
                _ if bytes.iter().flatten().any(|copy| copy.starts_with(MAGIC)) => {
                    "has a label that is damaged in both copies".into()
                }
                Ok(Some(contents)) => format!("holds {contents}"),
            };
            return Err(store.refusal(problem).help(erase));
        };
        // Another tool may have taken the store over and missed the second copy.
        if let (None, Some(contents)) = (sound[0], bytes[0].and_then(blank::recognise)) {
            return Err(store.refusal(format_args!("holds {contents}")).help(erase));
        }
        let newer = |what: String| Err(store.refusal(what).help("use a newer version of Leap"));
        if layout > LAYOUT {
            return newer(format!("has a label of the newer layout {layout}"));
        }
        let label: Label = serde_json::from_slice(body)
            .map_err(|error| store.refusal(format_args!("has a damaged label: {error}")))?;
        let Label { service, version, owner, .. } = &label;
        if service != format.service {
            let problem = format_args!("has the label of a {service:?} store, {owner:?}");
            return Err(store.refusal(problem).help(erase));
        }
        if *version > format.version {
            return newer(format!("has the newer {service} format {version}"));
        }
        Ok(Found::Label(Label { intact: sound[0] == sound[1], ..label }))
    }

    /// Writes both copies durably. After a crash the store has this label or the one before.
    pub async fn write(&self, store: &Store) -> Result {
        Self { size: store.size(), ..self.clone() }.restore(store).await
    }

    /// Writes it exactly as it is.
    pub(super) async fn restore(&self, store: &Store) -> Result {
        let body = serde_json::to_vec(self).map_err(|_| Error::Invalid)?;
        let covered =
            [&LAYOUT.to_le_bytes()[..], &(body.len() as u32).to_le_bytes(), &body].concat();
        let bytes = [MAGIC, &crc_fast::crc32_iscsi(&covered).to_le_bytes(), &covered].concat();
        if bytes.len() > LABEL_BYTES {
            return Err(Error::Invalid);
        }
        let [first, second] = places(store);
        // The only good copy must not be the one that a power cut tears.
        let good = read(store, second.clone()).await.ok().filter(|copy| unwrap(copy).is_some());
        if let Some(good) = good
            && !read(store, first.clone()).await.is_ok_and(|copy| *copy == *good)
        {
            write_copy(store, &first, &good).await?;
        }
        write_copy(store, &second, &bytes).await?;
        write_copy(store, &first, &bytes).await
    }
}

async fn write_copy(store: &Store, place: &Range<u64>, bytes: &[u8]) -> Result {
    let (request, zoned) = (Request::new(), store.geometry().zones.is_some());
    let mut copy = Buffer::zeroed((place.end - place.start) as usize);
    copy[..bytes.len()].copy_from_slice(bytes);
    if zoned {
        store.manage_zone(place.start, ZoneAction::Reset, request).await?;
    }
    store.write(place.start, copy.source(), request).await?;
    if zoned {
        store.manage_zone(place.start, ZoneAction::Finish, request).await?;
    }
    store.flush(request).await
}
