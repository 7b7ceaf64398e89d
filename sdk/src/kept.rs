//! Memory that outlives the runtime.

use crate::host::KeptMemory;
use crate::{Result, Sink, Source, look_ahead};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, fence};

/// Zeroed memory that survives the death of the runtime, but not a stop of the node or a power
/// cut. Get it from [`crate::Context::keep`]. Clones share it, on any core.
///
/// A crash can stop a copy half way. Copy first, then [`Kept::store`] the word that makes the
/// copy count.
///
/// ```
/// use leap_sdk::prelude::*;
///
/// /// Saves a note in the half that is not in use, and then makes it the one that counts.
/// async fn save(context: &Context, note: &[u8; 64]) -> Setup {
///     let kept = context.keep("note", 8 + 2 * 64).await?;
///     let spare = 1 - kept.load(0);
///     kept.write(8 + spare * 64, note);
///     kept.store(0, spare);
///     Ok(())
/// }
/// ```
///
/// # Panics
/// Every method does, on a range outside the memory.
#[derive(Clone)]
pub struct Kept {
    memory: Arc<dyn KeptMemory>,
    start: *mut u8,
    len: u64,
    is_new: bool,
}

// SAFETY: the memory is only copied through raw pointers or reached by atomics, like a guest's.
unsafe impl Send for Kept {}
// SAFETY: as above.
unsafe impl Sync for Kept {}

impl Kept {
    pub(crate) fn new(memory: Arc<dyn KeptMemory>, is_new: bool) -> Self {
        let whole = memory.segment();
        Self { start: whole.start, len: whole.len as u64, memory, is_new }
    }

    /// Whether it was just made, rather than left by an earlier opening.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.len
    }

    #[inline]
    fn at(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len as u64 <= self.len - offset, "outside the kept memory");
        self.start.wrapping_add(offset as usize)
    }

    /// Copies bytes out.
    #[inline]
    pub fn read(&self, offset: u64, into: &mut [u8]) {
        // SAFETY: `at` checked the range, and kept memory is never borrowed, so `into` is apart.
        unsafe { self.at(offset, into.len()).copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
    }

    /// Copies bytes in.
    #[inline]
    pub fn write(&self, offset: u64, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { self.at(offset, from.len()).copy_from_nonoverlapping(from.as_ptr(), from.len()) }
    }

    /// Copies out to a read.
    #[inline]
    pub fn read_to(&self, offset: u64, into: &Sink) {
        look_ahead::fetch_announced();
        // SAFETY: `at` checked the range, and kept memory is never lent to a request.
        unsafe { into.copy_from_raw(self.at(offset, into.len())) }
    }

    /// Copies in from a write.
    #[inline]
    pub fn write_from(&self, offset: u64, from: &Source) -> Result {
        look_ahead::fetch_announced();
        // SAFETY: as in `read_to`.
        unsafe { from.copy_to_raw(self.at(offset, from.len())) }
    }

    /// Has the bytes at `offset` fetched into the processor's cache, when this core next copies
    /// for a request. It takes no RAM.
    #[inline]
    pub fn prefetch(&self, offset: u64) {
        look_ahead::announce(self.at(offset, 0).addr());
    }

    /// The word at an offset that is a multiple of 8, for state that cores share.
    #[inline]
    pub fn word(&self, offset: u64) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8), "a word must be aligned");
        // SAFETY: the word is inside the memory, which starts aligned and outlives `self`.
        unsafe { AtomicU64::from_ptr(self.at(offset, 8).cast()) }
    }

    /// Reads a word.
    #[inline]
    pub fn load(&self, offset: u64) -> u64 {
        self.word(offset).load(Ordering::Acquire)
    }

    /// Writes a word whole: after every earlier write, and before every later one.
    #[inline]
    pub fn store(&self, offset: u64, value: u64) {
        self.word(offset).store(value, Ordering::Release);
        fence(Ordering::Release);
    }

    /// Asks for a range that is about to be used to be backed by huge pages, soon.
    pub fn reserve(&self, offset: u64, len: u64) -> Result {
        self.at(offset, len as usize);
        self.memory.reserve(offset, len)
    }

    /// Zeroes a range, and gives its whole pages back to the system.
    pub fn zero(&self, offset: u64, len: u64) {
        self.at(offset, len as usize);
        self.memory.zero(offset, len);
    }
}
