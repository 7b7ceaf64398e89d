//! One seed of a check.

use super::load::Load;
use super::{Check, Report};
use crate::task::{join, join_all};
use crate::testing::{Crash, Simulation};
use crate::{Durability, Setup};
use std::time::Duration;

struct Trial<'a> {
    check: &'a Check,
    node: Simulation,
    guests: Vec<(String, Load)>,
    survives_power_cuts: bool,
    /// How many turns the last whole start took, and a request of the last whole round.
    turns_to_open: u64,
    turns_a_request: u64,
    report: Report,
}

pub(super) fn run(check: &Check, seed: u64) -> Setup<Report> {
    let mut trial = Trial {
        check,
        node: Simulation::new(&check.types, &check.stack, seed),
        guests: Vec::new(),
        survives_power_cuts: true,
        turns_to_open: 300,
        turns_a_request: 3,
        report: Report { seeds: 1, ..Report::default() },
    };
    // Formatting is crashed too. Nothing is known yet of what the stack survives.
    if trial.node.random(2) == 0 {
        let turns = trial.node.random(trial.turns_to_open);
        trial.crash_during(Crash::Kill, turns, async |trial| drop(trial.node.open().await));
    }
    match trial.node.start() {
        Err(error) if error.key.is_some() => return Err(error),
        started => started.unwrap_or_else(|error| panic!("the first start failed: {error}")),
    }
    let tops = trial.node.stack.borrow().tops.clone();
    for (name, _) in tops.into_iter().filter(|(_, is_writable)| *is_writable) {
        let geometry = *trial.node.store(&name).geometry();
        trial.survives_power_cuts &= geometry.durability == Durability::PowerCut;
        trial.guests.push((name, Load::new(&geometry, check.span, trial.node.random(u64::MAX))));
    }
    assert!(!trial.guests.is_empty(), "the stack has no drive to write to");
    for _ in 0..check.rounds {
        trial.round();
    }
    trial.report.operations = trial.guests.iter().map(|(_, guest)| guest.completed()).sum();
    Ok(trial.report)
}

impl Trial<'_> {
    fn round(&mut self) {
        let has_errors = self.check.has_disk_errors && self.node.random(4) == 0;
        self.set_disk_errors(has_errors);
        let count = 1 + self.node.random(self.check.operations);
        let load = async |trial: &Self| {
            join(trial.work(count), (trial.check.meanwhile)(&trial.node)).await;
        };
        if self.node.random(3) > 0 {
            let requests = count * self.guests.len() as u64;
            let (crash, turns) =
                (self.any_crash(), self.node.random(requests * self.turns_a_request));
            self.crash_during(crash, 1 + turns, load);
        } else {
            let before = self.node.turns();
            self.node.run(load(self));
            let turns = (self.node.turns() - before).div_ceil(count * self.guests.len() as u64);
            self.turns_a_request = turns.max(1);
            if !self.end_quiet_round(has_errors) {
                return self.verify();
            }
        }
        self.recover();
        // Sometimes unfinished requests are left to meet the next round's, and its crash.
        if self.node.random(4) > 0 {
            self.verify();
        }
    }

    /// With no request in flight, does one of the things that an operator can.
    /// Returns whether the node is then down.
    fn end_quiet_round(&mut self, has_errors: bool) -> bool {
        let succeeds = |what: &str, outcome: crate::Result| {
            assert!(has_errors || outcome.is_ok(), "{what} failed: {outcome:?}");
            outcome.is_ok()
        };
        let node = &self.node;
        match node.random(6) {
            0 if !has_errors => {
                succeeds("quiescing", node.run(node.quiesce()));
                node.resume();
                return false;
            }
            // Once quiesced, a stack needs nothing from memory.
            1 if self.survives_power_cuts => {
                let is_quiet = succeeds("quiescing", node.run(node.quiesce()));
                self.crash_during(Crash::Kill, 0, async |_| ());
                if is_quiet {
                    self.node.lose_kept_memory();
                }
            }
            2 if self.survives_power_cuts => {
                if succeeds("flushing", node.run(node.flush())) {
                    self.guests.iter().for_each(|(_, guest)| guest.expect_flushed());
                }
                succeeds("closing", node.run(node.close()));
                self.crash_during(Crash::PowerCut, 0, async |_| ());
            }
            3 => {
                let (crash, turns) = (self.any_crash(), node.random(60));
                self.crash_during(crash, turns, async |trial| _ = trial.node.close().await);
            }
            // Background work gets its time, and its crash.
            4 => {
                let idle = node.sleep(Duration::from_millis(1 << node.random(12)));
                let (crash, turns) = (self.any_crash(), node.random(2000));
                self.crash_during(crash, turns, async |_| idle.await);
            }
            _ => {
                self.expect_no_panic();
                succeeds("closing", node.run(node.close()));
            }
        }
        true
    }

    fn recover(&mut self) {
        while self.node.random(4) == 0 {
            (self.check.after_crash)(&self.node);
            let (crash, turns) = (self.any_crash(), self.node.random(self.turns_to_open + 1));
            self.crash_during(crash, turns, async |trial| drop(trial.node.open().await));
        }
        self.set_disk_errors(false);
        (self.check.after_crash)(&self.node);
        let before = self.node.turns();
        self.node.start().unwrap_or_else(|error| panic!("recovery failed: {error}"));
        self.turns_to_open = self.node.turns() - before;
    }

    fn verify(&self) {
        self.node.run(self.work(0));
        for (name, guest) in &self.guests {
            self.node.run(guest.verify(self.node.store(name)));
        }
        self.expect_no_panic();
        (self.check.inspect)(&self.node);
    }

    async fn work(&self, count: u64) {
        let work = async |(name, guest): &(String, Load)| {
            guest.work(self.node.instances(name), count).await;
            Ok::<_, ()>(())
        };
        let _ = join_all(self.guests.iter().map(work)).await;
    }

    fn any_crash(&self) -> Crash {
        let cuts = self.survives_power_cuts && self.node.random(2) == 0;
        if cuts { Crash::PowerCut } else { Crash::Kill }
    }

    fn crash_during(&mut self, crash: Crash, turns: u64, work: impl AsyncFnOnce(&Self)) {
        let contexts: Vec<_> =
            self.node.top_down().iter().map(|store| store.context().clone()).collect();
        self.node.crash_during(crash, turns, work(self));
        contexts.iter().for_each(expect_no_panic);
        match crash {
            Crash::Kill => self.report.kills += 1,
            Crash::PowerCut => {
                self.report.power_cuts += 1;
                self.guests.iter().for_each(|(_, guest)| guest.lose_power());
            }
        }
    }

    fn set_disk_errors(&self, has_errors: bool) {
        if self.check.has_disk_errors {
            let rate = if has_errors { 0.2 / f64::from(1 << self.node.random(7)) } else { 0.0 };
            self.node.disks.borrow().values().for_each(|disk| disk.set_error_rate(rate));
        }
        for (_, guest) in &self.guests {
            let tolerated = self.check.tolerated.clone();
            guest.tolerate(move |error| has_errors || tolerated.contains(&error));
        }
    }

    fn expect_no_panic(&self) {
        self.node.top_down().iter().for_each(|store| expect_no_panic(store.context()));
    }
}

/// A panic only fails its store, which would pass unseen while errors are expected.
fn expect_no_panic(context: &crate::Context) {
    let failure = context.failure().unwrap_or_default();
    assert!(!failure.contains("panicked"), "{:?} failed: {failure}", context.name());
}
