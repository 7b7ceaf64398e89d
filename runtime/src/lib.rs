//! The runtime: everything that serves I/O. Internal to Leap.

mod backends;
pub mod card;
pub mod control;
pub mod manifest;
pub mod metrics;

pub mod cores;
mod fabrics;
pub mod guest;
pub mod link;
mod node;
pub mod nvme;
pub mod rack;
pub mod soc;

pub use backends::image_is_in_use;
use leap_sdk::ServiceType;
pub use node::{Failure, format_offline, run};

/// The types that need more than the SDK gives.
// A static, so that the I/O paths are compiled here, where the drives can be inlined.
pub static TYPES: &[ServiceType] = &[
    // One a line, in order.
    ServiceType::of::<backends::File>(),
    ServiceType::of::<backends::Object>(),
    ServiceType::of::<backends::Pcie>(),
    ServiceType::of::<fabrics::Borrowed>(),
    ServiceType::of::<fabrics::Remote>(),
];
