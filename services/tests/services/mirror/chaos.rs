//! The conformance kit, with members that fail and return.

use super::*;
use leap_sdk::Error;
use leap_sdk::testing::{Check, Crash, seeds};
use std::cell::Cell;
use std::rc::Rc;

/// The disks are slow, so that members return and are rebuilt while a round's load goes on.
fn slow(mirror: &str, count: usize) -> String {
    let disk =
        |name| format!("store.{name} = {{ type = 'disk', size = '2MiB', latency = '15ms' }}\n");
    let disks = String::from_iter(["a", "b", "c"][..count].iter().map(disk));
    format!("{disks}store.m = {{ type = 'mirror', {mirror} }}")
}

async fn a_while(node: &Simulation) {
    node.sleep(Duration::from_millis(node.random(300))).await;
}

/// One member at a time, so no request may fail. It may still be away after a crash.
fn hides_failures(stack: &str, names: &'static [&'static str]) {
    let victim = Rc::new(Cell::new(""));
    let (after, first) = (victim.clone(), victim.clone());
    let check = Check::new(TYPES, stack)
        .without_disk_errors()
        .meanwhile(async move |node| {
            for _ in 0..3 {
                a_while(node).await;
                let disk = node.disk(victim.get());
                disk.set_away(false);
                disk.set_error_rate(0.0);
                if node.random(2) == 0 {
                    reaches(node, State::Healthy).await;
                    // The end of a rebuild is recorded just after it shows.
                    node.control("m", "scrub-stop", Value::Null).await.unwrap();
                    victim.set(names[node.random(names.len() as u64) as usize]);
                }
                a_while(node).await;
                match node.random(3) {
                    0 => node.disk(victim.get()).set_error_rate(0.3),
                    _ => node.disk(victim.get()).set_away(true),
                }
            }
            a_while(node).await;
            node.disk(victim.get()).set_error_rate(0.0);
        })
        .after_crash(move |node| {
            node.disk(after.get()).set_error_rate(0.0);
            node.disk(after.get()).set_away(node.random(2) == 0);
        });
    for seed in seeds(5) {
        first.set(names[1]);
        check.run_seed(seed).unwrap();
    }
}

/// Any members at any time. Requests may fail, but no wrong byte is ever read.
fn never_lies(stack: &str, names: &'static [&'static str]) {
    let all_back =
        move |node: &Simulation| names.iter().for_each(|it| node.disk(it).set_away(false));
    Check::new(TYPES, stack)
        .seeds(6)
        .tolerate(Error::Unavailable)
        .without_disk_errors()
        .meanwhile(async move |node| {
            for _ in 0..8 {
                let disk = node.disk(names[node.random(names.len() as u64) as usize]);
                disk.set_away(node.random(2) == 0);
                a_while(node).await;
            }
            all_back(node);
            while node.store("m").flush(Default::default()).await.is_err()
                || state(node) > State::Rebuilding
            {
                a_while(node).await;
            }
        })
        .after_crash(all_back)
        .run();
}

#[test]
fn two_copies_hide_the_failure_of_either() {
    hides_failures(&slow("on = ['a', 'b']", 2), &["a", "b"]);
}

#[test]
fn a_quorum_of_two_hides_the_failure_of_any_third() {
    hides_failures(&slow("on = ['a', 'b', 'c'], quorum = 2", 3), &["a", "b", "c"]);
}

#[test]
fn with_records_apart_failures_are_hidden_too() {
    hides_failures(&slow("on = ['a', 'b'], metadata = 'c'", 3), &["a", "b"]);
}

#[test]
fn however_members_come_and_go_no_read_is_wrong() {
    never_lies(&slow("on = ['a', 'b']", 2), &["a", "b"]);
    never_lies(&slow("on = ['a', 'b', 'c'], quorum = 2", 3), &["a", "b", "c"]);
    never_lies(&slow("on = ['a', 'b'], spares = ['c']", 3), &["a", "b", "c"]);
}

#[test]
fn after_any_crash_the_copies_agree() {
    Check::new(TYPES, &slow("on = ['a', 'b']", 2))
        .seeds(3)
        .inspect(|node| {
            ["a", "b"].iter().for_each(|name| node.disk(name).set_error_rate(0.0));
            becomes(node, State::Healthy);
            assert_alike(node, "a", "b");
        })
        .run();
}

#[test]
fn what_is_read_during_a_resync_outlasts_the_next_power_cut() {
    for wait in 0..24 {
        let node = started(&stack("size = '9MiB', latency = '5ms'", "on = ['a', 'b']"));
        fill(&node, "m", 0..8, 1);
        node.crash(Crash::PowerCut);
        node.disk("a").poke(START, &[2; 4096]);
        node.start().unwrap();
        node.pass(Duration::from_millis(3 * wait));
        let seen = node.read("m", 0, 4096).unwrap();
        node.crash(Crash::PowerCut);
        assert!(["a", "b"].iter().all(|it| node.disk(it).peek(START, 4096) == seen), "{wait}");
    }
}
