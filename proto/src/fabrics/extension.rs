//! What Leap nodes add to the standard when both ends are Leap's.
//!
//! A host that finds [`SIGNATURE`] in Identify Controller sends [`TAKE_OVER`]. Only then does it
//! use the rest, and only then does the target look at the reserved fields that carry it.
//! A refusal, which is Command Interrupted, then has the microseconds to wait as its result.

use crate::nvme::Command;

/// Starts the vendor's part of Identify Controller. Its last byte is the version.
pub const SIGNATURE: [u8; 8] = *b"LeapExt\x01";

/// An admin command: ends every other controller of this host identifier, and completes once none
/// of their writes can land. Its result holds the bits of [`promise`].
pub const TAKE_OVER: u8 = 0xC0;

/// What Identify cannot say about a drive.
pub mod promise {
    pub const SURVIVES_RESTART: u64 = 1;
    pub const SURVIVES_POWER_CUT: u64 = 1 << 1;
    pub const UNWRITTEN_ZERO: u64 = 1 << 2;
}

/// How a request is to be treated, in `cdw2` and `cdw3` of any I/O command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    pub background: bool,
    pub fail_fast: bool,
    pub repeated: bool,
    pub fua: bool,
    pub transient: bool,
    pub long_lived: bool,
    /// The time that is left, since nodes share no clock.
    pub deadline_us: Option<u32>,
}

impl Hints {
    #[inline]
    pub fn of(command: &Command) -> Self {
        let [background, fail_fast, repeated, fua, transient, long_lived, has_deadline] =
            std::array::from_fn(|bit| command.cdw2 >> bit & 1 != 0);
        let deadline_us = has_deadline.then_some(command.cdw3);
        Self { background, fail_fast, repeated, fua, transient, long_lived, deadline_us }
    }

    #[inline]
    pub fn add_to(self, command: Command) -> Command {
        let Self { background, fail_fast, repeated, fua, transient, long_lived, deadline_us } =
            self;
        let bits =
            [background, fail_fast, repeated, fua, transient, long_lived, deadline_us.is_some()];
        let cdw2 = bits.iter().rev().fold(0, |flags, &bit| flags << 1 | u32::from(bit));
        Command { cdw2, cdw3: deadline_us.unwrap_or(0), ..command }
    }
}
