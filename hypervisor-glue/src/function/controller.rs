//! BAR0: the controller's registers (NVMe 1.4, section 3.1) and its doorbells.
//!
//! Accesses only touch shared memory. The runtime catches up after the bell.

use super::shared::Shared;
use crate::system::descriptor::{Descriptor, SharedMemory};
use leap_proto::link::{CAPABILITIES, DOORBELL_BYTES, DOORBELL_OFFSET};
use leap_proto::nvme::register::VERSION_1_4;
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

const DOORBELLS_END: usize = DOORBELL_OFFSET + DOORBELL_BYTES;

const CAP: usize = 0x00;
const VS: usize = 0x08;
const INTMS: usize = 0x0c;
const INTMC: usize = 0x10;
const CC: usize = 0x14;
const CSTS: usize = 0x1c;
const AQA: usize = 0x24;
const ASQ: usize = 0x28;
const ACQ: usize = 0x30;

#[derive(Serialize, Deserialize)]
pub struct Controller {
    /// Made for each client, so that an earlier one's mapping rings nothing.
    doorbells: SharedMemory<DOORBELLS_END>,
    interrupt_mask: u32,
}

impl Controller {
    pub fn new() -> io::Result<Self> {
        let doorbells = SharedMemory::new("leap-doorbells", DOORBELLS_END)?;
        Ok(Self { doorbells, interrupt_mask: 0 })
    }

    pub fn doorbell_file(&self) -> Descriptor {
        self.doorbells.file.clone()
    }

    pub fn allows_intx(&self) -> bool {
        self.interrupt_mask & 1 == 0
    }

    pub fn reset(&mut self, shared: &Shared) {
        self.interrupt_mask = 0;
        reset_function(shared);
    }

    fn doorbell(&self, offset: usize) -> Option<&AtomicU32> {
        // SAFETY: the mapping is page aligned, has this size, cannot shrink, and lives as long as
        // `self`. Any bytes are valid atomic integers.
        let file: &[AtomicU32; DOORBELLS_END / 4] =
            unsafe { self.doorbells.mapping.start().cast().as_ref() };
        file.get(offset / 4).filter(|_| offset >= DOORBELL_OFFSET)
    }

    pub fn read(&self, offset: usize, bytes: &mut [u8], shared: &Shared) {
        let mut dword = [0; 4];
        for (at, byte) in (offset..).zip(bytes) {
            if at == offset || at % 4 == 0 {
                dword = self.read_dword(at & !3, shared).to_le_bytes();
            }
            *byte = dword[at % 4];
        }
    }

    fn read_dword(&self, offset: usize, shared: &Shared) -> u32 {
        let registers = shared.registers();
        let half = |value: u64| (value >> (offset % 8 * 8)) as u32;
        match (offset, offset & !7) {
            (_, CAP) => half(CAPABILITIES),
            (VS, _) => VERSION_1_4,
            (INTMS | INTMC, _) => self.interrupt_mask,
            (CC, _) => registers.configuration.load(Acquire),
            (CSTS, _) => registers.guests_status(),
            (AQA, _) => registers.admin_sizes.load(Acquire),
            (_, ASQ) => half(registers.admin_submissions.load(Acquire)),
            (_, ACQ) => half(registers.admin_completions.load(Acquire)),
            _ => self.doorbell(offset).map_or(0, |doorbell| doorbell.load(Acquire)),
        }
    }

    /// Like hardware, it ignores writes that are not of whole, aligned dwords.
    pub fn write(&mut self, offset: usize, bytes: &[u8], shared: &Shared) {
        if let (0, (dwords, [])) = (offset % 4, bytes.as_chunks()) {
            for (at, dword) in (offset..).step_by(4).zip(dwords) {
                self.write_dword(at, u32::from_le_bytes(*dword), shared);
            }
            shared.ring();
        }
    }

    fn write_dword(&mut self, offset: usize, value: u32, shared: &Shared) {
        if let Some(doorbell) = self.doorbell(offset) {
            return doorbell.store(value, Release);
        }
        let (registers, was_enabled) = (shared.registers(), shared.registers().is_enabled());
        let set_half = |address: &AtomicU64| {
            let shift = offset % 8 * 8;
            let other_half = address.load(Acquire) & !(0xffff_ffff << shift);
            address.store((other_half | u64::from(value) << shift) & !0xfff, Release);
        };
        match (offset, offset & !7) {
            (INTMS, _) => self.interrupt_mask |= value,
            (INTMC, _) => self.interrupt_mask &= !value,
            (CC, _) => {
                let was_reset = registers.configure(value & 0x00ff_fff1);
                self.interrupt_mask = if was_reset { 0 } else { self.interrupt_mask };
            }
            // The runtime reads the admin queue's registers some time after the enable.
            _ if was_enabled => {}
            (AQA, _) => registers.admin_sizes.store(value & 0x0fff_0fff, Release),
            (_, ASQ) => set_half(&registers.admin_submissions),
            (_, ACQ) => set_half(&registers.admin_completions),
            _ => {}
        }
    }
}

/// The reset that, unlike clearing CC.EN, also forgets the admin queue.
pub fn reset_function(shared: &Shared) {
    let registers = shared.registers();
    registers.configuration.store(0, Release);
    registers.resets.fetch_add(1, Release);
    registers.admin_sizes.store(0, Release);
    registers.admin_submissions.store(0, Release);
    registers.admin_completions.store(0, Release);
    shared.ring();
}
