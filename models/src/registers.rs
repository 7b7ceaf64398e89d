//! The link's registers, while a guest resets its controller and enables it with another admin queue.

use crate::atomic::Ordering::Relaxed;
use crate::atomic::share;
use crate::nvme::register::{cc, csts};
use crate::real::registers::Registers;
use crate::real::snapshot::Snapshot;
use crate::{check, race};
use std::rc::Rc;

/// CC before the reset, and after it.
const OLD: u32 = cc::ENABLE;
const NEW: u32 = cc::ENABLE | cc::ENTRY_SIZES;
const NEW_QUEUE: u64 = 0x1000;

fn enabled() -> Rc<Registers> {
    let registers = Rc::<Registers>::default();
    share(&*registers);
    registers.configure(OLD);
    registers.status.store(csts::READY, Relaxed);
    registers
}

/// What the glue does for the guest.
fn reset_and_enable(registers: &Registers) {
    registers.configure(0);
    registers.admin_submissions.store(NEW_QUEUE, Relaxed);
    registers.configure(NEW);
}

/// The keeper, which acts on a configuration only if the count of resets has not moved since its
/// last look.
fn keep(registers: &Registers) {
    let mut done = 0;
    for _ in 0..2 {
        let (configuration, resets) = registers.orders();
        if std::mem::replace(&mut done, resets) == resets && configuration & cc::ENABLE != 0 {
            assert_eq!(configuration, [OLD, NEW][resets as usize], "after {resets} resets");
            assert!(resets == 0 || registers.admin_submissions.load(Relaxed) == NEW_QUEUE);
        }
    }
}

#[test]
fn the_runtime_never_takes_one_enabling_for_another() {
    let model = || {
        let registers = enabled();
        let glues = registers.clone();
        race(move || keep(&registers), move || reset_and_enable(&glues));
    };
    let needs = [
        "self.configuration.store(value, ",
        "self.resets.fetch_add(",
        "let configuration = self.configuration.load(",
        "(configuration, self.resets.load(",
    ];
    check(model, &needs);
}

#[test]
fn a_guest_never_sees_the_status_from_before_its_reset() {
    let model = || {
        let registers = enabled();
        reset_and_enable(&registers);
        let glues = registers.clone();
        race(move || assert_eq!(glues.guests_status(), 0), move || registers.finish_resets(1));
    };
    check(model, &["self.resets_done.store(", "!= self.resets_done.load("]);
}

#[test]
fn a_snapshot_for_a_card_is_never_torn() {
    let model = || {
        let (hosts, cards) = (enabled(), enabled());
        let glues = hosts.clone();
        let (snapshot, ()) = race(move || Snapshot::of(&hosts), move || reset_and_enable(&glues));
        snapshot.apply(&cards);
        keep(&cards);
    };
    check(model, &["(registers.resets.load(Acquire), registers.configuration.load("]);
}

#[test]
fn a_cards_copy_changes_as_safely_as_the_hosts_registers() {
    let model = || {
        let (hosts, cards) = (enabled(), enabled());
        reset_and_enable(&hosts);
        let (snapshot, links) = (Snapshot::of(&hosts), cards.clone());
        race(move || keep(&cards), move || snapshot.apply(&links));
    };
    check(model, &["resets.store(self.resets, ", "configuration.store(self.configuration, "]);
}
