//! Starting a batch's misses of the processor's cache and TLB together.
//!
//! A prefetch holds up the instructions behind it while its address is translated. Translations
//! overlap only if the prefetches are close, with no layers' look-ups between them.

use std::cell::Cell;

/// A batch of commands, on two members each.
const ROOM: usize = 64;

thread_local! {
    static ADDRESSES: [Cell<usize>; ROOM] = const { [const { Cell::new(0) }; ROOM] };
    static COUNT: Cell<usize> = const { Cell::new(0) };
    /// Set in the first round of a batch's hints: whether a second is needed.
    static FIRST_ROUND: Cell<Option<bool>> = const { Cell::new(None) };
}

/// Gives a batch's hints. If they lead through a map, they are given again once its words are near.
#[inline]
pub fn in_rounds(hint: impl Fn()) {
    FIRST_ROUND.set(Some(false));
    hint();
    if FIRST_ROUND.take() == Some(true) {
        fetch_announced();
        hint();
    }
}

/// The word, unless this is a first round, which only announces it.
#[inline]
pub fn peek(word: &u64) -> Option<u64> {
    if FIRST_ROUND.get().is_none() {
        return Some(*word);
    }
    FIRST_ROUND.set(Some(true));
    announce(std::ptr::from_ref(word).addr());
    None
}

#[inline]
pub fn announce(address: usize) {
    if COUNT.get() == ROOM {
        fetch_announced();
    }
    ADDRESSES.with(|all| all[COUNT.replace(COUNT.get() + 1)].set(address));
}

#[inline]
pub fn fetch_announced() {
    ADDRESSES.with(|all| all[..COUNT.take()].iter().for_each(|address| fetch(address.get())));
}

#[inline]
fn fetch(address: usize) {
    // SAFETY: a prefetch is only a hint, and cannot fault at any address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly));
    }
}
