//! A service's only door to time, chance, tasks and memory.

use crate::host::Platform;
use crate::task::{Semaphore, race};
use crate::{Buffer, Drive, Kept, Result, Setup, SetupError, Source, Stable, Store, Time};
use leap_executor::{Frame, Group};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::any::Any;
use std::cell::OnceCell;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

/// The buffer memory that one layer's requests hold on one core before more must wait.
const BUDGET_BYTES: usize = 16 << 20;

/// Everything a store takes from the world. Going through it is what lets the same code run
/// under the simulator. Clones are cheap.
///
/// ```
/// use leap_sdk::prelude::*;
/// use std::time::Duration;
///
/// /// Flushes a store every second, until the drive that `context` belongs to is closed.
/// fn keep_flushing(context: &Context, store: Store) {
///     let own = context.clone();
///     context.spawn(async move {
///         while store.flush(Request::background()).await.is_ok() {
///             own.sleep(Duration::from_secs(1)).await;
///         }
///         own.fail("a flush has failed");
///     });
/// }
/// ```
#[derive(Clone)]
pub struct Context {
    layer: Rc<Layer>,
    budget: Semaphore,
}

struct Layer {
    name: String,
    tag: u64,
    platform: Rc<dyn Platform>,
    tasks: OnceCell<Group>,
    failure: OnceCell<String>,
}

impl Context {
    #[doc(hidden)]
    pub fn new(name: &str, platform: Rc<dyn Platform>) -> Self {
        let (tasks, failure) = Default::default();
        let layer =
            Rc::new(Layer { name: name.into(), tag: platform.tag(), platform, tasks, failure });
        Self { layer, budget: Semaphore::new(BUDGET_BYTES) }
    }

    /// The store's name in the manifest.
    pub fn name(&self) -> &str {
        &self.layer.name
    }

    /// The time at which this turn of the loop began. It costs no clock read.
    #[inline]
    pub fn now(&self) -> Time {
        leap_executor::now()
    }

    /// Waits for `span`.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<> {
        // The turn may have begun long ago, if the loop lost its CPU.
        leap_executor::sleep_until(leap_executor::precise_now() + span)
    }

    /// Waits until `end`.
    pub fn sleep_until(&self, end: Time) -> impl Future<Output = ()> + use<> {
        leap_executor::sleep_until(end)
    }

    /// Gives up on `wait` after `span`, and drops it. See [`race`].
    pub async fn timeout<T>(&self, span: Duration, wait: impl Future<Output = T>) -> Option<T> {
        race(wait, leap_executor::sleep(span)).await.ok()
    }

    /// Lets other work run. Long computations call this every few dozen microseconds.
    pub fn yield_now(&self) -> impl Future<Output = ()> + use<> {
        leap_executor::yield_now()
    }

    /// 64 random bits, fit for identities but not for keys.
    pub fn random(&self) -> u64 {
        self.layer.platform.random()
    }

    /// Starts background work. It is dropped after [`Drive::close`], or if the store fails.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        let context = self.clone();
        leap_executor::spawn(*self.layer.tasks.get_or_init(Group::unique), async move {
            context.guard(work).await;
        });
    }

    /// Waits for room in this layer's budget of 16 MiB, then gives a buffer that holds whatever
    /// it last held. Each layer has its own budget, so those above cannot starve it.
    ///
    /// Never wait for one while holding another: use [`Buffer::new`] for the second.
    #[inline]
    pub async fn buffer(&self, len: usize) -> Buffer {
        Buffer::with_permit(len, self.budget.acquire(len.max(4096)).await)
    }

    /// A copy of a write's data and metadata, to change.
    pub async fn copy(&self, from: &Source) -> Result<Buffer> {
        let mut copy = self.buffer(from.len()).await;
        copy.copy_from(from).map(|()| copy)
    }

    /// A write's data as bytes that cannot change. At most one layer of a chain copies for this.
    pub async fn stable(&self, from: &Source) -> Result<Stable> {
        match from.as_stable() {
            Some(stable) => Ok(stable),
            None => self.copy(from).await.map(Buffer::freeze),
        }
    }

    /// The same context with a buffer budget of its own, for work that requests wait on.
    #[must_use]
    pub fn with_reserve(&self, bytes: usize) -> Self {
        Self { layer: self.layer.clone(), budget: Semaphore::new(bytes) }
    }

    /// This store's kept memory of that name, made or grown to `len` bytes.
    pub async fn keep(&self, name: &str, len: u64) -> Setup<Kept> {
        let (memory, is_new) = self.layer.platform.keep(name, len).await?;
        Ok(Kept::new(memory, is_new))
    }

    /// What this store last saved under `key` in the node's state folder.
    ///
    /// A store must open without it, from its labels. It serves to notice what labels cannot
    /// show: a known store that turns up missing, blank or stale.
    pub fn record<T: DeserializeOwned>(&self, key: &str) -> Setup<Option<T>> {
        Ok(self.layer.platform.record(key).map(serde_json::from_value).transpose()?)
    }

    /// Saves a small record durably. While the node is opening, that is put off until all of it
    /// has opened.
    pub async fn save_record(&self, key: &str, record: &impl Serialize) -> Setup {
        self.layer.platform.save_record(key, serde_json::to_value(record)?).await
    }

    /// Has `undo` run if the start or `apply` that is opening this store fails, so that it
    /// changes nothing. Undoing runs last to first, while the stores below are still open.
    pub fn on_failure(&self, undo: impl Future<Output = ()> + 'static) {
        self.layer.platform.on_failure(Frame::new(|| undo));
    }

    /// Whether the operator asked, with `leap format`, for this store to be made afresh over
    /// whatever is there.
    pub fn must_format(&self) -> bool {
        self.layer.platform.must_format()
    }

    /// Whether this is the instance that opens first, and closes last.
    /// See [`crate::Service::PER_CORE`].
    pub fn is_home(&self) -> bool {
        self.layer.platform.is_home()
    }

    /// On the other cores: the home instance's [`crate::Service::door`].
    pub fn home(&self) -> Option<Store> {
        self.layer.platform.home()
    }

    /// How many instances the store has, or is about to: 1 unless it is on every core.
    pub fn instances(&self) -> usize {
        self.layer.platform.instances()
    }

    /// The one value that this store's instances share. The home instance runs `make`.
    pub async fn shared<T: Any + Send + Sync>(
        &self,
        make: impl AsyncFnOnce() -> Setup<T>,
    ) -> Setup<Arc<T>> {
        let place = self.layer.platform.shared();
        let value = match place.get() {
            Some(value) => value,
            None => {
                let made = Arc::new(make().await?);
                place.get_or_init(|| made)
            }
        };
        value.clone().downcast().map_err(|_| SetupError::new("a store shares one type of value"))
    }

    /// Wraps a drive that this store holds, such as a volume, with the checks of any store.
    pub fn store(&self, name: &str, drive: impl Drive) -> Setup<Store> {
        Store::open(Self::new(name, self.layer.platform.clone()), Rc::default(), drive)
    }

    /// The same for a drive that is a part of this store: if either fails, both have.
    pub fn part(&self, drive: impl Drive) -> Setup<Store> {
        Store::open(self.clone(), Rc::default(), drive)
    }

    /// Fails the store until it is opened again. Its requests end with
    /// [`crate::Error::Unavailable`], and its tasks are dropped. A panic does the same.
    pub fn fail(&self, reason: impl Into<String>) {
        if self.layer.failure.set(reason.into()).is_ok() {
            tracing::error!(store = self.name(), reason = self.failure(), "the store has failed");
            self.stop_tasks();
            leap_executor::wake_all();
        }
    }

    #[doc(hidden)]
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.layer.failure.get().map(String::as_str)
    }

    pub(crate) fn stop_tasks(&self) {
        self.layer.tasks.get().inspect(|&&tasks| leap_executor::cancel(tasks));
    }

    /// Runs a service's code, unless the store has failed. A panic fails it.
    #[inline(always)]
    pub(crate) fn contain<T>(&self, code: impl FnOnce() -> T) -> Option<T> {
        if self.failure().is_some() { None } else { self.run(code) }
    }

    /// [`Context::contain`] for a caller that knows that the store has not failed.
    #[inline(always)]
    pub(crate) fn run<T>(&self, code: impl FnOnce() -> T) -> Option<T> {
        let outer = crate::host::enter(self.layer.tag);
        let outcome = catch_unwind(AssertUnwindSafe(code));
        crate::host::enter(outer);
        outcome.map_err(|panic| self.panicked(panic)).ok()
    }

    /// [`Context::contain`] for a future.
    pub(crate) async fn guard<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        poll_fn(|task| match self.contain(|| work.as_mut().poll(task)) {
            Some(progress) => progress.map(Some),
            None => Poll::Ready(None),
        })
        .await
    }

    #[cold]
    fn panicked(&self, panic: Box<dyn Any + Send>) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        self.fail(format!("its service panicked: {text}"));
    }
}
