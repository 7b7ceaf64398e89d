//! Carries out the runtime's requests.

use crate::child::Packet;
use crate::function::Function;
use crate::node::Node;
use crate::supervisor::Phase;
use crate::system::descriptor::Descriptor;
use crate::system::{systemd, tell_user};
use leap_proto::link::{self, Doorbells, FunctionId, Notice, Reply, Request};
use std::io::{self, Write};
use std::path::Path;

/// Checks the version in a [`Request::Hello`].
pub fn check_version(version: u32) -> Result<(), String> {
    let ours = link::VERSION;
    if version == ours {
        return Ok(());
    }
    Err(format!("speaks version {version} of the link, but the glue speaks version {ours}"))
}

fn reply(reply: Reply) -> Vec<Packet> {
    vec![(Notice::Reply(reply), Vec::new())]
}

fn refuse(message: impl ToString) -> Vec<Packet> {
    reply(Reply::Refused { message: message.to_string() })
}

impl Node {
    pub fn take_requests(&mut self) {
        while let Some(runtime) = &mut self.supervisor.runtime {
            let answer = match runtime.child.channel.receive() {
                Ok(Some((request, descriptor))) => self.answer(request, descriptor),
                Ok(None) => return runtime.child.channel.flush(),
                Err(error) => return runtime.kill(format!("sent an unreadable request: {error}")),
            };
            if let Some(runtime) = &mut self.supervisor.runtime {
                runtime.child.channel.send(answer);
            }
        }
    }

    pub fn welcome(&self) -> Vec<Packet> {
        let (first, restarts) = (!self.supervisor.has_served, self.supervisor.restarts);
        reply(Reply::Welcome { first, restarts })
    }

    fn answer(&mut self, request: Request, descriptor: Option<Descriptor>) -> Vec<Packet> {
        let Some(runtime) = &mut self.supervisor.runtime else { return Vec::new() };
        match request {
            Request::Hello { version } => match check_version(version) {
                Ok(()) => return self.welcome(),
                Err(reason) => runtime.kill(reason),
            },
            Request::Attach { socket, doorbells } => {
                return self.attach(&socket, doorbells).unwrap_or_else(refuse);
            }
            Request::Detach { function } => {
                self.detach(function);
                return reply(Reply::Done);
            }
            Request::Keep { name } => {
                let Some(descriptor) = descriptor else { return refuse("nothing came to keep") };
                self.kept.insert(name, descriptor);
                return reply(Reply::Done);
            }
            Request::Fetch { name } => {
                let kept = Vec::from_iter(self.kept.get(&name).cloned());
                return vec![(Notice::Reply(Reply::Done), kept)];
            }
            Request::Forget { prefix } => {
                self.kept.retain(|name, _| !name.starts_with(&prefix));
                return reply(Reply::Done);
            }
            Request::Unmapped { function } => {
                if let Some(function) = self.functions.get_mut(&function) {
                    function.shared.unmapped();
                }
            }
            Request::Ready if runtime.phase == Phase::Starting => {
                runtime.became_ready();
                self.ready();
            }
            Request::Ready => {}
            Request::Failed { message, exit_status } => {
                let was_stopping = runtime.phase == Phase::Stopping;
                runtime.give_up(format!("could not start: {}", message.trim_end()));
                if was_stopping || !self.supervisor.has_served {
                    tell_user(&message);
                    self.failed_status = Some(exit_status);
                }
            }
            Request::Heartbeat => runtime.heartbeat(),
            Request::Upgrade { binary } => {
                let started = self.start_upgrade(&binary);
                return started.map_or_else(refuse, |()| reply(self.upgrade.status()));
            }
            Request::UpgradeStatus => return reply(self.upgrade.status()),
        }
        Vec::new()
    }

    fn attach(&mut self, socket: &Path, doorbells: Doorbells) -> io::Result<Vec<Packet>> {
        let socket = std::path::absolute(socket)?;
        let mut functions = self.functions.values_mut();
        // As text, which is far quicker than part by part.
        if let Some(function) =
            functions.find(|it| *it.socket.path().as_os_str() == *socket.as_os_str())
        {
            return Ok(function.attach(doorbells));
        }
        let id = FunctionId(self.functions_made);
        let function = Function::new(id, &socket)?;
        self.functions_made += 1;
        Ok(self.functions.entry(id).or_insert(function).attach(doorbells))
    }

    fn detach(&mut self, id: FunctionId) {
        if let Some(function) = self.functions.remove(&id) {
            function.socket.undo();
        }
    }

    fn ready(&mut self) {
        let unwanted = self.functions.iter().filter(|(_, function)| !function.shared.attached);
        for id in Vec::from_iter(unwanted.map(|(id, _)| *id).rev()) {
            self.detach(id);
        }
        if !std::mem::replace(&mut self.supervisor.has_served, true) {
            let _ = writeln!(io::stdout(), "ready: guests can attach; Ctrl-C or SIGTERM stops");
            systemd::notify("READY=1");
        }
    }
}
