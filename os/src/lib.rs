//! What the glue, the runtime and the initiator all need of the system. Internal to Leap.

mod boot;
mod descriptors;
mod mapping;
mod socket;
mod teardown;

pub use boot::{BOOT_ID_VARIABLE, boot_id};
pub use descriptors::{MAX_DESCRIPTORS, raise_descriptor_limit, receive, send};
pub use mapping::{Mapping, sealed_memory};
pub use socket::{MAX_SOCKET_PATH_BYTES, SocketFile, connect, listen};
pub use teardown::defer_teardown;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex whose contents are sound even if a holder has panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Up to 256 bytes that are fit for keys.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    let fill = || rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
    assert_eq!(rustix::io::retry_on_intr(fill), Ok(N), "the kernel gave no random bytes");
    bytes
}
