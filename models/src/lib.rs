//! Leap's shared-memory code, checked by `loom` under every order that the C++ memory model allows
//! it to try. Emulation shows only the host's order, so no other test would find these faults.
//!
//! [`real`] is the product's own source, compiled over [`atomic`]. A model plays only the callers
//! and the guest. Each is also run with one line's ordering weakened at a time, and must then fail.

#![cfg(test)]

mod atomic;
mod lease;
mod real;
mod registers;
mod rings;

use leap_proto::nvme;

/// Requires `model` to hold, and to break if any line of the real source that `needs` names is
/// weakened.
fn check(model: fn(), needs: &[&str]) {
    let run = move || {
        loom::model(move || {
            atomic::forget_all();
            model();
        });
    };
    run();
    for text in needs {
        atomic::WEAKENED.set(Some(real::line_with(text)));
        assert!(std::panic::catch_unwind(run).is_err(), "it holds even with `{text}` weakened");
    }
}

/// Runs two sides at once. Neither is on the thread that made the atomics, to which `loom` would
/// not show their old values once it had yielded.
fn race<A: 'static, B: 'static>(
    one: impl FnOnce() -> A + 'static,
    other: impl FnOnce() -> B + 'static,
) -> (A, B) {
    let (one, other) = (loom::thread::spawn(one), loom::thread::spawn(other));
    (one.join().unwrap(), other.join().unwrap())
}
