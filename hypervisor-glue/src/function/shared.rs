//! What a function shares with the runtime: its registers, its bell and its events.

use crate::child::Packet;
use crate::system::descriptor::{Descriptor, SharedMemory};
use crate::system::now_ms;
use leap_proto::link::{Event, FunctionId, Notice, Registers, Reply, STATE_BYTES};
use serde::{Deserialize, Serialize};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Release};

/// With this many events that the runtime has had no room for, the client is not listened to.
const MAX_EVENTS: usize = 64;
const WARNINGS_A_MINUTE: u32 = 5;

/// An event, with the descriptor that it carries.
pub type Fact = (Event, Option<Descriptor>);

#[derive(Serialize, Deserialize)]
pub struct Shared {
    pub id: FunctionId,
    /// Whether the present runtime has asked for this function.
    pub attached: bool,
    state: SharedMemory<{ size_of::<Registers>() }>,
    bell: Descriptor,
    events: Vec<Packet>,
    /// Unmaps that the present runtime has yet to answer.
    unmaps: u64,
    socket: PathBuf,
    /// A minute, and the warnings in it.
    warnings: (u64, u32),
}

impl Shared {
    pub fn new(id: FunctionId, socket: &Path) -> io::Result<Self> {
        Ok(Self {
            id,
            attached: false,
            state: SharedMemory::new("leap-function", STATE_BYTES)?,
            bell: Descriptor::eventfd()?,
            events: Vec::new(),
            unmaps: 0,
            socket: socket.into(),
            warnings: (0, 0),
        })
    }

    pub fn registers(&self) -> &Registers {
        // SAFETY: the mapping is page aligned, large enough, cannot shrink, and lives as long as
        // `self`. Every field is an atomic integer.
        unsafe { self.state.mapping.start().cast().as_ref() }
    }

    pub fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    /// Asks for the interrupts that may have been missed.
    pub fn resignal(&self) {
        self.registers().resignals.fetch_add(1, Release);
        self.ring();
    }

    pub fn is_resetting(&self) -> bool {
        self.registers().is_resetting()
    }

    /// Counts an event, and queues it if a runtime is listening. A later one learns the outcome.
    pub fn tell(&mut self, event: Event, descriptor: Option<Descriptor>) {
        let count = self.registers().events.fetch_add(1, Release) + 1;
        if self.attached {
            self.unmaps += u64::from(matches!(event, Event::Unmap { .. }));
            self.events.push(self.packet((event, descriptor), count));
        }
        self.ring();
    }

    fn packet(&self, (event, descriptor): Fact, count: u64) -> Packet {
        (Notice::Event { function: self.id, event, count }, Vec::from_iter(descriptor))
    }

    /// The whole answer to an attach request.
    pub fn attach(&mut self, description: Vec<Fact>) -> Vec<Packet> {
        self.attached = true;
        let mut packets = self.take_events();
        let reply = Notice::Reply(Reply::Attached { function: self.id });
        packets.push((reply, vec![self.state.file.clone(), self.bell.clone()]));
        // Half a description must not look as if the runtime had caught up.
        packets.extend(description.into_iter().map(|fact| self.packet(fact, 0)));
        packets.push(self.packet((Event::Current, None), self.registers().events.load(Acquire)));
        packets
    }

    pub fn forget_runtime(&mut self) {
        (self.attached, self.unmaps) = (false, 0);
        self.events.clear();
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn is_backed_up(&self) -> bool {
        self.events.len() >= MAX_EVENTS
    }

    pub fn take_events(&mut self) -> Vec<Packet> {
        std::mem::take(&mut self.events)
    }

    pub fn is_unmapping(&self) -> bool {
        self.unmaps > 0
    }

    pub fn unmapped(&mut self) {
        self.unmaps = self.unmaps.saturating_sub(1);
    }

    /// Logs something that a client caused, but not so often that it can fill the log.
    pub fn warn(&mut self, message: &str) {
        let minute = now_ms() / 60_000;
        let earlier = if self.warnings.0 == minute { self.warnings.1 } else { 0 };
        if earlier < WARNINGS_A_MINUTE {
            self.warnings = (minute, earlier + 1);
            tracing::warn!(socket = ?self.socket, "{message}");
        }
    }
}
