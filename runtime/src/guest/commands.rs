//! Running the commands that one poller has fetched, each as a task.

use super::client::Client;
use super::function::Function;
use super::staged::Staged;
use super::state::Slot;
use super::{admin, data};
use crate::nvme::{Controller, Namespace, Outcome, Subsystem, Transfer};
use leap_executor::{Frame, sleep, spawn_now};
use leap_proto::nvme::opcode::io::{READ, ZONE_APPEND, ZONE_MANAGEMENT_RECEIVE};
use leap_proto::nvme::{Command, service};
use leap_sdk::host::Loan;
use leap_sdk::task::{Signal, race};
use leap_sdk::{Data, Request};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// What a poller shares with its commands' tasks.
pub struct Commands {
    pub function: Arc<Function>,
    pub subsystem: Arc<Subsystem>,
    pub namespace: Rc<Namespace>,
    pub client: RefCell<Arc<Client>>,
    /// The slots whose commands have ended, for the poller to post.
    pub finished: RefCell<Vec<(u16, Outcome)>>,
    /// Told when a command ends, and when they are abandoned.
    pub progress: Signal,
    /// The poller has gone, and the guest has forgotten these commands.
    pub abandoned: Cell<bool>,
    loans: RefCell<Vec<Loan>>,
}

impl Commands {
    pub fn new(function: Arc<Function>, subsystem: Arc<Subsystem>) -> Rc<Self> {
        Rc::new(Self {
            client: RefCell::new(function.client()),
            namespace: subsystem.namespace(),
            function,
            subsystem,
            finished: RefCell::default(),
            progress: Signal::default(),
            abandoned: Cell::new(false),
            loans: RefCell::default(),
        })
    }

    pub fn controller(&self) -> Controller<'_> {
        Controller { subsystem: &self.subsystem, transport: &*self.function }
    }

    /// Starts a slot's command as a task.
    pub fn start(self: &Rc<Self>, index: u16, slot: &Slot, repeated: bool) {
        let (this, queue) = (self.clone(), slot.queue());
        if queue == 0 {
            let (command, ticket) = (slot.command(), slot.number() + 1);
            return spawn_now(|| async move {
                // Unlike I/O these hold nothing, and an event request may never end.
                let abandoned = this.progress.until(|| this.abandoned.get());
                if let Err(outcome) = race(abandoned, this.admin(&command, ticket)).await {
                    this.finish(index, outcome);
                }
            });
        }
        if slot.command().opcode == ZONE_APPEND {
            slot.issue_ticket(repeated);
        }
        let (command, loan) = (slot.command(), self.loan());
        let attempt = async move |this: &Self, loan: &mut Loan, command: &Command| {
            this.attempt(loan, command, repeated).await
        };
        spawn_now(|| this.see_through(index, queue, command, loan, attempt));
    }

    pub fn loan(&self) -> Loan {
        self.loans.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    pub fn finish(&self, index: u16, outcome: Outcome) {
        self.finished.borrow_mut().push((index, outcome));
        self.progress.notify();
    }

    /// Takes an I/O command from its first attempt to its end.
    pub async fn see_through(
        self: Rc<Self>,
        index: u16,
        queue: u16,
        command: Command,
        mut loan: Loan,
        first: impl AsyncFnOnce(&Self, &mut Loan, &Command) -> Outcome,
    ) {
        let mut outcome = first(&self, &mut loan, &command).await;
        loop {
            if !loan.is_returned() {
                loan.returned().await;
            }
            // The guest unmapped something meanwhile, which need not have been this command's.
            let fetches = [READ, ZONE_MANAGEMENT_RECEIVE, service::DATA_FROM_DRIVE];
            if !loan.is_revoked() || outcome.is_ok() && !fetches.contains(&command.opcode) {
                break;
            }
            sleep(Duration::from_micros(100)).await;
            if self.abandoned.get() {
                break;
            }
            outcome = Frame::new(|| self.attempt(&mut loan, &command, true)).await;
        }
        if let (Err(status), false) = (outcome, self.abandoned.get()) {
            self.controller().log_error(queue, &command, status);
        }
        self.loans.borrow_mut().push(loan);
        self.finish(index, outcome);
    }

    async fn attempt(&self, loan: &mut Loan, command: &Command, repeated: bool) -> Outcome {
        loan.reset(None);
        if let Some(staged) = self.staged(command) {
            return Frame::new(|| staged.attempt(repeated)).await;
        }
        let mut lend =
            |len, fills| data::lend(&self.client.borrow().memory, loan, command, len, fills);
        let data = match self.namespace.transfer(command)? {
            Transfer::FromDrive(len) => lend(len, true).map(|()| Data::FromDrive(loan.sink()))?,
            Transfer::ToDrive(len) => lend(len, false).map(|()| Data::ToDrive(loan.source()))?,
            Transfer::None => Data::None,
        };
        let amend = |request: &mut Request| request.repeated = repeated;
        self.namespace.execute(&self.subsystem, command, data, &self.abandoned, amend).await
    }

    #[inline]
    fn staged<'a>(&'a self, command: &'a Command) -> Option<Staged<'a>> {
        let far = &self.function.distant.as_ref()?.far;
        Some(Staged { commands: self, far, command })
    }

    async fn admin(&self, command: &Command, ticket: u64) -> Outcome {
        let staged = self.staged(command);
        if let Some(staged) = &staged {
            staged.prepare_doorbells().await?;
        }
        let answer = admin::execute(&self.function, &self.subsystem, command, ticket).await?;
        if let Some(staged) = staged.filter(|_| !answer.data.is_empty()) {
            staged.answer(&answer.data).await?;
        } else if !answer.data.is_empty() {
            // Only this core changes the client, so its lease holds until we next wait.
            let (client, mut loan) = (self.function.client(), Loan::default());
            data::lend(&client.memory, &mut loan, command, answer.data.len(), true)?;
            loan.sink().copy_from(&answer.data);
        }
        Ok(answer.result)
    }
}
