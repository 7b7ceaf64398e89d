//! A drive's store on one core, and the gate in front of it.

use super::{Shape, Subsystem};
use leap_executor::{Time, now, sleep};
use leap_proto::nvme::Status;
use leap_sdk::host::{Counters, Traffic};
use leap_sdk::task::Signal;
use leap_sdk::{Request, State, Store};
use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

/// Latency is recorded for one command in so many, and for each that comes after a lull.
const SAMPLE_EVERY: usize = 509;
const LULL: Duration = Duration::from_millis(1);

/// The right to use the store. A pause waits until none is held.
pub struct Admission {
    pub store: Store,
    pub shape: Shape,
    /// What the drive's keys put in every request.
    pub request: Request,
}

impl Admission {
    /// The request for a command that starts now.
    #[inline]
    pub fn request(&self) -> Request {
        let mut request = self.request;
        request.deadline = self.shape.deadline.map_or(Time::NEVER, |deadline| now() + deadline);
        request
    }
}

#[derive(Default)]
pub struct Namespace {
    /// Empty while paused.
    admission: RefCell<Option<Rc<Admission>>>,
    /// Those that commands may still hold.
    issued: RefCell<Vec<Weak<Admission>>>,
    resumed: Signal,
    /// Zero until it is first served.
    pub(super) block_size: Cell<u32>,
    pub(super) is_zoned: Cell<bool>,
    pub counters: Counters,
    /// How long the store expected to stay busy when it last refused a command.
    pub busy_micros: Cell<u32>,
    unsampled: Cell<usize>,
    next_sample: Cell<Time>,
}

impl Namespace {
    pub(super) fn serve(&self, store: Store, shape: Shape, tenant: u16) {
        let mut request = Request::new();
        (request.tenant, request.priority) = (tenant, shape.priority);
        self.is_zoned.set(store.geometry().zones.is_some());
        let admission = Rc::new(Admission { store, shape, request });
        self.issued.borrow_mut().retain(|earlier| earlier.strong_count() > 0);
        self.issued.borrow_mut().push(Rc::downgrade(&admission));
        self.block_size.set(shape.block_size);
        self.admission.replace(Some(admission));
        self.resumed.notify();
    }

    pub(super) async fn pause(&self) {
        self.admission.take();
        while self.in_flight() > 0 {
            sleep(Duration::from_micros(50)).await;
        }
    }

    fn in_flight(&self) -> usize {
        let held: usize = self.issued.borrow().iter().map(Weak::strong_count).sum();
        held - usize::from(self.admission.borrow().is_some())
    }

    pub(super) fn traffic(&self) -> Traffic {
        let mut traffic = self.counters.traffic();
        traffic.in_flight = self.in_flight() as u64;
        traffic
    }

    pub(super) fn state(&self) -> State {
        self.admission.borrow().as_ref().map_or(State::Healthy, |open| open.store.status().state)
    }

    /// Waits out a pause and, for a command that `writes`, every fence. A command whose host has
    /// meanwhile `abandoned` it is not let in.
    #[inline]
    pub async fn admit(
        &self,
        subsystem: &Subsystem,
        writes: bool,
        abandoned: &Cell<bool>,
    ) -> Result<Rc<Admission>, Status> {
        let mut nap = Duration::from_micros(200);
        loop {
            if abandoned.get() {
                return Err(Status::ABORTED_QUEUE_DELETED);
            } else if writes && subsystem.is_fenced() {
                sleep(nap).await;
                nap = (nap * 2).min(Duration::from_millis(20));
            } else if let Some(admission) = self.admission.borrow().clone() {
                return Ok(admission);
            } else if self.block_size.get() == 0 {
                return Err(Status::INVALID_NAMESPACE);
            } else {
                self.resumed.until(|| self.admission.borrow().is_some() || abandoned.get()).await;
            }
        }
    }

    /// The right to start any commands in this turn, if none would have to wait.
    #[inline]
    pub fn admit_now(&self, subsystem: &Subsystem) -> Option<Rc<Admission>> {
        self.admission.borrow().clone().filter(|_| !subsystem.is_fenced())
    }

    /// Has the commands that wait out a pause look whether they were abandoned.
    pub fn recheck(&self) {
        self.resumed.notify();
    }

    /// How many of `count` commands must go through [`Self::execute`], to be timed: 0 or 1.
    #[inline]
    pub fn samples_among(&self, count: usize) -> usize {
        self.unsampled.update(|unsampled| unsampled + count);
        count.min(self.is_sample_due().into())
    }

    #[inline]
    fn is_sample_due(&self) -> bool {
        self.unsampled.get() >= SAMPLE_EVERY || now() >= self.next_sample.get()
    }

    /// Whether to record this command's latency.
    #[inline]
    pub(super) fn samples(&self) -> bool {
        let due = self.is_sample_due();
        self.unsampled.update(|count| if due { 0 } else { count + 1 });
        if due {
            self.next_sample.set(now() + LULL);
        }
        due
    }
}
