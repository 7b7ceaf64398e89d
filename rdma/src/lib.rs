//! Reliable connections over InfiniBand and RoCE. Internal to Leap.
//!
//! [`QueuePair::connect`] and [`Request::accept`] make the two ends. They block, as does dropping
//! one, so a polling loop has another thread do that. A [`Connection`] then works on a pair
//! without waiting: it sends messages, reads and writes the peer's memory, and gives out keys to
//! its own. It holds whatever it was [`Lent`] until the device has finished with it.
//!
//! The system's libraries are loaded at run time, so a program starts without them.

#![cfg(feature = "verbs")]

mod completions;
mod connection;
mod device;
mod endpoint;
mod listener;
mod memory;
mod pair;
mod sys;
mod work;

pub use completions::Completions;
pub use connection::{Connection, Event};
pub use device::Device;
pub use endpoint::{Endpoint, Rejection};
pub use listener::{Listener, Request};
pub use memory::{Access, Block, Lent, Region, Remote};
pub use pair::{QueuePair, Shape};

use std::ffi::c_int;
use std::io;
use std::os::fd::BorrowedFd;

/// The outcome of a call that returns null and sets `errno`.
fn made<T>(pointer: *mut T) -> io::Result<*mut T> {
    if pointer.is_null() { Err(io::Error::last_os_error()) } else { Ok(pointer) }
}

/// The outcome of a call that returns an error's number, or -1 with the number in `errno`.
fn done(code: c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(io::Error::last_os_error()),
        _ => Err(io::Error::from_raw_os_error(code.saturating_abs())),
    }
}

/// `None` if a channel had no event.
fn unless_empty(code: c_int) -> io::Result<Option<()>> {
    match done(code) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn never_block(descriptor: BorrowedFd<'_>) -> io::Result<()> {
    Ok(rustix::fs::fcntl_setfl(descriptor, rustix::fs::OFlags::NONBLOCK)?)
}
