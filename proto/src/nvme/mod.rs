//! NVMe 1.4 and its zoned command set: the parts that Leap's controller and host use.
//!
//! Figure and section numbers are those of the NVM Express Base Specification, revision 1.4.

#[cfg(target_endian = "big")]
compile_error!("NVMe is little-endian, and these structures hold native integers");

mod command;
pub mod event;
pub mod feature;
pub mod identify;
pub mod log;
pub mod opcode;
pub mod register;
pub mod service;
mod status;
pub mod zoned;

pub use command::{Command, Completion, DatasetRange, SglDescriptor};
pub use status::Status;

/// The memory page size that CC.MPS = 0 selects, and the unit of PRP entries.
pub const PAGE_BYTES: usize = 4096;

/// The namespace id that means every namespace.
pub const ALL_NAMESPACES: u32 = 0xFFFF_FFFF;

/// Fills an ASCII field: left-justified, padded with spaces, cut to fit (1.5).
pub fn ascii<const N: usize>(text: &str) -> [u8; N] {
    padded(text, b' ')
}

/// Fills a UTF-8 field such as an NQN, padded with zero bytes.
pub fn utf8<const N: usize>(text: &str) -> [u8; N] {
    padded(text, 0)
}

fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(padding))
}

/// Reads a text field of either kind, without its padding.
pub fn text(field: &[u8]) -> String {
    let end = field.iter().position(|&byte| byte == 0).unwrap_or(field.len());
    String::from_utf8_lossy(&field[..end]).trim_end().to_owned()
}
