//! Replaces the runtime and the glue with another program, one checked step at a time.
//!
//! The old glue stays in charge until the new runtime serves, so it can undo every earlier step.
//! Only then does it become the new program, which keeps that runtime.

use crate::child::{Child, Program};
use crate::hand_over;
use crate::node::Node;
use crate::requests::check_version;
use crate::supervisor::{Phase, Runtime};
use leap_proto::link::{Reply, Request, UpgradeStatus};
use serde::{Deserialize, Serialize};
use std::path::Path;

/// How long the new program has for the checks, during which guests are served.
const CHECK_SECONDS: u64 = 10;
/// How long the new runtime has to get ready. Guests wait meanwhile, and Linux gives up at 30 s.
const READY_SECONDS: u64 = 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Upgrade {
    attempts: u64,
    failure: Option<String>,
    running: Option<(Program, Step)>,
    patience_seconds: u64,
}

#[derive(Serialize, Deserialize)]
enum Step {
    /// A trial process of the new program is loading a copy of the glue's state.
    TryingGlue(Child),
    /// The new runtime is starting, up to its greeting.
    Greeting(Child),
    /// The new runtime waits for the old one to die.
    Switching(Child),
    /// The new runtime is the supervisor's, and is getting ready.
    Starting,
}

impl Upgrade {
    pub fn status(&self) -> Reply {
        let (attempts, running) = (self.attempts, self.running.is_some());
        Reply::Upgrade(UpgradeStatus { attempts, running, failure: self.failure.clone() })
    }

    pub fn tick(&mut self) {
        self.patience_seconds = self.patience_seconds.saturating_sub(1);
    }
}

/// Whether `child` has greeted as a compatible Leap, or else why it never will.
fn has_greeted(child: &mut Child, patience_seconds: &mut u64) -> Result<bool, String> {
    let ended = child.has_ended();
    let mut heard = child.channel.receive();
    // A SoC VM boots first, while the old one still serves. Its launcher times that.
    while let Ok(Some((Request::Heartbeat, _))) = heard {
        (*patience_seconds, heard) = (CHECK_SECONDS, child.channel.receive());
    }
    match heard {
        Ok(Some((Request::Hello { version }, _))) => check_version(version).map(|()| true),
        Ok(Some((Request::Failed { message, .. }, _))) => Err(format!("failed: {message}")),
        Ok(None) if ended => Err("exited without answering as Leap does".into()),
        Ok(None) if *patience_seconds > 0 => Ok(false),
        Ok(None) => Err(format!("did not answer within {CHECK_SECONDS} seconds")),
        Ok(Some(_)) | Err(_) => Err("does not answer as Leap does".into()),
    }
}

impl Node {
    pub fn start_upgrade(&mut self, binary: &Path) -> Result<(), String> {
        if self.upgrade.running.is_some() {
            return Err("another upgrade is under way".into());
        }
        if self.is_stopping() || self.supervisor.phase() != Some(Phase::Ready) {
            return Err("the node is starting or stopping".into());
        }
        let cannot_run = |error| format!("cannot run {}: {error}", binary.display());
        let program = Program::open(binary).map_err(cannot_run)?;
        let trial = hand_over::try_out(self, &program).map_err(cannot_run)?;
        tracing::info!(?binary, "upgrading");
        self.upgrade = Upgrade {
            attempts: self.upgrade.attempts + 1,
            failure: None,
            running: Some((program, Step::TryingGlue(trial))),
            patience_seconds: CHECK_SECONDS,
        };
        Ok(())
    }

    pub fn advance_upgrade(&mut self) {
        if let Err(reason) = self.take_upgrade_step() {
            self.fail_upgrade(format!("the new program {reason}"));
        }
    }

    fn take_upgrade_step(&mut self) -> Result<(), String> {
        let Some((program, step)) = &mut self.upgrade.running else { return Ok(()) };
        if let Step::TryingGlue(child) | Step::Greeting(child) = step
            && !has_greeted(child, &mut self.upgrade.patience_seconds)?
        {
            return Ok(());
        }
        let cannot_run = |error| format!("cannot be run: {error}");
        let next = match step {
            Step::TryingGlue(_) => {
                let runtime = Child::runtime(program, &self.supervisor.arguments);
                Step::Greeting(runtime.map_err(cannot_run)?)
            }
            _ => Step::Starting,
        };
        match std::mem::replace(step, next) {
            Step::TryingGlue(trial) => self.supervisor.discard(trial),
            Step::Greeting(runtime) | Step::Switching(runtime) => {
                match &mut self.supervisor.runtime {
                    Some(old) => {
                        old.dismiss();
                        *step = Step::Switching(runtime);
                    }
                    None => {
                        let mut runtime = Runtime::new(runtime, READY_SECONDS);
                        runtime.child.channel.send(self.welcome());
                        self.supervisor.runtime = Some(runtime);
                    }
                }
            }
            Step::Starting if self.supervisor.phase() == Some(Phase::Ready) => {
                let program = program.clone();
                return Err(cannot_run(hand_over::become_program(self, &program)));
            }
            Step::Starting => {}
        }
        Ok(())
    }

    /// Called in the new program, once it has loaded the state.
    pub fn finish_upgrade(&mut self) {
        if let Some((program, _)) = self.upgrade.running.take() {
            self.supervisor.program = program;
            tracing::info!("upgraded");
        }
    }

    /// Ends any upgrade, and goes back to the old program.
    pub fn fail_upgrade(&mut self, reason: String) {
        match self.upgrade.running.take() {
            None => return,
            Some((_, Step::TryingGlue(child) | Step::Greeting(child) | Step::Switching(child))) => {
                self.supervisor.discard(child);
            }
            // A stop is best left to the runtime that is there.
            Some((_, Step::Starting)) if self.is_stopping() => {}
            Some((_, Step::Starting)) => {
                if let Some(runtime) = &mut self.supervisor.runtime {
                    runtime.dismiss();
                }
            }
        }
        tracing::warn!(reason, "the upgrade failed, and the old program stays");
        self.upgrade.failure = Some(reason);
    }

    /// Whether the supervisor's runtime is an upgrade's new one, still on probation.
    pub fn is_on_probation(&self) -> bool {
        matches!(self.upgrade.running, Some((_, Step::Starting)))
    }
}
