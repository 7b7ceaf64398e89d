//! Other people's targets, which the user starts.

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use std::str::FromStr;

#[derive(Clone)]
pub struct Peer {
    pub case: String,
    pub target: String,
    pub pid: Option<u32>,
    /// A shell command that takes a snapshot of its drive.
    snapshot: Option<String>,
}

impl FromStr for Peer {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (case, rest) = text.split_once('=').context("expected CASE=SOCKET-or-URL")?;
        let (rest, snapshot) = match rest.split_once(",snapshot=") {
            Some((rest, command)) => (rest, Some(command.into())),
            None => (rest, None),
        };
        let (target, pid) = match rest.rsplit_once(",pid=") {
            Some((target, pid)) => (target, Some(pid.parse().context("the pid is no number")?)),
            None => (rest, None),
        };
        Ok(Self { case: case.into(), target: target.into(), pid, snapshot })
    }
}

impl Peer {
    /// Lets a paused peer run for the length of `work`.
    pub fn while_running<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.signal(Signal::CONT)?;
        let result = work();
        self.signal(Signal::STOP)?;
        result
    }

    pub fn take_snapshot(&self, name: &str) -> Result<()> {
        let script = self.snapshot.as_ref().context("its peer needs `,snapshot=COMMAND`")?;
        let mut command = std::process::Command::new("sh");
        self.while_running(|| crate::process::run(command.args(["-c", script, "sh", name])))
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        let Some(number) = self.pid else { return Ok(()) };
        let pid = i32::try_from(number).ok().and_then(Pid::from_raw).context("that is no pid")?;
        kill_process(pid, signal).with_context(|| format!("cannot signal the peer {number}"))
    }
}

/// Keeps peers stopped until it is dropped, since one that polls would take half of Leap's CPU.
pub struct Paused<'a>(&'a [Peer]);

impl<'a> Paused<'a> {
    pub fn all(peers: &'a [Peer]) -> Result<Self> {
        let paused = Self(peers);
        peers.iter().try_for_each(|peer| peer.signal(Signal::STOP))?;
        Ok(paused)
    }
}

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        for peer in self.0 {
            let _ = peer.signal(Signal::CONT);
        }
    }
}
