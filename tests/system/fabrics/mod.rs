//! NVMe/TCP: Leap as a target, and as a host through `remote`.

mod afa;
mod bad_input;
mod linux;
mod mirror;
mod relay;
mod remote;
mod target;

use leap_initiator::status_of;
use leap_initiator::tcp::{Connection, Controller, Data, Host};
use leap_proto::nvme::opcode::io::{READ, WRITE};
use leap_proto::nvme::{Command, Status};
use leap_tests::{Node, PATIENCE, free_port, wait_until};
use std::fmt::Debug;
use std::io;

const NQN: &str = "nqn.2026-12.org.example:disk";
/// In the format of `nvme gen-dhchap-key`, with no transform and with SHA-256.
const HOST_KEY: &str = "DHHC-1:00:YSBob3N0IGtleSwgb25seSBldmVyIGZvciB0ZXN0cy4FYHYC:";
const CONTROLLER_KEY: &str = "DHHC-1:01:YSBkcml2ZSBrZXksIG9ubHkgZXZlciBmb3IgdGVzdHM6Ng+b:";

/// A node that serves one drive, `disk`, through a `fault` layer.
struct Server {
    node: Node,
    port: u16,
}

impl Server {
    fn new(drive_keys: &str) -> Self {
        let server = Self { node: Node::new(""), port: free_port() };
        server.node.write("host.key", HOST_KEY);
        server.node.write("controller.key", CONTROLLER_KEY);
        server.node.write_manifest(&server.manifest("", drive_keys));
        server
    }

    fn start(drive_keys: &str) -> Self {
        let mut server = Self::new(drive_keys);
        server.node.run();
        server
    }

    fn manifest(&self, fault_keys: &str, drive_keys: &str) -> String {
        let port = self.port;
        format!(
            "[store.image]\ntype = 'file'\npath = 'disk.img'\nsize = '32MiB'\n\
             [store.fault]\ntype = 'fault'\non = 'image'\n{fault_keys}\n\
             [drive.disk]\non = 'fault'\nnqn = '{NQN}'\nattach = ['tcp://127.0.0.1:{port}']\n\
             {drive_keys}\n"
        )
    }

    fn apply(&self, fault_keys: &str, drive_keys: &str) {
        self.node.apply(&self.manifest(fault_keys, drive_keys)).success();
    }

    /// The store `name` of an array's node.
    fn as_member(&self, name: &str) -> String {
        let url = format!("tcp://127.0.0.1:{}", self.port);
        format!("[store.{name}]\ntype = 'remote'\nurl = '{url}'\nnqn = '{NQN}'\ntimeout = '8s'\n")
    }

    /// A host that it has not seen before.
    fn host(&self) -> Host {
        Host { timeout: PATIENCE, ..Host::new(&format!("127.0.0.1:{}/{NQN}", self.port)).unwrap() }
    }

    /// Waits until the store has been asked to write so much.
    fn wait_for_writes(&self, store: &str, bytes: u64) {
        let written = || self.node.json(&["status"])["stores"][store]["written_bytes"].as_u64();
        wait_until("writes to arrive", || written() >= Some(bytes));
    }
}

/// A controller with one I/O queue.
struct Attached {
    controller: Controller,
    io: Connection,
}

impl Attached {
    fn new(host: &Host) -> Self {
        let mut controller = host.connect().unwrap();
        Self { io: controller.io_queue(1).unwrap(), controller }
    }

    fn write(&mut self, block: u64, bytes: &[u8]) -> io::Result<u64> {
        self.io.execute(on_bytes(WRITE, block, bytes.len()), bytes)
    }

    fn read(&mut self, block: u64, len: usize) -> io::Result<Vec<u8>> {
        self.io.fetch(on_bytes(READ, block, len), len)
    }

    /// Queues a command, and sends nothing yet.
    fn submit(&mut self, opcode: u8, id: u16, bytes: Vec<u8>) -> Data {
        let (command, mut data) = (on_bytes(opcode, 0, bytes.len()), Data::from(bytes));
        self.io.submit(Command { id, ..command }, &mut data);
        data
    }
}

fn on_bytes(opcode: u8, block: u64, len: usize) -> Command {
    Command::on_blocks(opcode, 1, block, len as u32 / 512)
}

#[track_caller]
fn refusal<T: Debug>(outcome: io::Result<T>) -> Status {
    let error = outcome.unwrap_err();
    status_of(&error).unwrap_or_else(|| panic!("no status in {error}"))
}

/// Reads on until the target hangs up.
#[track_caller]
fn expect_hang_up(connection: &mut Connection) {
    let error = std::iter::repeat_with(|| connection.next_pdu()).find_map(Result::err).unwrap();
    assert_ne!(error.kind(), io::ErrorKind::TimedOut);
}

fn noise(len: usize) -> Vec<u8> {
    crate::raw_host::noise(len as u64, len)
}
