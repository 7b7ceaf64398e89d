//! The target, under a well-behaved host.

use super::*;
use leap_proto::fabrics::{self, Fabrics};
use leap_proto::nvme::opcode::admin;
use leap_proto::nvme::{event, feature, register};
use leap_proto::tcp::Digests;

const ALICE: &str = "nqn.2026-12.org.example:alice";
const BOB: &str = "nqn.2026-12.org.example:bob";

#[test]
fn every_size_reads_back_with_and_without_digests() {
    let server = Server::start("");
    for digests in [Digests::default(), Digests::BOTH, Digests { header: false, data: true }] {
        let mut disk = Attached::new(&Host { digests, ..server.host() });
        for len in [512, 8192, 8704, 132 << 10, 512 << 10] {
            disk.write(3, &noise(len)).unwrap();
            assert!(disk.read(3, len).unwrap() == noise(len), "{len} bytes, {digests:?}");
        }
        assert_eq!(refusal(disk.read(1 << 16, 512)), Status::BLOCK_OUT_OF_RANGE);
    }
    for (options, size) in [("", "4k"), ("?digests", "256k")] {
        let url = format!("tcp://127.0.0.1:{}{options}", server.port);
        let load = ["--rw=randrw", "--verify", "--seconds=0.3", "--bs", size];
        let report = server.node.json(&[&["bench", &url], &load[..]].concat());
        assert!(report["writes"].as_u64() > Some(0), "{report}");
    }
}

#[test]
fn drives_share_a_port_and_admit_their_own_hosts() {
    let mut server = Server::new("");
    let others = |port, hosts| {
        format!(
            "allow_hosts = [{hosts}]\n[store.b]\ntype = 'memory'\nsize = '1MiB'\n\
             [drive.open]\non = 'b'\nnqn = 'nqn.open'\nattach = ['tcp://127.0.0.1:{port}']"
        )
    };
    server.node.write_manifest(&server.manifest("", &others(server.port, format!("'{ALICE}'"))));
    server.node.run();
    let [alice, bob] = [ALICE, BOB].map(|nqn| Host { host_nqn: nqn.into(), ..server.host() });
    assert_eq!(alice.discover().unwrap(), [NQN, "nqn.open"]);
    assert_eq!(bob.discover().unwrap(), ["nqn.open"]);
    assert_eq!(refusal(bob.queue(fabrics::ANY_CONTROLLER, 0, 32)), fabrics::INVALID_HOST);
    let mut private = Attached::new(&alice);
    let mut open = Attached::new(&Host { nqn: "nqn.open".into(), ..bob.clone() });
    assert_eq!(server.node.json(&["status"])["drives"]["disk"]["hosts"], 1);

    let mut watcher =
        Host { nqn: fabrics::discovery::NQN.into(), ..bob.clone() }.connect().unwrap();
    let (cdw10, cdw11) = (feature::ASYNC_EVENTS.into(), event::ENABLE_DISCOVERY_CHANGED);
    let command = |opcode| Command { opcode, cdw10, cdw11, ..Command::default() };
    watcher.admin.execute(command(admin::SET_FEATURES), &[]).unwrap();
    server.apply("", &others(server.port, format!("'{ALICE}', '{BOB}'")));
    let notice = watcher.admin.execute(command(admin::ASYNC_EVENT_REQUEST), &[]).unwrap();
    assert_eq!(notice, u64::from(event::DISCOVERY_CHANGED));
    private.write(0, &noise(512)).unwrap();
    assert_eq!(Attached::new(&bob).read(0, 512).unwrap(), noise(512));

    server.apply("", &others(server.port, format!("'{BOB}'")));
    expect_hang_up(&mut private.io);
    assert_eq!(open.read(0, 512).unwrap(), [0; 512]);
    server.node.apply("[node]").success();
    expect_hang_up(&mut open.io);
    assert_eq!(bob.greet().unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
}

#[test]
fn a_host_gets_nothing_until_it_has_proved_its_key() {
    let keys = |file| format!("allow_hosts = [{{ nqn = '{ALICE}', key_file = '{file}' }}]");
    let server = Server::start(&keys("host.key"));
    let alice = Host { host_nqn: ALICE.into(), ..server.host() };
    let (mut queue, result) = alice.queue(fabrics::ANY_CONTROLLER, 0, 32).unwrap();
    assert_ne!(result & fabrics::MUST_AUTHENTICATE, 0);
    let enable = Fabrics::SetProperty { offset: register::CC, wide: false, value: 1 }.encode();
    for command in [enable, Command { opcode: admin::IDENTIFY, ..Command::default() }] {
        assert_eq!(refusal(queue.execute(command, &[])), fabrics::AUTHENTICATION_REQUIRED);
    }
    assert_eq!(refusal(alice.queue(result as u16, 1, 32)), Status::COMMAND_SEQUENCE_ERROR);

    server.node.write("cut.key", &HOST_KEY[..40]);
    for file in ["cut.key", "missing.key"] {
        let error = server.node.apply(&server.manifest("", &keys(file))).stderr;
        assert!(error.contains(file) && !error.contains(&HOST_KEY[10..30]), "{error}");
    }
}

#[test]
fn a_port_beyond_loopback_must_say_who_may_connect() {
    let manifest = |address: &str, keys: &str| {
        format!(
            "[store.s]\ntype = 'null'\nsize = '1MiB'\n[drive.d]\non = 's'\nattach = ['tcp://{address}']\n{keys}"
        )
    };
    for address in ["0.0.0.0:4420", "[::]:4420", "192.0.2.7:4420", "storage.example:4420"] {
        let node = Node::new(&manifest(address, ""));
        assert!(node.leap(&["check"]).failure(2).contains("allow_any_host"));
        for keys in ["allow_any_host = true", "allow_hosts = ['nqn.a']"] {
            node.write_manifest(&manifest(address, keys));
            node.leap(&["check"]).success();
        }
    }
    // Not every machine has IPv6.
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    for host in ["localhost"].into_iter().chain(has_ipv6.then_some("[::1]")) {
        let address = format!("{host}:{}", free_port());
        let _node = Node::start(&manifest(&address, ""));
        assert_eq!(Attached::new(&Host::new(&address).unwrap()).read(0, 512).unwrap(), [0; 512]);
        let rival = Node::new(&manifest(&address, "")).leap(&["run"]);
        assert!(
            !rival.status.success() && rival.stderr.contains("cannot listen"),
            "{}",
            rival.stderr
        );
    }
}

#[test]
fn the_port_stays_open_through_crashes_and_upgrades() {
    let server = Server::start("");
    for round in 1..=4 {
        let mut disk = Attached::new(&server.host());
        disk.write(0, &[round; 4096]).unwrap();
        match round {
            3 => drop(server.node.leap(&["upgrade"]).success()),
            _ => server.node.kill_runtime(),
        }
        expect_hang_up(&mut disk.io);
        // With no waiting and no second try.
        assert_eq!(Attached::new(&server.host()).read(0, 4096).unwrap(), [round; 4096]);
    }
}

#[test]
fn a_silent_host_loses_its_queues() {
    let server = Server::start("");
    let mut disk = Attached::new(&server.host());
    let (cdw10, cdw11) = (feature::KEEP_ALIVE_TIMER.into(), 50);
    let timer = Command { opcode: admin::SET_FEATURES, cdw10, cdw11, ..Command::default() };
    disk.controller.admin.execute(timer, &[]).unwrap();
    expect_hang_up(&mut disk.io);
    server.node.wait_for_log("no keep-alive");
}

#[test]
fn a_cut_connections_write_never_lands_after_a_newer_one() {
    let server = Server::start("");
    server.apply("delay = '2s'", "");
    let mut old = Attached::new(&server.host());
    old.submit(WRITE, 1, vec![1; 4096]);
    old.io.send().unwrap();
    server.wait_for_writes("fault", 4096);
    server.apply("", "");
    old.io.stream.shutdown(std::net::Shutdown::Write).unwrap();
    expect_hang_up(&mut old.io);

    let mut new = Attached::new(&server.host());
    new.write(0, &[2; 4096]).unwrap();
    server.wait_for_writes("image", 8192);
    assert_eq!(new.read(0, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_hosts_new_controller_writes_once_its_old_one_is_dead_or_alive() {
    let server = Server::start("");
    let host = Host { keep_alive_ms: 600_000, ..server.host() };
    let mut first = Attached::new(&host);
    let mut second = Attached::new(&host);
    let mut data = second.submit(WRITE, 1, vec![2; 512]);
    // The read overtakes the write, which waits for the first controller.
    assert_eq!(second.read(0, 512).unwrap(), [0; 512]);
    first.write(0, &[1; 512]).unwrap();
    let keep_alive = Command { opcode: admin::KEEP_ALIVE, ..Command::default() };
    first.controller.admin.execute(keep_alive, &[]).unwrap();
    second.io.finish(&mut data).unwrap();
    assert_eq!(first.read(0, 512).unwrap(), [2; 512]);

    // These two never speak again, and what they send after the third has written is lost.
    let mut third = Attached::new(&host);
    third.write(0, &[3; 512]).unwrap();
    assert!(first.write(0, &[1; 512]).is_err() && second.write(0, &[2; 512]).is_err());
    assert_eq!(third.read(0, 512).unwrap(), [3; 512]);
}
