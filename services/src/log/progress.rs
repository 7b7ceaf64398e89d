//! Waiting for work that another core may be doing.

use leap_sdk::{Error, Result};
use std::future::poll_fn;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

/// A panic has failed the store already, so poison adds nothing.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A [`leap_sdk::task::Signal`] for any core.
#[derive(Default)]
pub struct Bell {
    waiters: Mutex<Vec<Waker>>,
    has_waiters: AtomicBool,
}

impl Bell {
    /// Makes `attempt` now, and after each [`Bell::ring`], until it succeeds.
    pub async fn until<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        poll_fn(|task| {
            if let Some(output) = attempt() {
                return Poll::Ready(output);
            }
            let mut waiters = lock(&self.waiters);
            if !waiters.last().is_some_and(|last| last.will_wake(task.waker())) {
                waiters.push(task.waker().clone());
            }
            self.has_waiters.store(true, Relaxed);
            drop(waiters);
            // With the fence in `ring`: either that sees the flag, or this sees the change.
            fence(SeqCst);
            attempt().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    #[inline]
    pub fn ring(&self) {
        fence(SeqCst);
        if self.has_waiters.load(Relaxed) {
            let mut waiters = lock(&self.waiters);
            self.has_waiters.store(false, Relaxed);
            waiters.drain(..).for_each(Waker::wake);
        }
    }
}

/// Background work never gives up, but those who wait for it must hear that it is failing.
#[derive(Default)]
pub struct Progress {
    pub bell: Bell,
    reports: AtomicU64,
    /// The last error, and whether it still holds.
    trouble: Mutex<Option<(Error, bool)>>,
    is_over: AtomicBool,
}

impl Progress {
    /// [`Bell::until`], or the first trouble that is reported meanwhile.
    pub async fn wait<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
        let earlier = self.reports.load(SeqCst);
        let trouble = || {
            let is_new = self.reports.load(SeqCst) != earlier || self.is_over.load(SeqCst);
            is_new.then(|| Err(lock(&self.trouble).map_or(Error::Unavailable, |last| last.0)))
        };
        self.bell.until(|| attempt().map(Ok).or_else(trouble)).await
    }

    pub fn report(&self, error: Error) {
        *lock(&self.trouble) = Some((error, true));
        self.reports.fetch_add(1, SeqCst);
        self.bell.ring();
    }

    pub fn recover(&self) {
        lock(&self.trouble).iter_mut().for_each(|last| last.1 = false);
    }

    /// Some of the background work has ended for good.
    pub fn give_up(&self) {
        self.is_over.store(true, SeqCst);
        self.report(Error::Unavailable);
    }

    pub fn trouble(&self) -> Option<Error> {
        lock(&self.trouble).filter(|last| last.1).map(|last| last.0)
    }
}
