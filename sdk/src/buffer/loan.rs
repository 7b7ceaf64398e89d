//! Lending outside memory to requests, and requests' memory to devices. For the runtime alone.

use super::view::View;
use super::{Lease, Memory, Sink, Source};
use crate::{Error, Result};
use std::cell::RefMut;
use std::rc::Rc;
use std::sync::Arc;

/// A run of bytes in this process, laid out as an `iovec`.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    /// Its first byte.
    pub start: *mut u8,
    /// Its length.
    pub len: usize,
}

/// Memory that the runtime lends to one request after another, without allocating.
#[derive(Default)]
pub struct Loan {
    memory: Rc<Memory>,
    len: u32,
}

impl Loan {
    #[inline]
    fn unshared(&mut self) -> &mut Memory {
        Rc::get_mut(&mut self.memory).expect("the loan was returned")
    }

    /// Empties it for the next request. A guest's memory needs a lease.
    ///
    /// # Panics
    /// If it has not been [`Loan::returned`].
    #[inline(always)]
    pub fn reset(&mut self, lease: Option<&Arc<Lease>>) {
        let memory = self.unshared();
        memory.segments.clear();
        memory.metadata.get_mut().bytes.clear();
        if memory.lease.as_ref().map(Arc::as_ptr) != lease.map(Arc::as_ptr) {
            memory.lease = lease.cloned();
        }
        self.len = 0;
    }

    /// Adds a segment to the end.
    ///
    /// # Safety
    /// It must stay valid until the loan is returned or its lease is taken back, and be writable
    /// if it is lent as a sink. Without a lease, nothing else may write to it until then, nor
    /// borrow it if it is lent as a sink, and it is never lent as both at once.
    #[inline(always)]
    pub unsafe fn push(&mut self, segment: Segment) {
        self.len = u32::try_from(self.len as usize + segment.len).expect("a loan is under 4 GiB");
        let segments = &mut self.unshared().segments;
        match segments.last_mut() {
            Some(last) if last.start.wrapping_add(last.len) == segment.start => {
                last.len += segment.len;
            }
            _ => segments.push(segment),
        }
    }

    /// See [`super::Buffer::attach_metadata`].
    pub fn attach_metadata(&mut self, block_size: usize, per_block: usize) {
        let len = self.len as usize;
        self.unshared().metadata.get_mut().attach(len, block_size, per_block);
    }

    /// All the metadata.
    pub fn metadata(&self) -> RefMut<'_, [u8]> {
        RefMut::map(self.memory.metadata.borrow_mut(), |metadata| &mut metadata.bytes[..])
    }

    #[inline]
    fn view(&self) -> View {
        View::new(self.memory.clone(), 0, self.len as usize)
    }

    /// Lends it to a write.
    #[inline]
    pub fn source(&self) -> Source {
        Source(self.view())
    }

    /// Lends it to a read.
    #[inline]
    pub fn sink(&self) -> Sink {
        Sink(self.view())
    }

    /// Whether its lease was revoked, so that copies may have been dropped.
    #[inline]
    pub fn is_revoked(&self) -> bool {
        self.memory.lease.as_ref().is_some_and(|lease| lease.is_revoked())
    }

    /// Whether every view of it is gone.
    #[inline]
    pub fn is_returned(&self) -> bool {
        Rc::strong_count(&self.memory) == 1
    }

    /// Waits until every view of it is gone.
    pub async fn returned(&self) {
        self.memory.released.until(|| self.is_returned()).await;
    }
}

/// A request's memory, kept valid for a device or a system call. A guest's reset or unmap waits
/// for it, so hold it only over what soon ends by itself.
#[derive(Debug)]
pub struct Pinned(View);

impl Pinned {
    #[inline]
    fn new(view: &View) -> Result<Self> {
        if view.is_revoked() {
            return Err(Error::Aborted);
        }
        view.memory.lease.as_ref().inspect(|lease| lease.pin());
        Ok(Self(view.clone()))
    }

    /// Pins a write's data, to be read only.
    #[inline]
    pub fn source(source: &Source) -> Result<Self> {
        Self::new(&source.0)
    }

    /// Pins a read's destination.
    #[inline]
    pub fn sink(sink: &Sink) -> Result<Self> {
        Self::new(&sink.0)
    }

    /// Its pieces, in order.
    #[inline]
    pub fn segments(&self) -> impl Iterator<Item = Segment> + Clone {
        self.0.segments()
    }

    /// Its lease, if it is a guest's memory.
    pub fn lease(&self) -> Option<&Arc<Lease>> {
        self.0.memory.lease.as_ref()
    }

    /// If it is from this core's pool: the arena around it, which lasts as long as the thread.
    pub fn arena(&self) -> Option<Segment> {
        self.0.memory.arena.as_ref().map(|arena| arena.usable)
    }
}

impl Drop for Pinned {
    #[inline]
    fn drop(&mut self) {
        self.lease().inspect(|lease| lease.unpin());
    }
}
