//! How a runtime is started and talked to: as a child process, with the link as its standard input.

mod channel;

pub use channel::{Channel, Packet};

use crate::system::descriptor::Descriptor;
use crate::system::poller::{Source, Watched, ready_now};
use crate::system::{signals, systemd};
use rustix::event::PollFlags;
use rustix::fs::{Mode, OFlags, open};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{self, Pid, PidfdFlags, Signal, WaitOptions};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus};

/// An open executable, which stays the same whatever happens to its path.
#[derive(Clone, Serialize, Deserialize)]
pub struct Program(pub Descriptor);

impl Program {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self(Descriptor::new(file)))
    }

    /// A command that runs it under this process's own name.
    pub fn command(&self, arguments: impl IntoIterator<Item = OsString>) -> Command {
        let mut command = Command::new(self.0.path());
        command.arg0(std::env::args_os().next().unwrap_or_default()).args(arguments);
        command.env_remove(crate::hand_over::VARIABLE);
        command
    }
}

/// A process that dies with the glue.
#[derive(Serialize, Deserialize)]
pub struct Child {
    pub pid: i32,
    pub channel: Channel,
    /// Wakes the glue when the process ends.
    exit: Watched,
}

impl Child {
    /// Starts `command`, leaving `inherited` open in it.
    pub fn start(mut command: Command, inherited: Vec<Descriptor>) -> io::Result<Self> {
        let (channel, far_end) = Channel::pair()?;
        // In a group of its own, it is spared the terminal's Ctrl-C, and is stopped in order.
        command.stdin(far_end).process_group(0);
        for variable in systemd::VARIABLES {
            command.env_remove(variable);
        }
        let glue = process::getpid();
        let numbers: Vec<_> = inherited.iter().map(Descriptor::number).collect();
        let prepare = move || {
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            if process::getppid() != Some(glue) {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
            // With this blocked, a background group may log to a terminal that has `tostop` set.
            signals::block_only(&[libc::SIGTTOU]);
            for number in &numbers {
                // SAFETY: `inherited` keeps it open until the process has started.
                let descriptor = unsafe { std::os::fd::BorrowedFd::borrow_raw(*number) };
                fcntl_setfd(descriptor, FdFlags::empty())?;
            }
            Ok(())
        };
        // SAFETY: the closure only makes system calls; it neither allocates nor locks.
        let mut child = unsafe { command.pre_exec(prepare) }.spawn()?;
        process::pidfd_open(Pid::from_child(&child), PidfdFlags::empty())
            .map_err(io::Error::from)
            .and_then(|exit| Watched::new(Descriptor::new(exit), Source::Supervision))
            .map(|exit| Self { pid: child.id() as i32, channel, exit })
            .inspect_err(|_| drop(child.kill().and_then(|()| child.wait())))
    }

    /// Starts a runtime.
    pub fn runtime(program: &Program, arguments: &[OsString]) -> io::Result<Self> {
        // If the program is a script, its interpreter opens it by its descriptor.
        Self::start(program.command(arguments.iter().cloned()), vec![program.0.clone()])
    }

    pub fn kill(&self) {
        let _ = process::pidfd_send_signal(&self.exit, Signal::KILL);
    }

    pub fn has_ended(&self) -> bool {
        !ready_now(&self.exit, PollFlags::IN).is_empty()
    }

    /// How it ended, once all its threads are gone. The answer is given only once.
    pub fn reap(&self) -> Option<ExitStatus> {
        let (_, status) = process::waitpid(Pid::from_raw(self.pid), WaitOptions::NOHANG).ok()??;
        Some(ExitStatus::from_raw(status.as_raw()))
    }
}

/// Reaps those of our children in a process group that have ended. Returns whether any is left.
pub fn reap_group(group: i32) -> bool {
    let wait = || process::waitpgid(Pid::from_raw(group)?, WaitOptions::NOHANG).ok();
    std::iter::from_fn(wait).any(|ended| ended.is_none())
}
