//! The short way for a plain read or write: into the store from the poller itself. Only one that
//! has to wait, or goes wrong, becomes a task.

use super::commands::Commands;
use super::data;
use super::memory::Memory;
use super::state::{SLOTS, Slot};
use crate::nvme::Admission;
use leap_executor::{Reserved, spawn_now};
use leap_proto::nvme::Command;
use leap_proto::nvme::opcode::io::READ;
use leap_sdk::host::Loan;
use leap_sdk::{Call, Request};
use std::mem::take;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

/// What the next command will use, and take with it if it waits.
#[derive(Default)]
pub struct Direct {
    loan: Loan,
    task: Reserved,
}

impl Direct {
    /// Starts the I/O commands in these slots.
    #[inline(never)]
    pub fn start(&mut self, commands: &Rc<Commands>, slots: &[Slot; SLOTS], batch: &[u16]) {
        let slot = |index: u16| &slots[usize::from(index) % SLOTS];
        let start_task = |&index: &u16| commands.start(index, slot(index), false);
        let Some(admission) = commands.namespace.admit_now(&commands.subsystem) else {
            return batch.iter().for_each(start_task);
        };
        if batch.len() > 1 {
            let commands = batch.iter().map(|&index| slot(index).command());
            let ranges = commands.filter_map(|command| admission.plain_range(&command));
            admission.store.prefetch_all(ranges.map(|(offset, _)| offset));
        }
        let (sampled, rest) = batch.split_at(commands.namespace.samples_among(batch.len()));
        sampled.iter().for_each(start_task);
        let (client, request) = (commands.client.borrow(), admission.request());
        for index in rest {
            let batch = Batch { commands, admission: &admission, memory: &client.memory, request };
            if self.try_start(batch, *index, slot(*index)).is_none() {
                start_task(index);
            }
        }
    }

    /// Declines, with nothing done, whatever is not a sound read or write.
    #[inline(always)]
    fn try_start(&mut self, batch: Batch<'_>, index: u16, slot: &Slot) -> Option<()> {
        let Batch { commands, admission, memory, request } = batch;
        let command = slot.command();
        let (offset, len) = admission.plain_range(&command)?;
        let fills = command.opcode == READ;
        data::lend(memory, &mut self.loan, &command, len as usize, fills).ok()?;
        let counters = &commands.namespace.counters;
        let task = &mut Context::from_waker(self.task.waker());
        // Polled in each arm, where the compiler knows which kind of call it is.
        let (progress, call) = if fills {
            counters.count_read(len);
            let mut call = admission.store.read(offset, self.loan.sink(), request);
            (Pin::new(&mut call).poll(task), call)
        } else {
            counters.count_write(len);
            let request = Request::with_fua(request, command.cdw12 & Command::FUA != 0);
            let mut call = admission.store.write(offset, self.loan.source(), request);
            (Pin::new(&mut call).poll(task), call)
        };
        if progress == Poll::Ready(Ok(())) && self.loan.is_returned() && !self.loan.is_revoked() {
            commands.finished.borrow_mut().push((index, Ok(0)));
        } else {
            self.hand_over(batch, index, slot, call, progress);
        }
        Some(())
    }

    #[inline(never)]
    fn hand_over(
        &mut self,
        Batch { commands, admission, .. }: Batch<'_>,
        index: u16,
        slot: &Slot,
        call: Call<'_>,
        progress: Poll<leap_sdk::Result>,
    ) {
        // SAFETY: the call borrows only the admission's store. The admission stays where it is,
        // and the tuple drops the call before its clone of it.
        let held =
            (unsafe { std::mem::transmute::<Call<'_>, Call<'static>>(call) }, admission.clone());
        let (namespace, command) = (commands.namespace.clone(), slot.command());
        let attempt = async move |_: &Commands, _: &mut Loan, command: &Command| {
            let mut held = held;
            let done = if let Poll::Ready(done) = progress { done } else { (&mut held.0).await };
            namespace.outcome(done, command)
        };
        let (loan, queue) = (std::mem::replace(&mut self.loan, commands.loan()), slot.queue());
        let rest = || commands.clone().see_through(index, queue, command, loan, attempt);
        if progress.is_pending() { take(&mut self.task).fill(rest) } else { spawn_now(rest) }
    }
}

/// What is the same for all the commands that were fetched together.
#[derive(Clone, Copy)]
struct Batch<'a> {
    commands: &'a Rc<Commands>,
    admission: &'a Rc<Admission>,
    memory: &'a Memory,
    request: Request,
}
