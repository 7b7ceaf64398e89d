//! The data of requests.
//!
//! A guest may change its memory at any time, and take it back. So a request's data comes as a
//! [`Source`] or a [`Sink`], which can be cut up, passed on and copied, but never borrowed as
//! bytes. A service that needs bytes works in a [`Buffer`] or a [`Stable`].

mod lease;
mod loan;
mod owned;
mod pool;
mod region;
mod view;

pub use lease::Lease;
pub use loan::{Loan, Pinned, Segment};
pub use owned::{Buffer, Stable};
pub use region::Region;
pub use view::{Sink, Source};

use crate::task::{Permit, Signal};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

/// Memory that views share. It is valid while any exists, unless its lease is revoked.
#[derive(Default)]
struct Memory {
    segments: Vec<Segment>,
    /// Set for a guest's memory.
    lease: Option<Arc<Lease>>,
    /// Set for the pool's memory, which it keeps allocated.
    arena: Option<Rc<pool::Arena>>,
    permit: Cell<Option<Permit>>,
    metadata: RefCell<Metadata>,
    /// Tells a [`Loan`] that its last view went.
    released: Signal,
}

#[derive(Clone, Default)]
struct Metadata {
    bytes: Vec<u8>,
    block_size: usize,
    per_block: usize,
}

impl Metadata {
    fn attach(&mut self, len: usize, block_size: usize, per_block: usize) {
        self.bytes.clear();
        self.bytes.resize(len / block_size * per_block, 0);
        (self.block_size, self.per_block) = (block_size, per_block);
    }

    /// Where the metadata of a range of the data lies.
    fn range(&self, start: usize, len: usize) -> Option<std::ops::Range<usize>> {
        let place = |offset| offset / self.block_size * self.per_block;
        (!self.bytes.is_empty()).then(|| place(start)..place(start + len))
    }
}
