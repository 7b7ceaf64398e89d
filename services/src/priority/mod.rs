//! Foreground requests pass straight through. Background ones wait here until the foreground has
//! been quiet for a while, or until they have fallen behind their share of the device.

mod account;
mod depth;

use account::{Account, Work};
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal, race};
use leap_sdk::{Time, ZoneAction};
use std::cell::{Cell, RefCell};
use std::time::Duration;

/// Serves foreground drives as if they were alone. Background ones get what is left, and at
/// least a tenth of the device over any ten seconds.
#[derive(Deserialize, JsonSchema)]
pub struct Priority {
    /// The device. Drives share it through slices of this store, or a pool on it.
    on: Store,
    /// How long the foreground must be idle before the background gets the whole device.
    #[serde(default = "default_quiet")]
    quiet: Interval,
}

fn default_quiet() -> Interval {
    Interval(Duration::from_millis(10))
}

pub struct Scheduler {
    on: Store,
    account: RefCell<Account>,
    /// Background requests take this in order of arrival, which a zone's writes need.
    line: Semaphore,
    /// How many background requests have ended.
    ended: Cell<u64>,
    has_ended: Signal,
    held: Cell<u64>,
    context: Context,
}

impl Service for Priority {
    const NAME: &str = "priority";
    type Drive = Scheduler;

    fn plan(&self, _: &mut Plan) -> Setup {
        if self.quiet.0 > Duration::from_secs(1) {
            return Err(SetupError::in_key("quiet", "the most it can be is 1s"));
        }
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Scheduler> {
        let (account, line) = (Account::new(self.quiet.0).into(), Semaphore::new(1));
        let (ended, has_ended, held) = Default::default();
        Ok(Scheduler { on: self.on, account, line, ended, has_ended, held, context })
    }

    fn update(&self, scheduler: &Scheduler) -> bool {
        scheduler.account.borrow_mut().quiet = self.quiet.0;
        true
    }
}

/// A request that the device has.
struct Flight<'a>(&'a Scheduler, Work);

impl Drop for Flight<'_> {
    #[inline]
    fn drop(&mut self) {
        let Self(scheduler, work) = self;
        scheduler.account.borrow_mut().end(work, scheduler.context.now());
        if work.is_background {
            scheduler.ended.update(|count| count + 1);
            scheduler.has_ended.notify();
        }
    }
}

impl Scheduler {
    /// `len` is 0 for a request that moves no data.
    #[inline]
    async fn admit(&self, len: usize, is_write: bool, request: Request) -> Flight<'_> {
        let is_background = request.priority == leap_sdk::Priority::Background;
        if is_background {
            self.wait_for_turn(len, is_write).await;
        }
        let now = self.context.now();
        Flight(self, self.account.borrow_mut().begin(len, is_write, is_background, now))
    }

    async fn wait_for_turn(&self, len: usize, is_write: bool) {
        let next_chance =
            || self.account.borrow_mut().next_chance(len, is_write, self.context.now());
        if self.line.try_acquire(1).is_some() && next_chance().is_none() {
            return;
        }
        self.held.update(|count| count + 1);
        let _first = self.line.acquire(1).await;
        while let Some(chance) = next_chance() {
            let ended = self.ended.get();
            let one_ends = self.has_ended.until(|| self.ended.get() != ended);
            match chance {
                Time::NEVER => one_ends.await,
                _ => drop(race(one_ends, self.context.sleep_until(chance)).await),
            }
        }
    }
}

impl Filter for Scheduler {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let _flight = self.admit(into.len(), false, request).await;
        self.on.read(offset, into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let _flight = self.admit(from.len(), true, request).await;
        self.on.write(offset, from, request).await
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        let _flight = self.admit(from.len(), true, request).await;
        self.on.append(zone, from, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        let _flight = self.admit(0, true, request).await;
        self.on.write_zeroes(offset, len, request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let _flight = self.admit(0, true, request).await;
        self.on.discard(offset, len, request).await
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        let _flight = self.admit(0, true, request).await;
        self.on.manage_zone(zone, action, request).await
    }

    fn status(&self, status: &mut Status) {
        status.counter("held_requests", "Background requests that had to wait.", self.held.get());
        self.account.borrow().status(status);
    }
}
