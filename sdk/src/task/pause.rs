//! Stopping a service's background work while it is quiesced.

use super::Signal;
use std::cell::Cell;

/// Holds background work between its steps, from [`crate::Drive::quiesce`] until it resumes.
#[derive(Debug, Default)]
pub struct Pause {
    is_paused: Cell<bool>,
    steps: Cell<u32>,
    changed: Signal,
}

/// A step of background work, which a pause waits for. Steps must not nest.
#[derive(Debug)]
#[must_use = "the step ends when this is dropped"]
pub struct Step<'a>(&'a Pause);

impl Pause {
    /// Waits out a pause.
    pub async fn step(&self) -> Step<'_> {
        self.changed.until(|| !self.is_paused.get()).await;
        self.steps.update(|count| count + 1);
        Step(self)
    }

    /// Lets no more steps begin.
    pub fn ask(&self) {
        self.is_paused.set(true);
    }

    /// Also waits for those that have begun.
    pub async fn begin(&self) {
        self.ask();
        self.changed.until(|| self.steps.get() == 0).await;
    }

    /// Lets steps begin again.
    pub fn end(&self) {
        self.is_paused.set(false);
        self.changed.notify();
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        self.0.steps.update(|count| count - 1);
        self.0.changed.notify();
    }
}
