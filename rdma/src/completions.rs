//! A completion queue, with a channel for sleeping on it.

use crate::sys::*;
use crate::{Device, done, made, never_block, unless_empty};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering};

/// Spreads queues over a device's interrupts.
static NEXT_VECTOR: AtomicU32 = AtomicU32::new(0);

/// To sleep: [`Completions::arm`], poll the connection once more, then wait until this is readable.
pub struct Completions {
    channel: *mut ibv_comp_channel,
    pub(crate) queue: *mut ibv_cq,
}

// SAFETY: verbs may be called from any thread.
unsafe impl Send for Completions {}
// SAFETY: and from several at once.
unsafe impl Sync for Completions {}

impl Completions {
    pub(crate) fn new(device: &Device, entries: usize) -> io::Result<Self> {
        let context = device.context;
        // SAFETY: the context is never closed, and the channel outlives the queue.
        unsafe {
            let channel = made(ibv_create_comp_channel(context))?;
            let mut this = Self { channel, queue: null_mut() };
            never_block(this.as_fd())?;
            let vectors = (*context).num_comp_vectors.max(1) as u32;
            let vector = (NEXT_VECTOR.fetch_add(1, Ordering::Relaxed) % vectors) as _;
            this.queue = made(ibv_create_cq(context, entries as _, null_mut(), channel, vector))?;
            Ok(this)
        }
    }

    /// Has the next completion make it readable.
    pub fn arm(&self) -> io::Result<()> {
        let (mut queue, mut context) = (null_mut(), null_mut());
        // SAFETY: both are live, and the channel has no other queue.
        unsafe {
            while unless_empty(ibv_get_cq_event(self.channel, &mut queue, &mut context))?.is_some()
            {
                ibv_ack_cq_events(queue, 1);
            }
            done(ibv_req_notify_cq(self.queue, 0))
        }
    }

    /// Fills the start of `into` with completions, and says how many had come.
    #[inline]
    pub(crate) fn take(&self, into: &mut [ibv_wc]) -> io::Result<usize> {
        // SAFETY: the queue is live, and there is room for so many.
        let count = unsafe { ibv_poll_cq(self.queue, into.len() as _, into.as_mut_ptr()) };
        usize::try_from(count).map_err(|_| io::Error::other("the RDMA device has failed"))
    }
}

impl AsFd for Completions {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel and its descriptor last until `drop`.
        unsafe { BorrowedFd::borrow_raw((*self.channel).fd) }
    }
}

impl Drop for Completions {
    fn drop(&mut self) {
        // SAFETY: both are ours, every event is acknowledged, and the queue pair held `self`.
        unsafe {
            if !self.queue.is_null() {
                ibv_destroy_cq(self.queue);
            }
            ibv_destroy_comp_channel(self.channel);
        }
    }
}
