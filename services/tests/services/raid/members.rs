use super::*;
use crate::node::running;
use leap_sdk::testing::Image;
use serde_json::json;

#[test]
fn raid6_reads_back_whole_after_the_loss_of_every_pair() {
    let level = LEVELS[1];
    let (node, mut data) = filled(&level.stack(""), level.count * level.stripe(), 0);
    let pairs =
        (0..level.count).flat_map(|one| (0..one).map(move |other| [DISKS[one], DISKS[other]]));
    for (pair, turn) in pairs.zip(0..) {
        set_away(&node, &pair, true);
        expect(&node, &data);
        overwrite(&node, &mut data, turn * 3 * 4096, &pattern(2 + turn as u8, 4096 << (turn % 4)));
        expect(&node, &data);
        assert_eq!(state(&node), State::Degraded);
        // The next pair is worked out from these two, which start blank.
        node.stop().unwrap();
        pair.iter().for_each(|disk| node.disk(disk).set_image(Image::default()));
        set_away(&node, &pair, false);
        node.start().unwrap();
        recover(&node);
    }
}

#[test]
fn with_too_few_members_it_fails_and_comes_back_when_they_do() {
    for (level, seed) in leap_sdk::testing::seeds(4).flat_map(|seed| LEVELS.map(|it| (it, seed))) {
        let (node, mut data) = filled(&level.stack(""), 4 * level.stripe(), seed);
        let (lost, len) = (&DISKS[..=level.parities], [4096, level.stripe()][seed as usize % 2]);
        overwrite(&node, &mut data, level.stripe(), &pattern(2, level.stripe()));
        set_away(&node, lost, true);
        node.write("array", level.stripe() as u64, &pattern(3, len)).ok();
        node.read("array", 0, data.len()).unwrap_err();
        assert_eq!(state(&node), State::Failed);

        // One that missed no completed write is enough. A write that was cut off has then been made
        // whole or not at all.
        let is_enough = |one: &&str| {
            lost.iter().for_each(|it| node.disk(it).set_away(it != one));
            node.pass(Duration::from_secs(10));
            state(&node) == State::Degraded
        };
        assert!(lost.iter().any(is_enough));
        if node.read("array", level.stripe() as u64, len).unwrap() == pattern(3, len) {
            data[level.stripe()..][..len].copy_from_slice(&pattern(3, len));
        }
        expect(&node, &data);
        set_away(&node, lost, false);
        recover(&node);
        assert_eq!(scrub(&node), [0; 3]);
        expect(&node, &data);
    }
}

#[test]
fn a_spare_takes_over_and_gets_only_what_was_written() {
    let (level, on) = (LEVELS[0], LEVELS[0].members());
    let stack = disks(&DISKS[..6], "1G") + &level.over(on, ", spares = ['f']");
    let (node, data) = filled(&stack, 16 * level.stripe(), 0);
    node.run(node.store("array").discard(1 << 20, 3 << 30, Default::default())).unwrap();
    node.run(node.control("array", "fail", json!({ "member": "b" }))).unwrap();
    recover(&node);
    assert!(node.traffic("a").read_bytes < 100 << 20);
    node.disk("a").set_away(true);
    expect(&node, &data);
}

#[test]
fn members_need_not_start_as_zeroes() {
    let key = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/sample.key");
    for level in LEVELS {
        let node = Simulation::new(
            TYPES,
            &level.layered(&format!("type = 'encrypt', key_file = {key:?}")),
            0,
        );
        node.start().unwrap();
        // Each is the first in its region, and is followed by one that can trust the parity.
        let offsets = || (0..6).map(|turn| turn / 2 * (1 << 20) + turn % 2 * CHUNK as u64);
        for offset in offsets() {
            node.write("array", offset, &pattern(2, 4096)).unwrap();
            recover(&node);
        }
        assert_eq!(scrub(&node), [0; 3]);
        set_away(&node, &DISKS[1..=level.parities], true);
        assert!(
            offsets().all(|offset| node.read("array", offset, 4096).unwrap() == pattern(2, 4096))
        );
    }
}

#[test]
fn parity_relies_on_no_byte_that_was_never_written() {
    let stack = unlike_pair() + &Level { parities: 1, count: 3 }.over(&["pair", "c", "d"], "");
    for (copy, is_prepared) in [("a", false), ("b", false), ("a", true), ("b", true)] {
        let node = running(&stack, 0);
        if is_prepared {
            node.write("array", 4096, &pattern(1, 4096)).unwrap();
            recover(&node);
        }
        node.write("array", 7 * CHUNK as u64, &pattern(2, 4096)).unwrap();
        set_away(&node, &[copy, "c"], true);
        assert!(node.read("array", 7 * CHUNK as u64, 4096).unwrap() == pattern(2, 4096));
    }
}

#[test]
fn wrong_members_and_settings_are_refused_and_nothing_is_overwritten() {
    let level = Level { parities: 1, count: 3 };
    let all = disks(&DISKS[..6], "2M") + &disks(&["g"], "1536k");
    let both = all.clone()
        + &level.over(&DISKS[..3], "")
        + &level.over(&DISKS[3..6], "").replace("array", "other");
    let (node, data) = filled(&both, 8 * CHUNK, 0);
    node.stop().unwrap();
    for (keys, words) in [
        ("type = 'raid5', on = ['a', 'b']", "at least 3 members"),
        ("type = 'raid6', on = ['a', 'b', 'c']", "at least 4 members"),
        ("type = 'raid6', on = ['a', 'b', 'c', 'g']", "raid5"),
        ("type = 'raid5', on = ['a', 'b', 'd']", "\"d\""),
        ("type = 'raid5', on = ['a', 'b', 'b']", "the same disk"),
        ("type = 'raid5', on = ['a', 'b', 'g']", "\"g\" is too small"),
        ("type = 'raid5', on = ['a', 'b', 'c', 'g']", "\"g\""),
        ("type = 'raid5', on = ['a', 'b', 'c'], chunk = '12k'", "a power of two"),
        ("type = 'raid5', on = ['a', 'b', 'c'], gc_window = '1s'", "needs `gc_turns`"),
        ("type = 'raid5', on = ['a', 'b', 'c'], gc_turns = 'static', gc_window = '11s'", "to 10s"),
        ("type = 'raid5', on = ['a', 'b', 'c'], chunk = '64k'", "formatted with 8 KiB"),
    ] {
        node.set_stack(&format!("{all}store.array = {{ {keys} }}"));
        let data = || DISKS.map(|disk| node.disk(disk).peek(START, 512 << 10));
        let before = data();
        let message = node.start().unwrap_err().to_string();
        assert!(message.contains(words), "{keys}: {message}");
        assert!(data() == before, "{keys}");
    }
    node.set_stack(&format!("{all}store.array = {{ type = 'raid5', on = ['c', 'a', 'b'] }}"));
    node.start().unwrap();
    assert_eq!(state(&node), State::Healthy);
    expect(&node, &data);
}
