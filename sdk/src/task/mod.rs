//! Waiting and running things side by side, on one core and without allocating.
//!
//! ```
//! use leap_sdk::task::{Semaphore, Signal, join, join_all};
//! use std::cell::Cell;
//! # let node = leap_sdk::testing::Simulation::new(&[], "store = {}", 0);
//!
//! let (done, changed, room) = (Cell::new(0), Signal::default(), Semaphore::new(2));
//! let step = async |_| {
//!     let _permit = room.acquire(1).await; // Two steps at a time.
//!     node.sleep(std::time::Duration::from_millis(1)).await;
//!     done.update(|count| count + 1);
//!     changed.notify();
//!     leap_sdk::Result::<()>::Ok(())
//! };
//! let half_way = async {
//!     changed.until(|| done.get() >= 4).await;
//!     done.get()
//! };
//! assert_eq!(node.run(join(join_all((0..8).map(step)), half_way)), (Ok(()), 4));
//! ```

mod pause;
mod waiting;

pub use pause::{Pause, Step};
pub use waiting::{Permit, Semaphore, Signal};

use leap_executor::Frame;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

/// How many legs of a [`join_all`] run at once.
const LEGS: usize = 16;

/// Runs every leg to its end, 16 at a time, and returns the first error.
pub async fn join_all<E>(
    legs: impl IntoIterator<Item = impl Future<Output = Result<(), E>>>,
) -> Result<(), E> {
    let mut legs = legs.into_iter().fuse();
    let mut running: [Option<Frame<_>>; LEGS] = [const { None }; LEGS];
    let mut failure = None;
    poll_fn(|context| {
        let mut pending = false;
        for place in &mut running {
            while let Some(mut leg) = place.take().or_else(|| Some(Frame::new(lazy(legs.next()?))))
            {
                let Poll::Ready(outcome) = Pin::new(&mut leg).poll(context) else {
                    (*place, pending) = (Some(leg), true);
                    break;
                };
                failure = failure.take().or(outcome.err());
            }
        }
        if pending { Poll::Pending } else { Poll::Ready(failure.take().map_or(Ok(()), Err)) }
    })
    .await
}

fn lazy<T>(value: T) -> impl FnOnce() -> T {
    || value
}

/// Runs both to their end.
pub async fn join<A: Future, B: Future>(first: A, second: B) -> (A::Output, B::Output) {
    let (mut first, mut second) = (pin!(first), pin!(second));
    match race(first.as_mut(), second.as_mut()).await {
        Ok(output) => (output, second.await),
        Err(output) => (first.await, output),
    }
}

/// Returns the output of `first` as `Ok`, or that of `second` as `Err`, whichever ends first.
/// The other is dropped, so race waits, or pinned references: never a request itself.
pub async fn race<A: Future, B: Future>(first: A, second: B) -> Result<A::Output, B::Output> {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|context| match first.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => second.as_mut().poll(context).map(Err),
    })
    .await
}
