//! Freeing the trees of what has been deleted, in small steps that a crash cannot undo by halves.

use super::catalog::Record;
use super::tree::{Pointer, Step, first_child};
use super::{Shared, keys};
use leap_sdk::persist::{Allocator, Change, Reservation};
use leap_sdk::prelude::*;
use leap_sdk::task::{Permit, Semaphore, Signal};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

/// The chunks that one step lets go of.
const BATCH: usize = 128;
const RETRY: Duration = Duration::from_secs(1);

pub struct Reaper {
    garbage: RefCell<VecDeque<Record>>,
    /// How many of those, from the front, are durably garbage. What the others share must not
    /// be overwritten yet, since a power cut would bring them back.
    settled: Cell<usize>,
    abandoned: Cell<u64>,
    arrived: Signal,
    turn: Semaphore,
    paused: RefCell<Option<Permit>>,
}

impl Reaper {
    pub fn new(garbage: Vec<Record>, abandoned: u64) -> Self {
        let (settled, arrived, paused) = Default::default();
        let (garbage, turn) = (RefCell::new(garbage.into()), Semaphore::new(1));
        Self { garbage, settled, abandoned: abandoned.into(), arrived, turn, paused }
    }

    pub fn add(&self, record: Record) {
        self.garbage.borrow_mut().push_back(record);
        self.arrived.notify();
    }

    pub fn waiting(&self) -> usize {
        self.garbage.borrow().len()
    }

    pub fn has_abandoned(&self) -> bool {
        self.abandoned.get() > 0
    }

    fn is_paused(&self) -> bool {
        self.paused.borrow().is_some()
    }

    pub async fn pause(&self) {
        if !self.is_paused() {
            let turn = self.turn.acquire(1).await;
            self.paused.replace(Some(turn));
        }
    }

    pub fn resume(&self) {
        self.paused.take();
        self.arrived.notify();
    }
}

impl Shared {
    pub(super) async fn reap_in_background(self: Rc<Self>) {
        let reaper = &self.reaper;
        while !self.data.on.geometry().read_only {
            reaper.arrived.until(|| reaper.waiting() > 0 && !reaper.is_paused()).await;
            if self.reap().await.is_err() {
                self.context.sleep(RETRY).await;
            }
        }
    }

    /// Frees a little garbage. Returns whether there was any.
    pub(super) async fn reap(&self) -> Result<bool> {
        let reaper = &self.reaper;
        if reaper.waiting() == 0 || reaper.is_paused() {
            return Ok(false);
        }
        let turn = reaper.turn.acquire(1).await;
        let Some(record) = reaper.garbage.borrow().front().copied() else { return Ok(true) };
        if reaper.settled.get() == 0 {
            let waiting = reaper.waiting();
            self.map.flush().await?;
            reaper.settled.set(waiting);
        }
        let at = Cell::new(record.root());
        match self.map.update(|change| self.free_some(change, record, &at)).await {
            Ok(false) => {}
            Ok(true) => {
                reaper.garbage.borrow_mut().pop_front();
                reaper.settled.update(|count| count - 1);
                self.catalog.free.borrow_mut().insert(record);
            }
            // Nobody knows what lies below a damaged node, so all of that stays taken.
            Err(Error::Corrupt) => {
                let abandon = |change: &mut Change| {
                    change.set(at.get(), 0)?;
                    change.add(keys::ABANDONED, 1)
                };
                reaper.abandoned.set(self.map.update(abandon).await?);
            }
            Err(error) => return Err(error),
        }
        drop(turn);
        self.context.yield_now().await;
        Ok(true)
    }

    /// Returns whether the record is free now. Leaves in `at` the last pointer that it followed.
    fn free_some(&self, change: &mut Change, record: Record, at: &Cell<u64>) -> Step<bool> {
        at.set(record.root());
        loop {
            let node = Pointer(change.get(at.get())?);
            if node.is_hole() {
                return record.erase(change).map(|()| true);
            }
            let child = if node.is_sole(change)? { first_child(change, node)? } else { None };
            match child {
                Some(child) if node.level() > 1 => at.set(child),
                Some(child) => {
                    for key in (child..node.children().end).take(BATCH) {
                        self.forest.replace(change, key, Pointer::default())?;
                    }
                    return Ok(false);
                }
                None => {
                    self.forest.replace(change, at.get(), Pointer::default())?;
                    return Ok(false);
                }
            }
        }
    }

    /// Takes some units, and frees garbage for them if need be.
    pub(super) async fn reserve(&self, space: &Allocator, most: u64) -> Result<Reservation> {
        loop {
            let had_garbage = self.reaper.waiting() > 0 && !self.reaper.is_paused();
            match space.reserve(most).await {
                Err(Error::Full) if had_garbage => self.reap().await?,
                outcome => return outcome.inspect(|_| self.watch_space()),
            };
        }
    }
}
