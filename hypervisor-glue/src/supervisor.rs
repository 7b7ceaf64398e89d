//! Keeps one runtime alive: starts it, times it, and replaces it when it dies or hangs.

use crate::child::{Child, Program};
use crate::system::now_ms;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// How long a ready runtime may go without a heartbeat.
const HANG_SECONDS: u64 = 5;
/// How long a restart may take. It grows with each failure, so that a slow recovery can finish.
const RESTART_SECONDS: u64 = 60;
/// How long to wait for a killed runtime that is stuck in the kernel. It runs no more of its own
/// code, and its successor waits out its I/O.
const DYING_SECONDS: u64 = 2;
/// A runtime that has served this long was not in a crash loop.
const STABLE_MS: u64 = 5000;
/// Failures in a row that are restarted at once.
const FREE_FAILURES: u32 = 3;
const FIRST_DELAY_MS: u64 = 50;
const LONGEST_DELAY_MS: u64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    Starting,
    Ready,
    Stopping,
    /// Killed, or about to exit by itself.
    Dying,
}

#[derive(Serialize, Deserialize)]
pub struct Runtime {
    pub child: Child,
    pub phase: Phase,
    /// Counted in the glue's own ticks, so that a suspended machine does not look like a hang.
    pub patience_seconds: u64,
    ready_at_ms: Option<u64>,
    /// Why it is dying.
    reason: Option<String>,
    /// Whether an upgrade killed it, which does not count as a crash.
    dismissed: bool,
}

impl Runtime {
    pub fn new(child: Child, patience_seconds: u64) -> Self {
        let (phase, dismissed) = (Phase::Starting, false);
        Self { child, phase, patience_seconds, ready_at_ms: None, reason: None, dismissed }
    }

    pub fn became_ready(&mut self) {
        (self.phase, self.ready_at_ms) = (Phase::Ready, Some(now_ms()));
        self.heartbeat();
    }

    pub fn heartbeat(&mut self) {
        if self.phase == Phase::Ready {
            self.patience_seconds = HANG_SECONDS;
        }
    }

    /// Stops trusting it, and gives it a moment to exit.
    pub fn give_up(&mut self, reason: String) {
        if self.phase != Phase::Dying {
            (self.phase, self.patience_seconds) = (Phase::Dying, DYING_SECONDS);
            self.reason = Some(reason);
        }
    }

    pub fn kill(&mut self, reason: impl Into<String>) {
        self.child.kill();
        self.give_up(reason.into());
    }

    pub fn dismiss(&mut self) {
        self.kill("was replaced");
        self.dismissed = true;
    }
}

/// How a runtime ended.
pub struct Ending {
    pub reason: String,
    pub status: Option<ExitStatus>,
    pub served_ms: Option<u64>,
    pub dismissed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Supervisor {
    pub program: Program,
    pub arguments: Vec<OsString>,
    pub runtime: Option<Runtime>,
    /// Whether any runtime has been ready.
    pub has_served: bool,
    pub restarts: u64,
    /// The child only stands for a runtime on a card.
    #[serde(default)]
    pub is_for_card: bool,
    failures: u32,
    start_at_ms: u64,
    /// Killed processes that are yet to be reaped.
    discarded: Vec<Child>,
    /// The process groups of ended runtimes. As a container's init, we inherit what they leave.
    #[serde(default)]
    groups: Vec<i32>,
}

impl Supervisor {
    pub fn new(program: Program, arguments: Vec<OsString>) -> Self {
        let (runtime, discarded) = (None, Vec::new());
        let (has_served, restarts, failures, start_at_ms) = (false, 0, 0, 0);
        Self {
            program,
            arguments,
            runtime,
            has_served,
            restarts,
            is_for_card: false,
            failures,
            start_at_ms,
            discarded,
            groups: Vec::new(),
        }
    }

    pub fn phase(&self) -> Option<Phase> {
        self.runtime.as_ref().map(|runtime| runtime.phase)
    }

    /// When the next runtime is due, if none is running.
    pub fn due_ms(&self) -> Option<u64> {
        self.runtime.is_none().then_some(self.start_at_ms)
    }

    pub fn start(&mut self) -> Result<(), Ending> {
        let child = Child::runtime(&self.program, &self.arguments).map_err(|error| Ending {
            reason: format!("could not be started: {error}"),
            status: None,
            served_ms: None,
            dismissed: false,
        })?;
        // No guest waits for the first start, which may have large stores to format.
        let patience = RESTART_SECONDS * u64::from(self.failures.max(1));
        let is_timed = self.has_served && !self.is_for_card;
        self.runtime = Some(Runtime::new(child, if is_timed { patience } else { u64::MAX }));
        Ok(())
    }

    pub fn discard(&mut self, child: Child) {
        child.kill();
        self.discarded.push(child);
    }

    /// Reaps the runtime, if it has exited.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        self.discarded.retain(|child| child.reap().is_none());
        let child = self.runtime.as_ref().map(|runtime| &runtime.child);
        let status = child.and_then(|child| child.reap().inspect(|_| self.groups.push(child.pid)));
        self.groups.retain(|&group| crate::child::reap_group(group));
        status
    }

    /// Counts a second. Returns true if the runtime is dying, and can be waited for no longer.
    pub fn tick(&mut self) -> bool {
        let Some(runtime) = &mut self.runtime else { return false };
        if let Some(left) = runtime.patience_seconds.checked_sub(1) {
            runtime.patience_seconds = left;
            return false;
        }
        match runtime.phase {
            Phase::Starting => runtime.kill("took too long to start"),
            Phase::Ready => runtime.kill(format!("hung for {HANG_SECONDS} seconds")),
            Phase::Stopping => runtime.kill("took too long to stop"),
            Phase::Dying => return true,
        }
        false
    }

    /// Lets go of the runtime, which has been reaped if it has a `status`.
    pub fn end(&mut self, status: Option<ExitStatus>) -> Option<Ending> {
        let runtime = self.runtime.take()?;
        if status.is_none() {
            self.discard(runtime.child);
        }
        let reason = runtime.reason.or(status.map(|status| format!("ended with {status}")))?;
        let served_ms = runtime.ready_at_ms.map(|at| now_ms() - at);
        Some(Ending { reason, status, served_ms, dismissed: runtime.dismissed })
    }

    /// Counts a death, and sets when the next runtime starts.
    pub fn schedule_restart(&mut self, ending: &Ending) {
        // SIGKILL comes from outside, so after a good start it says nothing of the next one.
        let killed = ending.status.is_some_and(|status| status.signal() == Some(libc::SIGKILL));
        let killed = killed || self.is_for_card;
        let was_sound = ending.served_ms.is_some_and(|served| killed || served >= STABLE_MS);
        self.failures = if was_sound { 1 } else { self.failures.saturating_add(1) };
        let delay_ms = match self.failures.checked_sub(FREE_FAILURES + 1) {
            Some(doublings) => (FIRST_DELAY_MS << doublings.min(16)).min(LONGEST_DELAY_MS),
            None => 0,
        };
        self.restarts += 1;
        self.start_at_ms = now_ms() + delay_ms;
        tracing::warn!(delay_ms, reason = ending.reason, "restarting the runtime");
    }
}
