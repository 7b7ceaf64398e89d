//! The handle through which one layer uses another.

mod call;
mod counters;
mod erased;
mod operations;

pub use call::Call;
pub use counters::{Counters, Latencies, Traffic};

use crate::host::Bare;
use crate::{
    Context, Drive, Error, Export, Geometry, RangeLock, Request, Result, Setup, SetupError, Sink,
    Source, State, Status,
};
use erased::Erased;
use serde_json::Value;
use std::any::Any;
use std::fmt;
use std::rc::Rc;

/// An open drive of any type, on this core. Clones are cheap.
///
/// It checks each request against the drive's [`Geometry`], splits what is too large, counts the
/// traffic, and turns a panic into the failure of that one store.
#[derive(Clone)]
pub struct Store(Rc<Layer>);

struct Layer {
    drive: Box<dyn Erased>,
    context: Context,
    counters: Rc<Counters>,
    geometry: Geometry,
    /// It is neither read-only nor zoned.
    takes_any_write: bool,
    /// Keeps the pieces of a write to a zone together.
    zone_turns: Option<RangeLock>,
}

impl Layer {
    fn new(
        drive: impl Drive,
        context: Context,
        counters: Rc<Counters>,
        geometry: Geometry,
    ) -> Self {
        let zone_turns = geometry.zones.map(|_| RangeLock::new(1));
        let takes_any_write = !geometry.read_only && zone_turns.is_none();
        Self { drive: Box::new(drive), context, counters, geometry, takes_any_write, zone_turns }
    }
}

impl Store {
    #[doc(hidden)]
    pub fn open(context: Context, counters: Rc<Counters>, drive: impl Drive) -> Setup<Self> {
        let geometry = drive.geometry();
        let whole_blocks = |bytes: u64| bytes.is_multiple_of(geometry.block_size.into());
        let sound = geometry.block_size.is_power_of_two()
            && geometry.block_size >= 512
            && whole_blocks(geometry.size)
            && geometry.max_transfer > 0
            && whole_blocks(geometry.max_transfer.into())
            && geometry.boundary.is_none_or(|at| at.is_power_of_two() && whole_blocks(at.into()))
            && geometry.zones.is_none_or(|zones| {
                (1..=zones.size).contains(&zones.capacity)
                    && whole_blocks(zones.size | zones.capacity)
            });
        if !sound {
            return Err(SetupError::new(format!("its geometry is not sound: {geometry:?}")));
        }
        Ok(Self(Rc::new(Layer::new(drive, context, counters, geometry))))
    }

    /// A store that is only planned, or that could not be opened. Every request fails.
    #[doc(hidden)]
    pub fn absent(name: &str, geometry: Geometry, reason: &str) -> Self {
        let context = Context::new(name, Rc::new(Bare::default()));
        let drive = Absent { geometry, reason: reason.into() };
        Self(Rc::new(Layer::new(drive, context, Rc::default(), geometry)))
    }

    /// Its name in the manifest.
    pub fn name(&self) -> &str {
        self.0.context.name()
    }

    /// Its shape and promises.
    #[inline]
    pub fn geometry(&self) -> &Geometry {
        &self.0.geometry
    }

    /// Its size in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.0.geometry.size
    }

    /// Its size, if that is known. In [`crate::Service::plan`] it may not be.
    pub fn planned_size(&self) -> Option<u64> {
        Some(self.size()).filter(|&size| size > 0)
    }

    /// Its health and its own figures.
    pub fn status(&self) -> Status {
        let mut status = Status::default();
        self.0.context.contain(|| self.0.drive.status(&mut status));
        self.0.context.failure().inspect(|&reason| status.report(State::Failed, reason));
        status
    }

    /// An error that names it. `problem` goes on from there, as in "is too small".
    pub fn refusal(&self, problem: impl fmt::Display) -> SetupError {
        SetupError::new(format!("store {:?} {problem}", self.name()))
    }

    pub(crate) fn drive<D: Drive>(&self) -> Option<&D> {
        (&*self.0.drive as &dyn Any).downcast_ref()
    }
}

/// The lifecycle, which is the host's to drive, one layer at a time.
#[doc(hidden)]
impl Store {
    pub fn context(&self) -> &Context {
        &self.0.context
    }

    pub fn counters(&self) -> &Rc<Counters> {
        &self.0.counters
    }

    pub fn quiesce(&self) -> Call<'_> {
        Call::new(&self.0, self.0.drive.quiesce())
    }

    pub fn resume(&self) {
        self.0.context.contain(|| self.0.drive.resume());
    }

    /// Closes the drive and drops its tasks.
    pub async fn close(&self) -> Result {
        let outcome = Call::new(&self.0, self.0.drive.close()).await;
        self.0.context.stop_tasks();
        outcome
    }

    pub async fn export(&self, export: Export) -> Setup<Store> {
        self.guard(self.0.drive.export(export)).await
    }

    pub async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        self.guard(self.0.drive.control(verb, arguments)).await
    }

    async fn guard<T>(&self, work: impl Future<Output = Setup<T>>) -> Setup<T> {
        let context = &self.0.context;
        let failed = || Err(SetupError::new(context.failure().unwrap_or_default()));
        context.guard(work).await.unwrap_or_else(failed)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Store").field(&self.name()).finish()
    }
}

struct Absent {
    geometry: Geometry,
    reason: String,
}

impl Drive for Absent {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, _: u64, _: Sink, _: Request) -> Result {
        Err(Error::Unavailable)
    }

    async fn write(&self, _: u64, _: Source, _: Request) -> Result {
        Err(Error::Unavailable)
    }

    async fn flush(&self, _: Request) -> Result {
        Err(Error::Unavailable)
    }

    async fn discard(&self, _: u64, _: u64, _: Request) -> Result {
        Err(Error::Unavailable)
    }

    fn status(&self, status: &mut Status) {
        status.report(State::Failed, &self.reason);
    }
}
