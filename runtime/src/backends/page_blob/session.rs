//! Seeing requests through: retrying, fencing, and giving up. It all runs on tokio.

use super::client::{Call, Client, Failure, Kind};
use super::lease::{DURATION_SECONDS, Lease};
use hyper::Method;
use hyper::body::Bytes;
use leap_os::lock;
use leap_sdk::State;
use leap_sdk::prelude::*;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use uuid::Uuid;

const FIRST_WAIT: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const RENEWAL: Duration = Duration::from_secs(DURATION_SECONDS / 3);
/// How long a service that is down may hold up the node's start or stop.
const BRIEF: Duration = Duration::from_secs(3);

pub struct Session {
    store: String,
    client: Client,
    lease: tokio::sync::Mutex<Lease>,
    lease_id: Uuid,
    timeout: Duration,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// What requests go out under. Without it, a fence is due first.
    sequence: Option<u64>,
    size_found: Option<u64>,
    /// The latest failure, and when the run of them began.
    trouble: Option<(Failure, Instant)>,
    renewed: Option<Instant>,
    retries: u64,
    is_closed: bool,
}

impl Session {
    pub fn new(store: &str, client: Client, lease: Lease, timeout: Duration) -> Self {
        let (store, lease_id, progress) = (store.into(), lease.id, Mutex::default());
        Self { store, client, lease: lease.into(), lease_id, timeout, progress }
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        lock(&self.progress)
    }

    pub fn size_found(&self) -> Option<u64> {
        self.progress().size_found
    }

    /// Gives the drive's size. If that is known, a service that is down is no obstacle.
    pub async fn open(self: Arc<Self>) -> Setup<u64> {
        let expected = self.lease.lock().await.size;
        let limit = if expected.is_some() { BRIEF.min(self.timeout) } else { self.timeout };
        let fence = || self.sequence();
        match (
            self.persist(Instant::now() + limit, |kind| kind != Kind::Denied, fence).await,
            expected,
        ) {
            (Ok(_), _) => Ok(self.size_found().unwrap_or_default()),
            (Err(Failure { kind: Kind::Passing | Kind::Throttled(_), .. }), Some(size)) => Ok(size),
            (Err(failure), _) => Err(SetupError::new(failure.text)),
        }
    }

    async fn sequence(&self) -> Result<u64, Failure> {
        if let Some(sequence) = self.progress().sequence {
            return Ok(sequence);
        }
        let mut lease = self.lease.lock().await;
        match &*self.progress() {
            Progress { is_closed: true, .. } => {
                return Err(Failure::new(Kind::Final, "it is closed"));
            }
            Progress { sequence: Some(sequence), .. } => return Ok(*sequence),
            _ => {}
        }
        let sequence = lease.fence(&self.client).await?;
        let mut progress = self.progress();
        (progress.sequence, progress.size_found) = (Some(sequence), lease.size);
        progress.renewed = Some(Instant::now());
        Ok(sequence)
    }

    /// Repeats `attempt` with back-off until `end`, while its failures are of a kind to `retry`.
    async fn persist<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        end: Instant,
        retry: impl Fn(Kind) -> bool,
        attempt: impl Fn() -> F,
    ) -> Result<T, Failure> {
        let mut wait = FIRST_WAIT;
        loop {
            let late = |_| Err(Failure::new(Kind::Passing, "the service did not answer in time"));
            let began = Instant::now();
            let outcome = timeout_at(end, attempt()).await.unwrap_or_else(late);
            self.note(began, outcome.as_ref().err());
            let Err(failure) = &outcome else { return outcome };
            // Spread out, so that requests that failed together do not come back together.
            let mut pause = wait.mul_f32(0.5 + fastrand::f32() / 2.0);
            if let Kind::Throttled(asked) = failure.kind {
                pause = pause.max(asked);
            }
            if failure.kind == Kind::Final || !retry(failure.kind) || Instant::now() + pause >= end
            {
                return outcome;
            }
            self.progress().retries += 1;
            sleep(pause).await;
            wait = LONGEST_WAIT.min(wait * 2);
        }
    }

    fn note(&self, began: Instant, failure: Option<&Failure>) {
        let mut progress = self.progress();
        let earlier = progress.trouble.take();
        let Some(failure) = failure else { return };
        if earlier.as_ref().is_none_or(|(earlier, _)| earlier.text != failure.text) {
            match failure.kind {
                Kind::Throttled(_) | Kind::Conflict => {}
                _ => tracing::warn!(store = self.store, "{}", failure.text),
            }
        }
        progress.trouble = Some((failure.clone(), earlier.map_or(began, |(_, since)| since)));
    }

    /// Why requests are refused without a try, if they are.
    fn given_up(&self) -> Option<String> {
        let (failure, since) = self.progress().trouble.clone()?;
        (failure.kind == Kind::Final || since.elapsed() >= self.timeout).then_some(failure.text)
    }

    pub async fn perform(self: Arc<Self>, call: Call) -> Result<Bytes> {
        if self.given_up().is_some() {
            return Err(Error::Unavailable);
        }
        let attempt = || async {
            let sequence = self.sequence().await?;
            let mut call = call.clone().header("x-ms-lease-id", self.lease_id);
            if call.method == Method::PUT {
                call = call.header("x-ms-if-sequence-number-eq", sequence);
            }
            let doubt = Doubt(&self, sequence);
            let outcome = self.client.send(call).await;
            if let Ok(_) | Err(Failure { kind: Kind::Throttled(_), .. }) = outcome {
                std::mem::forget(doubt);
            }
            outcome
        };
        let outcome = self.persist(Instant::now() + self.timeout, |_| true, attempt).await;
        outcome.map(|reply| reply.body).map_err(|_| Error::Unavailable)
    }

    /// Renews the lease when that is due, and after a failure tries the service again.
    pub async fn keep_alive(self: Arc<Self>) {
        let (sequence, is_due) = {
            let progress = self.progress();
            let is_fresh = progress.renewed.is_some_and(|renewed| renewed.elapsed() < RENEWAL);
            (progress.sequence, !is_fresh || progress.trouble.is_some())
        };
        let began = Instant::now();
        let outcome = match sequence {
            Some(_) if !is_due => return,
            Some(_) => {
                let _ = self.client.refresh_token().await;
                let outcome = self.lease.lock().await.renew(&self.client).await;
                outcome.inspect(|()| self.progress().renewed = Some(began))
            }
            None => self.sequence().await.map(drop),
        };
        self.note(began, outcome.as_ref().err());
    }

    pub async fn undo(self: Arc<Self>) {
        let _ = timeout(BRIEF, async { self.lease.lock().await.undo(&self.client).await }).await;
        self.close().await;
    }

    pub async fn close(self: Arc<Self>) {
        self.progress().is_closed = true;
        let _ = timeout(BRIEF, async { self.lease.lock().await.release(&self.client).await }).await;
    }

    pub fn status(&self, status: &mut Status) {
        if let Some(why) = self.given_up() {
            status.report(State::Failed, why);
        } else if let Some((failure, _)) = &self.progress().trouble {
            status.report(State::Degraded, &failure.text);
        }
        status.counter("retries", "Requests that were sent again.", self.progress().retries);
    }
}

/// Unless it is forgotten, it makes a fence due: a request under this number may still land.
struct Doubt<'a>(&'a Session, u64);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        self.0.progress().sequence.take_if(|current| *current == self.1);
    }
}
