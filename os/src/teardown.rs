//! Takes the unmapping of a dead process's memory off its successor's path.
//!
//! Linux unmaps all that a process has touched before it closes its files or reports its death,
//! which takes about 0.1 s for each GiB of small pages. If another process shares the address
//! space, that work is left to whichever of them ends last.

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use std::ffi::{c_int, c_uint, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const STACK_BYTES: usize = 64 << 10;

/// Starts a process that shares this one's memory and ends just after it. It has none of its files.
pub fn defer_teardown() -> io::Result<()> {
    // It would hold our files open if it could not close them, as before Linux 5.9.
    if close_range(c_uint::MAX, c_uint::MAX) != 0 {
        return Err(io::Error::last_os_error());
    }
    let us = pidfd_open(getpid(), PidfdFlags::empty())?;
    let stack = vec![0u128; STACK_BYTES / size_of::<u128>()].leak().as_mut_ptr_range().end;
    let argument = std::ptr::without_provenance_mut(us.as_raw_fd() as usize);
    // SAFETY: the stack is aligned, is never freed and has no other user. `outlive` shares this
    // thread's local storage, but only makes system calls that leave `errno` alone.
    match unsafe { libc::clone(outlive, stack.cast(), libc::CLONE_VM | libc::SIGCHLD, argument) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

fn close_range(first: c_uint, last: c_uint) -> libc::c_long {
    // SAFETY: each caller names no descriptor that its process uses again.
    unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) }
}

extern "C" fn outlive(pidfd: *mut c_void) -> c_int {
    let number = pidfd.addr() as c_uint;
    let _ = rustix::thread::set_name(c"leap-teardown");
    number.checked_sub(1).map(|last| close_range(0, last));
    close_range(number + 1, c_uint::MAX);
    // SAFETY: this process has its own copy of the descriptor, and never closes it.
    let pidfd = unsafe { BorrowedFd::borrow_raw(number as c_int) };
    let _ = rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], None));
    0
}
