//! Atomics that are laid out as the real ones, so that code may cast mapped memory to them.
//!
//! Those that a model [`share`]s have their values in `loom`, found by address.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::panic::Location;
use std::rc::Rc;
pub use std::sync::atomic::Ordering;
use std::sync::atomic::{self as plain, Ordering::Relaxed};

type Word = Rc<loom::sync::atomic::AtomicU64>;

// All of a model's threads take turns on the test's own.
thread_local! {
    static SHARED: RefCell<HashMap<usize, Word>> = RefCell::default();
    /// The file and line whose orderings count for nothing.
    pub static WEAKENED: Cell<Option<(&'static str, u32)>> = const { Cell::new(None) };
}

pub fn forget_all() {
    SHARED.take();
}

/// Gives `loom` every atomic that can lie in `memory`, which must be all zeroes.
pub fn share<T>(memory: &T) {
    let start = std::ptr::from_ref(memory).addr();
    let word = |at| (start + at, Word::default());
    SHARED.with_borrow_mut(|shared| shared.extend((0..size_of::<T>()).step_by(4).map(word)));
}

fn shared<T>(atomic: &T) -> Option<Word> {
    SHARED.with_borrow(|shared| shared.get(&std::ptr::from_ref(atomic).addr()).cloned())
}

#[track_caller]
fn effective(ordering: Ordering) -> Ordering {
    let here = Location::caller();
    let is_here = |(file, line)| here.file().ends_with(file) && here.line() == line;
    if WEAKENED.get().is_some_and(is_here) { Relaxed } else { ordering }
}

#[track_caller]
pub fn fence(ordering: Ordering) {
    let ordering = effective(ordering);
    loom::sync::atomic::fence(if ordering == Relaxed { Ordering::AcqRel } else { ordering });
}

macro_rules! atomics {
    ($($name:ident: $value:ty, $from_word:expr;)*) => {$(
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(plain::$name);

        #[allow(dead_code, reason = "no type needs them all")]
        impl $name {
            #[track_caller]
            pub fn load(&self, ordering: Ordering) -> $value {
                let ordering = effective(ordering);
                shared(self).map_or(self.0.load(Relaxed), |word| $from_word(word.load(ordering)))
            }

            #[track_caller]
            pub fn store(&self, value: $value, ordering: Ordering) {
                match shared(self) {
                    Some(word) => word.store(value as u64, effective(ordering)),
                    None => self.0.store(value, Relaxed),
                }
            }

            #[track_caller]
            pub fn fetch_add(&self, value: $value, ordering: Ordering) {
                shared(self).expect("it is shared").fetch_add(value as u64, effective(ordering));
            }

            #[track_caller]
            pub fn fetch_sub(&self, value: $value, ordering: Ordering) {
                shared(self).expect("it is shared").fetch_sub(value as u64, effective(ordering));
            }

            #[track_caller]
            pub fn fetch_max(&self, value: $value, ordering: Ordering) {
                shared(self).expect("it is shared").fetch_max(value as u64, effective(ordering));
            }
        }
    )*};
}

atomics! {
    AtomicBool: bool, |word| word != 0;
    AtomicU32: u32, |word| word as u32;
    AtomicU64: u64, |word| word;
    AtomicUsize: usize, |word| word as usize;
}
