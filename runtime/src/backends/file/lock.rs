//! Keeping other writers, and a dead runtime's last requests, away from an image.
//!
//! The locks belong to the open file, and Linux drops them with its last reference (`__fput`).
//! Each io_uring request holds a reference until it has ended. So whoever gets the lock knows
//! that nothing from the last holder can still land. Files are not registered with the ring,
//! which would hold them until its much slower teardown.

use leap_os::lock;
use leap_sdk::prelude::*;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;

/// QEMU says what it does with an image by shared locks on single bytes (`block/file-posix.c`).
const QEMU_READS: i64 = 100;
const QEMU_WRITES: i64 = 101;
const QEMU_FORBIDS_WRITES: i64 = 201;

/// Takes the image's locks, unless someone else's are in the way.
pub fn try_lock(file: &File, read_only: bool, reader_mark: u64) -> io::Result<bool> {
    let take = |kind, start, len| match control(file, libc::F_OFD_SETLK, kind, start, len) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        outcome => outcome.map(|_| true),
    };
    if !read_only {
        return take(libc::F_WRLCK, 0, 0);
    }
    // Readers share an image, but a dead one's reads could still land in a guest's memory.
    let mark = (reader_mark >> 2 | 1 << 32) as i64;
    for byte in [QEMU_READS, QEMU_FORBIDS_WRITES, mark] {
        if !take(libc::F_RDLCK, byte, 1)? {
            return Ok(false);
        }
    }
    let is_free = |byte| {
        control(file, libc::F_OFD_GETLK, libc::F_WRLCK, byte, 1).map(|kind| kind == libc::F_UNLCK)
    };
    Ok(is_free(QEMU_WRITES)? && is_free(mark)?)
}

/// Whether a node or QEMU is writing an image, or with `even_readers` has it open at all.
pub fn image_is_in_use(file: &File, even_readers: bool) -> bool {
    let (start, len) = if even_readers { (0, 0) } else { (QEMU_WRITES, 1) };
    let found = control(file, libc::F_OFD_GETLK, libc::F_WRLCK, start, len);
    found.is_ok_and(|kind| kind != libc::F_UNLCK)
}

fn control(file: &File, command: i32, kind: i32, l_start: i64, l_len: i64) -> io::Result<i32> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: the lock commands take a pointer to a `flock`, and keep nothing.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Tells images and devices apart, whatever their names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(u64, u64);

impl Identity {
    pub fn of(found: &Metadata) -> Self {
        if found.is_file() { Self(found.dev(), found.ino()) } else { Self(found.rdev(), 0) }
    }
}

static WRITERS: Mutex<Vec<(Identity, String)>> = Mutex::new(Vec::new());

/// An entry in the list of what this process writes. The lock would refuse a second store too,
/// but only after a wait, and could not name the first.
pub struct Writer(Identity);

impl Writer {
    pub fn claim(identity: Identity, store: &str, path: &Path) -> Setup<Self> {
        let mut writers = lock(&WRITERS);
        if let Some((_, other)) = writers.iter().find(|(other, _)| *other == identity) {
            let message = format!("{path:?} is the file that the store {other:?} already uses");
            return Err(SetupError::in_key("path", message).help("share one store with `slice`s"));
        }
        writers.push((identity, store.into()));
        Ok(Self(identity))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let mut writers = lock(&WRITERS);
        writers.retain(|(other, _)| *other != self.0);
    }
}
