//! A mirror with its records apart, over a store that was in use.

use super::*;
use leap_sdk::testing::Crash;

const OVER: &str = "on = ['a', 'b'], metadata = 'd'";

fn with_raw_a() -> Simulation {
    let node = started(&plain("on = ['c']"));
    fill(&node, "a", 0..3, 1);
    fill(&node, "a", 32..33, 2);
    node.stop().unwrap();
    node.lose_records();
    node
}

#[test]
fn it_copies_the_first_store_and_leaves_each_usable_alone() {
    let node = with_raw_a();
    restart(&node, &plain(OVER)).unwrap();
    assert_eq!(node.store("m").size(), 33 * MIB);
    assert_eq!(node.run(node.control("m", "current", Value::Null)).unwrap(), json!(["a"]));
    fill(&node, "m", 1..2, 3);
    node.run(node.flush()).unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    becomes(&node, State::Healthy);
    assert_eq!(node.run(node.control("m", "current", Value::Null)).unwrap(), json!(["a", "b"]));
    for name in ["a", "b"] {
        assert!(holds(&node, name, 0..1, 1) && holds(&node, name, 1..2, 3));
        assert!(holds(&node, name, 32..33, 2) && node.disk(name).used_bytes() == 4 * MIB);
    }
}

#[test]
fn it_overwrites_no_store_that_holds_something() {
    let node = with_raw_a();
    let error = restart(&node, &plain("on = ['b', 'a'], metadata = 'd'")).unwrap_err();
    assert!(error.message.contains("\"a\" holds data"), "{error}");
    let small =
        plain("on = ['a', 'e'], metadata = 'd'") + "store.e = { type = 'disk', size = '9M' }";
    assert!(restart(&node, &small).unwrap_err().message.contains("\"e\" is too small"));
    restart(&node, &plain(OVER)).unwrap();
    assert!(holds(&node, "m", 0..3, 1));
}

#[test]
fn records_from_an_earlier_use_are_not_trusted() {
    let node = with_raw_a();
    restart(&node, &plain(OVER)).unwrap();
    becomes(&node, State::Healthy);
    node.stop().unwrap();
    // The mirror is taken off, which the node forgets, and `b` is used alone.
    node.lose_records();
    node.disk("b").poke(0, &[7; MIB as usize]);
    restart(&node, &plain("on = ['b', 'a'], metadata = 'd'")).unwrap();
    becomes(&node, State::Healthy);
    assert!(holds(&node, "a", 0..1, 7) && holds(&node, "m", 0..1, 7));
}

#[test]
fn a_member_that_turns_up_blank_is_rebuilt() {
    let node = with_raw_a();
    restart(&node, &plain(OVER)).unwrap();
    becomes(&node, State::Healthy);
    node.stop().unwrap();
    node.disk("a").set_image(Default::default());
    node.start().unwrap();
    becomes(&node, State::Healthy);
    assert!(holds(&node, "a", 0..3, 1));
}

#[test]
fn the_only_whole_copy_counts_as_wiped_only_if_it_lacks_what_was_copied() {
    for was_wiped in [false, true] {
        let node =
            started(&stack("size = '33MiB', latency = '60ms'", "on = ['a'], metadata = 'd'"));
        fill(&node, "m", 0..1, was_wiped.into());
        restart(
            &node,
            &stack("size = '33MiB', latency = '60ms'", "on = ['a', 'b'], metadata = 'd'"),
        )
        .unwrap();
        if was_wiped {
            node.pass(10 * SECOND);
            let left = figure(&node, "rebuild_left_bytes");
            assert!((MIB as f64..=(24 * MIB) as f64).contains(&left), "{left} bytes are left");
        }
        node.stop().unwrap();
        node.disk("a").set_image(Default::default());
        // As from a write that a power cut took from the first member alone.
        node.disk("b").poke(32 * MIB, &[1; MIB as usize]);
        assert_eq!(node.start().is_err(), was_wiped);
    }
}

#[test]
fn a_member_that_is_wiped_while_it_is_out_is_rebuilt_in_full() {
    let node = with_raw_a();
    restart(&node, &plain(OVER)).unwrap();
    becomes(&node, State::Healthy);
    member(&node, "fail", "b").unwrap();
    fill(&node, "m", 1..2, 3);
    node.stop().unwrap();
    node.disk("b").set_image(Default::default());
    node.start().unwrap();
    becomes(&node, State::Healthy);
    assert!(holds(&node, "b", 0..1, 1) && holds(&node, "b", 1..2, 3));
}

#[test]
fn records_from_an_earlier_use_never_overrule_the_first_store() {
    let node = with_raw_a();
    restart(&node, &plain(OVER)).unwrap();
    node.stop().unwrap();
    node.lose_records();
    node.disk("b").poke(0, &[7; MIB as usize]);
    let error = restart(&node, &plain("on = ['b', 'a'], metadata = 'd'")).unwrap_err();
    assert!(error.message.contains("by which \"b\" is not current"), "{error}");
    assert_eq!(node.disk("b").peek(0, 1), [7]);
}
