//! Calls to the bucket that are tried again, and what they show of its health.

use super::root::name_of;
use super::{Bucket, Call, Fault, Reply};
use bytes::Bytes;
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal};
use leap_sdk::{State, Time};
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::Duration;

/// The first pause between attempts, and the longest.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(2));
/// An upload gets the time that it needs at this rate.
const SLOWEST_BYTES_PER_SECOND: f64 = 128e3;
/// The data that reads have in flight, and the least that each counts as.
const READ_BUDGET: (usize, usize) = (32 << 20, 512 << 10);

pub struct Link {
    bucket: Box<dyn Bucket>,
    pub timeout: Duration,
    /// The node is waiting to start, so errors are reported soon.
    pub is_opening: Cell<bool>,
    /// When the attempts that have failed since the last answer began.
    failing_since: Cell<Option<Time>>,
    last_fault: RefCell<Option<Fault>>,
    /// Uploads that have failed, and are being tried again.
    stuck: Cell<usize>,
    is_full: Cell<bool>,
    reading: Semaphore,
    /// Told of every failure, upload and commit.
    pub changed: Signal,
    requests: Cell<u64>,
    retries: Cell<u64>,
    uploaded: Cell<u64>,
    context: Context,
}

impl Link {
    pub fn new(context: &Context, bucket: Box<dyn Bucket>, timeout: Duration) -> Self {
        let (failing_since, last_fault, stuck, is_full, changed) = Default::default();
        let (requests, retries, uploaded) = Default::default();
        Self {
            bucket,
            timeout,
            is_opening: true.into(),
            reading: Semaphore::new(READ_BUDGET.0),
            context: context.clone(),
            failing_since,
            last_fault,
            stuck,
            is_full,
            changed,
            requests,
            retries,
            uploaded,
        }
    }

    fn is_down(&self) -> bool {
        self.failing_since.get().is_some_and(|since| self.context.now() >= since + self.timeout)
    }

    async fn attempt(&self, call: &Call, patience: Duration) -> Result<Reply, Fault> {
        let (began, was_down) = (self.context.now(), self.is_down());
        self.requests.update(|count| count + 1);
        let outcome = self.context.timeout(patience, self.bucket.call(call.clone())).await;
        let outcome =
            outcome.unwrap_or_else(|| Err(Fault::Passing("it did not answer in time".into())));
        match &outcome {
            Ok(_) | Err(Fault::Missing | Fault::Conflict | Fault::Full) => {
                self.failing_since.set(None);
                if was_down {
                    tracing::info!(store = self.context.name(), "the bucket answers again");
                }
            }
            Err(fault) => {
                if self.failing_since.get().is_none() && !self.is_opening.get() {
                    tracing::warn!(store = self.context.name(), %fault, "a request will be tried again");
                }
                self.failing_since.update(|since| since.or(Some(began)));
                self.last_fault.replace(Some(fault.clone()));
            }
        }
        outcome
    }

    /// Waits longer after each failure, by a random part so that callers do not keep in step.
    pub async fn back_off(&self, failures: u32) {
        let longest = (BACK_OFF.0 * (1 << failures.min(10))).min(BACK_OFF.1);
        let share = 0.5 + (self.context.random() % 512) as f64 / 1024.0;
        self.context.sleep(longest.mul_f64(share)).await;
        self.retries.update(|count| count + 1);
    }

    /// Tries until the time-out, or not at all while the bucket is down.
    pub async fn call(&self, call: Call) -> Result<Reply, Fault> {
        let is_opening = self.is_opening.get();
        let end = self.context.now() + if is_opening { self.timeout / 4 } else { self.timeout };
        let mut failures = 0;
        while !self.is_down() && self.context.now() < end {
            let patience = (self.timeout / 2).min(end - self.context.now());
            match self.attempt(&call, patience).await {
                Err(Fault::Passing(_)) => {}
                Err(Fault::Refused(_)) if !is_opening => {}
                outcome => return outcome,
            }
            self.back_off(failures).await;
            failures += 1;
        }
        Err(self.last_fault.borrow().clone().expect("an attempt has failed"))
    }

    /// Tries until there is an answer. This is how the end of an outage is noticed.
    pub async fn insist(&self, call: Call) -> Result<Reply, Fault> {
        let len =
            if let Call::Put(_, bytes) | Call::Swap(_, bytes, _) = &call { bytes.len() } else { 0 };
        let patience =
            self.timeout / 2 + Duration::from_secs_f64(len as f64 / SLOWEST_BYTES_PER_SECOND);
        let mut failures = 0;
        loop {
            let outcome = self.attempt(&call, patience).await;
            let is_put = matches!(call, Call::Put(..));
            let is_over = outcome.is_ok()
                || !is_put && matches!(outcome, Err(Fault::Missing | Fault::Conflict));
            self.changed.notify();
            if is_over {
                self.uploaded.update(|count| count + len as u64);
                self.stuck.update(|count| count - usize::from(failures > 0));
                self.is_full.update(|is_full| is_full && self.stuck.get() > 0);
                return outcome;
            }
            self.is_full.update(|is_full| is_full || matches!(outcome, Err(Fault::Full)));
            self.last_fault.replace(outcome.err());
            self.stuck.update(|count| count + usize::from(failures == 0));
            self.back_off(failures).await;
            failures += 1;
        }
    }

    /// Waits for what [`Link::insist`] brings about, unless a time-out passes with no upload.
    pub async fn wait(&self, is_done: impl Fn() -> bool) -> Result {
        while !is_done() {
            let before = self.uploaded.get();
            let is_over = || is_done() || self.is_full.get() || self.is_down();
            self.context.timeout(self.timeout, self.changed.until(is_over)).await;
            match () {
                () if is_done() => {}
                () if self.is_full.get() => return Err(Error::Full),
                () if self.is_down() || self.uploaded.get() == before => {
                    return Err(Error::Unavailable);
                }
                () => {}
            }
        }
        Ok(())
    }

    pub async fn read(&self, segment: u64, bytes: Range<usize>) -> Result<Bytes> {
        let _share = self.reading.acquire(bytes.len().max(READ_BUDGET.1)).await;
        let range = bytes.start as u64..bytes.end as u64;
        Ok(self.call(Call::Get(name_of(segment), Some(range))).await?.bytes)
    }

    pub fn status(&self, status: &mut Status) {
        status.counter("requests", "Requests to the bucket.", self.requests.get());
        status.counter("retries", "Those of them that followed a failure.", self.retries.get());
        status.counter("uploaded_bytes", "What was put in the bucket.", self.uploaded.get());
        let is_failing = self.stuck.get() > 0 || self.failing_since.get().is_some();
        if let Some(fault) = self.last_fault.borrow().as_ref().filter(|_| is_failing) {
            let state = if self.is_down() { State::Failed } else { State::Degraded };
            status.report(state, format!("requests to the bucket fail: {fault}"));
        }
    }
}
