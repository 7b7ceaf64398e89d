//! Rebuilds, resyncs and scrubs, in the time that guests leave.

use super::regions::{Agreement, Region};
use super::{Array, Findings, Roles, Set};
use crate::task::{join_all, race};
use crate::{Request, Result, Time, pieces};
use leap_executor::precise_now;
use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

/// What the array is given at a time, and how much of that is locked and in flight together.
const STEP: u64 = 256 << 10;
const WINDOW: u64 = 1 << 20;
/// Progress is flushed and recorded after this much work or time, at a region's end.
const BATCH: (u64, Duration) = (256 << 20, Duration::from_millis(500));
/// While guests are about, work rests for this many times as long as it ran.
const REST: u32 = 6;
const LONGEST_REST: Duration = Duration::from_secs(1);
const RETRY_PERIOD: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Work {
    pub is_paused: Cell<bool>,
    /// A guest has made a request since the last window began.
    pub has_guests: Cell<bool>,
    /// The last batch could not be flushed or recorded.
    pub has_failed: Cell<bool>,
    /// How many background tasks are writing.
    busy: Cell<u32>,
    pub mending: Pace,
    pub scrubbing: Pace,
}

impl Work {
    pub fn is_idle(&self) -> bool {
        self.busy.get() == 0
    }
}

/// How much of a job has been done in this run, and since when.
#[derive(Default)]
pub struct Pace(Cell<Option<(Time, u64)>>);

impl Pace {
    fn add(&self, began: Time, bytes: u64) {
        let (since, done) = self.0.get().unwrap_or((began, 0));
        self.0.set(Some((since, done + bytes)));
    }

    pub fn reset(&self) {
        self.0.take();
    }

    pub fn done(&self) -> u64 {
        self.0.get().map_or(0, |(_, done)| done)
    }

    pub fn seconds_for(&self, bytes: u64, now: Time) -> Option<f64> {
        let (since, done) = self.0.get().filter(|&(_, done)| done > 0)?;
        Some((now.max(since) - since).as_secs_f64() * bytes as f64 / done as f64)
    }
}

/// Keeps a quiescing waiting.
pub struct Busy<'a>(&'a Set);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.work.busy.update(|count| count - 1);
        self.0.changed.notify();
    }
}

/// Whether a region has work to be done on these members.
pub fn needs_mending(region: &Region, online: Roles) -> bool {
    !(region.stale & online).is_empty() || region.agreement != Agreement::Synced
}

impl Set {
    /// Waits until background writes are allowed.
    pub(super) async fn enter(&self) -> Busy<'_> {
        self.changed.until(|| !self.work.is_paused.get()).await;
        self.work.busy.update(|count| count + 1);
        Busy(self)
    }

    pub(super) async fn mend(&self, array: &impl Array) {
        let mut retry_at = self.context.now();
        loop {
            let has_work = || {
                let roster = self.roster.borrow();
                let is_well = roster.lacking.is_empty() && roster.is_synced;
                let is_due = !is_well && self.next_to_mend(0).is_some();
                roster.is_settled() && (is_due || roster.header.scrub.at.is_some())
            };
            let has_stuck = self.roster.borrow().regions.all.iter().any(|it| it.is_stuck);
            let retry = self.context.sleep_until(if has_stuck { retry_at } else { Time::NEVER });
            if race(retry, self.changed.until(has_work)).await.is_ok() {
                self.roster.borrow_mut().regions.all.iter_mut().for_each(|it| it.is_stuck = false);
                continue;
            }
            if !has_stuck {
                retry_at = self.context.now() + RETRY_PERIOD;
            }
            let busy = self.enter().await;
            let outcome = match self.next_to_mend(0) {
                Some(run) => self.mend_batch(array, run.start).await,
                None => self.scrub_batch(array).await,
            };
            self.work.has_failed.set(outcome.is_err());
            drop(busy);
            if self.next_to_mend(0).is_none() {
                self.work.mending.reset();
            }
            let pause = if outcome.is_ok() { Duration::from_micros(1) } else { BATCH.1 };
            self.context.sleep(pause).await;
        }
    }

    fn next_to_mend(&self, offset: u64) -> Option<Range<u64>> {
        let roster = self.roster.borrow();
        roster.regions.next_run(offset, |it| !it.is_stuck && needs_mending(it, roster.online))
    }

    /// The start of a run, up to a boundary that windows share.
    fn window(&self, run: Range<u64>) -> Range<u64> {
        pieces(run.clone(), WINDOW.max(self.layout.unit)).next().unwrap_or(run)
    }

    fn steps(&self, window: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        pieces(window.clone(), STEP.max(self.layout.unit))
    }

    /// Gives guests their share of the time, after work that `began` then.
    async fn rest(&self, began: Time) {
        let worked = precise_now() - began;
        self.context.yield_now().await;
        if self.work.has_guests.take() {
            let rest = self.context.sleep((worked * REST).min(LONGEST_REST));
            let _ = race(rest, self.changed.until(|| self.work.is_paused.get())).await;
        }
    }

    /// Mends regions from `start` on, and then flushes and records that.
    async fn mend_batch(&self, array: &impl Array, start: u64) -> Result {
        if !self.roster.borrow().is_settled() {
            return Ok(());
        }
        let (mut mended, began) = (start..start, precise_now());
        let voids = self.roster.borrow_mut().begin_batch();
        let is_void = || self.roster.borrow().voids != voids;
        let mut bytes = 0;
        while let Some(run) = self.next_to_mend(mended.end).filter(|_| !self.work.is_paused.get()) {
            let (window, window_began) = (self.window(run), precise_now());
            let held = self.lock.exclusive(window.clone()).await;
            if is_void() {
                return Ok(());
            }
            if self.has_work_in(mended.end..window.start) {
                break;
            }
            let outcome = join_all(self.steps(&window).map(|it| self.mend_step(array, it))).await;
            if is_void() {
                return Ok(());
            }
            if outcome.is_err() {
                break;
            }
            mended.end = window.end;
            self.roster.borrow_mut().mended = mended.clone();
            drop(held);
            bytes += window.end - window.start;
            self.work.mending.add(window_began, window.end - window.start);
            self.changed.notify();
            self.rest(window_began).await;
            let is_enough = bytes >= BATCH.0 || precise_now() - began >= BATCH.1;
            if is_enough && self.roster.borrow().regions.whole(&mended) == mended {
                break;
            }
        }
        let flushed = self.flush(Request::background()).await;
        let is_sound = flushed.is_ok() && !is_void();
        self.roster.borrow_mut().end_batch(is_sound);
        if is_sound { self.record().await } else { flushed }
    }

    fn has_work_in(&self, range: Range<u64>) -> bool {
        let roster = self.roster.borrow();
        !range.is_empty()
            && roster.regions.of(&range).iter().any(|it| needs_mending(it, roster.online))
    }

    async fn mend_step(&self, array: &impl Array, step: Range<u64>) -> Result {
        let look = |range: &Range<u64>| {
            let roster = self.roster.borrow();
            let region = roster.regions.of(range)[0];
            (region.agreement, region.stale & roster.online)
        };
        let (mut rest, region_size) = (step, self.roster.borrow().regions.range(0).end);
        while !rest.is_empty() {
            // Neighbours that need the same are done together.
            let (mut parts, need) = (pieces(rest.clone(), region_size), look(&rest));
            let end = parts.find(|part| look(part) != need).map_or(rest.end, |part| part.start);
            let (range, (agreement, targets)) = (rest.start..end, need);
            let voids = self.roster.borrow().voids;
            let work = async {
                if agreement != Agreement::Synced {
                    array.resync(range.clone()).await?;
                }
                if targets.is_empty() {
                    Ok(())
                } else {
                    array.rebuild(range.clone(), targets).await
                }
            };
            work.await.inspect_err(|_| {
                let roster = &mut *self.roster.borrow_mut();
                let is_stuck = roster.voids == voids;
                roster.regions.of_mut(&range).iter_mut().for_each(|it| it.is_stuck = is_stuck);
            })?;
            rest.start = end;
        }
        Ok(())
    }

    async fn scrub_batch(&self, array: &impl Array) -> Result {
        let position = || self.roster.borrow().header.scrub.at;
        let began = precise_now();
        while let Some(at) = position().filter(|_| !self.work.is_paused.get()) {
            let Some(run) = self.roster.borrow().regions.next_run(at, |it| it.is_written) else {
                self.flush(Request::background()).await?;
                let scrub = &mut self.roster.borrow_mut().header.scrub;
                (scrub.at, scrub.finished) = (None, scrub.finished + 1);
                tracing::info!(store = self.context.name(), found = ?scrub.findings, "scrubbed");
                break;
            };
            let (window, window_began) = (self.window(run), precise_now());
            let (held, found) = (self.lock.exclusive(window.clone()).await, Cell::default());
            let generation = self.roster.borrow().recorded;
            let step = async |range: Range<u64>| {
                // Differences that are known of are no findings.
                if !self.roster.borrow().is_synced_in(&range) {
                    array.resync(range.clone()).await.ok();
                }
                let mut findings: Findings = array.scrub(range).await?;
                findings += found.get();
                found.set(findings);
                Result::<()>::Ok(())
            };
            let outcome = join_all(self.steps(&window).map(step)).await;
            drop(held);
            if self.roster.borrow().header.generation != generation {
                return Ok(());
            }
            let unread = if outcome.is_ok() { 0 } else { window.end - window.start };
            if position() == Some(at) {
                let scrub = &mut self.roster.borrow_mut().header.scrub;
                scrub.at = Some(window.end);
                scrub.findings += Findings { lost: found.get().lost.max(unread), ..found.get() };
                self.repaired.update(|count| count + found.get().repaired);
            }
            self.work.scrubbing.add(window_began, window.end - window.start);
            self.rest(window_began).await;
            if precise_now() - began >= BATCH.1 {
                break;
            }
        }
        self.record().await
    }
}
