//! Threads beside the loops, for work that blocks or that needs tokio.

use rustix::process::getpid;
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use std::sync::LazyLock;
use tokio::runtime::{Builder, Handle};

const NAME: &str = "leap-helper";
const MAX_BLOCKING_THREADS: usize = 128;

static HELPER: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_name(NAME)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .on_thread_start(unpin)
        .build()
        .expect("the helper's runtime starts");
    let handle = runtime.handle().clone();
    let serve = move || {
        unpin();
        runtime.block_on(std::future::pending::<()>());
    };
    std::thread::Builder::new().name(NAME.into()).spawn(serve).expect("the helper starts");
    handle
});

/// A thread that a loop starts would otherwise compete for that loop's CPU.
pub fn unpin() {
    let _ = sched_getaffinity(Some(getpid())).and_then(|cpus| sched_setaffinity(None, &cpus));
}

/// Runs `work` on another thread, to its end even if the wait is dropped.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = HELPER.spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

/// Runs `work` on tokio, to its end even if the wait is dropped.
pub async fn on_tokio<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    HELPER.spawn(work).await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
