//! Vendor I/O commands that carry a service's own operation. Any host may send them.
//!
//! They use only the fields that Linux's pass-through lets a program set: the operation's code is
//! in `cdw10`, the data's length in bytes in `cdw11`, and two arguments in `cdw12..=cdw15`.
//! The completion's first two dwords are the answer.

use super::Command;

pub const NO_DATA: u8 = 0x80;
pub const DATA_TO_DRIVE: u8 = 0x81;
pub const DATA_FROM_DRIVE: u8 = 0x82;

/// The command for an operation, with no data pointer yet.
pub fn command(opcode: u8, namespace: u32, code: [u8; 4], len: u32, values: [u64; 2]) -> Command {
    let [[cdw12, cdw13], [cdw14, cdw15]] = values.map(|it| [it as u32, (it >> 32) as u32]);
    let (cdw10, cdw11) = (u32::from_le_bytes(code), len);
    Command { opcode, namespace, cdw10, cdw11, cdw12, cdw13, cdw14, cdw15, ..Command::default() }
}

/// The code and arguments of a [`command`].
pub fn operation(command: &Command) -> ([u8; 4], [u64; 2]) {
    let halves = [[command.cdw12, command.cdw13], [command.cdw14, command.cdw15]];
    (command.cdw10.to_le_bytes(), halves.map(|[low, high]| u64::from(high) << 32 | u64::from(low)))
}
