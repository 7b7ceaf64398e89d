//! Carries eventfds' signals across: bells into the VM, and interrupts out of it.

use leap_os::lock;
use leap_proto::link::FunctionId;
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::retry_on_intr;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

/// A function's bell, or one of its vectors.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Line(u64);

impl Line {
    pub fn bell(function: FunctionId) -> Self {
        Self::vector(function, u16::MAX)
    }

    pub fn vector(function: FunctionId, vector: u16) -> Self {
        Self(function.0 << 16 | u64::from(vector))
    }

    pub fn function(self) -> FunctionId {
        FunctionId(self.0 >> 16)
    }

    pub fn is_bell(self) -> bool {
        self == Self::bell(self.function())
    }
}

pub struct Signals {
    poller: OwnedFd,
    lines: Mutex<HashMap<Line, Arc<OwnedFd>>>,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self { poller: epoll::create(CreateFlags::CLOEXEC)?, lines: Mutex::default() })
    }

    pub fn get(&self, line: Line) -> Option<Arc<OwnedFd>> {
        lock(&self.lines).get(&line).cloned()
    }

    /// Sets the eventfd that [`Self::raise`] signals.
    pub fn set(&self, line: Line, eventfd: Arc<OwnedFd>) {
        lock(&self.lines).insert(line, eventfd);
    }

    /// Has [`Self::relay`] report this eventfd's signals, any earlier one included.
    pub fn watch(&self, line: Line, eventfd: Arc<OwnedFd>) -> io::Result<()> {
        self.remove(|other| other == line);
        let flags = EventFlags::IN | EventFlags::ET;
        epoll::add(&self.poller, &eventfd, EventData::new_u64(line.0), flags)?;
        self.set(line, eventfd);
        Ok(())
    }

    pub fn remove(&self, goes: impl Fn(Line) -> bool) {
        for (_, eventfd) in lock(&self.lines).extract_if(|&line, _| goes(line)) {
            let _ = epoll::delete(&self.poller, eventfd);
        }
    }

    pub fn raise(&self, line: Line) {
        // The glue frees a writer that a client has made to wait.
        self.get(line).map(|eventfd| rustix::io::write(eventfd, &1u64.to_ne_bytes()));
    }

    /// Signals that come while `report` is busy are merged.
    pub fn relay(&self, report: impl Fn(Line)) -> io::Result<()> {
        let mut events = Vec::with_capacity(64);
        loop {
            retry_on_intr(|| epoll::wait(&self.poller, spare_capacity(&mut events), None))?;
            events.drain(..).for_each(|event| report(Line(event.data.u64())));
        }
    }
}
