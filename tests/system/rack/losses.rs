//! A guest on a mirror of two `rack` stores, while etcd and the lenders go. Each is a host in a
//! network namespace of its own.

use super::*;
use leap_tests::{Guest, free_port, leap_binary, needs, run};
use std::ffi::OsStr;
use std::process::Command;

/// The first is the switch, and has etcd. Then come the borrower and the lenders.
const HOSTS: usize = 5;

struct Network(String);

impl Network {
    fn new() -> Self {
        let network = Self(format!("leap-test-{}", free_port()));
        for host in 0..HOSTS {
            let name = network.name(host);
            run(Command::new("ip").args(["netns", "add", &name])).success();
            network.ip(host, "link set lo up");
            if host == 0 {
                network.ip(0, "link add name eth0 type bridge");
            } else {
                network.ip(
                    0,
                    &format!("link add name to{host} type veth peer name eth0 netns {name}"),
                );
                network.ip(0, &format!("link set to{host} master eth0 up"));
            }
            network.ip(host, &format!("address add {}/24 dev eth0", address(host)));
            network.ip(host, "link set eth0 up");
        }
        network
    }

    fn name(&self, host: usize) -> String {
        format!("{}-{host}", self.0)
    }

    fn ip(&self, host: usize, arguments: &str) {
        run(Command::new("ip").args(["-n", &self.name(host)]).args(arguments.split(' '))).success();
    }

    fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name(host)]).arg(program);
        command
    }

    fn run(&self, host: usize, node: &mut Node) {
        node.run_command(self.command(host, leap_binary()).arg("run").current_dir(node.path(".")));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in 0..HOSTS {
            run(Command::new("ip").args(["netns", "delete", &self.name(host)]));
        }
    }
}

fn address(host: usize) -> String {
    format!("192.0.2.{}", host + 1)
}

#[test]
fn a_guest_outlives_etcd_a_partition_and_a_lender() {
    require!(LAB, ETCD, OPENSSL, IPROUTE);
    if !rustix::process::geteuid().is_root() {
        return needs::skip("needs root, for network namespaces");
    }
    let _turn = leap_tests::wait_for_turn();
    let (network, mut etcd) = (Network::new(), Etcd::new("https", &address(0)));
    etcd.run(network.command(0, Etcd::program()));
    let mirror = "store.a = { type = 'rack', size = '16MiB', timeout = '8s' }\n\
                  store.b = { type = 'rack', size = '16MiB', timeout = '8s' }\n\
                  store.checked = { type = 'checksum', on = 'b' }\n\
                  store.pair = { type = 'mirror', on = ['a', 'checked'] }\n\
                  drive.d = { on = 'pair', attach = ['vfio-user:d.sock'] }\n";
    // The borrower starts before there is anyone to borrow from.
    let mut borrower =
        etcd.node(&address(1), &format!("{mirror}{}replace_after = '1s'", etcd.table()));
    network.run(1, &mut borrower);
    let mut lenders = [2, 3, 4].map(|host| {
        let mut node = etcd.node(&address(host), &etcd.lender(&address(host), DISK));
        network.run(host, &mut node);
        node
    });
    let uuids = lenders.each_ref().map(uuid);
    let lender_of = |store| {
        let lease = lease_of(&borrower, store);
        uuids.iter().position(|it| *it == lease["lender"]).unwrap()
    };
    let wait_until_whole = || {
        wait_until("redundancy", || state(&borrower, "pair") == "healthy");
        assert_ne!(lender_of("a"), lender_of("b"));
    };
    wait_until_whole();

    // The first half is written once, so only rebuilds can bring it to the end.
    let script = r#"
        disk=$(drive 0)
        head -c 4M /dev/urandom >/tmp/kept
        dd if=/tmp/kept of="$disk" bs=1M oflag=direct
        signal busy
        until [ -e enough.signal ]; do verify_io "$disk" --offset=4M --size=4M; done
        dd if="$disk" bs=1M count=4 iflag=direct | cmp - /tmp/kept
        expect_quiet_kernel"#;
    let mut guest = Guest::new(script).drive(&borrower, "d").start();
    guest.wait_for("busy");
    let wait_for_writes = || {
        let written =
            || borrower.json(&["status"])["drives"]["d"]["written_bytes"].as_u64().unwrap();
        let before = written();
        wait_until("the guest to go on", || written() > before + (1 << 20));
    };

    etcd.process.take();
    wait_for_writes();
    borrower.kill_runtime();
    lenders[lender_of("a")].kill_runtime();
    wait_for_writes();
    etcd.run(network.command(0, Etcd::program()));
    wait_until_whole();

    let cut_off = lender_of("a");
    network.ip(0, &format!("link set to{} nomaster", cut_off + 2));
    wait_until("another lender", || lender_of("a") != cut_off);
    wait_until_whole();
    wait_for_notices(&borrower, 3);
    assert_eq!(volumes(&lenders[cut_off]), 1);
    network.ip(0, &format!("link set to{} master eth0", cut_off + 2));
    wait_until("its volume to be given back", || volumes(&lenders[cut_off]) == 0);

    wait_for_writes();
    let killed = lender_of("b");
    lenders[killed].kill();
    wait_until("another lender", || lender_of("b") != killed);
    wait_until_whole();
    wait_for_writes();
    guest.signal("enough");
    guest.finish();
}
