//! Carrying a function's registers from the host to the card's copy of them.

use leap_proto::link::Registers;
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::{Acquire, Release};

/// The registers that the glue writes, at one moment.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    configuration: u32,
    resets: u32,
    admin: (u32, u64, u64),
    resignals: u32,
    events: u64,
    uses_intx: u32,
}

impl Snapshot {
    pub fn of(registers: &Registers) -> Self {
        // In this order, the configuration is never older than the count of resets.
        let (resets, configuration) =
            (registers.resets.load(Acquire), registers.configuration.load(Acquire));
        let snapshot = Self {
            resets,
            configuration,
            admin: (
                registers.admin_sizes.load(Acquire),
                registers.admin_submissions.load(Acquire),
                registers.admin_completions.load(Acquire),
            ),
            resignals: registers.resignals.load(Acquire),
            events: registers.events.load(Acquire),
            uses_intx: registers.uses_intx.load(Acquire),
        };
        // After one more reset the bell rings again. Until then the controller is disabled.
        let is_whole = registers.resets.load(Acquire) == resets;
        Self { configuration: if is_whole { configuration } else { 0 }, ..snapshot }
    }

    /// Stores them in an order that the glue might have.
    pub fn apply(&self, registers: &Registers) {
        if registers.resets.load(Acquire) != self.resets {
            registers.configuration.store(0, Release);
            registers.resets.store(self.resets, Release);
        }
        registers.events.fetch_max(self.events, Release);
        registers.uses_intx.store(self.uses_intx, Release);
        registers.admin_sizes.store(self.admin.0, Release);
        registers.admin_submissions.store(self.admin.1, Release);
        registers.admin_completions.store(self.admin.2, Release);
        registers.configuration.store(self.configuration, Release);
        registers.resignals.store(self.resignals, Release);
    }
}
