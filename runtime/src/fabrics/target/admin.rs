//! Fabrics commands, and the admin commands that only fabrics have.

use super::association::Association;
use super::queue::{Failure, Joined};
use super::{QUEUE_ENTRIES, Queue};
use crate::nvme::Answer;
use leap_executor::now;
use leap_proto::fabrics::extension::{self, promise};
use leap_proto::fabrics::{self, Fabrics};
use leap_proto::nvme::opcode::{self, admin};
use leap_proto::nvme::register::{self, cap, cc, csts};
use leap_proto::nvme::{ALL_NAMESPACES, Command, Status, feature, log};
use leap_sdk::task::race;
use leap_sdk::{Data, Durability};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// A controller is ready at once, but CAP.TO must allow some time: this is 15 s.
const CAPABILITIES: u64 = (QUEUE_ENTRIES as u64 - 1)
    | cap::CONTIGUOUS_QUEUES
    | 30 << cap::TIMEOUT_SHIFT
    | cap::NVM_COMMAND_SET
    | cap::IO_COMMAND_SETS;

/// Tells admin commands apart. None is ever run again.
static TICKETS: AtomicU64 = AtomicU64::new(1);

/// Puts as much of `bytes` as fits into a host's buffer, and zeroes the rest.
pub(super) fn fill(buffer: &mut [u8], bytes: &[u8]) {
    let (start, rest) = buffer.split_at_mut(bytes.len().min(buffer.len()));
    start.copy_from_slice(&bytes[..start.len()]);
    rest.fill(0);
}

impl Queue {
    /// Runs any command but I/O.
    pub(super) async fn control(
        &self,
        command: &Command,
        data: Option<&mut [u8]>,
        is_in: bool,
    ) -> Result<u64, Failure> {
        let data = data.unwrap_or_default();
        if !is_in {
            data.fill(0);
        }
        let work = async {
            match self.joined.get() {
                Some(joined) if command.opcode != opcode::FABRICS => {
                    let answer = self.admin(joined, command).await?;
                    if answer.data.len() > data.len() {
                        return Err(Status::INVALID_SGL_LENGTH.into());
                    }
                    fill(data, &answer.data);
                    Ok(answer.result)
                }
                _ => self.fabrics(Fabrics::decode(command)?, data).await,
            }
        };
        match race(work, self.seat.ended()).await {
            Ok(Err(Failure(status, result))) if status != fabrics::CONTROLLER_BUSY => {
                Err(Failure(status.do_not_retry(), result))
            }
            Ok(outcome) => outcome,
            Err(()) => Err(Status::ABORTED_QUEUE_DELETED.into()),
        }
    }

    async fn fabrics(&self, command: Fabrics, data: &mut [u8]) -> Result<u64, Failure> {
        let joined = match command {
            Fabrics::Connect(connect) => return self.connect(connect, data),
            _ => self.joined.get().ok_or(Status::COMMAND_SEQUENCE_ERROR)?,
        };
        match command {
            Fabrics::AuthenticationSend { .. } => self.authenticate(joined, data, false).await,
            Fabrics::AuthenticationReceive { .. } => self.authenticate(joined, data, true).await,
            _ if !self.trusted.get() => Err(fabrics::AUTHENTICATION_REQUIRED.into()),
            _ if joined.connect.queue != 0 => Err(Status::INVALID_OPCODE.into()),
            Fabrics::GetProperty { offset, wide } => {
                Ok(joined.association.property(offset, wide)?)
            }
            Fabrics::SetProperty { offset: register::CC, wide: false, value } => {
                self.configure(joined, value as u32).await?;
                Ok(0)
            }
            _ => Err(Status::INVALID_FIELD.into()),
        }
    }

    async fn configure(&self, joined: &Joined, value: u32) -> Result<(), Status> {
        let Joined { association, namespace, .. } = joined;
        if value & cc::SHUTDOWN_MASK != 0 && !association.is_discovery() {
            let (opcode, subsystem) = (opcode::io::FLUSH, &association.offer.subsystem);
            let flush = Command { opcode, namespace: ALL_NAMESPACES, ..Command::default() };
            namespace.execute(subsystem, &flush, Data::None, &self.abandoned, |_| ()).await?;
        }
        if association.configuration.send_replace(value) & !value & cc::ENABLE != 0 {
            association.end_io_queues();
            association.controller().reset();
        }
        Ok(())
    }

    async fn admin(&self, joined: &Joined, command: &Command) -> Result<Answer, Status> {
        let association = &joined.association;
        let (controller, is_discovery) = (association.controller(), association.is_discovery());
        association.pulse.send_modify(|pulse| pulse.heard = now());
        match (command.opcode, command.cdw10 as u8) {
            (admin::KEEP_ALIVE, _) => Ok(Answer::default()),
            _ if !association.is_enabled() => Err(Status::COMMAND_SEQUENCE_ERROR),
            (admin::GET_FEATURES, feature::KEEP_ALIVE_TIMER) => {
                Ok((association.pulse.borrow().timeout.as_millis() as u32).into())
            }
            (admin::SET_FEATURES, feature::KEEP_ALIVE_TIMER) => {
                let timeout = Duration::from_millis(command.cdw11.into());
                association.pulse.send_modify(|pulse| pulse.timeout = timeout);
                Ok(Answer::default())
            }
            (admin::GET_LOG_PAGE, log::DISCOVERY) if is_discovery => {
                let page = self.port.discovery_log(&association.host.nqn, self.local);
                controller.part_of_log(command, &page).map(Answer::from)
            }
            (admin::GET_LOG_PAGE, _) if is_discovery => Err(Status::INVALID_LOG_PAGE),
            (extension::TAKE_OVER, _) if !is_discovery => {
                association.take_over().await;
                Ok(Answer { result: self.promises(joined).await?, data: Vec::new() })
            }
            _ => {
                let mut configuration = association.configuration.subscribe();
                let reset = configuration.wait_for(|value| value & cc::ENABLE == 0);
                let work = controller.admin(command, TICKETS.fetch_add(1, Ordering::Relaxed));
                race(reset, work).await.err().unwrap_or(Err(Status::ABORT_REQUESTED))
            }
        }
    }

    async fn promises(
        &self,
        Joined { association, namespace, .. }: &Joined,
    ) -> Result<u64, Status> {
        let admission =
            namespace.admit(&association.offer.subsystem, false, &self.abandoned).await?;
        let geometry = admission.store.geometry();
        let promises = [
            (geometry.durability >= Durability::Restart, promise::SURVIVES_RESTART),
            (geometry.durability >= Durability::PowerCut, promise::SURVIVES_POWER_CUT),
            (geometry.unwritten_zero, promise::UNWRITTEN_ZERO),
        ];
        Ok(promises.into_iter().filter(|(holds, _)| *holds).map(|(_, bit)| bit).sum())
    }
}

impl Association {
    fn property(&self, offset: u64, wide: bool) -> Result<u64, Status> {
        let configuration = *self.configuration.borrow();
        let has_shut_down = configuration & cc::SHUTDOWN_MASK != 0;
        let status = if self.is_enabled() { csts::READY } else { 0 }
            | if has_shut_down { csts::SHUTDOWN_COMPLETE } else { 0 };
        match (offset, wide) {
            (register::CAP, true) => Ok(CAPABILITIES),
            (register::VS, false) => Ok(register::VERSION_1_4.into()),
            (register::CC, false) => Ok(configuration.into()),
            (register::CSTS, false) => Ok(status.into()),
            _ => Err(Status::INVALID_FIELD),
        }
    }
}
