//! The few system calls that the glue, the runtime and the initiator all need. Internal to Leap.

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
