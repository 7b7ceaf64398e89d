//! Members that leave, return and are replaced.

use super::*;
use crate::node::running;
use leap_sdk::task::{join, join_all};
use leap_sdk::testing::{Crash, Guest, seeds};
use leap_sdk::{Buffer, Error, Request};

const PAIR: &str = "on = ['a', 'b']";

fn written(node: &Simulation, disk: &str) -> u64 {
    node.traffic(disk).written_bytes
}

/// `c` has just taken the place of `b`, in a mirror of 32 MiB that is full.
fn replacing(latency: &str) -> Simulation {
    let disk = format!("size = '33MiB', latency = '{latency}'");
    let node = started(&stack(&disk, PAIR));
    fill(&node, "m", 0..32, 1);
    restart(&node, &stack(&disk, "on = ['a', 'c']")).unwrap();
    assert_eq!(state(&node), State::Rebuilding);
    node
}

#[test]
fn a_member_that_was_briefly_away_copies_only_what_changed() {
    let node = started(&plain(PAIR));
    fill(&node, "m", 0..16, 1);
    node.run(node.flush()).unwrap();
    node.disk("b").set_away(true);
    fill(&node, "m", 3..4, 2);
    assert_eq!((state(&node), figure(&node, "behind_bytes")), (State::Degraded, MIB as f64));
    assert!(message(&node).contains("\"b\" is out"), "{}", message(&node));
    restart(&node, &plain(PAIR)).unwrap();
    let before = written(&node, "b");
    node.disk("b").set_away(false);
    becomes(&node, State::Healthy);
    assert!((MIB..MIB + MIB / 16).contains(&(written(&node, "b") - before)));
    assert_alike(&node, "a", "b");
}

#[test]
fn a_replacement_gets_only_what_was_ever_written() {
    let huge = |mirror| stack("size = '8TiB'", mirror);
    let node = started(&huge(PAIR));
    fill(&node, "m", 5_000_000..5_000_002, 1);
    restart(&node, &huge("on = ['c', 'a']")).unwrap();
    assert_eq!(figure(&node, "rebuild_left_bytes"), (512 * MIB) as f64);
    becomes(&node, State::Healthy);
    assert!(node.disk("c").used_bytes() < 3 * MIB);
    restart(&node, &huge("on = ['c']")).unwrap();
    assert!(holds(&node, "m", 5_000_000..5_000_002, 1));
}

#[test]
fn a_rebuild_resumes_after_every_interruption() {
    let node = replacing("60ms");
    let mut left = figure(&node, "rebuild_left_bytes");
    for crash in [Crash::Kill, Crash::PowerCut, Crash::PowerCut] {
        node.pass(2 * SECOND);
        assert!(figure(&node, "rebuild_progress_ratio") > 0.0);
        assert!(figure(&node, "rebuild_left_seconds") > 0.0 && message(&node).contains("s left"));
        node.crash(crash);
        node.start().unwrap();
        let before = std::mem::replace(&mut left, figure(&node, "rebuild_left_bytes"));
        assert!(0.0 < left && left < before, "{left} of {before} are left");
    }
    node.disk("c").set_away(true);
    becomes(&node, State::Degraded);
    node.disk("c").set_away(false);
    becomes(&node, State::Healthy);
    assert_alike(&node, "a", "c");
}

#[test]
fn writes_and_trims_across_a_rebuilds_edge_reach_the_new_member() {
    for seed in seeds(4) {
        let disks = |mirror| stack("size = '5MiB', latency = '1ms', discarded_zero = true", mirror);
        let node = running(&disks(PAIR), seed);
        let guest = Guest::new(node.store("m").geometry(), 4 * MIB, seed);
        node.run(guest.work(node.instances("m"), 300));
        restart(&node, &disks("on = ['a', 'c']")).unwrap();
        while state(&node) == State::Rebuilding {
            node.run(guest.work(node.instances("m"), 50));
        }
        assert_alike(&node, "a", "c");
        node.disk("a").set_away(true);
        node.run(guest.verify(node.store("m")));
    }
}

#[test]
fn a_rebuild_rests_while_guests_are_busy() {
    let time_taken = |has_guest: bool| {
        let node = replacing("1ms");
        let (began, store) = (node.now(), node.store("m"));
        let guest = async {
            while has_guest && figure(&node, "rebuild_left_bytes") > 0.0 {
                store.read(0, Buffer::new(4096).sink(), Request::new()).await.unwrap();
            }
        };
        node.run(join(guest, reaches(&node, State::Healthy)));
        node.now() - began
    };
    assert!(time_taken(true) > 4 * time_taken(false));
}

#[test]
fn when_the_last_good_member_leaves_a_rebuild_the_array_fails_until_it_is_back() {
    let node = replacing("20ms");
    node.pass(SECOND / 4);
    node.disk("a").set_away(true);
    becomes(&node, State::Failed);
    assert_eq!(node.read("m", 31 * MIB, 4096), Err(Error::Unavailable));
    assert_eq!(node.write("m", 0, &[2; 4096]), Err(Error::Unavailable));
    node.crash(Crash::Kill);
    assert!(node.start().unwrap_err().is_outage);
    node.disk("a").set_away(false);
    node.start().unwrap();
    for name in ["a", "c"] {
        node.disk(name).set_away(true);
    }
    node.pass(SECOND);
    for name in ["a", "c"] {
        node.disk(name).set_away(false);
    }
    becomes(&node, State::Healthy);
    assert!(holds(&node, "m", 0..32, 1));
    assert_alike(&node, "a", "c");
}

#[test]
fn requests_that_a_dying_member_holds_go_on_without_it() {
    let node = started(&plain(PAIR));
    fill(&node, "m", 0..4, 1);
    node.disk("b").set_stalled(true);
    let store = node.store("m");
    // Far more than the buffers that the layer has.
    let request = async |at: u64| {
        let mut bytes = Buffer::zeroed(MIB as usize);
        match at % 2 {
            0 => store.read(at % 3 * MIB, bytes.sink(), Request::new()).await,
            _ => store.write(at % 29 * MIB, bytes.source(), Request::new()).await,
        }
    };
    let batch = async |first: u64| join_all((first..first + 16).map(request)).await;
    let death = async {
        node.sleep(SECOND).await;
        node.disk("b").set_away(true);
        node.disk("b").set_stalled(false);
    };
    node.run(join(join_all((0..4).map(|it| batch(16 * it))), death)).0.unwrap();
    assert_eq!(state(&node), State::Degraded);
}

#[test]
fn without_a_quorum_writes_are_refused_and_reads_go_on() {
    [false, true].into_iter().for_each(lose_and_regain_the_quorum);
}

fn lose_and_regain_the_quorum(is_lowered: bool) {
    let stack = plain("on = ['a', 'b'], quorum = 2");
    let node = started(&stack);
    fill(&node, "m", 0..2, 1);
    node.pass(10 * SECOND);
    fill(&node, "m", 1..2, 1);
    node.disk("b").set_away(true);
    assert_eq!(node.write("m", MIB, &[2; 4096]), Err(Error::Unavailable));
    node.read("m", MIB, 4096).unwrap();
    for _ in 0..2 {
        let before = written(&node, "a");
        assert_eq!(node.write("m", 0, &[2; 4096]), Err(Error::Unavailable));
        assert!(holds(&node, "m", 0..1, 1) && written(&node, "a") == before);
        assert!(state(&node) == State::Failed && message(&node).contains("quorum of 2"));
        restart(&node, &stack).unwrap();
        // The other copy may differ there, and nothing can record which one was seen.
        assert_eq!(node.read("m", MIB, 4096), Err(Error::Unavailable));
    }
    if is_lowered {
        restart(&node, &plain("on = ['a', 'b']")).unwrap();
        node.read("m", MIB, 4096).unwrap();
    }
    node.disk("b").set_away(false);
    becomes(&node, State::Healthy);
    fill(&node, "m", 0..2, 3);
    assert!(holds(&node, "m", 0..2, 3));
    assert_alike(&node, "a", "b");
}

#[test]
fn a_spare_takes_over_and_the_old_member_stands_by() {
    let stack = plain("on = ['a', 'b'], spares = ['c']");
    let node = started(&stack);
    fill(&node, "m", 0..4, 1);
    node.disk("b").set_away(true);
    node.pass(2 * SECOND);
    assert_eq!((state(&node), written(&node, "c")), (State::Degraded, 0));
    becomes(&node, State::Healthy);
    fill(&node, "m", 0..1, 2);
    assert_alike(&node, "a", "c");
    node.disk("b").set_away(false);
    restart(&node, &stack).unwrap();
    assert_eq!((state(&node), figure(&node, "spares")), (State::Healthy, 1.0));
    member(&node, "fail", "a").unwrap();
    becomes(&node, State::Healthy);
    assert_alike(&node, "b", "c");
}

#[test]
fn a_member_that_an_operator_fails_stays_out_until_it_is_restored() {
    let node = started(&plain(PAIR));
    fill(&node, "m", 0..2, 1);
    assert!(member(&node, "fail", "x").unwrap_err().message.contains("\"a\", \"b\""));
    member(&node, "fail", "b").unwrap();
    assert!(member(&node, "fail", "a").unwrap_err().message.contains("cannot do without"));
    let before = written(&node, "b");
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    fill(&node, "m", 0..2, 2);
    node.pass(20 * SECOND);
    assert!(message(&node).contains("operator") && written(&node, "b") == before);
    member(&node, "restore", "b").unwrap();
    becomes(&node, State::Healthy);
    assert_alike(&node, "a", "b");
}

#[test]
fn copies_can_be_added_and_removed_and_grown() {
    let node = started(&plain("on = ['a']"));
    fill(&node, "m", 0..32, 1);
    restart(&node, &plain("on = ['b', 'a', 'c']")).unwrap();
    let refusal = restart(&node, &plain("on = ['b', 'c']")).unwrap_err();
    assert!(refusal.is_outage || refusal.message.contains("\"a\" holds data"), "{refusal}");
    restart(&node, &plain("on = ['b', 'a', 'c']")).unwrap();
    becomes(&node, State::Healthy);
    restart(&node, &stack("size = '4097MiB'", "on = ['c', 'b']")).unwrap();
    assert_eq!((state(&node), node.store("m").size()), (State::Healthy, 4096 * MIB));
    restart(&node, &stack("size = '4097MiB'", "on = ['c', 'd']")).unwrap();
    becomes(&node, State::Healthy);
    node.disk("c").set_away(true);
    assert!(holds(&node, "m", 30..32, 1));
}

#[test]
fn a_crash_resyncs_only_what_was_being_written() {
    let node = started(&plain(PAIR));
    fill(&node, "m", 0..32, 1);
    node.pass(7 * SECOND);
    fill(&node, "m", 4..5, 2);
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert_eq!(
        (state(&node), figure(&node, "rebuild_left_bytes")),
        (State::Rebuilding, MIB as f64)
    );
    becomes(&node, State::Healthy);
    assert_alike(&node, "a", "b");
}
