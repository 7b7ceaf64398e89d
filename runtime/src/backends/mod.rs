//! The stores that hold data outside the runtime.

#[cfg(test)]
mod conformance;
mod file;
mod helper;
mod http;
mod object;
pub mod page_blob;
mod pcie;
pub mod zoned;

pub use file::lock::image_is_in_use;
pub use file::{File, HostImage, ImageQuestion, Wanted as WantedImage};
pub use helper::{unblock, unpin};
pub use object::Object;
pub use pcie::{Pcie, ssd_refusal};
