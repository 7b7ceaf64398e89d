//! `mirror`, as an operator runs it.

use super::*;
use leap_initiator::load::{Options, Pattern};
use leap_tests::{free_port, http, under_load};
use std::fs;
use std::os::unix::fs::FileExt;

/// The load stays below it.
const KEPT_AT: u64 = 2 * MIB;

fn files(names: &[&str]) -> String {
    let file = |name| format!("[store.{name}]\ntype = 'file'\npath = '{name}.img'\nsize = '8M'\n");
    names.iter().map(file).collect()
}

fn mirror(members: &[&str]) -> String {
    manifest(&format!("type = 'mirror'\non = {members:?}")) + &files(members)
}

#[track_caller]
fn apply(node: &Node, manifest: &str) {
    node.apply(manifest).success();
}

#[track_caller]
fn refuses(node: &Node, manifest: &str, words: &str) {
    let outcome = node.apply(manifest);
    assert!(!outcome.status.success() && outcome.stderr.contains(words), "{outcome:?}");
}

fn keep(node: &Node) {
    attach(node).write(KEPT_AT, &noise(1, 1 << 20)).unwrap();
}

#[track_caller]
fn assert_kept(node: &Node) {
    assert!(attach(node).read(KEPT_AT, 1 << 20).unwrap() == noise(1, 1 << 20));
}

/// Every read is checked, and all that was written is read back at the end.
fn while_verifying(node: &Node, disturb: impl FnOnce(&dyn Fn())) {
    let (pattern, span_bytes) = (Pattern::RandomMixed, Some(KEPT_AT));
    let load = Options { pattern, span_bytes, depth: 8, verify: true, ..Options::default() };
    under_load(&node.path("d.sock"), load, disturb);
}

#[test]
fn a_mirror_moves_a_busy_drive_to_another_node() {
    let (port, nqn) = (free_port(), "nqn.2026-12.org.example:new");
    let served =
        format!("[drive.new]\non = 'new'\nnqn = '{nqn}'\nattach = ['tcp://127.0.0.1:{port}']");
    let _server = Node::start(&(files(&["new"]) + &served));
    let far =
        format!("[store.far]\ntype = 'remote'\nurl = 'tcp://127.0.0.1:{port}'\nnqn = '{nqn}'\n");
    let on = |store| format!("[drive.d]\non = '{store}'\nattach = ['vfio-user:d.sock']\n");
    let moving = |members: &str| {
        let keys = format!("type = 'mirror'\non = {members}\nmetadata = 'records'");
        manifest(&keys) + &files(&["old", "records"]) + &far
    };
    let mut node = Node::start(&(on("old") + &files(&["old"])));
    keep(&node);
    // This would copy the blank store over the drive.
    refuses(&node, &moving("['far', 'old']"), "would have it from store `far`");
    while_verifying(&node, |wait_for_progress| {
        apply(&node, &moving("['old', 'far']"));
        node.kill_runtime();
        wait_for_progress();
        let swapped = moving("['old', 'far']").replace("old.img", "other.img");
        refuses(&node, &swapped, "give the new store another name");
        node.leap(&["member", "fail", "s", "far"]).success();
        wait_for_progress();
        refuses(&node, &(on("far") + &far), "`far` does not hold all of its data");
        node.leap(&["member", "restore", "s", "far"]).success();
        wait_for_state(&node, "healthy");
        apply(&node, &(on("far") + &far));
        fs::remove_file(node.path("old.img")).unwrap();
        wait_for_progress();
    });
    node.stop();
    node.run();
    assert_kept(&node);
}

#[test]
fn a_member_is_failed_and_replaced_under_load_and_wrong_ones_are_refused() {
    let mut node = Node::start(&mirror(&["a", "b"]));
    keep(&node);
    let foreign = [noise(2, 4096), vec![0; (8 << 20) - 4096]].concat();
    node.write("foreign.img", &foreign);
    while_verifying(&node, |wait_for_progress| {
        assert!(node.leap(&["member", "fail", "s", "x"]).failure(2).contains("no member \"x\""));
        node.leap(&["member", "fail", "s", "a"]).success();
        assert!(node.leap(&["member", "fail", "s", "b"]).failure(1).contains("cannot do without"));
        assert_eq!(store(&node)["state"], "degraded");
        refuses(&node, &mirror(&["b", "foreign"]), "\"foreign\" holds data");
        let small = mirror(&["b", "c"]).replace("c.img'\nsize = '8M", "c.img'\nsize = '4M");
        refuses(&node, &small, "\"c\" is too small");
        refuses(&node, &mirror(&["b", "c"]).replace("c.img", "b.img"), "b.img");
        wait_for_progress();
        apply(&node, &mirror(&["c", "b"]));
        wait_for_state(&node, "healthy");
    });
    assert!(fs::read(node.path("foreign.img")).unwrap() == foreign);

    // The node starts without its images, and the array comes back with either.
    node.stop();
    fs::remove_file(node.path("b.img")).unwrap();
    fs::rename(node.path("c.img"), node.path("away.img")).unwrap();
    node.run();
    assert_eq!(store(&node)["state"], "failed");
    fs::rename(node.path("away.img"), node.path("c.img")).unwrap();
    wait_until("the drive", || node.json(&["status"])["drives"]["d"]["state"] == "degraded");
    wait_for_state(&node, "degraded");
    assert_kept(&node);
}

#[test]
fn a_scrub_heals_what_checksums_find_and_reports_what_it_cannot() {
    let checked = |name| format!("[store.{name}-sums]\ntype = 'checksum'\non = '{name}'\n");
    let array = manifest("type = 'mirror'\non = ['a-sums', 'b-sums']");
    let node = Node::start(&[array, checked("a"), checked("b"), files(&["a", "b"])].concat());
    keep(&node);
    let rot = |image: &str| {
        let (path, block) = (node.path(image), noise(1, 1 << 20));
        let at = fs::read(&path).unwrap().chunks(4096).position(|it| *it == block[..4096]).unwrap();
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(b"rot", at as u64 * 4096).unwrap();
    };
    rot("a.img");
    assert_eq!(node.json(&["scrub", "s", "--wait"])["repaired_bytes"], 4096);
    rot("b.img");
    node.leap(&["scrub", "s"]).success();
    wait_until("the scrub to end", || store(&node)["metrics"]["scrubs"] == 2);
    assert_kept(&node);
    ["a.img", "b.img"].into_iter().for_each(rot);
    assert!(node.leap(&["scrub", "s", "--wait"]).failure(1).contains("4 KiB lost"));
    assert!(node.leap(&["scrub", "a"]).failure(1).contains("no command \"scrub\""));
}

#[test]
fn rebuilds_and_scrubs_show_in_status_top_and_metrics() {
    let port = free_port();
    let with_faults = |x: &str, y: &str| {
        let array = manifest("type = 'mirror'\non = ['x', 'y']");
        let [x, y] = [("x", "a", x), ("y", "b", y)].map(|(name, on, keys)| {
            format!("[store.{name}]\ntype = 'fault'\non = '{on}'\n{keys}\n")
        });
        format!("node.metrics = '127.0.0.1:{port}'\n{array}{x}{y}{}", files(&["a", "b"]))
    };
    let node = Node::start(&with_faults("", ""));
    apply(&node, &with_faults("", "fail = 'all'"));
    keep(&node);
    assert_eq!(store(&node)["metrics"]["behind_bytes"], MIB);

    // The source stalls, so the rebuild stays where it is.
    apply(&node, &with_faults("stall = true", ""));
    wait_for_state(&node, "rebuilding");
    let note = "rebuilding \"y\": 0% done";
    assert!(node.leap(&["status"]).success().contains(note));
    assert!(node.leap(&["top", "--once", "--interval", "0.1"]).success().contains(note));
    assert_eq!(node.json(&["top", "--interval", "0.1"])["stores"]["s"]["state"], "rebuilding");
    let metrics = http(port, "GET /metrics");
    for series in [
        "leap_store_state{store=\"s\",type=\"mirror\",state=\"rebuilding\"} 1",
        "leap_mirror_rebuild_left_bytes{store=\"s\"} 1048576",
        "leap_mirror_rebuild_progress_ratio{store=\"s\"} 0",
        "leap_mirror_rebuild_left_seconds{store=\"s\"} ",
    ] {
        assert!(metrics.contains(series), "no {series} in {metrics}");
    }
    apply(&node, &with_faults("", ""));
    wait_for_state(&node, "healthy");
    assert!(node.leap(&["scrub", "s", "--wait"]).success().contains("scrubbed 1 MiB of `s`"));
}
