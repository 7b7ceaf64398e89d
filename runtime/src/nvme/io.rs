//! The NVM command set.

use super::namespace::Admission;
use super::{MAX_TRANSFER_BYTES, NAMESPACE, Namespace, Subsystem};
use leap_executor::precise_now;
use leap_proto::nvme::opcode::io::*;
use leap_proto::nvme::{ALL_NAMESPACES, Command, DatasetRange, Status, service};
use leap_sdk::host::timed;
use leap_sdk::task::join_all;
use leap_sdk::{Buffer, Data, Error, Request, Source};
use std::cell::Cell;
use zerocopy::FromBytes;

/// A command's result, which is its completion's first two dwords, or its failure.
pub type Outcome = Result<u64, Status>;

/// The data that a command moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    None,
    ToDrive(usize),
    FromDrive(usize),
}

/// Whether an I/O command may change the drive.
#[inline]
pub fn writes(opcode: u8) -> bool {
    !matches!(opcode, READ | FLUSH | ZONE_MANAGEMENT_RECEIVE)
}

impl Namespace {
    /// Checks what can be checked before a command's data is touched.
    #[inline]
    pub fn transfer(&self, command: &Command) -> Result<Transfer, Status> {
        let block_size = self.block_size.get() as usize;
        let flushes_all = command.namespace == ALL_NAMESPACES && command.opcode == FLUSH;
        if command.namespace != NAMESPACE && !flushes_all || block_size == 0 {
            return Err(Status::INVALID_NAMESPACE.do_not_retry());
        }
        let len = command.blocks() as usize * block_size;
        match command.opcode {
            _ if command.flags & Command::FUSED_MASK != 0 => Err(Status::INVALID_FIELD),
            READ | WRITE if len > MAX_TRANSFER_BYTES => Err(Status::INVALID_FIELD),
            READ => Ok(Transfer::FromDrive(len)),
            WRITE => Ok(Transfer::ToDrive(len)),
            FLUSH | WRITE_ZEROES => Ok(Transfer::None),
            ZONE_APPEND | ZONE_MANAGEMENT_SEND | ZONE_MANAGEMENT_RECEIVE if self.is_zoned.get() => {
                super::zoned::transfer(command, len)
            }
            DATASET_MANAGEMENT => Ok(Transfer::ToDrive(
                (command.cdw10 as u8 as usize + 1) * size_of::<DatasetRange>(),
            )),
            service::NO_DATA..=service::DATA_FROM_DRIVE => {
                match (command.opcode, command.cdw11 as usize) {
                    (service::NO_DATA, 0) => Ok(Transfer::None),
                    (service::NO_DATA, _) | (_, 0) => Err(Status::INVALID_FIELD),
                    (_, len) if len > MAX_TRANSFER_BYTES => Err(Status::INVALID_FIELD),
                    (service::DATA_TO_DRIVE, len) => Ok(Transfer::ToDrive(len)),
                    (_, len) => Ok(Transfer::FromDrive(len)),
                }
            }
            _ => Err(Status::INVALID_OPCODE),
        }
        .map_err(Status::do_not_retry)
    }

    /// Carries out a command, with the data that [`Self::transfer`] asked for. `amend` may change
    /// the request that the drive's keys give.
    #[inline]
    pub async fn execute(
        &self,
        subsystem: &Subsystem,
        command: &Command,
        data: Data,
        abandoned: &Cell<bool>,
        amend: impl FnOnce(&mut Request),
    ) -> Outcome {
        let writes = writes(command.opcode);
        let admission = self.admit(subsystem, writes, abandoned).await?;
        let (store, shape, mut request) = (&admission.store, &admission.shape, admission.request());
        request.fua = command.cdw12 & Command::FUA != 0 && command.opcode < FIRST_VENDOR;
        amend(&mut request);
        let began = self.samples().then(precise_now);
        request = if began.is_some() { timed(request) } else { request };
        let range = || admission.range(command.first_block(), command.blocks());
        let done = match (command.opcode, data) {
            (service::NO_DATA..=service::DATA_FROM_DRIVE, data) => {
                self.counters.count_other();
                match leap_executor::Frame::new(|| admission.serve(command, data, request)).await {
                    Ok(answer) => return Ok(answer),
                    Err(error) => Err(error),
                }
            }
            _ if writes && shape.read_only => Err(Error::ReadOnly),
            (READ, Data::FromDrive(into)) => match range() {
                Ok((offset, len)) => {
                    self.counters.count_read(len);
                    store.read(offset, into, request).await
                }
                Err(error) => Err(error),
            },
            (WRITE, Data::ToDrive(from)) => match range() {
                Ok((offset, len)) => {
                    self.counters.count_write(len);
                    store.write(offset, from, request).await
                }
                Err(error) => Err(error),
            },
            (ZONE_APPEND | ZONE_MANAGEMENT_SEND | ZONE_MANAGEMENT_RECEIVE, data) => {
                match &data {
                    Data::ToDrive(from) => self.counters.count_write(from.len() as u64),
                    _ => self.counters.count_other(),
                }
                let work = || admission.on_zones(command, data, request);
                match leap_executor::Frame::new(work).await {
                    Ok(result) => return Ok(result),
                    Err(error) => Err(error),
                }
            }
            (_, data) => {
                self.counters.count_other();
                // In a frame of its own, to keep that of every read and write small.
                leap_executor::Frame::new(|| admission.other(command, data, request)).await
            }
        };
        if let (Some(began), READ | WRITE) = (began, command.opcode) {
            self.counters.record(precise_now() - began);
        }
        self.outcome(done, command)
    }

    /// What to tell the host of how a store ended its command.
    #[inline]
    pub fn outcome(&self, done: Result<(), Error>, command: &Command) -> Outcome {
        done.map(|()| 0).map_err(|error| {
            self.counters.count_error(error);
            if let Error::Busy { micros } = error {
                self.busy_micros.set(micros);
            }
            status_of(error, command.opcode == READ)
        })
    }
}

impl Admission {
    /// The offset and length of a read or write that [`Namespace::execute`] would simply pass on.
    #[inline(always)]
    pub fn plain_range(&self, command: &Command) -> Option<(u64, u64)> {
        let (offset, len) = self.range(command.first_block(), command.blocks()).ok()?;
        let is_plain = (command.opcode == READ || command.opcode == WRITE && !self.shape.read_only)
            && command.namespace == NAMESPACE
            && command.flags & Command::FUSED_MASK == 0
            && len <= MAX_TRANSFER_BYTES as u64;
        is_plain.then_some((offset, len))
    }

    /// The offset and length of some blocks.
    #[inline]
    pub(super) fn range(&self, first_block: u64, blocks: u32) -> Result<(u64, u64), Error> {
        let block_size = u64::from(self.shape.block_size);
        let (offset, len) =
            (first_block.saturating_mul(block_size), u64::from(blocks) * block_size);
        if offset.saturating_add(len) > self.shape.size {
            return Err(Error::OutOfRange);
        }
        Ok((offset, len))
    }

    async fn other(&self, command: &Command, data: Data, request: Request) -> Result<(), Error> {
        match (command.opcode, data) {
            (FLUSH, _) => self.store.flush(request).await,
            (WRITE_ZEROES, _) => {
                let (offset, len) = self.range(command.first_block(), command.blocks())?;
                self.store.write_zeroes(offset, len, request).await
            }
            // The other attributes are hints.
            (DATASET_MANAGEMENT, _) if command.cdw11 & Command::DATASET_DEALLOCATE == 0 => Ok(()),
            (DATASET_MANAGEMENT, Data::ToDrive(list)) => self.deallocate(list, request).await,
            _ => Err(Error::Invalid),
        }
    }

    /// Carries out an operation that a service defined.
    async fn serve(&self, command: &Command, data: Data, request: Request) -> Result<u64, Error> {
        // The store checks an operation's addresses against its own size, which must be ours.
        if self.shape.size < self.store.size() {
            return Err(Error::Unsupported);
        }
        match &data {
            // A service may fill only a part, and the rest must not show what it last held.
            Data::FromDrive(sink) => sink.zero(),
            _ if self.shape.read_only => return Err(Error::ReadOnly),
            _ => {}
        }
        let (code, arguments) = service::operation(command);
        self.store.command(leap_sdk::Command::new(code, arguments, data), request).await
    }

    async fn deallocate(&self, list: Source, request: Request) -> Result<(), Error> {
        let mut copy = Buffer::new(list.len());
        list.copy_to(&mut copy)?;
        let ranges = <[DatasetRange]>::ref_from_bytes(&copy).map_err(|_| Error::Invalid)?;
        let ranges = ranges.iter().map(|range| self.range(range.first_block, range.blocks));
        // One bad range refuses the whole command.
        ranges.clone().try_for_each(|range| range.map(drop))?;
        join_all(ranges.flatten().map(|(offset, len)| self.store.discard(offset, len, request)))
            .await
    }
}

/// The status that tells a host of an error.
pub fn status_of(error: Error, is_read: bool) -> Status {
    match error {
        Error::Io if is_read => Status::UNRECOVERED_READ_ERROR,
        Error::Io => Status::WRITE_FAULT,
        Error::Aborted => Status::ABORT_REQUESTED,
        Error::Busy { .. } => Status::COMMAND_INTERRUPTED,
        Error::Corrupt => Status::UNRECOVERED_READ_ERROR.do_not_retry(),
        Error::Full => Status::CAPACITY_EXCEEDED.do_not_retry(),
        Error::ReadOnly => Status::WRITE_PROTECTED.do_not_retry(),
        Error::OutOfRange => Status::BLOCK_OUT_OF_RANGE.do_not_retry(),
        Error::Invalid => Status::INVALID_FIELD.do_not_retry(),
        Error::Unsupported => Status::INVALID_OPCODE.do_not_retry(),
        Error::ZoneBoundary => Status::ZONE_BOUNDARY_ERROR.do_not_retry(),
        Error::ZoneFull => Status::ZONE_FULL.do_not_retry(),
        Error::ZoneOrder => Status::ZONE_INVALID_WRITE.do_not_retry(),
        Error::ZoneState => Status::INVALID_ZONE_TRANSITION.do_not_retry(),
        Error::TooManyZones => Status::TOO_MANY_ACTIVE_ZONES.do_not_retry(),
        Error::ZoneReadOnly => Status::ZONE_READ_ONLY.do_not_retry(),
        Error::ZoneOffline => Status::ZONE_OFFLINE.do_not_retry(),
        _ => Status::INTERNAL_ERROR,
    }
}

/// The rule of zones that a status says was broken.
pub fn zone_error(status: Status) -> Option<Error> {
    use Error::*;
    match status.kind() {
        Status::TOO_MANY_OPEN_ZONES => Some(TooManyZones),
        kind => {
            [ZoneBoundary, ZoneFull, ZoneOrder, ZoneState, TooManyZones, ZoneReadOnly, ZoneOffline]
                .into_iter()
                .find(|&error| status_of(error, false).kind() == kind)
        }
    }
}
