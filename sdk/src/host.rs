//! What the runtime and the simulator use to host services. Not part of the SDK's promise.

pub use crate::buffer::{Lease, Loan, Pinned, Region, Segment};
pub use crate::persist::memory::holds_writes;
pub use crate::service::Settings;
pub use crate::small_blocks::small_blocks;
pub use crate::store::{Counters, Latencies, Traffic};
pub use crate::zones::Appends;

use crate::{Request, Result, Setup, SetupError, Store};
use leap_executor::Frame;
use serde_json::Value;
use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};
use std::sync::{Arc, OnceLock};

/// Where a store's instances find the value that they share.
pub type Shared = OnceLock<Arc<dyn Any + Send + Sync>>;

/// The world of one instance of one store. Each method backs its namesake in [`crate::Context`].
#[allow(missing_docs)]
pub trait Platform {
    fn random(&self) -> u64;
    /// Also says whether the memory is new.
    fn keep<'a>(&'a self, name: &'a str, len: u64)
    -> Frame<'a, Setup<(Arc<dyn KeptMemory>, bool)>>;
    fn record(&self, key: &str) -> Option<Value>;
    fn save_record<'a>(&'a self, key: &'a str, record: Value) -> Frame<'a, Setup>;
    fn on_failure(&self, undo: Frame<'static, ()>);
    fn must_format(&self) -> bool;
    fn is_home(&self) -> bool;
    fn home(&self) -> Option<Store> {
        None
    }
    fn instances(&self) -> usize {
        1
    }
    fn shared(&self) -> &Shared;
    /// What [`running_tag`] gives while this store's code runs.
    fn tag(&self) -> u64 {
        0
    }
}

thread_local! {
    // Atomic for the sake of signal handlers. No other thread looks.
    static RUNNING: AtomicU64 = const { AtomicU64::new(0) };
}

/// The tag of the store whose code this thread is in, or 0. A signal handler may call it.
pub fn running_tag() -> u64 {
    RUNNING.with(|running| running.load(Ordering::Relaxed))
}

/// Sets [`running_tag`], and returns what it was.
#[inline]
pub(crate) fn enter(tag: u64) -> u64 {
    compiler_fence(Ordering::SeqCst);
    let outer = RUNNING.with(|running| running.load(Ordering::Relaxed));
    RUNNING.with(|running| running.store(tag, Ordering::Relaxed));
    compiler_fence(Ordering::SeqCst);
    outer
}

/// The world of a store that the runtime makes for itself, and that keeps nothing.
#[derive(Default)]
pub struct Bare(Shared);

impl Platform for Bare {
    fn random(&self) -> u64 {
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
    }
    fn keep(&self, _: &str, _: u64) -> Frame<'_, Setup<(Arc<dyn KeptMemory>, bool)>> {
        Frame::new(|| async { Err(SetupError::new("this store can keep no memory")) })
    }
    fn record(&self, _: &str) -> Option<Value> {
        None
    }
    fn save_record(&self, _: &str, _: Value) -> Frame<'_, Setup> {
        Frame::new(|| async { Err(SetupError::new("this store can keep no record")) })
    }
    fn on_failure(&self, _: Frame<'static, ()>) {}
    fn must_format(&self) -> bool {
        false
    }
    fn is_home(&self) -> bool {
        true
    }
    fn shared(&self) -> &Shared {
        &self.0
    }
}

/// What backs a [`crate::Kept`]. Ranges arrive checked.
///
/// # Safety
/// The segment must be aligned to 8 bytes, readable and writable for as long as `self` lives,
/// and never borrowed.
#[allow(missing_docs)]
pub unsafe trait KeptMemory: Send + Sync {
    fn segment(&self) -> Segment;
    fn reserve(&self, offset: u64, len: u64) -> Result;
    fn zero(&self, offset: u64, len: u64);
}

/// The same request, with its latency recorded at every layer.
#[inline]
pub const fn timed(request: Request) -> Request {
    Request { timed: true, ..request }
}
