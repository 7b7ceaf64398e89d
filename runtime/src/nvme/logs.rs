//! Log pages.

use super::features::KELVINS;
use super::identify::FIRMWARE;
use super::{Controller, MAX_TRANSFER_BYTES, NAMESPACE};
use leap_proto::nvme::identify::command_set;
use leap_proto::nvme::log::{self, Effects, ErrorEntry, FirmwareSlots, Health};
use leap_proto::nvme::opcode::io;
use leap_proto::nvme::service;
use leap_proto::nvme::{self, ALL_NAMESPACES, Command, PAGE_BYTES, Status};
use leap_sdk::State;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use zerocopy::{FromZeros, IntoBytes, transmute};

pub(super) const ERROR_ENTRIES: usize = 16;

#[derive(Default)]
#[repr(C)]
pub(super) struct ErrorLog {
    count: AtomicU64,
    media_errors: AtomicU64,
    /// A ring, of the words of each entry that are not reserved.
    entries: [[AtomicU64; 4]; ERROR_ENTRIES],
}

impl ErrorLog {
    fn page(&self) -> Vec<u8> {
        let mut entries = self.entries.each_ref().map(|words| {
            let word = |index: usize| words.get(index).map_or(0, |word| word.load(Relaxed));
            std::array::from_fn::<u64, 8, _>(word)
        });
        // Each starts with its count, and the newest goes first.
        entries.sort_by(|a, b| b.cmp(a));
        entries.as_bytes().to_vec()
    }
}

impl Controller<'_> {
    /// Notes a failed I/O command in the error log.
    #[cold]
    pub fn log_error(&self, queue: u16, command: &Command, status: Status) {
        let errors = &self.transport.records().errors;
        errors.media_errors.fetch_add((status.code_type() == 2).into(), Relaxed);
        let earlier = errors.count.fetch_add(1, Relaxed);
        let words: [u64; 8] = transmute!(ErrorEntry {
            error_count: earlier + 1,
            submission_queue: queue,
            command_id: command.id,
            status_and_phase: status.with_phase(false),
            parameter_location: 0xFFFF,
            block: command.first_block(),
            namespace: command.namespace,
            reserved: [0; 36],
        });
        let place = &errors.entries[earlier as usize % ERROR_ENTRIES];
        place.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
    }

    pub(super) async fn log_page(&self, command: &Command) -> Result<Vec<u8>, Status> {
        let page = match command.cdw10 as u8 {
            log::ERRORS => self.transport.records().errors.page(),
            log::HEALTH if [0, NAMESPACE, ALL_NAMESPACES].contains(&command.namespace) => {
                self.health().await.as_bytes().to_vec()
            }
            log::HEALTH => return Err(Status::INVALID_NAMESPACE),
            log::FIRMWARE_SLOTS => {
                let mut slots = FirmwareSlots { active_slot: 1, ..FirmwareSlots::new_zeroed() };
                slots.revisions[0] = nvme::ascii(FIRMWARE);
                slots.as_bytes().to_vec()
            }
            log::CHANGED_NAMESPACES => {
                let mut list = [0; PAGE_BYTES / 4];
                list[0] = if self.namespace_changed() { NAMESPACE } else { 0 };
                list.as_bytes().to_vec()
            }
            log::EFFECTS => self.effects((command.cdw14 >> 24) as u8)?.as_bytes().to_vec(),
            _ => return Err(Status::INVALID_LOG_PAGE),
        };
        self.part_of_log(command, &page)
    }

    /// The part of a log page that a command asks for, padded with zeroes.
    pub fn part_of_log(&self, command: &Command, page: &[u8]) -> Result<Vec<u8>, Status> {
        let dwords = (command.cdw11 as usize & 0xFFFF) << 16 | command.cdw10 as usize >> 16;
        let (offset, len) =
            ((command.cdw13 as usize) << 32 | command.cdw12 as usize, 4 * dwords + 4);
        let rest = page.get(offset..).filter(|_| offset % 4 == 0 && len <= MAX_TRANSFER_BYTES);
        let mut part = rest.ok_or(Status::INVALID_FIELD)?.to_vec();
        part.resize(len, 0);
        if command.cdw10 & log::RETAIN_EVENT == 0 {
            self.acknowledge(command.cdw10 as u8);
        }
        Ok(part)
    }

    async fn health(&self) -> Health {
        let ((traffic, state), records) = (self.subsystem.health().await, self.transport.records());
        let count = |count: u64| u128::from(count).into();
        Health {
            critical_warning: u8::from(records.features.temperature_alarm()) << 1
                | u8::from(state != State::Healthy) << 2,
            temperature_kelvin: KELVINS.into(),
            available_spare: 100,
            available_spare_threshold: 10,
            data_units_read: count(traffic.read_bytes.div_ceil(512_000)),
            data_units_written: count(traffic.written_bytes.div_ceil(512_000)),
            read_commands: count(traffic.reads),
            write_commands: count(traffic.writes),
            media_errors: count(records.errors.media_errors.load(Relaxed)),
            error_log_entries: count(records.errors.count.load(Relaxed)),
            ..Health::new_zeroed()
        }
    }

    fn effects(&self, set: u8) -> Result<Effects, Status> {
        let mut effects = Effects::new_zeroed();
        if set == command_set::ZONED {
            effects.io[usize::from(io::ZONE_MANAGEMENT_RECEIVE)] = Effects::SUPPORTED;
            for opcode in [io::ZONE_MANAGEMENT_SEND, io::ZONE_APPEND] {
                effects.io[usize::from(opcode)] = Effects::SUPPORTED | Effects::CHANGES_BLOCKS;
            }
        } else if set != command_set::NVM {
            return Err(Status::INVALID_FIELD);
        }
        for &opcode in Self::OPCODES.iter().chain(self.transport.opcodes()) {
            effects.admin[usize::from(opcode)] = Effects::SUPPORTED;
        }
        for opcode in [io::FLUSH, io::READ, service::DATA_FROM_DRIVE] {
            effects.io[usize::from(opcode)] = Effects::SUPPORTED;
        }
        let of_services = [service::NO_DATA, service::DATA_TO_DRIVE];
        for opcode in
            [io::WRITE, io::WRITE_ZEROES, io::DATASET_MANAGEMENT].into_iter().chain(of_services)
        {
            effects.io[usize::from(opcode)] = Effects::SUPPORTED | Effects::CHANGES_BLOCKS;
        }
        Ok(effects)
    }
}
