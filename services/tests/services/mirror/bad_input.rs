//! Members that are stale, foreign or otherwise wrong.

use super::*;
use leap_sdk::testing::Image;

const PAIR: &str = "on = ['a', 'b']";

/// The stack is refused with these words, and no disk is changed.
fn refuses(node: &Simulation, stack: &str, words: &str) {
    let _ = node.stop();
    node.set_stack(stack);
    let images = || ["a", "b", "c", "d"].map(|name| node.disk(name).image());
    let before = images();
    let error = node.start().unwrap_err();
    assert!(error.message.contains(words), "{error}");
    assert!(images() == before, "a disk has changed, though {error}");
}

/// `b` has missed the write of a 2, and is now the only member here.
fn with_stale_b(mirror: &str) -> Simulation {
    let node = started(&plain(mirror));
    fill(&node, "m", 0..1, 1);
    node.disk("b").set_away(true);
    fill(&node, "m", 0..1, 2);
    node.stop().unwrap();
    node.disk("b").set_away(false);
    node.disk("a").set_away(true);
    node
}

#[test]
fn members_may_be_reordered_and_the_array_renamed() {
    let node = started(&plain(PAIR));
    fill(&node, "m", 0..1, 1);
    let renamed = plain("on = ['b', 'a']").replace("store.m", "store.n").replace("mirror", "raid1");
    restart(&node, &renamed).unwrap();
    assert!(node.store("n").status().state == State::Healthy && holds(&node, "n", 0..1, 1));
}

#[test]
fn a_stale_member_is_never_believed() {
    let node = with_stale_b(PAIR);
    refuses(&node, &plain(PAIR), "(\"b\") are stale");
    refuses(&node, &plain("on = ['b', 'c']"), "(\"b\") are stale");
    node.lose_records();
    refuses(&node, &plain(PAIR), "missing (\"a\") may be newer");
    refuses(&node, &plain("on = ['b']"), "missing (\"a\") may be newer");
    node.disk("a").set_away(false);
    restart(&node, &plain("on = ['b', 'a']")).unwrap();
    assert!(holds(&node, "m", 0..1, 2));
    becomes(&node, State::Healthy);
    assert_alike(&node, "a", "b");
}

#[test]
fn without_the_nodes_record_any_overlap_with_every_quorum_will_do() {
    let stack = plain("on = ['a', 'b', 'c'], quorum = 2");
    let node = with_stale_b("on = ['a', 'b', 'c'], quorum = 2");
    node.lose_records();
    node.disk("c").set_away(true);
    refuses(&node, &stack, "may be newer");
    node.disk("c").set_away(false);
    node.start().unwrap();
    assert!(holds(&node, "m", 0..1, 2));
}

#[test]
fn force_goes_on_from_a_stale_member_and_the_newer_one_then_follows_it() {
    let node = with_stale_b(PAIR);
    restart(&node, &plain("on = ['a', 'b'], force = true")).unwrap();
    fill(&node, "m", 1..2, 3);
    node.disk("a").set_away(false);
    restart(&node, &plain(PAIR)).unwrap();
    becomes(&node, State::Healthy);
    assert!(holds(&node, "m", 0..1, 1) && holds(&node, "m", 1..2, 3));
    assert_alike(&node, "a", "b");
}

#[test]
fn an_old_image_of_a_member_or_a_blank_one_is_rebuilt() {
    for is_blank in [false, true] {
        let node = started(&plain(PAIR));
        fill(&node, "m", 0..2, 1);
        let old = if is_blank { Image::default() } else { node.disk("a").image() };
        fill(&node, "m", 0..2, 2);
        node.stop().unwrap();
        node.disk("a").set_image(old);
        node.lose_records();
        node.start().or_else(|_| restart(&node, &plain("on = ['a', 'b'], force = true"))).unwrap();
        assert!(state(&node) == State::Rebuilding && holds(&node, "m", 0..2, 2));
        becomes(&node, State::Healthy);
        assert_alike(&node, "a", "b");
    }
}

#[test]
fn wrong_members_are_refused_by_name() {
    let other = "store.other = { type = 'mirror', on = ['d'] }";
    let node = started(&(plain(PAIR) + other));
    fill(&node, "m", 0..1, 1);
    refuses(&node, &plain("on = ['a', 'd']"), "of another set");
    refuses(&node, &plain("on = ['a', 'b'], spares = ['d']"), "of another set");
    let small = |mirror| plain(mirror) + "store.e = { type = 'disk', size = '32MiB' }";
    refuses(&node, &small("on = ['a', 'e']"), "\"e\" is too small by 1 MiB");
    refuses(&node, &small("on = ['a', 'b'], spares = ['e']"), "\"e\" is too small");
    refuses(&node, &plain("on = ['a', 'b'], quorum = 3"), "from 1 to 2");
    refuses(&node, &plain("on = []"), "1 to 32 members");
    node.disk("c").poke(1080, b"\x53\xef");
    refuses(&node, &plain("on = ['a', 'c']"), "\"c\" holds an ext2");
    refuses(&node, &plain("on = ['a', 'b'], spares = ['c']"), "\"c\" holds an ext2");
    node.disk("c").set_image(node.disk("a").image());
    refuses(&node, &plain("on = ['a', 'c']"), "\"c\" is the same disk as store \"a\"");
    restart(&node, &plain(PAIR)).unwrap();
    assert!(state(&node) == State::Healthy && holds(&node, "m", 0..1, 1));
}

#[test]
fn one_blank_disk_under_two_names_is_not_two_copies() {
    let alias = "store.again = { type = 'pass', on = 'c' }";
    let node = Simulation::new(TYPES, &(plain("on = ['c', 'again']") + alias), 0);
    assert!(node.start().unwrap_err().message.contains("is the same disk as"));
    restart(&node, &plain(PAIR)).unwrap();
    let error = restart(&node, &(plain("on = ['a', 'c', 'again']") + alias)).unwrap_err();
    assert!(error.message.contains("\"again\" is the same disk as store \"c\""), "{error}");
}

#[test]
fn a_member_of_a_clone_is_refused() {
    let node = started(&plain(PAIR));
    node.stop().unwrap();
    node.disk("c").set_image(node.disk("a").image());
    node.disk("d").set_image(node.disk("b").image());
    restart(&node, &(plain(PAIR) + "store.clone = { type = 'mirror', on = ['c', 'd'] }")).unwrap();
    fill(&node, "clone", 0..8, 1);
    refuses(&node, &plain("on = ['a', 'd']"), "\"d\" has been in use in \"clone\"");
}

#[test]
fn a_damaged_record_loses_nothing() {
    for offset in [128 << 10, 256 << 10] {
        let node = with_stale_b(PAIR);
        node.disk("a").set_away(false);
        node.disk("a").corrupt(offset + 100);
        node.disk("b").make_unreadable(offset);
        node.start().unwrap();
        becomes(&node, State::Healthy);
        assert!(holds(&node, "m", 0..1, 2));
        assert_alike(&node, "a", "b");
    }
}
