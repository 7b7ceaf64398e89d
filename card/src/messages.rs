//! What a door and a card say to each other. Queues and data never go this way.

use crate::snapshot::Snapshot;
use leap_proto::link::{Doorbells, Event, FunctionId, Registers};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// Where some of the host's memory is for RDMA: an address and a key.
pub type Opening = (u64, u32);

#[derive(Serialize, Deserialize)]
pub enum ToHost {
    /// The first message: the card's end is up.
    Hello,
    /// Gets [`ToCard::Attached`] or [`ToCard::Refused`], in order.
    Attach {
        socket: PathBuf,
        doorbells: Doorbells,
    },
    Detach(FunctionId),
    Ready,
    /// Names the record that the card keeps of this function.
    Claim(FunctionId, u64),
    Status {
        function: FunctionId,
        status: u32,
        resets_done: u32,
    },
    Interrupt(FunctionId, u32),
    /// Answers the oldest unmap or disconnection: the card will not use those keys again.
    Released(FunctionId),
}

#[derive(Serialize, Deserialize)]
pub enum ToCard {
    /// The first message: proof that the host has the key too.
    Proof([u8; 32]),
    Attached {
        function: FunctionId,
        registers: Opening,
        now: Snapshot,
        left: Left,
    },
    Refused(String),
    Event {
        function: FunctionId,
        event: Event,
        count: u64,
        opening: Option<Opening>,
    },
    /// The function's bell has rung.
    Rung(FunctionId, Snapshot),
}

/// What the last runtime left with a function.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Left {
    pub claim: u64,
    pub status: u32,
    pub resets_done: u32,
}

/// The start of a function's state, mapped.
pub struct SharedRegisters(pub leap_os::Mapping);

#[repr(C)]
pub struct Start {
    pub registers: Registers,
    /// Only on the host, where no runtime keeps its records here.
    pub claim: std::sync::atomic::AtomicU64,
}

impl SharedRegisters {
    pub fn new(state: impl std::os::fd::AsFd) -> std::io::Result<Self> {
        leap_os::Mapping::new(state, 0, size_of::<Start>(), true).map(Self)
    }
}

impl std::ops::Deref for SharedRegisters {
    type Target = Start;

    fn deref(&self) -> &Start {
        // SAFETY: the mapping is page aligned, has this size, and cannot shrink. It is all atomics.
        unsafe { self.0.start().cast().as_ref() }
    }
}
