//! Asynchronous events (5.2), each as the dword 0 that completes the host's request.

use super::log;

pub const TYPE_ERROR: u32 = 0;
pub const TYPE_HEALTH: u32 = 1;
pub const TYPE_NOTICE: u32 = 2;

pub const INVALID_DOORBELL_VALUE: u32 = event(TYPE_ERROR, 0x01, log::ERRORS);
pub const TEMPERATURE: u32 = event(TYPE_HEALTH, 0x01, log::HEALTH);
pub const NAMESPACE_CHANGED: u32 = event(TYPE_NOTICE, 0x00, log::CHANGED_NAMESPACES);
pub const DISCOVERY_CHANGED: u32 = event(TYPE_NOTICE, 0xF0, log::DISCOVERY);

/// Bits of the `ASYNC_EVENTS` feature (5.21.1.11). From bit 8 up they are also those of OAES.
pub const ENABLE_TEMPERATURE: u32 = 1 << 1;
pub const ENABLE_NAMESPACE_CHANGED: u32 = 1 << 8;
pub const ENABLE_DISCOVERY_CHANGED: u32 = 1 << 31;

const fn event(kind: u32, information: u32, log: u8) -> u32 {
    kind | information << 8 | (log as u32) << 16
}

/// The log page that the host reads to clear `event`.
pub const fn log_of(event: u32) -> u8 {
    (event >> 16) as u8
}
