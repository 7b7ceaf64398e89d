//! The steps of an import or an export, on the drive's own loop.

use crate::control::api::TransferReply;
use crate::control::api::transfer_request::{Data, Step};
use crate::nvme::{Admission, Subsystem};
use leap_executor::{precise_now, sleep, yield_now};
use leap_sdk::task::{join_all, race};
use leap_sdk::{Buffer, Error, Result, pieces};
use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The most data in one reply. gRPC's clients refuse 4 MiB unless they are told otherwise.
const MOST_DATA: u64 = 2 << 20;
/// The size of a request. The loop's other drives get a turn between two of them.
const REQUEST_BYTES: u64 = 128 << 10;
/// How long a step over a hole should take. A layer may have to read or write all of the hole.
const STEP_TIME: Duration = Duration::from_millis(4);
const ADMISSION_LIMIT: Duration = Duration::from_secs(30);

pub struct Image {
    may_write: bool,
    /// How much of a hole to take on at once. It grows for as long as that is quick.
    stride: u64,
}

impl Image {
    pub fn new(may_write: bool) -> Self {
        Self { may_write, stride: MOST_DATA }
    }

    /// An error is a sentence about the drive, without its subject.
    pub async fn take_step(
        &mut self,
        subsystem: &Arc<Subsystem>,
        step: Step,
    ) -> Result<TransferReply, String> {
        let (namespace, abandoned) = (subsystem.namespace(), Cell::new(false));
        let admit = namespace.admit(subsystem, self.may_write, &abandoned);
        let drive = race(admit, sleep(ADMISSION_LIMIT)).await.ok().and_then(Result::ok);
        let drive = drive.ok_or("is not serving")?;
        let (shape, changes) = (drive.shape, matches!(step, Step::Write(_) | Step::Zero(_)));
        if self.may_write && shape.read_only || changes && !self.may_write {
            return Err("is read-only".into());
        } else if self.may_write && drive.store.geometry().zones.is_some() {
            return Err("has zones, and a raw image has none".into());
        }
        let (offset, length) = match &step {
            Step::Open(_) | Step::Flush(_) => (0, shape.size),
            Step::Read(it) | Step::Zero(it) | Step::SkipBlank(it) => (it.offset, it.length),
            Step::Write(Data { offset, data }) => (*offset, data.len() as u64),
        };
        let end = offset.checked_add(length).filter(|&end| end <= shape.size);
        let range = offset..end.ok_or("ends before that")?;
        let mut data = Vec::new();
        let covered = match step {
            Step::Open(_) => Ok(length),
            Step::Flush(_) => drive.store.flush(drive.request).await.map(|()| 0),
            Step::Read(_) => self.read(&drive, range, &mut data).await,
            Step::Write(it) => write(&drive, range, &it.data).await.map(|()| length),
            Step::Zero(_) => self.zero(&drive, range).await,
            Step::SkipBlank(_) => self.skip_blank(&drive, range).await,
        };
        let length = covered.map_err(|error| format!("failed at byte {offset}: {error}"))?;
        Ok(TransferReply { length, data, block_size: shape.block_size })
    }

    async fn read(
        &mut self,
        drive: &Admission,
        range: Range<u64>,
        to: &mut Vec<u8>,
    ) -> Result<u64> {
        if let hole @ 1.. = self.skip_zeroes(drive, range.clone()).await? {
            return Ok(hole);
        }
        let range = range.start..range.end.min(range.start + MOST_DATA);
        // A `null` store leaves it as it is.
        let mut bytes = Buffer::zeroed((range.end - range.start) as usize);
        let whole = bytes.sink();
        let read = async |piece: Range<u64>| {
            drive.store.read(piece.start, whole.piece(range.start, &piece), drive.request).await
        };
        in_pieces(range.clone(), read).await?;
        drop(whole);
        to.extend_from_slice(&bytes);
        Ok(to.len() as u64)
    }

    async fn zero(&mut self, drive: &Admission, range: Range<u64>) -> Result<u64> {
        let (store, length) = (&drive.store, self.stride.min(range.end - range.start));
        if store.geometry().discarded_zero {
            self.paced(store.discard(range.start, length, drive.request)).await?;
        } else {
            self.paced(store.write_zeroes(range.start, length, drive.request)).await?;
        }
        Ok(length)
    }

    /// Under encryption, what is blank does not read as zero.
    async fn skip_zeroes(&mut self, drive: &Admission, range: Range<u64>) -> Result<u64> {
        if drive.store.geometry().unwritten_zero {
            self.skip_blank(drive, range).await
        } else {
            Ok(0)
        }
    }

    /// The length of some of the blank space at the start of `range`, or 0 if data is near.
    async fn skip_blank(&mut self, drive: &Admission, range: Range<u64>) -> Result<u64> {
        loop {
            let length = self.stride.min(range.end - range.start);
            match self.paced(drive.store.is_blank(range.start, length)).await {
                Ok(true) => return Ok(length),
                Ok(false) | Err(Error::Corrupt) => self.stride = stride_for(length / 4),
                Err(error) => return Err(error),
            }
            if length <= MOST_DATA {
                return Ok(0);
            }
        }
    }

    async fn paced<T>(&mut self, work: impl Future<Output = T>) -> T {
        let began = precise_now();
        let output = work.await;
        let is_quick = precise_now() - began < STEP_TIME;
        self.stride = stride_for(if is_quick { self.stride * 2 } else { self.stride / 2 });
        output
    }
}

fn stride_for(bytes: u64) -> u64 {
    bytes.next_multiple_of(MOST_DATA).clamp(MOST_DATA, 1 << 40)
}

async fn write(drive: &Admission, range: Range<u64>, data: &[u8]) -> Result {
    let mut bytes = Buffer::new(data.len());
    bytes.copy_from_slice(data);
    let whole = bytes.freeze().source();
    let write = async |piece: Range<u64>| {
        drive.store.write(piece.start, whole.piece(range.start, &piece), drive.request).await
    };
    in_pieces(range.clone(), write).await
}

async fn in_pieces(range: Range<u64>, request: impl AsyncFn(Range<u64>) -> Result) -> Result {
    let staggered = async |(turns, piece)| {
        for _ in 0..turns {
            yield_now().await;
        }
        request(piece).await
    };
    join_all((0u32..).zip(pieces(range, REQUEST_BYTES)).map(staggered)).await
}
