//! What one function may reach of the host's memory.

use crate::far::{Place, Refusal};
use crate::messages::Opening;
use leap_proto::link::{DOORBELL_BYTES, Event, Region, Registers};
use leap_rdma::Remote;

#[derive(Default)]
pub struct Reach {
    pub registers: Opening,
    doorbells: Option<Opening>,
    regions: Vec<(Region, Opening)>,
    /// The count of the last event that took memory away.
    pub shrunk_at: u64,
}

impl Reach {
    /// Takes in an event, and says whether it took memory away.
    pub fn apply(&mut self, event: &Event, count: u64, opening: Option<Opening>) -> bool {
        match *event {
            Event::Connected { .. } => self.doorbells = opening,
            Event::Map(region) => self.regions.extend(opening.map(|opening| (region, opening))),
            Event::Unmap { guest_address, len } => {
                self.regions.retain(|(region, _)| !starts_in(region, guest_address, len));
            }
            Event::Disconnected => (self.doorbells, self.regions) = (None, Vec::new()),
            Event::Vector { .. } | Event::Current => {}
        }
        let shrinks = matches!(event, Event::Unmap { .. } | Event::Disconnected);
        self.shrunk_at = if shrinks { count } else { self.shrunk_at };
        shrinks
    }

    /// The pieces of a range. The host's adapter would refuse a wrong one too, but by ending the
    /// link for every guest.
    pub fn find(
        &self,
        place: Place,
        len: usize,
        write: bool,
    ) -> Result<Vec<(Remote, usize)>, Refusal> {
        let at = |(address, key): Opening, offset| Remote { address: address + offset, key };
        let mut address = match (place, self.doorbells) {
            (Place::Guest(address), _) => address,
            (Place::Doorbell(index), Some(page)) if index * 4 + len <= DOORBELL_BYTES => {
                return Ok(vec![(at(page, index as u64 * 4), len)]);
            }
            (Place::Events, _) if !write && len == size_of::<u64>() => {
                let offset = std::mem::offset_of!(Registers, events) as u64;
                return Ok(vec![(at(self.registers, offset), len)]);
            }
            _ => return Err(Refusal::Outside),
        };
        let (mut pieces, mut left) = (Vec::new(), len as u64);
        while left > 0 {
            let offset = |region: &Region| address.wrapping_sub(region.guest_address);
            let fits = |region: &Region| offset(region) < region.len && (region.writable || !write);
            let found = self.regions.iter().find(|(region, _)| fits(region));
            let (region, opening) = found.ok_or(Refusal::Outside)?;
            let part = left.min(region.len - offset(region));
            pieces.push((at(*opening, offset(region)), part as usize));
            (address, left) = (address.wrapping_add(part), left - part);
        }
        Ok(pieces)
    }
}

pub fn starts_in(region: &Region, start: u64, len: u64) -> bool {
    region.guest_address.checked_sub(start).is_some_and(|offset| offset < len)
}
