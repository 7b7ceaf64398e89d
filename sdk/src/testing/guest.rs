//! Random load, checked against the reference model.

mod commands;
mod run;

use super::model::{ANYTHING, GARBAGE, Model, SECTOR, tag_of};
use crate::{Buffer, Error, Geometry, Request, Store, pieces};
use commands::Command;
use fastrand::Rng;
use leap_executor::Group;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// On a drive larger than its span, a guest works in this many windows, from end to end.
const WINDOWS: u64 = 4;

/// Issues overlapping reads, writes, flushes, discards and zeroes of odd sizes, and panics at any
/// answer that breaks the durability rule or the drive's [`Geometry`]. It scatters its memory,
/// changes it under writes, and takes it back. It runs on a real loop as well as a simulated one.
///
/// ```
/// use leap_sdk::testing::{Crash, Guest, Simulation};
///
/// let node = Simulation::new(&[], "store.a = { type = 'disk', size = '1MiB' }", 7);
/// node.start().unwrap();
/// let guest = Guest::new(node.store("a").geometry(), 1 << 20, 7);
/// node.crash_during(Crash::PowerCut, 500, guest.work(node.instances("a"), 1000));
/// guest.lose_power();
/// node.start().unwrap();
/// node.run(guest.verify(node.store("a")));
/// ```
pub struct Guest(Rc<RefCell<Mind>>);

#[derive(Clone)]
struct Mind {
    geometry: Geometry,
    /// The sectors in each window, and the bytes between windows' starts.
    window: (usize, u64),
    sectors: usize,
    model: Model,
    random: Rng,
    /// By queue slot: the command that has not completed, and when this attempt at it began.
    slots: Vec<Option<(Command, u64)>>,
    last_sector: usize,
    writes: u64,
    completed: u64,
    is_hostile: bool,
    tolerates: Rc<dyn Fn(Error) -> bool>,
}

impl Mind {
    fn offset_of(&self, sector: usize) -> u64 {
        (sector / self.window.0) as u64 * self.window.1 + (sector % self.window.0 * SECTOR) as u64
    }

    fn judge(
        &mut self,
        store: &Store,
        first: usize,
        bytes: &[u8],
        begin: u64,
        mut each: impl FnMut(u64),
    ) {
        for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            let tag = tag_of(bytes);
            let may_be_torn = !self.is_hostile && self.model.has_changed_since(sector, begin);
            if let Err(problem) = self.model.read(sector, tag, begin)
                && !(may_be_torn && tag == GARBAGE)
            {
                panic!("{:?} at byte {}: {problem}", store.name(), self.offset_of(sector));
            }
            each(tag);
        }
    }
}

/// Drops a guest's requests with the future that waits for them.
struct Workers(Group);

impl Drop for Workers {
    fn drop(&mut self) {
        leap_executor::cancel(self.0);
    }
}

impl Guest {
    /// The guest of a drive that was never written, of which it uses `span` bytes at most.
    pub fn new(geometry: &Geometry, span: u64, seed: u64) -> Self {
        assert!(geometry.zones.is_none(), "a zoned drive needs a `ZonedGuest`");
        let whole = |bytes: u64| bytes - bytes % u64::from(geometry.block_size);
        let (window, windows) = if geometry.size <= span {
            (geometry.size, 1)
        } else {
            (whole(span / WINDOWS), WINDOWS)
        };
        let stride = whole((geometry.size - window) / (WINDOWS - 1));
        let sectors = (window * windows) as usize / SECTOR;
        Self(Rc::new(RefCell::new(Mind {
            geometry: *geometry,
            window: (window as usize / SECTOR, stride),
            sectors,
            model: Model::new(sectors, if geometry.unwritten_zero { 0 } else { ANYTHING }),
            random: Rng::with_seed(seed),
            slots: Vec::new(),
            last_sector: 0,
            writes: 0,
            completed: 0,
            is_hostile: true,
            tolerates: Rc::new(|_| false),
        })))
    }

    /// Another guest that expects what this one does now: for a snapshot, a clone or a rollback.
    /// No request may be unfinished.
    #[must_use]
    pub fn fork(&self) -> Self {
        let mut mind = self.0.borrow().clone();
        assert!(mind.slots.iter().all(Option::is_none), "a request is unfinished");
        mind.random = self.0.borrow_mut().random.fork();
        Self(Rc::new(RefCell::new(mind)))
    }

    /// Says which errors are no failure from now on. At first there are none.
    pub fn tolerate(&self, errors: impl Fn(Error) -> bool + 'static) {
        self.0.borrow_mut().tolerates = Rc::new(errors);
    }

    /// For a real device, which works while the guest does. It leaves its memory alone under
    /// requests, and lets a read see half of a sector that is being written.
    pub fn behave(&self) {
        self.0.borrow_mut().is_hostile = false;
    }

    /// How many requests have completed.
    pub fn completed(&self) -> u64 {
        self.0.borrow().completed
    }

    /// Tells it of a power cut. It forgets its unfinished requests, and expects less.
    pub fn lose_power(&self) {
        let mut mind = self.0.borrow_mut();
        mind.slots.clear();
        mind.model.cut_power();
    }

    /// Tells it that all its completed writes have been made durable.
    pub fn expect_flushed(&self) {
        let model = &mut self.0.borrow_mut().model;
        let now = model.tick();
        model.end_flush(now);
    }

    /// Runs again, as [`Request::repeated`], what a crash left unfinished, and then `count` new
    /// requests, spread over a drive's instances.
    pub async fn work(&self, instances: Vec<Store>, count: u64) {
        let depth = {
            let mind = &mut *self.0.borrow_mut();
            while mind.slots.last().is_some_and(Option::is_none) {
                mind.slots.pop();
            }
            let depth = [1, 3, 8, 32][mind.random.usize(..4)].max(mind.slots.len());
            mind.slots.resize(depth, None);
            depth
        };
        let workers = Workers(Group::unique());
        let shared = Rc::new((Cell::new(count), Cell::new(depth), crate::task::Signal::default()));
        for slot in 0..depth {
            let (mind, shared) = (self.0.clone(), shared.clone());
            let store = instances[slot % instances.len()].clone();
            leap_executor::spawn(workers.0, async move {
                let (left, working, ended) = &*shared;
                run::serve_slot(&mind, &store, slot, left).await;
                working.set(working.get() - 1);
                ended.notify();
            });
        }
        shared.2.until(|| shared.1.get() == 0).await;
    }

    /// Reads back and checks all that it uses. Nothing may fail.
    pub async fn verify(&self, store: Store) {
        let (sectors, window) = (self.0.borrow().sectors as u64, self.0.borrow().window.0 as u64);
        let mut found = Vec::new();
        for part in pieces(0..sectors, window).flat_map(|window| pieces(window, 256)) {
            let offset = self.0.borrow().offset_of(part.start as usize);
            let mut bytes = Buffer::new((part.end - part.start) as usize * SECTOR);
            bytes.fill(0xee);
            let begin = self.0.borrow_mut().model.tick();
            if let Err(error) = store.read(offset, bytes.sink(), Request::new()).await {
                panic!("{:?} at byte {offset}: reading back failed: {error}", store.name());
            }
            self.0
                .borrow_mut()
                .judge(&store, part.start as usize, &bytes, begin, |tag| found.push(tag));
            super::simulation::PROGRESS.set(true);
        }
        let mind = &mut *self.0.borrow_mut();
        if let Some(torn) = mind.model.torn(&found) {
            let (offset, len) = (mind.offset_of(torn.start), torn.len() * SECTOR);
            panic!("{:?} at byte {offset}: an atomic write of {len} bytes was torn", store.name());
        }
    }
}
