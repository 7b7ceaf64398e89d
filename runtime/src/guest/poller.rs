//! The task that serves one completion queue and its submission queues: when it polls and when
//! it sleeps.

use super::commands::Commands;
use super::function::{Bell, Function};
use super::lookout;
use super::queues::{Exchanged, Next, Queues};
use super::state::Life;
use crate::cores::Spin;
use crate::nvme::Subsystem;
use leap_card::Far;
use leap_executor::{Group, Time, sleep_until, spawn, yield_now};
use leap_proto::nvme::register::csts;
use leap_sdk::task::race;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

/// The longest that an idle I/O queue, and an idle admin queue, goes unlooked at when its
/// doorbell cannot wake us.
const LONGEST_NAPS: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(20)];

pub async fn run(function: Arc<Function>, subsystem: Arc<Subsystem>, id: u16) {
    let state = function.state();
    let commands = Commands::new(function.clone(), subsystem);
    let mut queues = Queues::new(state, id, commands.clone());
    match function.bell() {
        Ok(bell) => {
            let (function, commands, queues) = (&*function, &*commands, &mut queues);
            let poller =
                Poller { function, bell, commands, queues, id, version: 0, spin: Spin::default() };
            match &function.distant {
                None => poller.serve().await,
                Some(distant) => poller.serve_far(&distant.far).await,
            }
        }
        Err(error) => {
            tracing::error!(drive = commands.subsystem.identity.name, %error, "cannot serve a queue");
            state.registers.status.fetch_or(csts::FATAL, Release);
            function.publish();
        }
    }
    let orphans = queues.unfinished();
    let fence = orphans.iter().any(|&(_, writes)| writes).then(|| commands.subsystem.fence());
    function.orphans.fetch_add(orphans.len(), Relaxed);
    drop(queues);
    commands.abandoned.set(true);
    commands.progress.notify();
    commands.namespace.recheck();
    spawn(Group::default(), outlive(commands, orphans, fence));
}

/// Follows the commands that a guest has forgotten, and keeps the fence until no write is left.
async fn outlive(
    commands: Rc<Commands>,
    mut orphans: Vec<(u16, bool)>,
    mut fence: Option<impl Sized>,
) {
    while !orphans.is_empty() {
        commands.progress.until(|| !commands.finished.borrow().is_empty()).await;
        for (index, _) in commands.finished.take() {
            orphans.retain(|&(orphan, _)| orphan != index);
            commands.function.orphans.fetch_sub(1, Relaxed);
        }
        fence.take_if(|_| !orphans.iter().any(|&(_, writes)| writes));
    }
}

/// What serving needs, on the host and on a card. It ends at a reset, or when the completion queue
/// has been deleted.
struct Poller<'a, 'b> {
    function: &'a Function,
    bell: Bell,
    commands: &'a Commands,
    queues: &'b mut Queues<'a>,
    id: u16,
    /// The function's, when the queues were last loaded.
    version: u64,
    spin: Spin,
}

impl Poller<'_, '_> {
    /// Takes in any change to the function, and says whether there is still a queue to serve.
    #[inline(always)]
    fn goes_on(&mut self) -> bool {
        let (function, state) = (self.function, self.function.state());
        if state.registers.is_resetting() || function.halted.load(Acquire) {
            return false;
        }
        if self.version != function.version() {
            self.version = function.version();
            let record = &state.completions[usize::from(self.id)];
            if record.life() == Life::Deleting {
                record.set(Life::Absent);
                return false;
            }
            self.queues.reload();
        }
        true
    }

    /// Waits for the bell or a command's end. If the bell may not ring, that is only a nap.
    async fn rest(&self, rung: impl Future, will_ring: bool) {
        let longest = LONGEST_NAPS[usize::from(self.id == 0)];
        let until = if will_ring { Time::NEVER } else { self.spin.next_look(longest) };
        let ended = self.commands.progress.until(|| self.queues.can_post());
        let _ = race(race(rung, sleep_until(until)), ended).await;
    }

    async fn serve(mut self) {
        let (mut resignals, mut had_worked) = (None, true);
        while self.goes_on() {
            let queues = &mut *self.queues;
            let mut worked = queues.post();
            if queues.fetch() {
                queues.post();
                worked = true;
            }
            let wanted = Some(self.function.state().registers.resignals.load(Acquire));
            if resignals != wanted && queues.resignal() {
                resignals = wanted;
            }
            // Idleness counts from the end of the work, which on a slow processor outlasts the spin.
            if std::mem::replace(&mut had_worked, worked) || worked {
                self.spin.worked();
            }
            if self.spin.is_hot() {
                yield_now().await;
                continue;
            }
            let rung = self.bell.readable_after(self.bell.arrivals());
            let are_empty = self.queues.ask_for_doorbells();
            let will_ring = are_empty && !self.commands.client.borrow().mapped_doorbells;
            if are_empty && !will_ring && self.spin.nap() >= lookout::PERIOD {
                self.rest(race(rung, lookout::watch(self.queues.doorbells())), true).await;
            } else {
                self.rest(rung, will_ring).await;
            }
        }
    }

    /// The same on a card, where each look costs a round trip, so that it never spins.
    async fn serve_far(mut self, far: &Far) {
        let mut known = Exchanged::default();
        self.spin.worked();
        while self.goes_on() {
            let rung = self.bell.readable_after(self.bell.arrivals());
            self.queues.post();
            let (next, worked) = self.queues.exchange(far, &mut known).await;
            if worked {
                self.spin.worked();
            }
            if next != Next::Now {
                self.rest(rung, next == Next::AtBell).await;
            }
        }
    }
}
