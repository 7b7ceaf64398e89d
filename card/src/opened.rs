//! What the door holds for one function.

use crate::messages::{Left, Opening, SharedRegisters, ToCard};
use crate::reach::starts_in;
use crate::snapshot::Snapshot;
use leap_os::Mapping;
use leap_proto::link::{self, DOORBELL_BYTES, DOORBELL_OFFSET, Event, FunctionId, Registers};
use leap_rdma::{Access, Device, Region};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Acquire;

/// Memory that the card has a key to, for as long as this lives.
pub struct Exposed {
    /// First, so that the key goes before the memory.
    region: Region,
    _mapping: Mapping,
}

impl Exposed {
    fn new(
        device: &Device,
        file: &OwnedFd,
        offset: u64,
        len: usize,
        writable: bool,
    ) -> io::Result<Self> {
        let mapping = Mapping::new(file, offset, len, writable)?;
        let access = if writable { Access::Both } else { Access::Read };
        // SAFETY: the mapping outlives the region, and is never borrowed.
        let region = unsafe { Region::shared(device, mapping.start().as_ptr(), len, access) }?;
        Ok(Self { region, _mapping: mapping })
    }

    fn opening(&self) -> Opening {
        let remote = self.region.remote(0);
        (remote.address, remote.key)
    }
}

pub struct Opened {
    pub start: SharedRegisters,
    pub bell: OwnedFd,
    registers: Exposed,
    doorbells: Option<Exposed>,
    regions: Vec<(link::Region, Exposed)>,
    vectors: HashMap<u32, OwnedFd>,
    /// What the card has yet to let go of, and whether the glue waits for that.
    pub leaving: VecDeque<(Vec<Exposed>, bool)>,
}

impl Opened {
    pub fn new(device: &Device, state: &OwnedFd, bell: OwnedFd) -> io::Result<Self> {
        let registers = Exposed::new(device, state, 0, size_of::<Registers>(), false)?;
        let (doorbells, regions, vectors, leaving) = Default::default();
        let start = SharedRegisters::new(state)?;
        Ok(Self { start, bell, registers, doorbells, regions, vectors, leaving })
    }

    pub fn describe(&self, function: FunctionId) -> ToCard {
        let registers = &self.start.registers;
        let left = Left {
            claim: self.start.claim.load(Acquire),
            status: registers.status.load(Acquire),
            resets_done: registers.resets_done.load(Acquire),
        };
        let now = Snapshot::of(registers);
        ToCard::Attached { function, registers: self.registers.opening(), now, left }
    }

    /// Takes in an event, and gives the opening of the memory that it brought.
    pub fn apply(
        &mut self,
        device: &Device,
        event: &Event,
        file: Option<OwnedFd>,
    ) -> io::Result<Option<Opening>> {
        match (event, file) {
            (Event::Connected { .. }, Some(file)) => {
                let page =
                    Exposed::new(device, &file, DOORBELL_OFFSET as u64, DOORBELL_BYTES, true)?;
                return Ok(Some(self.doorbells.insert(page).opening()));
            }
            (&Event::Map(region), Some(file)) => {
                let (offset, len) = (region.file_offset, region.len as usize);
                let exposed = Exposed::new(device, &file, offset, len, region.writable)?;
                let opening = exposed.opening();
                self.regions.push((region, exposed));
                return Ok(Some(opening));
            }
            (&Event::Unmap { guest_address, len }, _) => {
                let gone = self.regions.extract_if(.., |(it, _)| starts_in(it, guest_address, len));
                self.leaving.push_back((gone.map(|(_, exposed)| exposed).collect(), true));
            }
            (Event::Disconnected, _) => {
                let gone = self.regions.drain(..).map(|(_, exposed)| exposed);
                self.leaving.push_back((gone.chain(self.doorbells.take()).collect(), false));
                self.vectors.clear();
            }
            (&Event::Vector { vector }, Some(file)) => _ = self.vectors.insert(vector.into(), file),
            (&Event::Vector { vector }, None) => _ = self.vectors.remove(&vector.into()),
            _ => {}
        }
        Ok(None)
    }

    pub fn interrupt(&self, vector: u32) {
        let Some(eventfd) = self.vectors.get(&vector) else { return };
        // A client that has filled its own counter would block us.
        if poll(&mut [PollFd::new(eventfd, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1) {
            let _ = rustix::io::write(eventfd, &1u64.to_ne_bytes());
        }
    }
}
