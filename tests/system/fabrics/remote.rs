//! The `remote` store, with another Leap node as its target.

use super::relay::{Damage, Relay};
use super::*;
use leap_initiator::{Disk, load};
use leap_proto::fabrics::extension::Hints;
use leap_proto::nvme::opcode::io::WRITE_ZEROES;
use leap_proto::tcp::Pdu;
use serde_json::Value;
use std::thread;
use std::time::Duration;

/// A node whose drive `near` stands on the store `far`.
pub fn client_manifest(port: u16, store_keys: &str) -> String {
    format!(
        "[drive.near]\non = 'far'\nattach = ['vfio-user:near.sock']\n\
         priority = 'background'\ndeadline = '100s'\n\
         [store.far]\ntype = 'remote'\nurl = 'tcp://127.0.0.1:{port}'\nnqn = '{NQN}'\n{store_keys}"
    )
}

fn open(client: &Node) -> Disk {
    Disk::open(client.path("near.sock")).unwrap()
}

fn far(client: &Node) -> Value {
    client.json(&["status"])["stores"]["far"].take()
}

#[track_caller]
pub fn wait_for_state(client: &Node, state: &str, message: &str) {
    wait_for_store(client, "far", state, message);
}

#[track_caller]
pub fn wait_for_store(client: &Node, name: &str, state: &str, message: &str) {
    wait_until(&format!("{state}: {message}"), || {
        let store = &client.json(&["status"])["stores"][name];
        store["state"] == state && store["message"].as_str().unwrap_or_default().contains(message)
    });
}

#[test]
fn verified_io_lives_through_the_deaths_of_both_ends() {
    let mut server = Server::start("");
    let client = Node::start(&client_manifest(server.port, "digests = true\ntimeout = '100s'"));
    let (pattern, duration) = (load::Pattern::RandomMixed, Duration::MAX);
    let options = load::Options {
        pattern,
        duration,
        verify: true,
        depth: 32,
        io_bytes: 16 << 10,
        ..Default::default()
    };
    let (control, socket) = (options.control.clone(), client.path("near.sock"));
    let load = thread::spawn(move || load::run(socket, &options));
    for round in 0..9 {
        let completed = || control.completed();
        let goal = completed() + 300;
        wait_until("more I/O", || completed() >= goal || load.is_finished());
        match round % 3 {
            0 => client.kill_runtime(),
            1 => server.node.kill_runtime(),
            _ => {
                server.node.kill();
                server.node.run();
            }
        }
    }
    control.stop();
    let report = load.join().unwrap().unwrap();
    assert!(report.is_clean() && report.findings.verified_reads > 0, "{:?}", report.findings);
    assert!(far(&client)["metrics"]["reissued_commands"].as_u64() > Some(0));
}

#[test]
fn a_node_starts_and_recovers_whenever_its_remote_is_down() {
    let mut server = Server::new("");
    let mut client = Node::start(&client_manifest(server.port, "timeout = '500ms'"));
    wait_for_state(&client, "failed", "refused");
    server.node.run();
    wait_until("the drive", || {
        client.json(&["status"])["drives"]["near"]["size_bytes"] == 32 << 20
    });
    wait_until("a write", || open(&client).write(0, &noise(1 << 20)).is_ok());

    server.node.stop();
    client.stop();
    client.run();
    let mut disk = open(&client);
    assert_eq!(disk.size_bytes(), 32 << 20);
    assert_eq!(refusal(disk.read(0, 512)), Status::INTERNAL_ERROR);
    wait_for_state(&client, "failed", "refused");
    server.node.run();
    wait_for_state(&client, "healthy", "");
    assert!(disk.read(0, 1 << 20).unwrap() == noise(1 << 20));

    // Another drive under the same name must not pass for it.
    server.node.stop();
    let mut impostor = Server { port: server.port, ..Server::new("") };
    impostor.node.write_manifest(&impostor.manifest("", ""));
    impostor.node.run();
    wait_for_state(&client, "failed", "leap format");
}

#[test]
fn each_end_must_prove_its_key() {
    let host = "nqn.2026-12.org.example:client";
    let keys = "key_file = 'host.key', controller_key_file = 'controller.key'";
    let server = Server::start(&format!("allow_hosts = [{{ nqn = '{host}', {keys} }}]"));
    let client = |keys: &str| {
        let node = Node::new(&client_manifest(server.port, &keys.replace(", ", "\n")));
        node.write("host.key", HOST_KEY);
        node.write("controller.key", CONTROLLER_KEY);
        node
    };
    let named = |keys: &str| format!("host_nqn = '{host}', {keys}");
    for (keys, problem) in [
        (keys.into(), "host_nqn"),
        (named(""), "key_file"),
        (named("key_file = 'controller.key'"), "match"),
        (named("key_file = 'host.key', controller_key_file = 'host.key'"), "controller's"),
    ] {
        let error = client(&keys).leap(&["run"]).failure(1);
        assert!(error.contains(problem), "{keys}: {error}");
    }
    for keys in [keys, "key_file = 'host.key'"] {
        let mut client = client(&named(keys));
        client.run();
        open(&client).write(0, &noise(512)).unwrap();
    }
}

/// A write is delayed in the network and given up on, by a time-out or with its runtime.
fn outlive_a_ghost(disguises: bool, crashes: bool) {
    let server = Server::start("");
    let relay = Relay::to(server.port);
    relay.state().disguises = disguises;
    let timeout = if crashes { "timeout = '100s'" } else { "timeout = '1s'" };
    let client = Node::start(&client_manifest(relay.port, timeout));
    let mut disk = open(&client);
    relay.hold();
    thread::scope(|scope| {
        let write = scope.spawn(|| disk.write(0, &[1; 4096]));
        wait_until("the write", || relay.state().commands.iter().any(|it| it.opcode == WRITE));
        if crashes {
            client.kill_runtime();
        }
        if disguises {
            client.wait_for_log("cannot land");
        }
        assert_eq!(write.join().unwrap().is_ok(), crashes);
    });
    wait_until("a newer write", || disk.write(0, &[2; 4096]).is_ok());
    relay.release();
    wait_until("the old connections to drain", || relay.state().drained == 2);
    wait_until("their end", || server.node.json(&["status"])["drives"]["disk"]["hosts"] == 1);
    assert_eq!(Attached::new(&server.host()).read(0, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_write_that_was_given_up_on_never_lands_after_a_newer_one() {
    thread::scope(|scope| {
        for case in 0..4 {
            scope.spawn(move || outlive_a_ghost(case & 1 != 0, case & 2 != 0));
        }
    });
}

#[test]
fn requests_go_to_a_new_connection_when_only_a_keep_alive_has_failed() {
    let server = Server::start("");
    let relay = Relay::to(server.port);
    let client = Node::start(&client_manifest(relay.port, "timeout = '100s'"));
    let mut disk = open(&client);
    disk.write(0, &noise(512)).unwrap();
    relay.hold();
    assert_eq!(disk.read(0, 512).unwrap(), noise(512));
    assert_eq!(far(&client)["metrics"]["reissued_commands"], 1);
}

#[test]
fn writes_are_durable_and_only_leap_gets_hints() {
    let server = Server::start("");
    for disguises in [false, true] {
        let relay = Relay::to(server.port);
        relay.state().disguises = disguises;
        let client = Node::start(&client_manifest(relay.port, ""));
        let mut disk = open(&client);
        disk.write(0, &noise(16384)).unwrap();
        disk.write_zeroes(4096, 4096).unwrap();
        disk.discard(&[(8192, 8192)]).unwrap();
        assert_eq!(disk.read(0, 16384).unwrap(), [&noise(16384)[..4096], &[0; 12288]].concat());
        let commands = relay.state().commands.clone();
        let find = |opcode| commands.iter().find(|it| it.opcode == opcode).unwrap();
        for opcode in [WRITE, WRITE_ZEROES] {
            assert_ne!(find(opcode).cdw12 & Command::FUA, 0);
        }
        let hints = Hints::of(find(READ));
        assert_eq!((hints.background, hints.deadline_us.is_some()), (!disguises, !disguises));
        let is_standard = |it: &Command| (it.cdw2, it.cdw3) == (0, 0) && it.opcode < 0x80;
        assert_eq!(commands.iter().all(is_standard), disguises);
    }
}

#[test]
fn a_target_that_talks_nonsense_costs_only_a_reconnection() {
    let server = Server::start("");
    let relay = Relay::to(server.port);
    let client = Node::start(&client_manifest(relay.port, ""));
    let mut disk = open(&client);
    disk.write(0, &noise(512)).unwrap();
    fn span(pdu: &mut Pdu) -> &mut leap_proto::tcp::Span {
        let Pdu::Data { span, .. } = pdu else { unreachable!() };
        span
    }
    let damages: [Damage; 6] = [
        |pdu, _| span(pdu).id = 9999,
        |pdu, _| span(pdu).offset = u32::MAX,
        |pdu, _| span(pdu).len = 7,
        |pdu, data| (span(pdu).len, *data) = (256, vec![9; 256]),
        |pdu, data| (span(pdu).len, *data) = (1024, vec![9; 1024]),
        |pdu, data| (*pdu, *data) = (Pdu::Ready(*span(pdu)), Vec::new()),
    ];
    for (done, damage) in damages.into_iter().enumerate() {
        relay.state().damage = Some(damage);
        assert_eq!(disk.read(0, 512).unwrap(), noise(512));
        assert!(far(&client)["metrics"]["reissued_commands"].as_u64() > Some(done as u64));
    }
    assert_eq!(client.json(&["status"])["runtime"]["restarts"], 0);
}
