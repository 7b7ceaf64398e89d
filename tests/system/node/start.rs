//! Starting and stopping, and the state folder.

use super::*;
use leap_proto::nvme::opcode::io::WRITE;
use std::time::{Duration, Instant};

fn one_drive() -> String {
    file("a", "4MiB") + &drive("d", "on = 'a'")
}

#[test]
fn a_start_that_fails_changes_nothing() {
    let made = file("a", "4MiB") + &file("b", "4MiB") + &file("c", "8MiB");
    let made = made + "store.r = { type = 'raid0', on = ['a', 'b'] }\n" + &drive("r", "on = 'r'");
    let made = format!("node.state = 'deep/er/state'\n{made}");
    let cases = [
        ("store.x = { type = 'file', path = 'absent.img' }\n".to_owned(), 1, "store `x` (file)"),
        ("drive.c = { on = 'c', attach = ['vfio-user:new/c.sock', 'vfio-user:c.img'] }".into(), 1, "not a socket"),
        (
            "store.p = { type = 'pass', on = 'x' }\nstore.x = { type = 'file', path = 'empty.img' }\n".to_owned(),
            1,
            "store `x` (file)",
        ),
        // Only opening the array tells that its labels leave less than the members' sum.
        (
            file("e", "4MiB") + &file("f", "4MiB") + "store.s = { type = 'raid0', on = ['e', 'f'] }\n" + &drive("s", "on = 's', size = '8MiB'"),
            2,
            "does not fit",
        ),
    ];
    for (wrong, exit_status, reason) in cases {
        let node = Node::new(&format!("{made}{wrong}"));
        // One is formatted and one grown before the start fails.
        node.write("a.img", vec![0; 4 << 20]);
        node.write("c.img", pattern(1));
        node.write("empty.img", "");
        let before = listing(node.folder());
        assert_says(&node.leap(&["run"]).failure(exit_status), &[reason]);
        assert_eq!(listing(node.folder()), before, "after {reason}");
    }
}

#[test]
fn a_second_run_says_who_is_running_even_after_a_crash() {
    let node = Node::start(&one_drive());
    for _ in 0..2 {
        let holder = format!("process {}", node.pid());
        assert_says(&node.leap(&["run"]).failure(1), &["already running", &holder, "leap.toml"]);
        disk(&node, "d").write(0, &pattern(1)).unwrap();
        node.kill_runtime();
    }
}

#[test]
fn identities_last_and_differ() {
    let manifest = one_drive() + &memory("m", "1MiB") + &drive("e", "on = 'm'");
    let identity = |node: &Node, drive| {
        let controller = disk(node, drive).controller.identify_controller().unwrap();
        (controller.sn, status(node)["drives"][drive]["nqn"].clone())
    };
    let (mut node, other) = (Node::start(&manifest), Node::start(&manifest));
    let first = identity(&node, "d");
    for different in [identity(&node, "e"), identity(&other, "d")] {
        assert!(different.0 != first.0 && different.1 != first.1);
    }
    node.kill_runtime();
    assert_eq!(identity(&node, "d"), first);
    node.kill();
    node.run();
    assert_eq!(identity(&node, "d"), first);
}

#[test]
fn two_manifests_do_not_share_a_state_folder() {
    let manifest = format!("node.state = 'shared'\n{}", one_drive());
    let mut node = Node::start(&manifest);
    node.write("other.toml", "node.state = 'shared'");
    assert_says(&node.leap(&["apply", "-f", "other.toml"]).failure(1), &["serves", "leap.toml"]);
    node.stop();
    let before = listing(node.folder());
    assert_says(&node.leap(&["run", "-f", "other.toml"]).failure(1), &["belongs to", "leap.toml"]);
    assert_eq!(listing(node.folder()), before);

    fs::rename(node.path("leap.toml"), node.path("renamed.toml")).unwrap();
    node.run_command(&mut node.command(&["run", "-f", "renamed.toml"]));
}

#[test]
fn a_damaged_or_newer_state_file_is_left_alone() {
    let mut node = Node::start(&one_drive());
    disk(&node, "d").write(0, &pattern(1)).unwrap();
    node.stop();
    for (text, reason) in [("{ \"format\": 1, \"no", "damaged"), ("{ \"format\": 2 }", "newer")] {
        node.write("leap.state/node.json", text);
        let before = listing(node.folder());
        assert_says(&node.leap(&["run"]).failure(1), &["node.json", reason]);
        assert_eq!(listing(node.folder()), before);
    }
    fs::remove_dir_all(node.path("leap.state")).unwrap();
    node.run();
    assert_holds(&mut disk(&node, "d"), 1);
}

#[test]
fn a_stop_closes_from_the_top_down() {
    let chain = "chain = [{ type = 'probe', name = 'top' }, { type = 'probe', name = 'low' }]";
    let mut node =
        start_with_test_types(&(file("a", "4MiB") + &drive("d", &format!("on = 'a', {chain}"))));
    node.stop();
    assert_eq!(events(&node), "open low, open top, close top, close low");
    assert_eq!(
        Vec::from_iter(listing(&node.path("leap.state")).into_keys()),
        [node.path("leap.state/node.json")]
    );
}

#[test]
fn a_stalled_store_is_named_and_does_not_prevent_a_stop() {
    let chain = "chain = [{ type = 'pass' }, { type = 'fault', stall = true }, { type = 'pass' }]";
    let mut node = Node::start(&(file("a", "4MiB") + &drive("d", &format!("on = 'a', {chain}"))));
    let mut disk = disk(&node, "d");
    let mut write = disk.command(WRITE, 0, 4096).unwrap();
    write.prp1 = disk.controller.memory().allocate(4096).unwrap();
    disk.queues.submit(write).unwrap();
    node.wait_for_log("has held I/O");
    assert_says(&node.terminate().failure(1), &["may be lost"]);
    let log = node.log();
    let held = Vec::from_iter(log.lines().filter(|line| line.contains("has held I/O")));
    assert!(held.len() == 1 && held[0].contains("d/fault"), "{log}");
    assert_says(&log, &["stalled"]);
}

/// Idle cores spun at 100% elsewhere, and huge pages were hard to size.
#[test]
fn an_idle_node_sleeps_and_needs_no_huge_pages() {
    let stack =
        memory("m", "1TiB") + &drive("d", "on = 'm', chain = [{ type = 'probe', name = 'p' }]");
    let node = start_with_test_types(&(two_cores() + &stack));
    let mut disks = disk(&node, "d");
    for _ in 0..2 {
        disks.write(0, &pattern(1)).unwrap();
        disks.queues = disks.controller.create_queues(64, None).unwrap();
    }
    let runtime = node.runtime_pid();
    let busy = || leap_tests::usage::cpu_time(&[runtime]);
    // A spinning loop would take several times this even on a crowded machine.
    wait_until("an idle second", || {
        let (before, began) = (busy(), Instant::now());
        std::thread::sleep(Duration::from_secs(1));
        busy() - before < began.elapsed() / 30
    });
    let memory = fs::read_to_string(format!("/proc/{runtime}/status")).unwrap();
    let huge = memory.lines().find(|line| line.starts_with("HugetlbPages"));
    assert!(huge.is_none_or(|line| line.ends_with(" 0 kB")), "{huge:?}");
}
