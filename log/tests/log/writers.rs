//! Two stores on one bucket stand for two nodes.

use super::*;
use leap_sdk::testing::{Crash, Host};
use leap_sdk::{Buffer, Error, Request, Setup, Store};

fn rival(node: &Simulation) -> Setup<Store> {
    node.run(Host::default().open(bucket::TYPES[0], &serde_json::json!({ "size": "1M" })))
}

#[test]
fn a_second_writer_is_refused_while_the_first_lives() {
    let node = started("1M");
    node.write("s", 0, &[1; 4096]).unwrap();
    assert!(rival(&node).unwrap_err().message.contains("another writer"));
    flush(&node, "s").unwrap();
    node.stop().unwrap();
    let began = node.now();
    rival(&node).unwrap();
    assert!(node.now() - began < seconds(1));
}

#[test]
fn a_writer_that_was_cut_off_is_fenced_out() {
    let node = started("1M");
    node.write("s", 0, &[1; 4096]).unwrap();
    flush(&node, "s").unwrap();
    bucket::with(|world| world.is_cut_off = true);
    node.write("s", 0, &[2; 20 * 4096]).unwrap();

    let rival = rival(&node).unwrap();
    let mut block = Buffer::new(4096);
    block.fill(3);
    node.run(rival.write(4096, block.source(), Request::new().with_fua(true))).unwrap();
    bucket::with(|world| world.is_cut_off = false);
    node.pass(seconds(5));
    assert_eq!(flush(&node, "s"), Err(Error::Unavailable));
    assert!(node.store("s").status().message.unwrap().contains("taken over"));
    node.run(rival.close()).unwrap();
    drop(rival);

    // Its guests must not go on as if their writes had been kept.
    node.crash(Crash::Kill);
    assert!(node.start().unwrap_err().message.contains("taken over"));
    node.lose_kept_memory();
    node.start().unwrap();
    assert!(node.read("s", 0, 3 * 4096).unwrap() == [[1; 4096], [3; 4096], [0; 4096]].concat());
    node.pass(seconds(5));
    assert_eq!(bucket::segment_bytes(), node.store("s").status().used_bytes.unwrap());
}

#[test]
fn a_server_that_cannot_fence_is_refused_every_time() {
    let node = node("1M");
    bucket::with(|world| world.ignores_conditions = true);
    for _ in 0..2 {
        assert!(node.start().unwrap_err().message.contains("ignores the conditions"));
    }
    bucket::with(|world| world.ignores_conditions = false);
    node.start().unwrap();
}
