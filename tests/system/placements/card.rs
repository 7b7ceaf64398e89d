//! Card mode. Host and card are both the lab's guest, joined by soft-RoCE, so this program runs
//! itself in there.

use super::{Placement, conformance};
use crate::raw_host::{
    MEMORY, STYLES, assert_works, drive, noise, open, wait_until_fetched, with_buffer,
};
use leap_initiator::load::{self, Pattern};
use leap_initiator::{Disk, Options};
use leap_proto::nvme::opcode::io;
use leap_proto::nvme::register;
use leap_tests::{Guest, Node, PATIENCE, Process, Signal, require, run, send_signal, wait_until};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

const INSIDE: &str = "LEAP_TEST_IS_IN_LAB";
const SCRIPT: &str = "
modprobe -a rdma_rxe rdma_ucm
rdma link add soft type rxe netdev eth0
wait_until grep -q ACTIVE /sys/class/infiniband/soft/ports/1/state
install /mnt/tests /tmp/tests
LEAP_TEST_IS_IN_LAB=1 LEAP_BINARY=/tmp/bin/leap /tmp/tests --nocapture card::a_card_conforms";

struct Card {
    url: String,
    glue: Option<Process>,
}

fn write_key(node: &Node, name: &str, seed: u64) {
    node.write(name, noise(seed, 32));
    std::fs::set_permissions(node.path(name), PermissionsExt::from_mode(0o600)).unwrap();
}

impl Card {
    fn at(port: u16) -> Self {
        Self { url: format!("rdma://10.0.2.15:{port}"), glue: None }
    }

    fn command(&self, node: &Node, key: &str) -> Command {
        node.command(&["run", "--host", &self.url, "--key-file", key])
    }

    fn glue(&self) -> &Process {
        self.glue.as_ref().unwrap()
    }
}

impl Placement for &mut Card {
    fn start(&mut self, node: &mut Node) {
        write_key(node, "card.key", 1);
        let glue = ["glue", "--listen", &self.url, "--key-file", "card.key"];
        self.glue = Some(Process::spawn(&mut node.command(&glue)));
        node.run_command(&mut self.command(node, "card.key"));
    }

    fn stop(&mut self, node: &mut Node) {
        node.stop();
        send_signal(self.glue().pid(), Signal::TERM);
        self.glue.as_mut().unwrap().wait(PATIENCE).success();
        assert!(!node.path("a.sock").exists());
    }
}

#[test]
fn a_card_conforms_and_outlives_its_link() {
    if std::env::var_os(INSIDE).is_none() {
        require!(LAB);
        let tests = std::fs::read(std::env::current_exe().unwrap()).unwrap();
        let console =
            Guest::new(SCRIPT).with_leap().file("tests", tests).time_limit(PATIENCE * 8).run();
        assert!(console.contains("1 passed"), "{console}");
        return println!("{console}");
    }
    // This one stays up while the host has a second placement.
    let (mut card, mut node) = (&mut Card::at(4440), Node::new(&drive("a", MEMORY, "")));
    card.start(&mut node);
    let frozen = Frozen::new();
    conformance::check(&mut Card::at(4441));
    stage("it conforms");
    frozen.replace();
    stage("a replaced runtime writes nothing");

    let stranger = Node::new(&drive("a", MEMORY, ""));
    write_key(&stranger, "wrong.key", 2);
    let message = run(&mut card.command(&stranger, "wrong.key")).failure(1);
    assert!(message.contains("has another key"), "{message}");
    write_key(&stranger, "card.key", 1);
    let rival = Process::spawn(&mut card.command(&stranger, "card.key"));
    rival.wait_until(PATIENCE, "a refusal", || rival.stderr().contains("has another runtime"));
    drop(rival);

    for trapped in [true, false] {
        count_transfers(&node, trapped);
    }
    for (seed, style) in (0..).zip(STYLES) {
        assert_works(&mut open(&node, "a", style), seed);
    }
    drop_the_link(card, &node);
    card.stop(&mut node);
}

fn mixed_load(trapped: bool) -> load::Options {
    load::Options {
        pattern: Pattern::RandomMixed,
        depth: 32,
        span_bytes: Some(1 << 20),
        timeout: PATIENCE,
        trapped,
        ..Default::default()
    }
}

/// Runs a load for so many times 64 commands before and after `meanwhile`, and counts them all.
fn under_load(node: &Node, options: load::Options, steps: u32, meanwhile: impl FnOnce()) -> u64 {
    let report = leap_tests::under_load(&node.path("a.sock"), options, |progress| {
        (0..steps).for_each(|_| progress());
        meanwhile();
        (0..steps).for_each(|_| progress());
    });
    report.reads + report.writes
}

/// At depth 32 the data crosses once, and all else takes under half a round trip for each I/O.
fn count_transfers(node: &Node, trapped: bool) {
    let figures = || node.json(&["status"])["drives"]["a"]["metrics"].take();
    let before = figures();
    let commands = under_load(node, mixed_load(trapped), 8, || ());
    let after = figures();
    let count = |name: &str| after[name].as_u64().unwrap() - before[name].as_u64().unwrap();
    let [trips, bytes, bells] =
        ["link_other_round_trips", "link_other_bytes", "link_bells"].map(count);
    stage(&format!(
        "trapped: {trapped}; {commands} I/Os, {trips} trips, {bytes} bytes, {bells} bells"
    ));
    assert_eq!(count("link_data_transfers"), commands);
    assert_eq!(count("link_data_bytes"), commands * 4096);
    assert!(trips > 0 && trips * 2 < commands);
    // No data hides among the rest.
    assert!((commands * 64..commands * 512).contains(&bytes));
}

fn drop_the_link(card: &Card, node: &Node) {
    let verified = || load::Options { verify: true, ..mixed_load(true) };
    let losses = || node.log().matches("the link to the host is lost").count();
    under_load(node, verified(), 3, || {
        send_signal(card.glue().children()[0], Signal::KILL);
        wait_until("the card to notice", || losses() == 1);
    });
    stage("it outlives the host's end");
    under_load(node, verified(), 3, || {
        // The link's packets now go nowhere. Soft-RoCE makes no more connections once its
        // interface has been down under one.
        run(Command::new("ip").args(["link", "set", "eth0", "address", "02:00:00:00:00:01"]))
            .success();
        wait_until("the card to notice", || losses() == 2);
    });
    stage("it outlives the network");
}

/// A card whose runtime has stopped with its link open, and with a read yet to deliver.
struct Frozen {
    card: Card,
    node: Node,
    runtime: u32,
    disk: Disk,
    buffer: u64,
}

impl Frozen {
    fn new() -> Self {
        let slow = drive("a", MEMORY, "chain = [{ type = 'fault', delay = '8s' }]");
        let (mut card, mut node) = (Card::at(4442), Node::new(&slow));
        (&mut card).start(&mut node);
        let (mut disk, runtime) = (open(&node, "a", Options::QEMU), node.runtime_pid());
        let read = with_buffer(&disk, io::READ, 0, 4096);
        disk.controller.memory().write(read.prp1, &noise(1, 4096));
        disk.queues.submit(read).unwrap();
        wait_until_fetched(&mut disk.queues);
        // Its parent first, or that would replace it.
        [node.pid(), runtime].into_iter().for_each(|pid| send_signal(pid, Signal::STOP));
        Self { card, node, runtime, disk, buffer: read.prp1 }
    }

    /// The host gives up on it and takes another card. Then it wakes, with its read overdue.
    fn replace(mut self) {
        let glue = self.card.glue();
        glue.wait_until(PATIENCE, "the host to notice", || glue.stderr().contains("been silent"));
        let mut next = Node::new(&drive("a", MEMORY, ""));
        write_key(&next, "card.key", 1);
        next.run_command(&mut self.card.command(&next, "card.key"));
        // A card that starts afresh has lost its guests' queues, and says so.
        let status = || self.disk.controller.register::<u32>(register::CSTS).unwrap();
        wait_until("a fatal status", || status() & register::csts::FATAL != 0);

        let everything = |disk: &Disk| {
            let memory = disk.controller.memory();
            memory.read(memory.address(), (self.buffer - memory.address()) as usize + 4096)
        };
        let before = everything(&self.disk);
        assert!(before.ends_with(&noise(1, 4096)), "the read ended before its runtime stopped");
        send_signal(self.runtime, Signal::CONT);
        self.node.wait_for_log("the link to the host is lost");
        assert!(everything(&self.disk) == before, "the old runtime wrote to the guest");
        self.disk.reset().unwrap();
        assert_works(&mut self.disk, 7);
    }
}

fn stage(text: &str) {
    let uptime = std::fs::read_to_string("/proc/uptime").unwrap();
    println!("[{}] {text}", uptime.split(' ').next().unwrap());
}
