//! A connection that works in rounds: queue reads, writes and messages, then wait for them all.
//!
//! An adapter does not report every way in which a link can die, nor a peer that has frozen. So
//! each end pings, and every wait fails once the other has been silent for too long.

use leap_proto::link::{decode, encode};
use leap_rdma::{Block, Connection, Device, Event, Lent, QueuePair, Remote, Shape};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use serde::{Serialize, de::DeserializeOwned};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::{Duration, Instant};

pub const MESSAGE_BYTES: usize = 8192;
/// The most that may be queued after [`Wire::has_room`].
pub const JOB_BYTES: usize = 2 << 20;
const ARENA_BYTES: usize = 2 * JOB_BYTES;
/// No JSON value is this.
const PING_MESSAGE: &[u8] = b"?";
pub const PING: Duration = Duration::from_secs(1);
/// Counted in our own pings, so that a suspended machine does not blame its peer.
const SILENT_PINGS: u32 = 10;

pub fn shape(is_card: bool) -> Shape {
    Shape { receives: 64, message_bytes: MESSAGE_BYTES, sends: 256, windows: 0, reads: is_card }
}

pub struct Wire {
    connection: Connection<Rc<Block>>,
    /// What this round moves. The peer has no key to it.
    arena: Rc<Block>,
    used: usize,
    inbox: VecDeque<Vec<u8>>,
    /// Nothing may be sent before the other end is up, so pings start with the first message.
    pinged: Option<Instant>,
    silent_pings: u32,
}

impl Wire {
    pub fn new(pair: QueuePair) -> io::Result<Self> {
        let connection = Connection::new(pair);
        let arena = Rc::new(Block::new(connection.device(), ARENA_BYTES, None)?);
        Ok(Self {
            connection,
            arena,
            used: 0,
            inbox: VecDeque::new(),
            pinged: None,
            silent_pings: 0,
        })
    }

    pub fn device(&self) -> &'static Device {
        self.connection.device()
    }

    pub fn has_room(&self) -> bool {
        self.used + JOB_BYTES <= ARENA_BYTES
    }

    fn take(&mut self, len: usize) -> Lent<Rc<Block>> {
        self.used += len;
        self.arena.lend(self.used - len..self.used)
    }

    fn stage(&mut self, bytes: &[u8]) -> Lent<Rc<Block>> {
        self.arena.write(self.used, bytes);
        self.take(bytes.len())
    }

    /// Returns where [`Self::copy_out`] finds the bytes, from this round's end to the next's start.
    pub fn read(&mut self, from: Remote, len: usize) -> usize {
        let into = self.take(len);
        self.connection.read(from, into);
        self.used - len
    }

    pub fn copy_out(&self, offset: usize, into: &mut [u8]) {
        self.arena.read(offset, into);
    }

    pub fn write(&mut self, into: Remote, bytes: &[u8]) {
        let from = self.stage(bytes);
        self.connection.write(into, from);
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let bytes = encode(message)?;
        let (first, rest) = bytes.split_at(1);
        let rest = self.stage(rest);
        self.connection.send(first, Some(rest), None);
        self.pinged.get_or_insert_with(Instant::now);
        Ok(())
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        self.inbox.pop_front().map(|bytes| decode(&bytes)).transpose()
    }

    /// Ends the round.
    pub fn finish(&mut self) -> io::Result<()> {
        while self.connection.progress().1 > 0 {
            self.sleep_unless(|wire| wire.connection.progress().1 == 0, &[])?;
        }
        self.used = 0;
        Ok(())
    }

    /// Waits a while for a message, or for one of `others` to be readable. Says which of those are.
    pub fn idle(&mut self, others: &[BorrowedFd]) -> io::Result<Vec<bool>> {
        self.sleep_unless(|wire| !wire.inbox.is_empty(), others)
    }

    /// Keeps the link alive through work that may be slow, as locking a large guest's memory is.
    pub fn beside<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        let done = eventfd(0, EventfdFlags::CLOEXEC)?;
        std::thread::scope(|scope| {
            let worker = std::thread::Builder::new().spawn_scoped(scope, || {
                let outcome = catch_unwind(AssertUnwindSafe(work));
                let _ = rustix::io::write(&done, &1u64.to_ne_bytes());
                outcome
            })?;
            while !self.sleep_unless(|_| false, &[done.as_fd()])?[0] {}
            Ok(worker
                .join()
                .and_then(|outcome| outcome)
                .unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    /// Ends the round, and waits for one message.
    pub fn wait_for<T: DeserializeOwned>(&mut self, limit: Duration) -> io::Result<T> {
        let began = Instant::now();
        while began.elapsed() < limit {
            self.finish()?;
            if let Some(message) = self.receive()? {
                return Ok(message);
            }
            self.idle(&[])?;
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn sleep_unless(
        &mut self,
        is_done: impl Fn(&Self) -> bool,
        others: &[BorrowedFd],
    ) -> io::Result<Vec<bool>> {
        let limit = self.ping()?;
        self.connection.flush()?;
        self.connection.completions().arm()?;
        self.collect()?;
        let limit = Timespec::try_from(if is_done(self) { Duration::ZERO } else { limit });
        let ours = [self.connection.endpoint().as_fd(), self.connection.completions().as_fd()];
        let mut watched =
            Vec::from_iter(ours.iter().chain(others).map(|it| PollFd::new(it, PollFlags::IN)));
        rustix::io::retry_on_intr(|| poll(&mut watched, limit.as_ref().ok()))?;
        let mut readable = Vec::from_iter(watched.iter().map(|it| !it.revents().is_empty()));
        if readable[0] {
            self.connection.endpoint().check()?;
        }
        self.collect()?;
        Ok(readable.split_off(2))
    }

    /// Sends a ping if one is due, and says how long it is to the next.
    fn ping(&mut self) -> io::Result<Duration> {
        let Some(pinged) = &mut self.pinged else { return Ok(PING) };
        if let Some(left) = PING.checked_sub(pinged.elapsed()) {
            return Ok(left);
        } else if self.silent_pings == SILENT_PINGS {
            let silence = format!("the other end has been silent for {:?}", PING * SILENT_PINGS);
            return Err(io::Error::new(ErrorKind::TimedOut, silence));
        }
        (*pinged, self.silent_pings) = (Instant::now(), self.silent_pings + 1);
        self.connection.send(PING_MESSAGE, None, None);
        Ok(PING)
    }

    fn collect(&mut self) -> io::Result<()> {
        while let Some(event) = self.connection.poll()? {
            if let Event::Received(bytes) = event {
                self.silent_pings = 0;
                self.inbox.extend((bytes != PING_MESSAGE).then(|| bytes.into()));
            }
        }
        self.connection.flush().map(drop)
    }
}
