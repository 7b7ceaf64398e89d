//! What is asked of the kernel, through a ring or by a call that blocks.

use io_uring::{opcode, squeue, types};
use leap_sdk::host::Segment;
use leap_sdk::is_zero;
use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::{Errno, Result};
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);
const BLKROGET: libc::Ioctl = 0x125E;
const BLKDISCARD: libc::Ioctl = 0x1277;

#[derive(Clone, Copy)]
pub enum Operation {
    Read {
        offset: u64,
    },
    Write {
        offset: u64,
        durably: bool,
    },
    Sync,
    /// Makes a hole in an image, or has a device zero the range by its own means.
    Punch {
        offset: u64,
        len: u64,
    },
}

fn write_flags(durably: bool) -> i32 {
    if durably { libc::RWF_DSYNC } else { 0 }
}

impl Operation {
    #[inline]
    pub fn entry(self, file: RawFd, segments: &[Segment]) -> squeue::Entry {
        let (file, list, count) =
            (types::Fd(file), segments.as_ptr().cast(), segments.len() as u32);
        match (self, segments) {
            (Self::Read { offset }, [one]) => {
                opcode::Read::new(file, one.start, one.len as u32).offset(offset).build()
            }
            (Self::Read { offset }, _) => {
                opcode::Readv::new(file, list, count).offset(offset).build()
            }
            (Self::Write { offset, durably }, [one]) => {
                let write = opcode::Write::new(file, one.start, one.len as u32);
                write.offset(offset).rw_flags(write_flags(durably)).build()
            }
            (Self::Write { offset, durably }, _) => {
                let write = opcode::Writev::new(file, list, count);
                write.offset(offset).rw_flags(write_flags(durably)).build()
            }
            (Self::Sync, _) => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
            (Self::Punch { offset, len }, _) => {
                opcode::Fallocate::new(file, len).offset(offset).mode(PUNCH.bits() as i32).build()
            }
        }
    }

    /// Carries it out, and gives what a ring would: a count, or a negated error number.
    ///
    /// # Safety
    /// The segments must be valid for the transfer.
    pub unsafe fn run(self, file: RawFd, segments: &[Segment]) -> i32 {
        let (list, count) = (segments.as_ptr().cast(), segments.len() as i32);
        // SAFETY: a segment is laid out as an `iovec`, and the caller vouches for its memory.
        let outcome = unsafe {
            match self {
                Self::Read { offset } => libc::preadv(file, list, count, offset as i64) as i32,
                Self::Write { offset, durably } => {
                    libc::pwritev2(file, list, count, offset as i64, write_flags(durably)) as i32
                }
                Self::Sync => libc::fdatasync(file),
                Self::Punch { offset, len } => {
                    libc::fallocate(file, PUNCH.bits() as i32, offset as i64, len as i64)
                }
            }
        };
        if outcome < 0 { -last_error().raw_os_error() } else { outcome }
    }
}

fn last_error() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

pub fn punch_hole(file: &File, offset: u64, len: u64) -> Result<()> {
    rustix::fs::fallocate(file, PUNCH, offset, len)
}

pub fn discard_blocks(device: &File, offset: u64, len: u64) -> Result<()> {
    // SAFETY: this request reads two 64-bit numbers.
    let outcome = unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD, [offset, len].as_ptr()) };
    if outcome == 0 { Ok(()) } else { Err(last_error()) }
}

pub fn is_write_protected(device: &File) -> bool {
    let mut protected: libc::c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKROGET, &raw mut protected) == 0 && protected != 0 }
}

/// Whether a range of whole blocks is all zeroes. Holes are skipped.
pub fn is_blank(file: &File, mut range: Range<u64>) -> Result<bool> {
    const CHUNK: usize = 256 << 10;
    let mut memory = vec![0u8; CHUNK + 4096];
    let aligned = memory.as_ptr().align_offset(4096);
    loop {
        range.start = match rustix::fs::seek(file, SeekFrom::Data(range.start)) {
            Ok(data) => data,
            Err(Errno::NXIO) => range.end,
            // Devices have no holes to tell of.
            Err(_) => range.start,
        };
        if range.is_empty() {
            return Ok(true);
        }
        let chunk = &mut memory[aligned..][..(range.end - range.start).min(CHUNK as u64) as usize];
        match rustix::io::pread(file, &mut *chunk, range.start)? {
            0 => return Err(Errno::IO),
            read if !is_zero(&chunk[..read]) => return Ok(false),
            read => range.start += read as u64,
        }
    }
}
