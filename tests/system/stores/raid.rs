//! `raid6` on files, as an operator runs it.

use super::*;
use leap_initiator::load::{Options, Pattern};
use leap_tests::under_load;

fn array(members: [&str; 5]) -> String {
    let file = |name| format!("[store.{name}]\ntype = 'file'\npath = '{name}.img'\nsize = '8M'\n");
    manifest(&format!("type = 'raid6'\non = {members:?}\nchunk = '4k'\n"))
        + &members.map(file).concat()
}

#[test]
fn raid6_loses_members_and_gets_new_ones_under_load_and_crashes() {
    let mut node = Node::start(&array(["a", "b", "c", "d", "e"]));
    let kept = noise(1, 1 << 20);
    attach(&node).write(4 * MIB, &kept).unwrap();
    let load = Options {
        pattern: Pattern::RandomMixed,
        io_bytes: 20 << 10,
        depth: 8,
        span_bytes: Some(2 * MIB),
        verify: true,
        ..Options::default()
    };
    under_load(&node.path("d.sock"), load, |wait_for_progress| {
        for member in ["b", "d"] {
            node.leap(&["member", "fail", "s", member]).success();
            wait_for_progress();
            node.kill_runtime();
            wait_for_progress();
        }
        wait_for_state(&node, "degraded");
        assert!(node.leap(&["member", "fail", "s", "a"]).failure(1).contains("\"a\""));
        node.apply(&array(["a", "f", "c", "g", "e"])).success();
        wait_for_progress();
    });
    wait_for_state(&node, "healthy");
    node.leap(&["scrub", "s", "--wait"]).success();
    let written = attach(&node).read(0, 2 << 20).unwrap();

    // Two of the old members go with the whole node, so the new ones must be right.
    node.kill();
    ["a.img", "c.img"].iter().for_each(|file| std::fs::remove_file(node.path(file)).unwrap());
    node.run();
    wait_for_state(&node, "degraded");
    let mut disk = attach(&node);
    assert!(disk.read(0, written.len()).unwrap() == written);
    assert!(disk.read(4 * MIB, kept.len()).unwrap() == kept);
}
