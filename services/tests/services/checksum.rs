use crate::node::running;
use leap_sdk::testing::{Check, Crash, Simulation};
use leap_sdk::{Error, State};
use leap_services::TYPES;

fn stack(size: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '{size}', block_size = 512, atomic_size = 512 }}
         store.s = {{ type = 'checksum', on = 'a', cache_size = '64k' }}"
    )
}

fn started() -> Simulation {
    running(&stack("2M"), 0)
}

/// Fills a block with one byte, and finds where it went.
fn put(node: &Simulation, offset: u64, byte: u8) -> u64 {
    node.write("s", offset, &[byte; 4096]).unwrap();
    node.run(node.flush()).unwrap();
    let holds_it = |&at: &u64| node.disk("a").peek(at, 4096) == [byte; 4096];
    (0..2 << 20).step_by(4096).find(holds_it).unwrap()
}

#[test]
fn a_wrong_misplaced_stale_torn_or_lost_block_is_an_error_until_it_is_written() {
    let (neighbour, old) = ([1; 4096], [2; 4096]);
    for damage in [&[0x83][..], &neighbour, &old, &old[..512], &[0; 4096]] {
        let node = started();
        put(&node, 0, 1);
        put(&node, 4096, 2);
        let place = put(&node, 4096, 3);
        node.disk("a").poke(place, damage);
        for crash in [Crash::Kill, Crash::PowerCut] {
            assert_eq!(node.read("s", 0, 16384), Err(Error::Corrupt));
            assert_eq!(node.read("s", 0, 4096).unwrap(), neighbour);
            let status = node.store("s").status();
            assert_eq!(status.state, State::Degraded);
            assert!(status.message.unwrap().contains("byte 4096"));
            node.crash(crash);
            node.start().unwrap();
        }
        assert_eq!(node.read("s", 4096, 4096), Err(Error::Corrupt));
        put(&node, 4096, 4);
        assert_eq!(node.read("s", 4096, 4096).unwrap(), [4; 4096]);
    }
}

#[test]
fn it_grows_with_its_store_and_can_be_overwritten_when_full() {
    let (node, mut data) = (started(), Vec::new());
    for size in ["3M", "7M", "7M"] {
        let before = data.len();
        let len = node.store("s").size() as usize;
        data = (before..before + len).map(|index| (index / 509) as u8).collect();
        assert!(len > before);
        node.write("s", 0, &data).unwrap();
        assert_eq!(node.store("s").status().used_bytes, Some(len as u64));
        node.stop().unwrap();
        node.set_stack(&stack(size));
        node.start().unwrap();
        assert!(node.read("s", 0, len).unwrap() == data);
    }
}

#[test]
fn a_nearly_full_store_that_tears_writes_raises_no_false_alarm() {
    Check::new(TYPES, &stack("1280k")).run();
}

#[test]
fn foreign_data_is_refused_and_left_alone() {
    let node = Simulation::new(TYPES, &stack("2M"), 0);
    node.disk("a").poke(0, b"XFSB");
    let before = node.disk("a").image();
    assert!(node.start().unwrap_err().message.contains("\"a\" holds an XFS file system"));
    assert_eq!(node.disk("a").image(), before);
}
