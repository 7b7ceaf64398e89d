//! One volume's damaged map fails that volume alone.

use super::*;
use leap_sdk::testing::Crash;
use leap_sdk::{Error, State};

const GOOD: &str = "drive.good = { on = 'p', size = '1M' }\n";
const BAD: &str = "drive.bad = { on = 'p', size = '1M' }\n";

/// Spoils the leaf of a volume whose only chunk is its eighth.
fn spoil(node: &Simulation) {
    let is_leaf = |at: &u64| {
        let page = node.disk("a").peek(*at, 4096);
        page.chunks(8).map(|word| word != [0; 8]).eq((0..512).map(|index| index == 7))
    };
    let leaves = Vec::from_iter((0..2 << 20).step_by(4096).filter(is_leaf));
    assert!(!leaves.is_empty());
    leaves.into_iter().for_each(|at| node.disk("a").poke(at + 56, &[0xff]));
}

#[test]
fn it_fails_alone_says_why_and_can_be_rolled_back_or_deleted() {
    for (has_crashed, verb, name) in [(false, "delete", "bad"), (true, "rollback", "bad@s")] {
        let node = started("8M", &[GOOD, BAD].concat());
        order(&node, "snapshot", "bad@s");
        node.write("good", 0, &[1; 4096]).unwrap();
        node.write("bad", 7 * CHUNK, &[2; 4096]).unwrap();
        node.stop().unwrap();
        if has_crashed {
            // The journal has changes for the page that is damaged.
            node.start().unwrap();
            node.write("bad", 0, &[2; 4096]).unwrap();
            node.crash(Crash::Kill);
        }
        spoil(&node);
        node.start().unwrap();
        let status = node.store("bad").status();
        assert_eq!(status.state, State::Failed);
        assert!(status.message.unwrap().contains("its map is damaged"));
        assert_eq!(node.read("bad", 7 * CHUNK, 4096), Err(Error::Corrupt));
        assert_eq!(node.write("bad", 0, &[3; 4096]), Err(Error::Corrupt));
        assert_eq!(list(&node)["bad"]["damaged"], true);
        let status = node.store("p").status();
        assert!(status.state == State::Healthy && status.message.unwrap().contains("`bad`"));
        order(&node, "snapshot", "good@s");
        node.write("good", 4096, &[4; 4096]).unwrap();

        node.run(node.store("bad").close()).unwrap();
        order(&node, verb, name);
        assert!(node.store("p").status().message.unwrap().contains("left some space in use"));
        node.stop().unwrap();
        node.start().unwrap();
        node.write("bad", 0, &[5; 4096]).unwrap();
        assert_eq!(node.read("bad", 7 * CHUNK, 4096).unwrap(), [0; 4096]);
        assert_eq!(node.read("good", 0, 8192).unwrap(), [[1; 4096], [4; 4096]].concat());
    }
}

#[test]
fn a_damaged_record_takes_no_other_volume_with_it_and_is_not_made_afresh() {
    let node = started("8M", &[GOOD, BAD].concat());
    order(&node, "snapshot", "good@s");
    node.write("good", 0, &[1; 4096]).unwrap();
    node.stop().unwrap();
    let is_record = |at: &u64| node.disk("a").peek(at + 48, 4) == b"bad\0";
    for at in Vec::from_iter((0..2 << 20).step_by(4096).filter(is_record)) {
        node.disk("a").poke(at, &[0xff]);
    }
    node.set_stack(&stack("8M", GOOD));
    node.start().unwrap();
    assert_eq!(node.read("good", 0, 4096).unwrap(), [1; 4096]);
    assert!(list(&node).keys().eq(["good", "good@s"]));
    let error = node.run(open(&node, "bad", 1 << 20, None)).unwrap_err();
    assert!(error.is_outage && error.message.contains("list of volumes is damaged"));
}
