//! MittOS: saying at once that a read would be late, so that its caller can go elsewhere.
//!
//! Every request is timed, and what it took corrects the next prediction. Nothing is profiled
//! beforehand, and a prediction takes constant time.

mod chips;
mod opaque;

use chips::Chips;
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use leap_sdk::{Time, ZoneAction};
use opaque::Opaque;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// One refused read in so many is made anyway, for nobody, to learn when the device recovers.
const PROBE_EVERY: u64 = 16;

/// Refuses at once a read that would miss its drive's `deadline`, if a `mirror` or an array above
/// has another way to the data. Any other read waits.
#[derive(Deserialize, JsonSchema)]
pub struct Deadline {
    /// The device. All of its traffic must pass through this store.
    on: Store,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Write,
    /// Its offset is that of its zone, until it has ended.
    Append,
    Erase,
}

/// One request. Times are in nanoseconds.
#[derive(Clone, Copy)]
struct Job {
    kind: Kind,
    offset: u64,
    len: u64,
    began: u64,
}

enum Model {
    Chips(Chips),
    Opaque(Opaque),
}

/// What a model is told again when a job ends.
enum Booking {
    Chips(chips::Booking),
    Opaque(opaque::Booking),
}

pub struct Predictor(Rc<Watch>);

struct Watch {
    on: Store,
    model: RefCell<Model>,
    refused: Cell<u64>,
    late: Cell<u64>,
    is_probing: Cell<bool>,
    probed: Signal,
    context: Context,
}

impl Service for Deadline {
    const NAME: &str = "deadline";
    type Drive = Predictor;

    async fn open(self, context: Context) -> Setup<Predictor> {
        let chips = Chips::new(self.on.geometry());
        let model = chips.map_or_else(|| Model::Opaque(Opaque::default()), Model::Chips).into();
        let (refused, late, is_probing, probed) = Default::default();
        Ok(Predictor(
            Watch { on: self.on, model, refused, late, is_probing, probed, context }.into(),
        ))
    }
}

/// A job that the device has.
struct Flight<'a> {
    watch: &'a Watch,
    job: Job,
    booking: Booking,
    /// A failure's time says nothing.
    has_succeeded: bool,
}

impl Flight<'_> {
    #[inline]
    fn end<T>(mut self, outcome: Result<T>) -> Result<T> {
        self.has_succeeded = outcome.is_ok();
        outcome
    }
}

impl Drop for Flight<'_> {
    #[inline]
    fn drop(&mut self) {
        let (now, learns) = (self.watch.context.now().as_nanos(), self.has_succeeded);
        match (&mut *self.watch.model.borrow_mut(), &self.booking) {
            (Model::Chips(model), Booking::Chips(it)) => model.end(&self.job, it, now, learns),
            (Model::Opaque(model), Booking::Opaque(it)) => model.end(&self.job, it, now, learns),
            _ => unreachable!("a store keeps its model"),
        }
    }
}

impl Watch {
    #[inline]
    fn job(&self, kind: Kind, offset: u64, len: usize) -> Job {
        Job { kind, offset, len: len as u64, began: self.context.now().as_nanos() }
    }

    #[inline]
    fn begin(&self, job: Job) -> Flight<'_> {
        let booking = match &mut *self.model.borrow_mut() {
            Model::Chips(model) => Booking::Chips(model.begin(&job)),
            Model::Opaque(model) => Booking::Opaque(model.begin(&job)),
        };
        Flight { watch: self, job, booking, has_succeeded: false }
    }

    #[cold]
    fn refuse(self: &Rc<Self>, job: Job, nanos: u64) -> Error {
        self.refused.update(|count| count + 1);
        if self.refused.get().is_multiple_of(PROBE_EVERY) && !self.is_probing.replace(true) {
            let watch = self.clone();
            self.context.spawn(async move {
                let mut scrap = Buffer::new(job.len as usize);
                let flight = watch.begin(watch.job(Kind::Read, job.offset, scrap.len()));
                let _ = flight.end(watch.on.read(job.offset, scrap.sink(), Request::new()).await);
                watch.is_probing.set(false);
                watch.probed.notify();
            });
        }
        Error::Busy { micros: nanos.div_ceil(1000).try_into().unwrap_or(u32::MAX) }
    }
}

impl Filter for Predictor {
    fn below(&self) -> &Store {
        &self.0.on
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (watch, job) = (&self.0, self.0.job(Kind::Read, offset, into.len()));
        if request.fail_fast && request.deadline != Time::NEVER {
            let nanos = match &*watch.model.borrow() {
                Model::Chips(model) => model.predict(&job),
                Model::Opaque(model) => model.predict(&job),
            };
            if nanos > request.deadline.as_nanos().saturating_sub(job.began) {
                return Err(watch.refuse(job, nanos));
            }
        }
        let outcome = watch.begin(job).end(watch.on.read(offset, into, request).await);
        watch.late.update(|count| count + u64::from(watch.context.now() > request.deadline));
        outcome
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let flight = self.0.begin(self.0.job(Kind::Write, offset, from.len()));
        flight.end(self.0.on.write(offset, from, request).await)
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        let mut flight = self.0.begin(self.0.job(Kind::Append, zone, from.len()));
        let outcome = self.0.on.append(zone, from, request).await;
        flight.job.offset = outcome.unwrap_or(zone);
        flight.end(outcome)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        let erases = action == ZoneAction::Reset;
        let flight = erases.then(|| self.0.begin(self.0.job(Kind::Erase, zone, 0)));
        let outcome = self.0.on.manage_zone(zone, action, request).await;
        flight.map_or(outcome, |flight| flight.end(outcome))
    }

    async fn quiesce(&self) -> Result {
        self.0.probed.until(|| !self.0.is_probing.get()).await;
        Ok(())
    }

    async fn close(&self) -> Result {
        Filter::quiesce(self).await
    }

    fn status(&self, status: &mut Status) {
        let Watch { refused, late, .. } = &*self.0;
        status.counter("refused_reads", "Reads that were sent elsewhere.", refused.get());
        status.counter("late_reads", "Reads that ended after their deadline.", late.get());
    }
}

/// Reads of one class take about as long: up to 4 KiB, up to 8 KiB, and so on to 1 MiB.
const SIZE_CLASSES: usize = 9;

#[inline]
fn size_class(len: u64) -> usize {
    (len.div_ceil(4096).next_power_of_two().ilog2() as usize).min(SIZE_CLASSES - 1)
}
