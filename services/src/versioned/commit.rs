//! The commands that a guest or a remote host can send. `docs/versions.md` describes their bytes.

use super::write::{Extent, Options};
use super::{MAX_BYTES, View};
use leap_sdk::prelude::*;
use leap_sdk::{Command, Data};

/// Writes scattered extents as one version, durably, and answers with its number.
const COMMIT: [u8; 4] = *b"VCMT";
/// Gives the version that this drive shows, as the answer and as its data.
const SHOWN: [u8; 4] = *b"VNUM";
const PUBLISH: u64 = 1 << 32;
const PIN: u64 = 1 << 33;
/// The list of extents takes a page, so that their data is aligned as a write's would be.
const LIST_BYTES: usize = 4096;
const MAX_EXTENTS: usize = 64;

impl View {
    pub(super) async fn serve(&self, command: Command, request: Request) -> Result<u64> {
        let [tag, details] = command.arguments;
        match (command.code, command.data) {
            (SHOWN, Data::FromDrive(into)) if into.len() >= 8 => {
                let shown = self.pin.as_ref().map(|pin| pin.version().number);
                let shown = shown.unwrap_or(self.log.latest.get());
                into.slice(0..8).copy_from(&shown.to_le_bytes());
                Ok(shown)
            }
            (COMMIT, data) if (details & !(PUBLISH | PIN)) <= MAX_EXTENTS as u64 => {
                let extents = match (details as u32, data) {
                    (0, Data::None) => Vec::new(),
                    (count, Data::ToDrive(from)) => self.extents(count as usize, &from)?,
                    _ => return Err(Error::Invalid),
                };
                let (publishes, pins) = (details & PUBLISH != 0, details & PIN != 0);
                let version =
                    self.log.write(&extents, Options { tag, publishes, pins }, request).await?;
                self.log.map.flush().await.map(|()| version)
            }
            (SHOWN | COMMIT, _) => Err(Error::Invalid),
            _ => Err(Error::Unsupported),
        }
    }

    /// Checks a commit's list, and puts it in order.
    fn extents(&self, count: usize, from: &Source) -> Result<Vec<Extent>> {
        if !(LIST_BYTES..=MAX_BYTES as usize).contains(&from.len()) {
            return Err(Error::Invalid);
        }
        // A guest can change the list, so only a copy is checked and used.
        let list = &mut [0; 16 * MAX_EXTENTS][..16 * count];
        from.slice(0..list.len()).copy_to(list)?;
        let (mut extents, mut used) = (Vec::new(), LIST_BYTES);
        for &[offset, len] in list.as_chunks().0.as_chunks().0 {
            let [offset, len] = [offset, len].map(u64::from_le_bytes);
            if len == 0 || !(offset | len).is_multiple_of(512) || len > (from.len() - used) as u64 {
                return Err(Error::Invalid);
            }
            let end = offset.checked_add(len).filter(|&end| end <= self.size);
            let data = Some(from.slice(used..used + len as usize));
            extents.push(Extent { range: offset..end.ok_or(Error::OutOfRange)?, data });
            used += len as usize;
        }
        extents.sort_unstable_by_key(|extent| extent.range.start);
        let is_apart = extents.is_sorted_by(|this, next| this.range.end <= next.range.start);
        if is_apart && used == from.len() { Ok(extents) } else { Err(Error::Invalid) }
    }
}
