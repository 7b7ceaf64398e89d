//! Commands on an I/O queue.

use super::Queue;
use super::queue::{Failure, Joined};
use crate::nvme::{MAX_TRANSFER_BYTES, Transfer};
use leap_executor::{now, sleep};
use leap_proto::fabrics::extension::Hints;
use leap_proto::nvme::{Command, Status};
use leap_sdk::{Buffer, Data, Lifetime, Priority, Request};
use std::time::Duration;

impl Joined {
    #[inline]
    pub(super) fn check_io(&self, command: &Command, len: usize) -> Result<(), Status> {
        let fits = match self.namespace.transfer(command)? {
            Transfer::None => len == 0,
            Transfer::FromDrive(needed) => len == needed,
            // Linux gives a discard room for more ranges than it uses.
            Transfer::ToDrive(needed) => (needed..=MAX_TRANSFER_BYTES).contains(&len),
        };
        if fits { Ok(()) } else { Err(Status::INVALID_SGL_LENGTH) }
    }

    /// A Leap host may lower a request's standing, but never raise it above the drive's.
    #[inline]
    fn amend(&self, command: &Command, request: &mut Request) {
        if !self.association.is_extended() {
            return;
        }
        let hints = Hints::of(command);
        if hints.background {
            request.priority = Priority::Background;
        }
        if let Some(micros) = hints.deadline_us {
            request.deadline = request.deadline.min(now() + Duration::from_micros(micros.into()));
        }
        (request.fail_fast, request.repeated) = (hints.fail_fast, hints.repeated);
        request.fua |= hints.fua;
        request.lifetime = match hints {
            Hints { transient: true, .. } => Lifetime::Transient,
            Hints { long_lived: true, .. } => Lifetime::Long,
            _ => Lifetime::Unknown,
        };
    }
}

impl Queue {
    #[inline]
    pub(super) async fn io(
        &self,
        joined: &Joined,
        command: &Command,
        buffer: Option<&mut Buffer>,
        is_in: bool,
    ) -> Result<u64, Failure> {
        let Joined { association, namespace, .. } = joined;
        let writes = crate::nvme::writes(command.opcode);
        while writes && self.in_doubt.get() && !self.abandoned.get() {
            self.in_doubt.set(association.doubts_an_elder());
            if self.in_doubt.get() {
                sleep(Duration::from_millis(10)).await;
            }
        }
        // The drive may have changed while the command waited for its data.
        joined.check_io(command, buffer.as_ref().map_or(0, |buffer| buffer.len()))?;
        let data = match buffer {
            Some(buffer) if is_in => Data::ToDrive(match namespace.transfer(command) {
                Ok(Transfer::ToDrive(needed)) => buffer.source().slice(0..needed),
                _ => buffer.source(),
            }),
            Some(buffer) => Data::FromDrive(buffer.sink()),
            None => Data::None,
        };
        self.writing.update(|count| count + u16::from(writes));
        let (subsystem, amend) =
            (&association.offer.subsystem, |it: &mut _| joined.amend(command, it));
        let outcome = namespace.execute(subsystem, command, data, &self.abandoned, amend).await;
        self.writing.update(|count| count - u16::from(writes));
        outcome.map_err(|status| match status {
            Status::COMMAND_INTERRUPTED => Failure(status, namespace.busy_micros.get().into()),
            _ => status.into(),
        })
    }
}
