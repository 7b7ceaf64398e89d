//! The launcher's end of the link. Its own requests share it with the runtime's.

use leap_os::lock;
use leap_proto::link::{self, Notice, Reply, Request};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};

type Answer = (Reply, Vec<OwnedFd>);

#[derive(Default)]
pub struct Glue {
    /// Who gets each reply that is due. `None` is the runtime.
    askers: Mutex<VecDeque<Option<mpsc::Sender<Answer>>>>,
    /// Held over a send, since replies come in the order of their requests.
    turn: Mutex<()>,
    has_been_ready: AtomicBool,
}

fn read() -> io::Result<(Notice, Vec<OwnedFd>)> {
    let (mut packet, mut descriptors) = (vec![0; link::MAX_MESSAGE_BYTES], Vec::new());
    let len = leap_os::receive(io::stdin(), &mut packet, &mut descriptors)?;
    Ok((link::decode(&packet[..len])?, descriptors))
}

impl Glue {
    /// Waits until the glue lets this launcher start.
    pub fn greet(&self) -> io::Result<()> {
        self.tell(&Request::Hello { version: link::VERSION }, None)?;
        lock(&self.askers).clear();
        read().map(drop)
    }

    pub fn has_been_ready(&self) -> bool {
        self.has_been_ready.load(Relaxed)
    }

    /// Says why the launcher is about to exit.
    pub fn fail(&self, message: &str) {
        if self.has_been_ready() {
            return tracing::error!("{message}");
        }
        let message = message.chars().take(link::MAX_MESSAGE_BYTES / 8).collect();
        let _ = self.tell(&Request::Failed { message, exit_status: 1 }, None);
    }

    /// Sends a request whose reply, if it gets one, is the runtime's.
    pub fn tell(&self, request: &Request, with: Option<BorrowedFd>) -> io::Result<()> {
        self.has_been_ready.fetch_or(*request == Request::Ready, Relaxed);
        self.send(request, with, None)
    }

    /// Sends a request of the launcher's own. The reply comes only while [`Self::next`] is called.
    pub fn ask(
        &self,
        request: &Request,
        with: Option<BorrowedFd>,
    ) -> io::Result<mpsc::Receiver<Answer>> {
        let (asker, answer) = mpsc::channel();
        self.send(request, with, Some(asker)).map(|()| answer)
    }

    fn send(
        &self,
        request: &Request,
        with: Option<BorrowedFd>,
        asker: Option<mpsc::Sender<Answer>>,
    ) -> io::Result<()> {
        use Request::{Failed, Heartbeat, Ready, Unmapped};
        let _turn = lock(&self.turn);
        if !matches!(request, Unmapped { .. } | Ready | Failed { .. } | Heartbeat) {
            lock(&self.askers).push_back(asker);
        }
        leap_os::send(io::stdin(), &link::encode(request)?, with.as_slice()).map(drop)
    }

    /// The next notice that is meant for the runtime.
    pub fn next(&self) -> io::Result<(Notice, Vec<OwnedFd>)> {
        loop {
            let (notice, descriptors) = read()?;
            let Notice::Reply(reply) = notice else { return Ok((notice, descriptors)) };
            match lock(&self.askers).pop_front().flatten() {
                Some(asker) => drop(asker.send((reply, descriptors))),
                None => return Ok((Notice::Reply(reply), descriptors)),
            }
        }
    }
}
