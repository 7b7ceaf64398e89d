//! Reads, bad blocks and scrubs.

use super::*;
use leap_sdk::prelude::*;
use leap_sdk::{ServiceType, Time};

const BLOCK: u64 = 4096;

/// Every block is different, so that it can be found on a disk.
fn block(index: u64) -> Vec<u8> {
    (0x5eed_0000_0000_0000 | index).to_le_bytes().repeat(BLOCK as usize / 8)
}

fn over_checksums() -> Simulation {
    let sums =
        "store.x = { type = 'checksum', on = 'a' }\nstore.y = { type = 'checksum', on = 'b' }";
    let node = started(&(stack("size = '6MiB'", "on = ['x', 'y']") + sums));
    node.write("m", 0, &Vec::from_iter((0..128).flat_map(block))).unwrap();
    node
}

fn rot(node: &Simulation, disk: &str, index: u64) {
    let (disk, wanted) = (node.disk(disk), block(index));
    let mut places = (0..6 * MIB).step_by(BLOCK as usize);
    disk.corrupt(places.find(|&at| disk.peek(at, 16) == wanted[..16]).unwrap() + 100);
}

#[test]
fn over_checksums_reads_heal_silent_corruption() {
    let node = over_checksums();
    // Neither copy of the range is good as a whole.
    rot(&node, "a", 3);
    rot(&node, "b", 5);
    assert!(
        node.read("m", 0, 8 * BLOCK as usize).unwrap() == Vec::from_iter((0..8).flat_map(block))
    );
    assert!(figure(&node, "repaired_bytes") > 0.0 && state(&node) == State::Healthy);
    assert!(
        node.read("x", START + 3 * BLOCK, 4096).is_ok()
            || node.read("y", START + 5 * BLOCK, 4096).is_ok()
    );
}

#[test]
fn over_checksums_a_scrub_heals_all_that_has_a_good_copy() {
    let node = over_checksums();
    [3, 4, 100].into_iter().for_each(|index| rot(&node, "a", index));
    [5, 100].into_iter().for_each(|index| rot(&node, "b", index));
    assert_eq!(scrub(&node), [3 * BLOCK, 0, BLOCK]);
    assert_eq!(state(&node), State::Degraded);
    for (member, index) in [("x", 3), ("x", 4), ("y", 5)] {
        assert!(node.read(member, START + index * BLOCK, 4096).unwrap() == block(index));
    }
    assert_eq!(node.read("m", 100 * BLOCK, 4096), Err(Error::Corrupt));
    node.write("m", 100 * BLOCK, &block(100)).unwrap();
    assert_eq!((scrub(&node), state(&node)), ([0; 3], State::Healthy));
}

#[test]
fn without_checksums_only_a_majority_overrules_a_copy() {
    for (on, found) in [("on = ['a', 'b']", [0, BLOCK, 0]), ("on = ['a', 'b', 'c']", [BLOCK, 0, 0])]
    {
        let node = started(&plain(on));
        fill(&node, "m", 0..2, 1);
        node.disk("a").corrupt(START + 5000);
        assert_eq!(scrub(&node), found);
        assert_eq!(node.disk("b").peek(START + 5000, 1), [1]);
        assert_eq!(node.disk("a").peek(START + 5000, 1) == [1], found[0] > 0);
    }
}

#[test]
fn a_scrub_goes_on_after_a_restart() {
    let stack = stack("size = '33MiB', latency = '20ms'", "on = ['a', 'b']");
    let node = started(&stack);
    fill(&node, "m", 0..32, 1);
    node.disk("b").make_unreadable(START + 31 * MIB);
    node.run(node.control("m", "scrub", Value::Null)).unwrap();
    for _ in 0..100 {
        if figure(&node, "scrub_progress_ratio") < 0.2 {
            node.pass(SECOND / 10);
        }
    }
    assert!(message(&node).contains("scrubbing") && figure(&node, "scrub_left_seconds") > 0.0);
    restart(&node, &stack).unwrap();
    assert!((0.1..0.9).contains(&figure(&node, "scrub_progress_ratio")));
    node.pass(30 * SECOND);
    assert_eq!((figure(&node, "scrubs"), figure(&node, "repaired_bytes")), (1.0, BLOCK as f64));
}

#[test]
fn a_bad_block_on_the_only_copy_holds_up_just_its_region() {
    let node = started(&plain("on = ['a']"));
    fill(&node, "m", 0..8, 1);
    node.disk("a").make_unreadable(START + 2 * MIB);
    restart(&node, &plain("on = ['a', 'b']")).unwrap();
    node.pass(SECOND);
    assert!(message(&node).contains("cannot be read near byte 2097152"), "{}", message(&node));
    assert!(figure(&node, "rebuild_left_bytes") <= (256 << 10) as f64);
    node.write("m", 2 * MIB, &[2; 4096]).unwrap();
    becomes(&node, State::Healthy);
    assert_alike(&node, "a", "b");
}

#[test]
fn a_member_that_fails_every_read_leaves() {
    let fault = |keys| format!("store.x = {{ type = 'fault', on = 'a'{keys} }}");
    let node = started(&(plain("on = ['x', 'b']") + &fault(", delay = '1us'")));
    fill(&node, "m", 0..1, 1);
    node.disk("a").set_error_rate(2.0);
    assert!(holds(&node, "m", 0..1, 1));
    assert_eq!(state(&node), State::Degraded);
}

#[test]
fn reads_go_to_the_member_that_is_least_busy() {
    let node = started(&plain("on = ['a', 'b']"));
    let (store, reads) = (node.store("m"), || ["a", "b"].map(|name| node.traffic(name).reads));
    let read = async |_| store.read(0, Buffer::new(4096).sink(), Request::new()).await;
    let shares = || {
        let before = reads();
        node.run(join_all((0..1000).map(read))).unwrap();
        [0, 1].map(|at| reads()[at] - before[at])
    };
    assert!(shares().iter().all(|&share| share > 350));
    node.disk("a").set_latency(Duration::from_millis(2));
    assert!(shares()[0] < 100);
}

/// Refuses every read that it may refuse.
#[derive(Deserialize, JsonSchema)]
struct Swamped {
    on: Store,
}

leap_sdk::service!(Swamped, "swamped");

impl Filter for Swamped {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        if request.fail_fast || request.deadline != Time::NEVER {
            return Err(Error::Busy { micros: 1000 });
        }
        self.on.read(offset, into, request).await
    }
}

#[test]
fn a_busy_member_is_passed_over_and_the_last_copy_is_waited_for() {
    let types = [TYPES, &[ServiceType::of::<Swamped>()]].concat();
    let busy = "store.x = { type = 'swamped', on = 'a' }\nstore.y = { type = 'swamped', on = 'b' }";
    for (on, server) in [("on = ['x', 'c']", Some("c")), ("on = ['x', 'y']", None)] {
        let node = Simulation::new(&types, &(plain(on) + busy), 0);
        node.start().unwrap();
        fill(&node, "m", 0..2, 1);
        let before = ["a", "b", "c"].map(|name| node.traffic(name));
        for at in 0..200 {
            let (mut bytes, mut request) = (Buffer::zeroed(4096), Request::new());
            request.deadline = node.now();
            node.run(node.store("m").read(at % 2 * MIB, bytes.sink(), request)).unwrap();
            assert_eq!(*bytes, [1; 4096]);
        }
        assert_eq!((state(&node), figure(&node, "repaired_bytes")), (State::Healthy, 0.0));
        assert!(server.is_none_or(|name| node.traffic(name).reads == before[2].reads + 200));
    }
}
