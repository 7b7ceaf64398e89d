//! Garbage collection: moving what is live out of the emptiest segments, and deleting them.

use crate::Medium;
use crate::drive::Core;
use crate::ledger::{CLASSES, TABLE, Usage};
use crate::medium::RESERVE;
use crate::record::{Record, kind};
use leap_sdk::State;
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

/// A drive that has not been changed for this long is idle.
const PACE: Duration = Duration::from_secs(1);
/// An idle drive is looked at this often, and damaged segments are tried again.
const SLOW_PACE: Duration = Duration::from_secs(60);
/// One round deals with this many segments at most, and moves this many segments' worth.
const ROUND: (usize, u64) = (256, 8);

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// Only segments with nothing live are deleted.
    None,
    /// Those that are half empty are moved.
    Tidy,
    /// Free segments are few, so any that is worth it is.
    Short,
    /// A guest is waiting.
    Blocked,
}

pub struct Collector {
    pub running: Semaphore,
    pub stirred: Signal,
    is_changed: Cell<bool>,
    is_paused: Cell<bool>,
    /// Segments whose live records cannot all be read.
    damaged: RefCell<BTreeSet<u64>>,
    moved_bytes: Cell<u64>,
    deleted: Cell<u64>,
}

impl Collector {
    pub fn new() -> Self {
        let (stirred, is_changed, is_paused, damaged, moved_bytes, deleted) = Default::default();
        let running = Semaphore::new(1);
        Self { running, stirred, is_changed, is_paused, damaged, moved_bytes, deleted }
    }

    #[inline]
    pub fn note_change(&self) {
        if !self.is_changed.replace(true) {
            self.stirred.notify();
        }
    }

    pub async fn pause(&self) {
        self.is_paused.set(true);
        drop(self.running.acquire(1).await);
    }

    pub fn resume(&self) {
        self.is_paused.set(false);
        self.note_change();
    }

    pub fn status(&self, status: &mut Status) {
        let help = "Live data that garbage collection has written again.";
        status.counter("moved_bytes", help, self.moved_bytes.get());
        status.counter("freed_segments", "Segments that it has freed.", self.deleted.get());
        if !self.damaged.borrow().is_empty() {
            status.report(State::Degraded, "garbage collection has met data that it cannot read");
        }
    }
}

impl<M: Medium> Core<M> {
    fn is_short(&self) -> bool {
        self.medium.segments().is_some_and(|count| self.free_segments() <= RESERVE + count / 64)
    }

    pub async fn keep_collecting(self: Rc<Self>) {
        let Collector { running, stirred, is_changed, is_paused, damaged, .. } = &self.collector;
        let (context, mut has_warned) = (&self.context, false);
        loop {
            is_changed.set(false);
            context.timeout(PACE, stirred.until(|| is_changed.get() && self.is_short())).await;
            let mut is_finished = true;
            loop {
                let _alone = running.acquire(1).await;
                let totals = self.medium.ledger().totals();
                let urgency = match () {
                    () if is_paused.get() => break,
                    () if self.is_short() => Urgency::Short,
                    () if !is_changed.get() || totals.cost > 2 * totals.live => Urgency::Tidy,
                    () => Urgency::None,
                };
                let outcome = self.collect(urgency).await;
                is_finished &= outcome == Ok(false);
                // Each round makes the log durable, which is too dear for every empty segment.
                if outcome != Ok(true) || urgency == Urgency::None {
                    break;
                }
            }
            let warning = self.warning();
            if let Some(warning) = warning.as_ref().filter(|_| !has_warned) {
                tracing::warn!(store = context.name(), "{warning}");
            }
            has_warned = warning.is_some();
            if is_finished
                && context.timeout(SLOW_PACE, stirred.until(|| is_changed.get())).await.is_none()
            {
                damaged.take();
            }
        }
    }

    /// Does one round, under `running`, and says whether there was anything to do.
    pub async fn collect(&self, urgency: Urgency) -> Result<bool> {
        if urgency == Urgency::Blocked && self.delete_empty().await? {
            return Ok(true);
        }
        let victims = self.choose(urgency).await?;
        // Small segments are read side by side, and whole ones in turn.
        let reading = Semaphore::new(self.medium.staging().segment_bytes);
        let empty = async |(index, &(segment, usage)): (usize, &(u64, Usage))| {
            let _room = reading.acquire(usage.len as usize).await;
            // The reserve is enough to finish with any one.
            let has_room = index == 0 || self.free_segments() >= RESERVE;
            let is_wanted = urgency == Urgency::Blocked || !self.collector.is_paused.get();
            if has_room && is_wanted { self.empty(segment, usage).await } else { Ok(()) }
        };
        let moved = join_all(victims.iter().enumerate().map(empty)).await;
        if M::REPLAYS && !victims.is_empty() {
            // Only this moves the medium's own records.
            self.medium.sync().await?;
        }
        let has_deleted = self.delete_empty().await?;
        if has_deleted { Ok(true) } else { moved.map(|()| !victims.is_empty()) }
    }

    /// The emptiest segments that hold anything, if they are worth moving.
    async fn choose(&self, urgency: Urgency) -> Result<Vec<(u64, Usage)>> {
        let (ledger, staging) = (self.medium.ledger(), self.medium.staging());
        let (classes, least_gain) = match urgency {
            Urgency::None => return Ok(Vec::new()),
            Urgency::Tidy => (1..=CLASSES / 2, staging.segment_bytes as u64 / 2),
            Urgency::Short | Urgency::Blocked => (1..=CLASSES - 1, 0),
        };
        let most = if urgency == Urgency::Blocked { 1 } else { ROUND.0 };
        let (mut victims, mut live, mut gain) = (Vec::new(), 0, 0);
        'search: for class in classes {
            let mut from = 0;
            while let Some(segment) = ledger.next_of(class, from).await? {
                from = segment + 1;
                let usage = ledger.usage(segment).await?.ok_or(Error::Corrupt)?;
                if staging.find(segment).is_none()
                    && !self.collector.damaged.borrow().contains(&segment)
                {
                    victims.push((segment, usage));
                    (live, gain) = (live + usage.live, gain + ledger.cost(usage) - usage.live);
                }
                if victims.len() == most || live >= ROUND.1 * staging.segment_bytes as u64 {
                    break 'search;
                }
            }
        }
        Ok(if gain < least_gain { Vec::new() } else { victims })
    }

    /// Appends a segment's live records again, as they are.
    async fn empty(&self, segment: u64, usage: Usage) -> Result {
        let (Collector { damaged, moved_bytes, .. }, ledger) =
            (&self.collector, self.medium.ledger());
        let bytes =
            match self.medium.read(segment, 0..usage.len as usize, Request::background()).await {
                Err(Error::Io | Error::Corrupt) => {
                    damaged.borrow_mut().insert(segment);
                    return Ok(());
                }
                outcome => outcome?,
            };
        let mut evicted = 0;
        for (index, (entry, record)) in Record::all(segment, &bytes).enumerate() {
            let len = record.whole.len();
            if record.key >= TABLE {
                evicted += u64::from(self.medium.evict(record.key, entry).await?) * len as u64;
            } else if record.kind != kind::TRIM
                && crate::Table::get(&ledger.table, record.key).await? == entry.0
            {
                while !self.try_append(record.key, record.whole, Some(entry)).await? {
                    self.advance_unless(len, || false).await?;
                }
                moved_bytes.update(|count| count + len as u64);
            }
            if index % 64 == 63 {
                self.context.yield_now().await;
            }
        }
        // The ledger hears of the medium's own records only when they have been written.
        let is_left = async || {
            Ok::<_, Error>(ledger.usage(segment).await?.is_some_and(|it| it.live > evicted))
        };
        if is_left().await? {
            self.medium.sync().await?;
            if is_left().await? {
                damaged.borrow_mut().insert(segment);
            }
        }
        Ok(())
    }

    async fn delete_empty(&self) -> Result<bool> {
        let (ledger, mut empty, mut from) = (self.medium.ledger(), Vec::new(), 0);
        while empty.len() < ROUND.0
            && let Some(segment) = ledger.next_of(0, from).await?
        {
            from = segment + 1;
            // One that was staged may have been added to, if the search had to wait.
            if self.medium.staging().find(segment).is_none()
                && ledger.usage(segment).await?.is_some_and(|usage| usage.live == 0)
            {
                empty.push(segment);
            }
        }
        if empty.is_empty() {
            return Ok(false);
        }
        // Neither a read nor the ledger that a power cut would bring back may point at them.
        self.medium.sync().await?;
        self.readers.outlast().await;
        self.medium.delete(&empty).await?;
        for segment in empty {
            self.medium.admit().await?;
            ledger.update(|books| books.forget(segment, self.medium.segments().is_some())).await?;
            self.collector.damaged.borrow_mut().remove(&segment);
            self.collector.deleted.update(|count| count + 1);
        }
        Ok(true)
    }
}
