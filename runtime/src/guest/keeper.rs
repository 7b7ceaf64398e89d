//! The task that keeps a function in step with its registers and its client.

use super::address::Address;
use super::client::Client;
use super::function::{Bell, Function};
use super::memory::Mapped;
use super::rings::DOORBELLS;
use super::state::{Layout, Life};
use crate::cores::Cores;
use crate::link::{Events, Glue};
use crate::nvme::{Controller, Subsystem};
use leap_card::{Move, Place, Purpose};
use leap_executor::{Group, cancel, sleep, spawn};
use leap_proto::link::{Event, FunctionId, Request};
use leap_proto::nvme::register::{cc, csts};
use leap_proto::nvme::{Command, Completion};
use leap_sdk::host::Lease;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

/// A lease that was revoked, and what waits until nothing uses it.
struct Recall {
    lease: Arc<Lease>,
    regions: Vec<Arc<Mapped>>,
    answers_unmap: bool,
}

pub struct Keeper {
    pub glue: Glue,
    pub id: FunctionId,
    pub function: Arc<Function>,
    pub bell: Bell,
    recalls: RefCell<VecDeque<Recall>>,
    shutdown: Group,
    shutting_down: Cell<bool>,
}

async fn poll_until(condition: impl Fn() -> bool) {
    let mut pause = Duration::from_micros(20);
    while !condition() {
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(10));
    }
}

impl Keeper {
    pub fn new(glue: Glue, id: FunctionId, function: Arc<Function>) -> std::io::Result<Self> {
        let (bell, shutdown) = (function.bell()?, Group::unique());
        let (recalls, shutting_down) = Default::default();
        Ok(Self { glue, id, function, bell, recalls, shutdown, shutting_down })
    }

    /// Takes in events until the client is as the glue described it, or for ever.
    pub async fn follow(&self, events: &mut Events, until_current: bool) {
        while let Some((event, count, file)) = events.recv().await {
            let mut client = Client::clone(&self.function.client());
            let regions = client.apply(&event, file).unwrap_or_else(|error| {
                // Only the commands that touch such memory fail.
                tracing::debug!(?event, %error, "cannot use what a client sent");
                Vec::new()
            });
            client.events = count;
            match event {
                Event::Unmap { .. } => self.recall(client, regions, true),
                Event::Disconnected => self.recall(client, regions, false),
                _ => self.function.set_client(client),
            }
            if until_current && event == Event::Current {
                return;
            }
            // A flood of events must not keep the loop to itself.
            leap_executor::yield_now().await;
        }
        std::future::pending().await
    }

    /// Takes the guest's memory away from every command in flight, so that even a stalled one
    /// cannot touch it later. Those that still matter run again under the new lease.
    fn recall(&self, mut client: Client, regions: Vec<Arc<Mapped>>, answers_unmap: bool) {
        let lease = client.memory.renew_lease();
        self.function.set_client(client);
        lease.revoke();
        self.recalls.borrow_mut().push_back(Recall { lease, regions, answers_unmap });
    }

    /// Waits until nothing touches recalled memory. In order: a region may be in several leases.
    pub async fn settle(&self) {
        while let Some(recall) = { self.recalls.borrow_mut().pop_front() } {
            Cores::here().barrier().await;
            poll_until(|| !recall.lease.is_pinned()).await;
            for region in recall.regions.iter().filter(|region| region.lent.has_hooks()) {
                let lent = region.lent.clone();
                crate::backends::unblock(move || lent.release()).await;
            }
            if recall.answers_unmap {
                self.glue.tell(&Request::Unmapped { function: self.id });
            }
            if !recall.regions.is_empty() {
                // Unmapping a dead guest's RAM frees it, which takes too long for a loop.
                let _ = std::thread::Builder::new().spawn(|| drop(recall.regions));
            }
        }
    }

    /// Goes on from the state that an earlier runtime, or [`Self::halt`], left.
    pub fn resume(&self, subsystem: &Arc<Subsystem>) {
        let state = self.function.state();
        self.function.halted.store(false, Release);
        if state.registers.status.load(Acquire) & csts::READY != 0 {
            let queues =
                (0..).zip(&state.completions).filter(|(_, queue)| queue.life() != Life::Absent);
            queues.for_each(|(id, _)| self.function.start_poller(subsystem, id));
        }
    }

    /// Stops the pollers, and waits until no command can touch the guest's memory.
    pub async fn halt(&self) {
        self.function.halted.store(true, Release);
        cancel(self.shutdown);
        self.shutting_down.set(false);
        self.function.changed();
        poll_until(|| !self.function.has_pollers()).await;
        self.recall(Client::clone(&self.function.client()), Vec::new(), false);
        self.settle().await;
    }

    /// Does what the registers ask for.
    pub async fn reconcile(&self, subsystem: &Arc<Subsystem>) {
        self.settle().await;
        let (state, client) = (self.function.state(), self.function.client());
        let registers = &state.registers;
        let (configuration, resets) = registers.orders();
        let status = registers.status.load(Acquire);
        if resets != registers.resets_done.load(Acquire) {
            self.halt().await;
            state.clear();
            self.function.distant.as_ref().inspect(|distant| distant.forget_rings());
            Controller { subsystem, transport: &*self.function }.reset();
            self.function
                .client()
                .doorbells()
                .into_iter()
                .flatten()
                .for_each(|bell| bell.store(0, Release));
            registers.finish_resets(resets);
            self.resume(subsystem);
            // The guest may have enabled the controller again meanwhile.
            self.function.changed();
        } else if configuration & cc::SHUTDOWN_MASK != 0 {
            if status & csts::SHUTDOWN_COMPLETE == 0 && !self.shutting_down.replace(true) {
                registers.status.fetch_or(csts::SHUTDOWN_OCCURRING, Release);
                spawn(self.shutdown, shut_down(self.function.clone(), subsystem.clone()));
            }
        } else if configuration & cc::ENABLE != 0
            && status & (csts::READY | csts::FATAL) == 0
            && registers.events.load(Acquire) <= client.events
        {
            if let Some(distant) = &self.function.distant {
                let clear = Move::Write(Place::Doorbell(0), vec![0; 4 * DOORBELLS]);
                if distant.far.run(client.events, Purpose::Control, vec![clear]).await.is_err() {
                    // The event that took the doorbells away will ring the bell.
                    return;
                }
            }
            let enabled = self.enable(&client, subsystem, configuration);
            self.shutting_down.set(false);
            registers.status.store(if enabled { csts::READY } else { csts::FATAL }, Release);
            self.resume(subsystem);
        }
    }

    fn enable(&self, client: &Client, subsystem: &Subsystem, configuration: u32) -> bool {
        let (state, memory) = (self.function.state(), &client.memory);
        let sizes = state.registers.admin_sizes.load(Acquire);
        let layout = |address: u64, size: u32| Layout {
            address: address & !0xFFF,
            entries: (size & 0xFFF) + 1,
            partner: 0,
        };
        let submissions = layout(state.registers.admin_submissions.load(Acquire), sizes);
        let completions = layout(state.registers.admin_completions.load(Acquire), sizes >> 16);
        let mut unsupported = cc::PAGE_SIZE_MASK | cc::ARBITRATION_MASK;
        if configuration & cc::COMMAND_SET_MASK != cc::ALL_COMMAND_SETS {
            unsupported |= cc::COMMAND_SET_MASK;
        }
        if configuration & unsupported != 0 || submissions.entries.min(completions.entries) < 2 {
            return false;
        }
        let place = |layout: Layout| (Address::new(layout.address), layout.entries as usize);
        let ((first, first_len), (second, second_len)) = (place(submissions), place(completions));
        if memory.array::<Command>(first, first_len, false).is_none()
            || memory.array::<Completion>(second, second_len, true).is_none()
        {
            self.function.advise_sharing(subsystem);
            return false;
        }
        // The guest may have written these while the controller was disabled.
        client.doorbells().into_iter().flatten().for_each(|bell| bell.store(0, Release));
        state.submissions[0].create(submissions, 0);
        state.completions[0].create(completions, 0);
        true
    }
}

/// Flushes for a guest that is powering off.
async fn shut_down(function: Arc<Function>, subsystem: Arc<Subsystem>) {
    let (namespace, abandoned) = (subsystem.namespace(), Cell::new(false));
    let flushed = match namespace.admit(&subsystem, false, &abandoned).await {
        // As a task of its own, since a reset drops this one and a request is never dropped.
        Ok(admission) => {
            let (answer, answered) = tokio::sync::oneshot::channel();
            spawn(Group::default(), async move {
                let _ = answer.send(admission.store.flush(admission.request).await);
            });
            answered.await == Ok(Ok(()))
        }
        // There is no namespace to flush.
        Err(_) => true,
    };
    let status = &function.state().registers.status;
    let outcome = if flushed { csts::SHUTDOWN_COMPLETE } else { csts::FATAL };
    status.store(status.load(Acquire) & !csts::SHUTDOWN_MASK | outcome, Release);
    function.publish();
}
