//! Watching the doorbells that cannot wake us, for all of a core's idle queues in one pass.
//!
//! A poller that wakes to look for itself takes some 2 µs, most of it in cache misses.

use super::rings::Doorbell;
use leap_executor::{Group, Time, now, sleep_until, spawn};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};
use std::time::Duration;

/// The longest that such a doorbell goes unlooked at.
pub const PERIOD: Duration = Duration::from_nanos(1 << 22);

#[derive(Default)]
struct Lookout {
    watched: BTreeMap<u64, (Doorbell, Waker)>,
    tickets: u64,
    is_running: bool,
}

thread_local! {
    static LOOKOUT: RefCell<Lookout> = RefCell::default();
}

/// A poller's entries, which go when its wait is dropped.
struct Tickets(Range<u64>);

impl Drop for Tickets {
    fn drop(&mut self) {
        LOOKOUT.with_borrow_mut(|it| self.0.by_ref().for_each(|at| drop(it.watched.remove(&at))));
    }
}

/// Waits until one of these has moved, or the task is woken for another reason.
pub async fn watch(doorbells: impl Iterator<Item = Doorbell>) {
    let (mut doorbells, mut _tickets) = (Some(doorbells), None);
    poll_fn(|task| {
        let Some(doorbells) = doorbells.take() else { return Poll::Ready(()) };
        LOOKOUT.with_borrow_mut(|lookout| {
            let first = lookout.tickets;
            for doorbell in doorbells {
                lookout.watched.insert(lookout.tickets, (doorbell, task.waker().clone()));
                lookout.tickets += 1;
            }
            _tickets = Some(Tickets(first..lookout.tickets));
            if !std::mem::replace(&mut lookout.is_running, true) {
                spawn(Group::default(), keep_looking());
            }
        });
        Poll::Pending
    })
    .await;
}

async fn keep_looking() {
    let look = |lookout: &mut Lookout| {
        let moved = lookout.watched.values().filter(|(doorbell, _)| doorbell.has_moved());
        moved.for_each(|(_, waker)| waker.wake_by_ref());
        lookout.is_running = !lookout.watched.is_empty();
        lookout.is_running
    };
    while LOOKOUT.with_borrow_mut(look) {
        let next = (now().as_nanos() + 1).next_multiple_of(PERIOD.as_nanos() as u64);
        sleep_until(Time::from_nanos(next)).await;
    }
}
