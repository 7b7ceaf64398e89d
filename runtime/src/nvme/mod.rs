//! The NVMe controller, as far as it is the same for guests and for fabrics.
//!
//! A [`Subsystem`] is one drive of the manifest, with one namespace. Each host that connects gets
//! a [`Controller`], which answers admin commands. I/O commands go to the [`Namespace`] of the
//! core that polls their queue.

mod controller;
mod events;
mod features;
mod identify;
mod io;
mod logs;
mod namespace;
mod subsystem;
mod zoned;

pub use controller::{Answer, Controller, Records, Transport};
pub use events::Event;
pub use io::{Outcome, Transfer, status_of, writes, zone_error};
pub use namespace::{Admission, Namespace};
pub use subsystem::{Identity, Shape, Subsystem};
pub use zoned::{ZONE_ACTIONS, ZONE_STATES};

/// The only namespace's id.
pub const NAMESPACE: u32 = 1;
/// The most data that one command moves (MDTS).
pub const MAX_TRANSFER_BYTES: usize = 512 << 10;
