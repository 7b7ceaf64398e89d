//! A poller's rings, against a guest that drives them as Linux does.

use crate::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU32, AtomicU64, fence, share};
use crate::real::client::{Client, Memory};
use crate::real::rings::Ring;
use crate::real::state::{Layout, State};
use crate::{check, race};
use leap_proto::nvme::{Command, Completion};
use loom::cell::Cell;
use loom::thread::yield_now;
use std::rc::Rc;
use std::sync::Arc;

/// The doorbells of the first I/O queues.
const TAIL: usize = 2;
const HEAD: usize = 3;

#[derive(Default)]
struct Guest {
    shadows: [AtomicU32; 4],
    event_indexes: [AtomicU32; 4],
    command: [AtomicU64; 8],
    completion: [AtomicU64; 2],
}

impl Guest {
    fn shared() -> Rc<Self> {
        let guest = Rc::<Self>::default();
        share(&guest.shadows);
        share(&guest.event_indexes);
        share(&guest.completion);
        guest
    }

    /// Only a ring's first entry exists.
    fn ring<Entry>(&self, doorbell: usize, entries: u32) -> Ring<Entry> {
        let state = State { shadow: Default::default() };
        for (page, place) in state.shadow.iter().zip([&self.shadows, &self.event_indexes]) {
            page.store(place.as_ptr().expose_provenance() as u64, Relaxed);
        }
        let start = if doorbell == TAIL { self.command.as_ptr() } else { self.completion.as_ptr() };
        let layout = Layout { address: start.expose_provenance() as u64, entries };
        Ring::find(&Arc::new(Client { memory: Memory }), &state, layout, doorbell).unwrap()
    }

    /// Whether a shadow doorbell's move calls for a write of the real one.
    fn must_ring(&self, doorbell: usize, old: u32, new: u32) -> bool {
        let event = self.event_indexes[doorbell].load(Relaxed);
        (new.wrapping_sub(event).wrapping_sub(1) as u16) < new.wrapping_sub(old) as u16
    }
}

#[test]
fn a_guest_that_sees_the_phase_tag_sees_all_that_its_command_did() {
    let model = || {
        // Commands and data are not atomics. These cells have `loom` watch each access to them.
        let (guest, plain) = (Guest::shared(), Rc::new((Cell::new(0), Cell::new(0))));
        let (submissions, completions) =
            (guest.ring::<Command>(TAIL, 4), guest.ring::<Completion>(HEAD, 4));
        let (theirs, _mapped) = (plain.clone(), guest.clone());
        let poller = move || {
            if submissions.doorbell() == Some(1) {
                let (command, data) = &*theirs;
                data.set(command.get());
                let result = submissions.read(0).opcode.into();
                completions
                    .write(0, Completion { result, status_and_phase: 1, ..Default::default() });
            }
        };
        race(poller, move || {
            let (command, data) = &*plain;
            command.set(7);
            guest.command[0].store(7, Relaxed);
            guest.shadows[TAIL].store(1, Release);
            yield_now();
            if guest.completion[1].load(Acquire) >> 48 & 1 == 1 {
                assert_eq!((data.get(), guest.completion[0].load(Relaxed)), (7, 7));
            }
        });
    };
    check(model, &["&*self.doorbell }.load(", "place[1].store(last, "]);
}

#[test]
fn a_poller_never_sleeps_through_a_command() {
    let model = || {
        let guest = Guest::shared();
        let (ring, _mapped) = (guest.ring::<Command>(TAIL, 4), guest.clone());
        ring.keep_quiet(0);
        let submit = move || {
            guest.shadows[TAIL].store(1, Relaxed);
            fence(SeqCst);
            guest.must_ring(TAIL, 0, 1)
        };
        let (rings, sleeps) = race(submit, move || ring.ask_for_doorbell(0));
        assert!(rings || !sleeps, "a command waits for a poller that nothing will wake");
    };
    check(model, &["fence(SeqCst)"]);
}

/// Each write of a real doorbell would wake the glue.
#[test]
fn a_guest_with_half_its_ring_in_use_never_rings_while_we_poll() {
    for entries in [8, 64, 100, 256, 1024] {
        for burst in 1..entries / 2 {
            let guest = Guest::default();
            let (submissions, completions) =
                (guest.ring::<Command>(TAIL, entries), guest.ring::<Completion>(HEAD, entries));
            submissions.keep_quiet(0);
            for old in (0..3 * entries).step_by(burst as usize) {
                let (old, new) = (old % entries, (old + burst) % entries);
                assert!(!guest.must_ring(TAIL, old, new), "tail {old} to {new} of {entries}");
                submissions.keep_quiet(new);
                completions.keep_quiet(new);
                assert!(!guest.must_ring(HEAD, old, new), "head {old} to {new} of {entries}");
            }
        }
    }
}
