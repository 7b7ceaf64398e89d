//! Random load for a zoned drive, checked against what each zone must hold.

mod model;
mod run;

use super::simulation::PROGRESS;
use crate::task::join_all;
use crate::{Error, Geometry, Store};
use fastrand::Rng;
use model::Expected;
use std::cell::{Cell, RefCell};

const MOST_ZONES: u64 = 8;

/// A [`super::Guest`] for a zoned drive. It works on several zones at once, with several writes or
/// appends in flight on each, changes their states, and breaks their rules to see it refused.
pub struct ZonedGuest {
    geometry: Geometry,
    zones: Vec<RefCell<Expected>>,
    /// How many bytes of each zone it writes.
    depth: u64,
    random: RefCell<Rng>,
    completed: Cell<u64>,
    tolerates: RefCell<Box<dyn Fn(Error) -> bool>>,
}

impl ZonedGuest {
    /// The guest of a drive that was never written, of which it uses about `span` bytes.
    pub fn new(geometry: &Geometry, span: u64, seed: u64) -> Self {
        let zones = geometry.zones.expect("the drive has zones");
        let (all, mut random) = (geometry.size / zones.size, Rng::with_seed(seed));
        // With as many as may be open, a drive that miscounts them refuses one.
        let count = all.min(zones.max_open.into()).min(MOST_ZONES);
        let starts = (0..count).map(|nth| random.u64(nth * all / count..(nth + 1) * all / count));
        let expected = starts.map(|index| Expected::new(index * zones.size, geometry).into());
        Self {
            geometry: *geometry,
            zones: expected.collect(),
            depth: (span / count).next_multiple_of(geometry.block_size.into()).min(zones.capacity),
            random: random.into(),
            completed: 0.into(),
            tolerates: RefCell::new(Box::new(|_| false)),
        }
    }

    /// See [`super::Guest::tolerate`].
    pub fn tolerate(&self, errors: impl Fn(Error) -> bool + 'static) {
        *self.tolerates.borrow_mut() = Box::new(errors);
    }

    /// How many requests have completed.
    pub fn completed(&self) -> u64 {
        self.completed.get()
    }

    /// See [`super::Guest::lose_power`].
    pub fn lose_power(&self) {
        self.zones.iter().for_each(|zone| zone.borrow_mut().lose_power());
    }

    /// See [`super::Guest::expect_flushed`].
    pub fn expect_flushed(&self) {
        self.zones.iter().for_each(|zone| zone.borrow_mut().flushed());
    }

    /// See [`super::Guest::work`].
    pub async fn work(&self, instances: Vec<Store>, count: u64) {
        let end = self.completed() + count;
        let serve = async |(zone, store): (&RefCell<Expected>, &Store)| {
            self.run_batch(zone, store).await;
            while self.completed() < end {
                if self.compare_report(zone, store).await {
                    let batch = self.choose(&zone.borrow());
                    zone.borrow_mut().batch = batch;
                    self.run_batch(zone, store).await;
                }
                leap_executor::yield_now().await;
            }
            Ok::<_, ()>(())
        };
        let _ = join_all(self.zones.iter().zip(instances.iter().cycle()).map(serve)).await;
    }

    /// Reads back and checks all that it uses. Nothing may fail.
    pub async fn verify(&self, store: Store) {
        let tolerates = self.tolerates.replace(Box::new(|_| false));
        for zone in &self.zones {
            self.compare_report(zone, &store).await;
            if !zone.borrow().is_offline() {
                self.compare_data(zone, &store, 0..self.depth).await;
            }
        }
        *self.tolerates.borrow_mut() = tolerates;
    }

    fn random(&self, limit: u64) -> u64 {
        self.random.borrow_mut().u64(..limit)
    }

    fn count_request(&self) {
        self.completed.update(|count| count + 1);
        PROGRESS.set(true);
    }
}
