//! What operators see of a set, and what they can ask of it.

use super::mending::needs_mending;
use super::open::list;
use super::record::Scrub;
use super::regions::{Agreement, Region};
use super::{Candidate, Findings, Members, Set};
use crate::{Setup, SetupError, Size, State, Status};
use serde_json::{Value, json};
use std::cell::Cell;
use std::rc::Rc;

struct Progress {
    done: u64,
    left: u64,
    seconds_left: Option<f64>,
}

impl Progress {
    fn ratio(&self) -> f64 {
        self.done as f64 / (self.done + self.left).max(1) as f64
    }

    fn describe(&self) -> String {
        let time = self.seconds_left.map(|seconds| match seconds.ceil() as u64 {
            seconds @ ..120 => format!(", {seconds} s left"),
            seconds @ ..7200 => format!(", {} min left", seconds / 60),
            seconds => format!(", {} h left", seconds / 3600),
        });
        format!("{}% done{}", (self.ratio() * 100.0) as u32, time.unwrap_or_default())
    }
}

impl Set {
    /// Says why each seat that is empty is so.
    pub(super) fn troubles(&self) -> String {
        let roster = self.roster.borrow();
        let describe = |role: usize| {
            let seat = &roster.header.seats[role];
            let unseated = |it: &&Candidate| it.trouble.borrow().is_some() && seat.member.is_none();
            let Some(holder) = self.holder(seat).or_else(|| self.stores.iter().find(unseated))
            else {
                return format!("{:?} is missing", seat.name);
            };
            let reason = match holder.trouble.borrow().clone() {
                _ if self.is_barred(holder) => "an operator has failed it".into(),
                trouble => trouble.unwrap_or("it is not current".into()),
            };
            format!("{:?} is out ({reason})", holder.store.name())
        };
        let stale = roster.lacking.iter().filter(|_| !roster.is_whole);
        let stale = stale.map(|role| format!("{:?} is stale", roster.header.seats[role].name));
        Vec::from_iter(roster.offline().iter().map(describe).chain(stale)).join(", ")
    }

    fn mending(&self) -> Progress {
        let roster = self.roster.borrow();
        let is_due = |region: &Region| needs_mending(region, roster.online);
        let from = |offset| roster.regions.bytes(offset, is_due);
        let left = from(0) - (from(roster.mended.start) - from(roster.mended.end));
        let pace = &self.work.mending;
        Progress {
            done: pace.done(),
            left,
            seconds_left: pace.seconds_for(left, self.context.now()),
        }
    }

    fn scrubbing(&self) -> Progress {
        let roster = self.roster.borrow();
        let from = |offset| roster.regions.bytes(offset, |region| region.is_written);
        let left = roster.header.scrub.at.map_or(0, from);
        let seconds_left = self.work.scrubbing.seconds_for(left, self.context.now());
        Progress { done: from(0) - left, left, seconds_left }
    }

    fn describe_scrub(&self) -> Value {
        let (progress, roster) = (self.scrubbing(), self.roster.borrow());
        let Scrub { at, finished, findings } = roster.header.scrub;
        json!({
            "running": at.is_some(),
            "blocked": !roster.can_write(),
            "finished": finished,
            "done_bytes": progress.done,
            "total_bytes": progress.done + progress.left,
            "left_seconds": progress.seconds_left,
            "repaired_bytes": findings.repaired,
            "mismatched_bytes": findings.mismatched,
            "lost_bytes": findings.lost,
        })
    }

    fn named(&self, arguments: &Value) -> Setup<&Candidate> {
        let name = arguments["member"].as_str().unwrap_or_default();
        self.stores.iter().find(|it| it.store.name() == name).ok_or_else(|| {
            let names = list(self.stores.iter().map(|it| it.store.name()));
            SetupError::in_key("member", format!("it has no member {name:?}, but {names}"))
        })
    }

    fn bar(&self, candidate: &Candidate) -> Setup {
        let name = candidate.store.name();
        if let Some(role) = self.role_of(candidate) {
            let roster = self.roster.borrow();
            let rest = roster.online.without(role);
            if !roster.suffice(rest) {
                return Err(SetupError::new(format!("the others cannot do without {name:?}")));
            }
            if rest.len() < roster.header.quorum {
                let error = SetupError::new(format!("without {name:?} there would be no quorum"));
                return Err(error.help("lower `quorum` first"));
            }
        }
        if !self.is_barred(candidate) {
            self.roster.borrow_mut().header.barred.push(name.into());
        }
        self.expel(candidate, "an operator has failed it".into());
        Ok(())
    }
}

impl Members {
    /// For [`crate::Drive::control`]. The verbs are `scrub`, `scrub-stop` and `scrub-status`;
    /// `fail` and `restore`, which take a `member`; and `current`, which lists the whole members.
    pub async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        let set = &*self.0;
        match verb {
            "scrub-status" => return Ok(set.describe_scrub()),
            "current" => {
                let roster = set.roster.borrow();
                let mut whole = Vec::from_iter(roster.online - roster.lacking);
                // Until a resync ends, copies may differ in what a guest has yet to read.
                whole.retain(|_| {
                    roster.regions.all.iter().all(|it| it.agreement != Agreement::Doubtful)
                });
                return Ok(whole.iter().map(|&role| &*roster.header.seats[role].name).collect());
            }
            "scrub" | "scrub-stop" | "fail" | "restore" if set.geometry.read_only => {
                return Err(SetupError::new("it is read-only"));
            }
            "scrub" if !set.roster.borrow().can_write() => {
                return Err(SetupError::new(format!("it has too few members: {}", set.troubles())));
            }
            "scrub" => {
                let scrub = &mut set.roster.borrow_mut().header.scrub;
                if scrub.at.is_none() {
                    (scrub.at, scrub.findings) = (Some(0), Findings::default());
                    set.work.scrubbing.reset();
                }
            }
            "scrub-stop" => set.roster.borrow_mut().header.scrub.at = None,
            "fail" => set.bar(set.named(&arguments)?)?,
            "restore" => {
                let candidate = set.named(&arguments)?;
                set.roster.borrow_mut().header.barred.retain(|it| it != candidate.store.name());
                candidate.relapses.set(0);
            }
            _ => return Err(crate::drive::unknown_verb(verb)),
        }
        let answer = if verb.starts_with("scrub") { set.describe_scrub() } else { Value::Null };
        // A command may be dropped, and the writing of a record must not be.
        let (recorder, outcome) = (self.0.clone(), Rc::new(Cell::new(None)));
        let report = outcome.clone();
        set.context.spawn(async move {
            let _busy = recorder.enter().await;
            report.set(Some(recorder.record().await));
        });
        set.changed.until(|| outcome.get().is_some() || set.work.is_paused.get()).await;
        match outcome.get() {
            Some(Err(error)) if set.roster.borrow().can_write() => {
                Err(SetupError::new(format!("that holds for now, but is not on record: {error}")))
            }
            _ => Ok(answer),
        }
    }

    /// For [`crate::Drive::status`].
    pub fn status(&self, status: &mut Status) {
        let (set, roster) = (&*self.0, self.0.roster.borrow());
        let (mending, scrubbing, scrub) = (set.mending(), set.scrubbing(), &roster.header.scrub);
        let (mut state, mut notes) = (State::Healthy, Vec::new());
        let mut note = |least: State, text: String| {
            state = state.max(least);
            notes.push(text);
        };
        let names =
            |roles: super::Roles| list(roles.iter().map(|it| &*roster.header.seats[it].name));
        let regions = || roster.regions.all.iter();
        if !roster.is_whole {
            note(State::Failed, "too few members are current".into());
        } else if !roster.can_write() {
            note(State::Failed, format!("writes need a quorum of {}", roster.header.quorum));
        } else if !roster.lacking.is_empty() {
            let text = format!("rebuilding {}: {}", names(roster.lacking), mending.describe());
            note(State::Rebuilding, text);
        } else if regions().any(|region| region.agreement == Agreement::Doubtful) {
            note(State::Rebuilding, format!("resyncing: {}", mending.describe()));
        }
        if !roster.offline().is_empty() {
            note(State::Degraded, set.troubles());
        }
        if let Some(stuck) = roster.regions.next_run(0, |region| region.is_stuck) {
            note(State::Degraded, format!("the members cannot be read near byte {}", stuck.start));
        }
        let Findings { mismatched, lost, .. } = scrub.findings;
        if scrub.at.is_some() {
            note(State::Healthy, format!("scrubbing: {}", scrubbing.describe()));
        }
        if mismatched + lost > 0 {
            let (lost, mismatched) = (Size(lost), Size(mismatched));
            note(State::Degraded, format!("a scrub found {lost} lost and {mismatched} mismatched"));
        }
        if !notes.is_empty() {
            status.report(state, notes.join("; "));
        }

        let is_ready = |it: &&Candidate| {
            set.role_of(it).is_none() && !set.is_barred(it) && it.trouble.borrow().is_none()
        };
        let running = |progress: &Progress| if progress.left > 0 { progress.ratio() } else { 0.0 };
        let seconds = |progress: &Progress| progress.seconds_left.unwrap_or(0.0).ceil();
        let behind = roster.regions.bytes(0, |it| !(it.stale - roster.online).is_empty());
        let spares = set.stores.iter().filter(is_ready).count();
        for (name, help, value) in [
            ("members_out", "Members that are out of service.", roster.offline().len() as f64),
            ("spares", "Stores that stand by to replace a member.", spares as f64),
            ("behind_bytes", "What the members that are out will have to copy.", behind as f64),
            ("rebuild_left_bytes", "What has yet to be rebuilt or resynced.", mending.left as f64),
            ("rebuild_progress_ratio", "How far a running rebuild has come.", running(&mending)),
            ("rebuild_left_seconds", "How long the rebuild should still take.", seconds(&mending)),
            ("scrub_left_bytes", "What a running scrub has yet to read.", scrubbing.left as f64),
            ("scrub_progress_ratio", "How far a running scrub has come.", running(&scrubbing)),
            ("scrub_left_seconds", "How long the scrub should still take.", seconds(&scrubbing)),
            (
                "mismatched_bytes",
                "Where the last scrub found members to differ.",
                mismatched as f64,
            ),
            ("lost_bytes", "What the last scrub could not read or repair.", lost as f64),
        ] {
            status.gauge(name, help, value);
        }
        status.counter("scrubs", "Scrubs that have run to their end.", scrub.finished);
        status.counter("repaired_bytes", "Bad blocks that were healed.", set.repaired.get());
    }
}
