//! The glue's child on a host whose runtime is on a card. To the glue it is that runtime.

use crate::Settings;
use crate::handshake::Guard;
use crate::messages::{ToCard, ToHost};
use crate::opened::Opened;
use crate::snapshot::Snapshot;
use crate::wire::{PING, Wire};
use leap_proto::link::{self, Event, FunctionId, Notice, Reply, Request};
use leap_rdma::Listener;
use rustix::event::{PollFd, PollFlags, poll};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Release;

fn tell(request: &Request) -> io::Result<()> {
    leap_os::send(io::stdin(), &link::encode(request)?, &[]).map(drop)
}

fn notice() -> io::Result<(Notice, Vec<OwnedFd>)> {
    let (mut packet, mut descriptors) = (vec![0; link::MAX_MESSAGE_BYTES], Vec::new());
    let len = leap_os::receive(io::stdin(), &mut packet, &mut descriptors)?;
    Ok((link::decode(&packet[..len])?, descriptors))
}

/// Serves one runtime, until its link ends. The glue is on standard input.
pub fn serve_door(settings: &Settings) -> io::Result<()> {
    tell(&Request::Hello { version: link::VERSION })?;
    let is_first = matches!(notice()?.0, Notice::Reply(Reply::Welcome { restarts: 0, .. }));
    let address = settings.address;
    let listener = match Listener::bind(address) {
        Err(error) if is_first => {
            let message = format!("cannot listen on rdma://{address}: {error}");
            return tell(&Request::Failed { message, exit_status: 1 });
        }
        listener => listener?,
    };
    if is_first {
        let _ = writeln!(io::stdout(), "listening on rdma://{address}; waiting for a card");
    }
    let mut guard = Guard::new(settings);
    let wire = loop {
        let _ = poll(&mut [PollFd::new(&listener, PollFlags::IN)], None);
        if let Some(request) = listener.next_request()?
            && let Some(wire) = guard.admit(request, true)?
        {
            break wire;
        }
    };
    // Locking a large guest's memory takes longer than the glue lets a runtime be silent.
    std::thread::spawn(|| {
        while tell(&Request::Heartbeat).is_ok() {
            std::thread::sleep(PING);
        }
    });
    Door { wire, functions: BTreeMap::new() }.run(&listener, &mut guard)
}

struct Door {
    wire: Wire,
    functions: BTreeMap<FunctionId, Opened>,
}

impl Door {
    fn run(&mut self, listener: &Listener, guard: &mut Guard) -> io::Result<()> {
        let glue = io::stdin();
        loop {
            self.wire.finish()?;
            let bells = self.functions.values().map(|function| function.bell.as_fd());
            let watched = Vec::from_iter([glue.as_fd(), listener.as_fd()].into_iter().chain(bells));
            let readable = self.wire.idle(&watched)?;
            for ((id, function), _) in self.functions.iter().zip(&readable[2..]).filter(|it| *it.1)
            {
                let _ = rustix::io::read(&function.bell, &mut [0; 8]);
                self.wire.send(&ToCard::Rung(*id, Snapshot::of(&function.start.registers)))?;
            }
            if readable[0] {
                self.pass_on(notice()?)?;
            }
            while readable[1]
                && let Some(request) = listener.next_request()?
            {
                guard.admit(request, false)?;
            }
            while let Some(message) = self.wire.receive()? {
                self.hear(message)?;
            }
        }
    }

    fn pass_on(&mut self, (notice, mut descriptors): (Notice, Vec<OwnedFd>)) -> io::Result<()> {
        let device = self.wire.device();
        let message = match notice {
            Notice::Reply(Reply::Attached { function }) => {
                let [state, bell] =
                    <[OwnedFd; 2]>::try_from(descriptors).map_err(|_| ErrorKind::InvalidData)?;
                let opened = Opened::new(device, &state, bell)?;
                let description = opened.describe(function);
                self.functions.insert(function, opened);
                description
            }
            Notice::Reply(Reply::Refused { message }) => ToCard::Refused(message),
            Notice::Event { function, event, count } => {
                let Some(opened) = self.functions.get_mut(&function) else { return Ok(()) };
                let mut apply = || opened.apply(device, &event, descriptors.pop());
                let is_slow = matches!(event, Event::Map(_));
                let opening = if is_slow { self.wire.beside(apply)? } else { apply() };
                let opening = opening.unwrap_or_else(|error| {
                    tracing::warn!(?event, %error, "the card cannot reach some of a guest's memory");
                    None
                });
                ToCard::Event { function, event, count, opening }
            }
            _ => return Ok(()),
        };
        self.wire.send(&message)
    }

    fn hear(&mut self, message: ToHost) -> io::Result<()> {
        match message {
            ToHost::Attach { socket, doorbells } => tell(&Request::Attach { socket, doorbells })?,
            ToHost::Detach(function) => {
                let opened = self.functions.remove(&function);
                self.wire.beside(|| drop(opened))?;
                tell(&Request::Detach { function })?;
            }
            ToHost::Ready => tell(&Request::Ready)?,
            ToHost::Claim(function, claim) => {
                self.functions.get(&function).inspect(|it| it.start.claim.store(claim, Release));
            }
            ToHost::Status { function, status, resets_done } => {
                if let Some(opened) = self.functions.get(&function) {
                    opened.start.registers.status.store(status, Release);
                    opened.start.registers.resets_done.store(resets_done, Release);
                }
            }
            ToHost::Interrupt(function, vector) => {
                self.functions.get(&function).inspect(|opened| opened.interrupt(vector));
            }
            ToHost::Released(function) => {
                let left = self.functions.get_mut(&function).and_then(|it| it.leaving.pop_front());
                let Some((memory, is_awaited)) = left else { return Ok(()) };
                self.wire.beside(|| drop(memory))?;
                if is_awaited {
                    tell(&Request::Unmapped { function })?;
                }
            }
            ToHost::Hello => {}
        }
        Ok(())
    }
}
