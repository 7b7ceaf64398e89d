//! A PCI function: a socket, and the one client that it serves at a time.

mod commands;
mod config_space;
mod connection;
mod controller;
mod interrupts;
mod memory;
mod received;
mod shared;

use crate::child::Packet;
use crate::system::descriptor::Descriptor;
use crate::system::now_ms;
use crate::system::poller::{Part, Source, Watched};
use commands::{Answer, Device, Wait};
use connection::{Connection, Outgoing};
use leap_os::SocketFile;
use leap_proto::link::{Doorbells, Event, FunctionId};
use leap_proto::vfio_user::Header;
use received::Closer;
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};
use serde::{Deserialize, Serialize};
use shared::Shared;
use std::io;
use std::path::Path;

/// Messages or connections taken in one turn, so that a flood starves nobody.
const TURN: usize = 32;
/// How long a client that has not greeted keeps its place from a newcomer.
const GREETING_MS: u64 = 1000;

/// What a function needs after its turn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    /// Nothing, until its next event.
    Idle,
    /// Another turn soon: it waits for something that raises no event of its own.
    Waiting,
    /// Another turn at once.
    More,
}

#[derive(Serialize, Deserialize)]
pub struct Function {
    pub socket: SocketFile,
    pub shared: Shared,
    listener: Watched,
    doorbells: Doorbells,
    client: Option<Client>,
    /// Whether a connection may be waiting to be accepted.
    knocking: bool,
    #[serde(skip)]
    closer: Closer,
}

#[derive(Serialize, Deserialize)]
struct Client {
    connection: Connection,
    accepted_ms: u64,
    /// Made when the client greets.
    device: Option<Device>,
    /// A finished command whose reply, and all later commands, wait for the runtime.
    held: Option<(Wait, Option<Outgoing>)>,
}

impl Function {
    pub fn new(id: FunctionId, path: &Path) -> io::Result<Self> {
        let shared = Shared::new(id, path)?;
        let (listener, socket) = leap_os::listen(path)?;
        socket.share_like_its_folder().inspect_err(|_| socket.undo())?;
        let listener =
            Watched::new(Descriptor::new(listener), Source::Function(id, Part::Listener))
                .inspect_err(|_| socket.undo())?;
        let (doorbells, closer) = Default::default();
        Ok(Self { socket, shared, listener, doorbells, client: None, knocking: false, closer })
    }

    fn device(&self) -> Option<&Device> {
        self.client.as_ref()?.device.as_ref()
    }

    /// Describes the function to a runtime, which hears of every change from now on.
    pub fn attach(&mut self, doorbells: Doorbells) -> Vec<Packet> {
        self.doorbells = doorbells;
        // Memory that is no longer there could bring down each new runtime in turn.
        if self.device().is_some_and(|device| !device.memory.is_intact()) {
            self.disconnect("it shrank the file that holds its memory");
        }
        self.shared.attach(self.device().map(Device::describe).unwrap_or_default())
    }

    pub fn take_event(&mut self, part: Part) {
        let result = match (part, &mut self.client) {
            (Part::Listener, _) => return self.knocking = true,
            (Part::Client, Some(client)) => return client.connection.readable = true,
            (_, Some(Client { device: Some(device), .. })) => device.relay(part, &self.shared),
            _ => return,
        };
        if result.is_err() {
            self.disconnect("an interrupt's eventfd is full");
        }
    }

    /// Called once a second. Returns whether the function needs a turn.
    pub fn tick(&mut self) -> bool {
        if self.device().is_some_and(|device| device.interrupts.release_if_jammed()) {
            self.disconnect("an interrupt's eventfd is full");
        }
        self.knocking || self.shared.has_events()
    }

    /// Takes a turn. `settled` says that no dead runtime's I/O can still touch guest memory.
    pub fn serve(&mut self, settled: bool) -> Progress {
        let progress = self.serve_client(settled).unwrap_or_else(|error| {
            match error.kind() {
                io::ErrorKind::UnexpectedEof
                | io::ErrorKind::BrokenPipe
                | io::ErrorKind::ConnectionReset => self.forget_client(),
                _ => self.disconnect(&error.to_string()),
            }
            Progress::Idle
        });
        progress.max(self.accept())
    }

    fn serve_client(&mut self, settled: bool) -> io::Result<Progress> {
        let Some(client) = &mut self.client else { return Ok(Progress::Idle) };
        for _ in 0..TURN {
            let shared = &mut self.shared;
            if let Some((_, reply)) = client.held.take_if(|(wait, _)| wait.is_over(shared, settled))
            {
                client.connection.unsent = reply;
            }
            if !client.connection.flush()? {
                return Ok(Progress::Idle);
            }
            if client.held.is_some() || shared.is_backed_up() || self.closer.is_backed_up() {
                return match client.connection.has_hung_up() {
                    true => Err(io::ErrorKind::UnexpectedEof.into()),
                    false => Ok(Progress::Waiting),
                };
            }
            let Some(message) = client.connection.receive(&self.closer)? else {
                return Ok(Progress::Idle);
            };
            let header = message.header;
            let result = match &mut client.device {
                Some(device) => device.execute(message, shared),
                None => {
                    let (device, answer) = Device::greet(&message, self.doorbells, shared)?;
                    client.device = Some(device);
                    Ok(answer)
                }
            };
            let error = result.as_ref().map_or_else(|error| error.raw_os_error() as u32, |_| 0);
            let Answer { payload, descriptor, wait } = result.unwrap_or_default();
            let reply = (header.flags & Header::NO_REPLY == 0)
                .then(|| Outgoing { bytes: header.reply(error).message(&payload), descriptor });
            client.held = Some((wait, reply));
        }
        Ok(Progress::More)
    }

    fn accept(&mut self) -> Progress {
        for _ in 0..TURN {
            if !self.knocking {
                return Progress::Idle;
            }
            if let Some(client) = &self.client {
                let is_silent = client.device.is_none();
                if client.connection.has_hung_up()
                    || is_silent && now_ms() - client.accepted_ms >= GREETING_MS
                {
                    self.forget_client();
                } else if is_silent {
                    // The newcomer is looked at again when this client speaks, or at a tick.
                    return Progress::Idle;
                }
            }
            let accepted =
                match accept_with(&self.listener, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
                    Err(Errno::AGAIN) => {
                        self.knocking = false;
                        continue;
                    }
                    // The client may have left, and come back, since it was looked at.
                    Ok(socket)
                        if self.client.as_ref().is_some_and(|it| it.connection.has_hung_up()) =>
                    {
                        self.forget_client();
                        Ok(socket)
                    }
                    Ok(_) if self.client.is_some() => {
                        self.shared.warn("refused a second client: a socket serves one at a time");
                        continue;
                    }
                    accepted => accepted.map_err(io::Error::from),
                };
            match accepted.and_then(|socket| Connection::new(socket, self.shared.id)) {
                Ok(connection) => {
                    let accepted_ms = now_ms();
                    self.client =
                        Some(Client { connection, accepted_ms, device: None, held: None });
                }
                Err(error) => {
                    self.shared.warn(&format!("cannot accept a client: {error}"));
                    return Progress::Idle;
                }
            }
        }
        Progress::More
    }

    fn disconnect(&mut self, reason: &str) {
        self.shared.warn(&format!("dropped the client: {reason}"));
        self.forget_client();
    }

    fn forget_client(&mut self) {
        if self.client.take().is_some_and(|client| client.device.is_some()) {
            controller::reset_function(&self.shared);
            self.shared.tell(Event::Disconnected, None);
        }
    }
}
