//! Requests, as commands that are sent until they are answered or their time is up.

use super::link::Link;
use super::namespace::Namespace;
use super::session::payload;
use super::{MAX_TRANSFER_BYTES, Options, Payload};
use crate::backends::zoned::{Device, Zoned, zone_operations};
use crate::nvme::{status_of, writes, zone_error};
use leap_executor::{Time, now, sleep, sleep_until};
use leap_proto::fabrics::extension::Hints;
use leap_proto::nvme::opcode::io::{DATASET_MANAGEMENT, FLUSH, READ, WRITE, WRITE_ZEROES};
use leap_proto::nvme::{Command, Completion, DatasetRange, Status as Code, service};
use leap_sdk::prelude::*;
use leap_sdk::task::{Permit, Semaphore, race};
use leap_sdk::{Data, Lifetime, Priority, State, pieces};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;
use zerocopy::IntoBytes;

/// The wait before a command that the target put off is sent again.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// What a fail-fast read is told while there is no connection.
const RECONNECTING: Error = Error::Busy { micros: 100_000 };
const DISCARD_BYTES: u64 = 1 << 30;
/// The most that NLB can say, with the smallest blocks.
const ZEROES_BYTES: u64 = 512 << 16;
/// Background requests get a part of the queue and of the buffers, so that those which the target
/// holds back cannot block the rest: 64 commands, or 8 MiB.
const BACKGROUND: (usize, usize) = (8 << 20, 128 << 10);

pub struct Host {
    link: Rc<Link>,
    geometry: Geometry,
    reissued: Cell<u64>,
    background: Semaphore,
    zoned: Option<Box<Zoned>>,
}

impl Host {
    pub async fn open(options: Options, context: Context) -> Setup<Self> {
        let (link, geometry) = Link::open(options, context).await?;
        let zoned = Zoned::open(&geometry, &link.context).await?;
        let background = Semaphore::new(BACKGROUND.0);
        Ok(Self { link, geometry, reissued: 0.into(), background, zoned })
    }

    #[inline]
    async fn room_for(&self, len: usize, request: Request) -> Option<Permit> {
        match request.priority {
            Priority::Foreground => None,
            _ => Some(self.background.acquire(len.max(BACKGROUND.1)).await),
        }
    }

    /// Sends what `build` makes for the namespace, on one session after another.
    async fn issue(
        &self,
        mut request: Request,
        build: impl Fn(&Namespace) -> Result<(Command, Payload)>,
    ) -> Result<u64> {
        let Link { ghosts, options, .. } = &*self.link;
        let end = now() + options.timeout;
        loop {
            let Some(session) = self.link.session() else {
                let end = end.min(self.link.gives_up_at());
                if now() >= end {
                    return Err(Error::Unavailable);
                } else if request.fail_fast {
                    return Err(RECONNECTING);
                }
                let _ = race(self.link.changed(), sleep_until(end)).await;
                continue;
            };
            let namespace = &session.namespace;
            let (mut command, payload) = build(namespace)?;
            if namespace.is_leap {
                command = hints(&request).add_to(command);
            }
            let writes = writes(command.opcode);
            writes.then(|| ghosts.sending());
            // Giving up cuts the connection, which one that has only just come does not deserve.
            let limit = sleep_until(end.max(now() + options.timeout / 4));
            let answer = race(session.io.execute(command, payload), limit).await;
            if !matches!(answer, Ok(Some(_))) {
                session.io.released().await;
            }
            if let Some(completion) = answer.map_err(|()| Error::Unavailable)? {
                writes.then(|| ghosts.answered());
                match outcome(completion, namespace.is_leap) {
                    Some(outcome) => return outcome,
                    None if now() >= end => return Err(Error::Unavailable),
                    None => sleep(RETRY_PAUSE).await,
                }
            }
            request.repeated = true;
            self.reissued.update(|count| count + 1);
        }
    }

    /// A copy of a write's data. The caller's memory must be let go when the request ends, even
    /// if the connection is still sending. A transport that borrows sees to that itself.
    async fn copy(&self, from: &Source) -> Result<Payload> {
        if self.link.options.transport.borrows_memory() {
            return Ok(Payload::ToTarget(self.link.context.stable(from).await?));
        }
        Ok(Payload::ToTarget(self.link.context.copy(from).await?.freeze()))
    }

    async fn zero(&self, offset: u64, len: u64, request: Request) -> Result {
        let needs_flush = Cell::new(false);
        loop {
            let zeroed_on = Cell::new(0);
            self.issue(request, |namespace| {
                zeroed_on.set(self.link.connections.get());
                // Linux's target, for one, ignores FUA here.
                needs_flush.set(namespace.has_volatile_cache && !namespace.is_leap);
                let command = durable(on_bytes(WRITE_ZEROES, namespace, offset, len), namespace);
                namespace.can_zero.then_some((command, Payload::None)).ok_or(Error::Unsupported)
            })
            .await?;
            if !needs_flush.get() {
                return Ok(());
            }
            self.flush(request).await?;
            // Otherwise the target may have lost power between the two.
            if zeroed_on.get() == self.link.connections.get() {
                return Ok(());
            }
        }
    }
}

impl Device for Host {
    async fn write_blocks(&self, offset: u64, from: Source, request: Request) -> Result {
        let _room = self.room_for(from.len(), request).await;
        let (len, data) = (from.len() as u64, self.copy(&from).await?);
        let build = |namespace: &Namespace| {
            Ok((durable(on_bytes(WRITE, namespace, offset, len), namespace), data.clone()))
        };
        self.issue(request, build).await.map(drop)
    }

    async fn manage(&self, command: Command, into: Option<Sink>, request: Request) -> Result {
        let data = into.map_or(Payload::None, Payload::FromTarget);
        let build = |it: &Namespace| Ok((Command { namespace: it.id, ..command }, data.clone()));
        self.issue(request, build).await.map(drop)
    }

    fn resent(&self) -> u64 {
        self.reissued.get()
    }
}

impl Drive for Host {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let _room = self.room_for(into.len(), request).await;
        let build = |namespace: &Namespace| {
            let command = on_bytes(READ, namespace, offset, into.len() as u64);
            Ok((command, Payload::FromTarget(into.clone())))
        };
        self.issue(request, build).await.map(drop)
    }

    zone_operations!();

    async fn flush(&self, request: Request) -> Result {
        let flush = |namespace| Command { opcode: FLUSH, namespace, ..Command::default() };
        self.issue(request, |namespace| Ok((flush(namespace.id), Payload::None))).await.map(drop)
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let discard = async |piece: std::ops::Range<u64>| {
            let build = |namespace: &Namespace| {
                let block = u64::from(namespace.geometry.block_size);
                let blocks = ((piece.end - piece.start) / block) as u32;
                let range =
                    DatasetRange { attributes: 0, blocks, first_block: piece.start / block };
                let (opcode, cdw11) = (DATASET_MANAGEMENT, Command::DATASET_DEALLOCATE);
                let command =
                    Command { opcode, namespace: namespace.id, cdw11, ..Command::default() };
                let build = || (command, payload(range.as_bytes()));
                namespace.can_discard.then(build).ok_or(Error::Unsupported)
            };
            match self.issue(request, build).await {
                Ok(_) | Err(Error::Unsupported) => Ok(()),
                Err(error) => Err(error),
            }
        };
        join_all(pieces(offset..offset + len, DISCARD_BYTES).map(discard)).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        if self.zoned.is_some() {
            return Err(Error::Unsupported);
        }
        // Other targets may hold it to the size of a transfer.
        let is_leap = self.link.session().is_some_and(|session| session.namespace.is_leap);
        let most = if is_leap { ZEROES_BYTES } else { self.geometry.max_transfer.into() };
        let parts = pieces(offset..offset + len, most);
        join_all(parts.map(|part| self.zero(part.start, part.end - part.start, request))).await
    }

    async fn command(&self, command: leap_sdk::Command, request: Request) -> Result<u64> {
        let (opcode, len, data) = match command.data {
            Data::None => (service::NO_DATA, 0, Payload::None),
            Data::ToDrive(from) if (1..=MAX_TRANSFER_BYTES).contains(&from.len()) => {
                (service::DATA_TO_DRIVE, from.len(), self.copy(&from).await?)
            }
            Data::FromDrive(into) if (1..=MAX_TRANSFER_BYTES).contains(&into.len()) => {
                (service::DATA_FROM_DRIVE, into.len(), Payload::FromTarget(into))
            }
            _ => return Err(Error::Invalid),
        };
        let (code, arguments) = (command.code, command.arguments);
        let build = |namespace: &Namespace| {
            let command = service::command(opcode, namespace.id, code, len as u32, arguments);
            namespace.is_leap.then(|| (command, data.clone())).ok_or(Error::Unsupported)
        };
        // No flush will follow it.
        self.issue(request.with_fua(true), build).await
    }

    async fn close(&self) -> Result {
        self.link.save(self.link.ghosts.may_exist()).await.map_err(|_| Error::Io)
    }

    fn status(&self, status: &mut Status) {
        let link = &self.link;
        if link.session().is_none() {
            let state = if now() < link.gives_up_at() { State::Degraded } else { State::Failed };
            status.report(state, link.describe_problem());
        }
        status.counter("connections", "Times that it has connected.", link.connections.get());
        status.counter("reissued_commands", "Commands that were sent again.", self.reissued.get());
    }
}

fn on_bytes(opcode: u8, namespace: &Namespace, offset: u64, len: u64) -> Command {
    let block = u64::from(namespace.geometry.block_size);
    Command::on_blocks(opcode, namespace.id, offset / block, (len / block) as u32)
}

/// A power cut at the other end looks like any lost connection, and would silently drop whatever
/// its cache held. So nothing is left there.
fn durable(command: Command, namespace: &Namespace) -> Command {
    let fua = if namespace.has_volatile_cache { Command::FUA } else { 0 };
    Command { cdw12: command.cdw12 | fua, ..command }
}

fn hints(request: &Request) -> Hints {
    let left = || (request.deadline - now()).as_micros().try_into().unwrap_or(u32::MAX);
    Hints {
        background: request.priority == Priority::Background,
        fail_fast: request.fail_fast,
        repeated: request.repeated,
        fua: request.fua,
        transient: request.lifetime == Lifetime::Transient,
        long_lived: request.lifetime == Lifetime::Long,
        deadline_us: (request.deadline != Time::NEVER).then(left),
    }
}

/// `None` if the command is worth sending again.
fn outcome(completion: Completion, is_leap: bool) -> Option<Result<u64>> {
    use Error::*;
    const ERRORS: [Error; 6] = [Corrupt, Full, ReadOnly, OutOfRange, Invalid, Unsupported];
    let status = completion.status();
    Some(Err(match status.kind() {
        Code::SUCCESS => return Some(Ok(completion.result)),
        Code::COMMAND_INTERRUPTED if is_leap => Busy { micros: completion.result as u32 },
        Code::INTERNAL_ERROR if is_leap => Unavailable,
        Code::TRANSIENT_TRANSPORT_ERROR
        | Code::COMMAND_INTERRUPTED
        | Code::NAMESPACE_NOT_READY
        | Code::ABORTED_QUEUE_DELETED
            if status.may_retry() =>
        {
            return None;
        }
        kind if kind.code_type() == Code::INTERNAL_PATH_ERROR.code_type() => return None,
        _ => {
            let known = ERRORS.into_iter().find(|&error| status_of(error, true) == status);
            known.or(zone_error(status)).unwrap_or(Io)
        }
    }))
}
