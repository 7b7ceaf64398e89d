//! One association with a target, from its first Connect to its loss.

use super::namespace::Namespace;
use super::{Commands, MAX_TRANSFER_BYTES, Options, Payload, Route};
use crate::backends::zoned;
use crate::fabrics::auth::{Parties, prove};
use leap_executor::sleep;
use leap_proto::fabrics::auth::MAX_MESSAGE_BYTES;
use leap_proto::fabrics::{self, Connect, ConnectData, Fabrics, extension, parameter};
use leap_proto::nvme::identify::{self, cns, command_set};
use leap_proto::nvme::opcode::admin;
use leap_proto::nvme::register::{self, cap, cc, csts};
use leap_proto::nvme::zoned::{ENTRY_BYTES, report};
use leap_proto::nvme::{Command, PAGE_BYTES, Status, feature};
use leap_sdk::Buffer;
use leap_sdk::task::race;
use std::io;
use std::rc::Rc;
use std::time::Duration;
use uuid::Uuid;
use zerocopy::{FromBytes, IntoBytes};

/// KATO: after so long a silence each end takes the other for dead.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);
/// How long a target has, once its timer expires, to end the commands that it holds.
const QUIESCE: Duration = Duration::from_secs(2);
/// How long any other step of setting up may take. Authentication can be slow.
const STEP: Duration = Duration::from_secs(10);
const IO_ENTRIES: u64 = 256;

/// Speaks to one target as one host.
pub struct Session<'a> {
    options: &'a Options,
    route: Route,
    host_id: Uuid,
    host_nqn: String,
    admin: Commands,
}

/// A controller that is ready for I/O.
pub struct Ready {
    pub io: Rc<Commands>,
    pub namespace: Namespace,
    /// How long after the host falls silent its commands can still take effect.
    pub afterlife: Duration,
}

impl<'a> Session<'a> {
    pub fn new(options: &'a Options, route: Route, host_id: Uuid) -> Self {
        let (last_entry, keep_alive_ms) =
            (fabrics::ADMIN_QUEUE_ENTRIES - 1, KEEP_ALIVE.as_millis() as u32);
        let connect = Connect { queue: 0, last_entry, flow_control: true, keep_alive_ms };
        let by_id = || format!("nqn.2014-08.org.nvmexpress:uuid:{host_id}");
        let host_nqn = options.host_nqn.clone().unwrap_or_else(by_id);
        Self { options, route, host_id, host_nqn, admin: Commands::new(connect, 0) }
    }

    /// Sets up, then keeps the connections going for `work`, until either fails.
    pub async fn run(&self, work: impl AsyncFnOnce(Ready) -> io::Error) -> io::Error {
        let Err(error) = self
            .carry(&self.admin, async {
                let controller = self.connect(&self.admin, fabrics::ANY_CONTROLLER).await?;
                let last_entry = self.enable().await?;
                either(self.keep_alive(), async {
                    let mut ready = Box::pin(self.prepare(last_entry)).await?;
                    let io = ready.io.clone();
                    self.carry(&io, async {
                        self.connect(&io, controller).await?;
                        Box::pin(measure_zones(&io, &mut ready.namespace)).await?;
                        Err(work(ready).await)
                    })
                    .await
                })
                .await
            })
            .await;
        error
    }

    /// Does `work` while the transport moves a queue's commands.
    async fn carry(&self, queue: &Commands, work: impl Future<Output = Ended>) -> Ended {
        let _cut = Cut(queue);
        let given_up = async {
            queue.until_cut().await;
            Err(timed_out())
        };
        let moving = async { Err(self.options.transport.carry(self.route, queue).await) };
        either(given_up, either(work, moving)).await
    }

    async fn keep_alive(&self) -> Ended {
        loop {
            sleep(KEEP_ALIVE_PERIOD).await;
            let command = Command { opcode: admin::KEEP_ALIVE, ..Command::default() };
            let answer = race(ask(&self.admin, command, Payload::None), sleep(KEEP_ALIVE)).await;
            answer.map_err(|()| timed_out())??;
        }
    }

    /// Connects a queue, and returns the id of its controller.
    async fn connect(&self, queue: &Commands, controller: u16) -> io::Result<u16> {
        let (host_nqn, subsystem_nqn) = (&*self.host_nqn, &*self.options.nqn);
        let data = ConnectData::new(self.host_id.into_bytes(), controller, subsystem_nqn, host_nqn);
        let (command, data) = (Fabrics::Connect(queue.connect).encode(), payload(data.as_bytes()));
        let answer = in_time(queue.execute(command, data)).await?;
        let refusal = match (answer.status().kind(), answer.result & 0x1_FFFF) {
            (Status::SUCCESS, _) => None,
            (fabrics::INVALID_HOST, _) if self.options.host_nqn.is_none() => {
                Some("it admits only some hosts: set `host_nqn` to one of them".into())
            }
            (fabrics::INVALID_HOST, _) => Some(format!("it does not admit the host {host_nqn:?}")),
            (fabrics::INVALID_PARAMETERS, parameter::SUBSYSTEM) => {
                Some(format!("it has no subsystem {subsystem_nqn:?}"))
            }
            (fabrics::CONTROLLER_BUSY, _) => Some("it takes no more connections".into()),
            (status, _) => Some(format!("it refused the connection: {status}")),
        };
        refusal.map_or(Ok(()), |refusal| Err(io::Error::other(refusal)))?;

        match (answer.result & fabrics::MUST_AUTHENTICATE != 0, &self.options.keys) {
            (true, Some(keys)) => {
                let send = async |message: Vec<u8>| {
                    let command = Fabrics::AuthenticationSend { len: message.len() as u32 };
                    ask(queue, command.encode(), payload(&message)).await.map(drop)
                };
                let receive = Fabrics::AuthenticationReceive { len: MAX_MESSAGE_BYTES as u32 };
                let receive = async || fetch(queue, receive.encode(), MAX_MESSAGE_BYTES).await;
                prove(Parties { host_nqn, subsystem_nqn, keys }, send, receive).await?;
            }
            (true, None) => return Err(io::Error::other("it asks for a key: set `key_file`")),
            (false, Some(keys)) if keys.checks_controller() && queue.connect.queue == 0 => {
                return Err(io::Error::other("it does not offer to prove the controller's key"));
            }
            (false, _) => {}
        }
        Ok(answer.result as u16)
    }

    /// Starts the controller, and returns the last entry that an I/O queue is to have.
    async fn enable(&self) -> io::Result<u16> {
        let property =
            async |command: Fabrics| ask(&self.admin, command.encode(), Payload::None).await;
        let capabilities =
            property(Fabrics::GetProperty { offset: register::CAP, wide: true }).await?;
        let value = (cc::for_host(capabilities) | cc::ENABLE).into();
        property(Fabrics::SetProperty { offset: register::CC, wide: false, value }).await?;
        let ready = async {
            let status = Fabrics::GetProperty { offset: register::CSTS, wide: false };
            while property(status).await? as u32 & csts::READY == 0 {
                sleep(Duration::from_millis(5)).await;
            }
            Ok((capabilities & cap::QUEUE_ENTRIES_MASK).clamp(1, IO_ENTRIES - 1) as u16)
        };
        race(ready, sleep(STEP)).await.map_err(|()| timed_out())?
    }

    async fn prepare(&self, last_entry: u16) -> io::Result<Ready> {
        let controller: identify::Controller = self.identify(cns::CONTROLLER, 0).await?;
        let mut promises = None;
        if controller.vendor.starts_with(&extension::SIGNATURE) {
            let command = Command { opcode: extension::TAKE_OVER, ..Command::default() };
            promises = Some(ask(&self.admin, command, Payload::None).await?);
        }
        let active: [u32; PAGE_BYTES / 4] = self.identify(cns::ACTIVE_NAMESPACES, 0).await?;
        let id = match self.options.namespace {
            Some(id) => id,
            None if active[0] == 0 => return Err(io::Error::other("it has no namespace")),
            None => active[0],
        };
        let page = self.identify(cns::NAMESPACE, id).await?;
        // Targets older than NVMe 1.3 have none.
        let names = self.identify(cns::NAMESPACE_DESCRIPTORS, id).await.unwrap_or([0; PAGE_BYTES]);
        let mut namespace = Namespace::new(id, &controller, &page, &names, promises)?;
        if zoned::is_zoned(&names).map_err(io::Error::other)? {
            let zones =
                self.identify_in(command_set::ZONED, cns::COMMAND_SET_NAMESPACE, id).await?;
            zoned::describe(&mut namespace.geometry, &page, &zones).map_err(io::Error::other)?;
            namespace.can_discard = false;
        }

        // A count of zero asks for one queue.
        let (opcode, cdw10) = (admin::SET_FEATURES, feature::NUMBER_OF_QUEUES.into());
        ask(&self.admin, Command { opcode, cdw10, ..Command::default() }, Payload::None).await?;
        let last_entry = last_entry.min(controller.maxcmd.wrapping_sub(1).max(1));
        let connect = Connect { queue: 1, last_entry, flow_control: false, keep_alive_ms: 0 };
        let capsule = (controller.ioccsz as usize * 16).saturating_sub(size_of::<Command>());
        let capsule = if controller.icdoff == 0 { capsule.min(MAX_TRANSFER_BYTES) } else { 0 };
        let step_ms = 100 * u64::from(controller.kas.max(1));
        let timer =
            Duration::from_millis((KEEP_ALIVE.as_millis() as u64).next_multiple_of(step_ms));
        // A target that counts any command as a keep-alive may take two periods to notice.
        let periods = if controller.ctratt & 1 << 6 == 0 { 1 } else { 2 };
        let afterlife = periods * timer + QUIESCE;
        Ok(Ready { io: Rc::new(Commands::new(connect, capsule)), namespace, afterlife })
    }

    async fn identify<T: FromBytes>(&self, what: u8, namespace: u32) -> io::Result<T> {
        self.identify_in(command_set::NVM, what, namespace).await
    }

    async fn identify_in<T: FromBytes>(&self, set: u8, what: u8, namespace: u32) -> io::Result<T> {
        let (opcode, cdw10, cdw11) = (admin::IDENTIFY, what.into(), u32::from(set) << 24);
        let command = Command { opcode, namespace, cdw10, cdw11, ..Command::default() };
        let page = fetch(&self.admin, command, PAGE_BYTES).await?;
        Ok(T::read_from_bytes(&page).expect("it is a page long"))
    }
}

/// Cuts a queue however its carrying ends: the I/O queue's is dropped if the admin queue fails first.
struct Cut<'a>(&'a Commands);

impl Drop for Cut<'_> {
    fn drop(&mut self) {
        self.0.cut();
    }
}

async fn measure_zones(io: &Commands, namespace: &mut Namespace) -> io::Result<()> {
    if namespace.geometry.zones.is_some() {
        let report = fetch(io, report(namespace.id, 0, 1), 2 * ENTRY_BYTES).await?;
        zoned::measure(&mut namespace.geometry, &report).map_err(io::Error::other)?;
    }
    Ok(())
}

type Ended = io::Result<std::convert::Infallible>;

/// Each level of nesting would double the size of an unboxed future.
fn either(
    first: impl Future<Output = Ended>,
    second: impl Future<Output = Ended>,
) -> impl Future<Output = Ended> {
    let (first, second) = (Box::pin(first), Box::pin(second));
    async { race(first, second).await.unwrap_or_else(|ended| ended) }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time")
}

async fn in_time<T>(answer: impl Future<Output = Option<T>>) -> io::Result<T> {
    race(answer, sleep(STEP)).await.ok().flatten().ok_or_else(timed_out)
}

/// Runs a command that must succeed, and returns its result.
async fn ask(queue: &Commands, command: Command, payload: Payload) -> io::Result<u64> {
    let completion = in_time(queue.execute(command, payload)).await?;
    match completion.status() {
        status if status.is_success() => Ok(completion.result),
        status => {
            Err(io::Error::other(format!("it refused command {:#04x}: {status}", command.opcode)))
        }
    }
}

async fn fetch(queue: &Commands, command: Command, len: usize) -> io::Result<Vec<u8>> {
    let mut buffer = Buffer::new(len);
    ask(queue, command, Payload::FromTarget(buffer.sink())).await?;
    Ok(buffer.to_vec())
}

pub fn payload(bytes: &[u8]) -> Payload {
    let mut buffer = Buffer::new(bytes.len());
    buffer.copy_from_slice(bytes);
    Payload::ToTarget(buffer.freeze())
}
