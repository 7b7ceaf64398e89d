use crate::node::{metric_of, running};
use leap_sdk::testing::{Check, Crash, Guest, Simulation, seeds};
use leap_sdk::{Buffer, Error, Request, State};
use leap_services::TYPES;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

const BLOCK: u64 = 4096;

/// A store `s` over disks `a`, which holds the map too, `b` and `c`.
fn stack(keys: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '3M', discarded_zero = true }}
         store.b = {{ type = 'disk', size = '1M', discarded_zero = true }}
         store.c = {{ type = 'disk', size = '1M', discarded_zero = true }}
         store.s = {{ type = 'dedup', on = ['a', 'b', 'c'], {keys} }}"
    )
}

/// A figure of `s`, in blocks.
fn figure(node: &Simulation, name: &str) -> u64 {
    metric_of(node, "s", name) as u64 / BLOCK
}

/// A block for each value.
fn data(values: impl IntoIterator<Item = u64>) -> Vec<u8> {
    values.into_iter().flat_map(|value| (value + 1).to_le_bytes().repeat(512)).collect()
}

fn put(node: &Simulation, block: u64, value: u64) -> leap_sdk::Result {
    node.write("s", block * BLOCK, &data([value]))
}

fn trim(node: &Simulation, first: u64, count: u64) {
    node.run(node.store("s").discard(first * BLOCK, count * BLOCK, Request::new())).unwrap();
}

/// Reads a block so many times, up to 16 at once.
async fn heat(node: &Simulation, block: u64, times: u64) -> leap_sdk::Result {
    let store = node.store("s");
    let read = async |_| store.read(block * BLOCK, Buffer::new(4096).sink(), Request::new()).await;
    leap_sdk::task::join_all((0..times).map(read)).await
}

async fn stir(node: &Simulation) {
    for _ in 0..12 {
        let _ = heat(node, node.random(node.store("s").size() / BLOCK), 12).await;
    }
}

/// The counts must be just what the contents give.
fn audit(node: &Simulation) {
    let bytes = node.read("s", 0, node.store("s").size() as usize).unwrap();
    let blocks = Vec::from_iter(bytes.chunks(4096).filter(|block| **block != [0; 4096]));
    let distinct = BTreeSet::from_iter(&blocks).len();
    let figures = ["data_bytes", "distinct_bytes"].map(|name| figure(node, name) as usize);
    assert_eq!(figures, [blocks.len(), distinct]);
}

#[test]
fn it_conforms_while_copies_come_and_go() {
    for mode in ["online", "periodic"] {
        let keys = format!(
            "size = '512k', cache_size = '64k', replica_budget = '24k', replicate = '{mode}', period = '5ms'"
        );
        let counts = Rc::new(Cell::new([0, 0]));
        let counted = counts.clone();
        let check = Check::new(TYPES, &stack(&keys)).seeds(3).inspect(audit);
        let check = check.meanwhile(async move |node| {
            stir(node).await;
            let [made, read] =
                ["replica_written_bytes", "replica_read_bytes"].map(|it| figure(node, it));
            counted.update(|[most, reads]| [most.max(made), reads + read]);
            assert!(figure(node, "replica_bytes") <= 6);
        });
        check.run();
        assert!(counts.get()[0] > 6 && counts.get()[1] > 0, "{mode}: {counts:?}");
    }
}

#[test]
fn no_crash_leaks_space_in_it_or_in_its_members() {
    for seed in seeds(4) {
        let node = running(&stack("size = '1M', replica_budget = '64k'"), seed);
        let guest = Guest::new(node.store("s").geometry(), 1 << 20, seed);
        let crash = || [Crash::Kill, Crash::PowerCut][node.random(2) as usize];
        for _ in 0..4 {
            let work = leap_sdk::task::join(guest.work(node.instances("s"), 100), stir(&node));
            let crash = crash();
            node.crash_during(crash, node.random(600), work);
            (crash == Crash::PowerCut).then(|| guest.lose_power());
            node.start().unwrap();
            node.run(guest.work(node.instances("s"), 0));
            node.run(guest.verify(node.store("s")));
            audit(&node);
        }
        // A write that a crash cut short left no record, so it is swept only with its neighbours.
        node.write("s", 0, &data(0..256)).unwrap();
        trim(&node, 0, 256);
        node.run(node.flush()).unwrap();
        node.crash_during(crash(), node.random(20), node.sleep(Duration::from_secs(2)));
        node.start().unwrap();
        node.pass(Duration::from_secs(3));
        assert_eq!(node.store("s").status().used_bytes, Some(0));
        for member in ["b", "c"] {
            assert!(node.disk(member).peek(128 << 10, 896 << 10) == [0; 896 << 10], "{member}");
        }
    }
}

#[test]
fn the_index_grows_past_its_memory_and_forgets_only_what_is_gone() {
    let node = running(
        "store.a = { type = 'disk', size = '16M' }
         store.s = { type = 'dedup', on = 'a', size = '64M', cache_size = '64k' }",
        0,
    );
    node.write("s", 0, &data(0..2048)).unwrap();
    (0..2048).step_by(8).for_each(|block| trim(&node, block, 3));
    node.run(node.flush()).unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert_eq!(figure(&node, "distinct_bytes"), 1280);
    let again = data((0..2048).rev().flat_map(|value| [value; 2]));
    node.write("s", 4096 * BLOCK, &again).unwrap();
    assert_eq!(["distinct_bytes", "data_bytes"].map(|it| figure(&node, it)), [2048, 1280 + 4096]);
    assert!(node.read("s", 4096 * BLOCK, again.len()).unwrap() == again);
}

#[test]
fn copies_give_way_it_warns_and_then_it_refuses_until_a_trim() {
    let node = running(&stack("size = '8M', replica_budget = '1M'"), 0);
    let (room, state) = (figure(&node, "free_bytes"), || node.store("s").status().state);
    for block in 0..50 {
        put(&node, block, block).and(node.run(heat(&node, block, 4))).unwrap();
    }
    node.pass(Duration::from_secs(1));
    assert_eq!(figure(&node, "replica_bytes"), 50);
    for block in 50..room {
        assert_eq!(state(), if 5 * block < 4 * room { State::Healthy } else { State::Degraded });
        put(&node, block, block).unwrap();
    }
    for crash in [Crash::Kill, Crash::PowerCut] {
        assert_eq!(node.write("s", room * BLOCK, &data([0, room])), Err(Error::Full));
        assert_eq!(["replica_bytes", "free_bytes"].map(|it| figure(&node, it)), [0, 0]);
        // What takes no more room goes on.
        put(&node, room + 1, 7).and(put(&node, 9, 9999)).and(put(&node, 9, 9)).unwrap();
        assert_eq!(put(&node, 7, room), Err(Error::Full));
        node.run(node.flush()).unwrap();
        node.crash(crash);
        node.start().unwrap();
        let expected = [data(0..room), vec![0; 4096], data([7])].concat();
        assert!(node.read("s", 0, expected.len()).unwrap() == expected);
    }
    trim(&node, 7, 2);
    put(&node, room, room).unwrap();
    assert_eq!(put(&node, 8, 8), Err(Error::Full));
}

#[test]
fn the_budget_follows_popularity_and_a_scan_earns_nothing() {
    for mode in ["online", "periodic"] {
        let keys =
            |budget| format!("replica_budget = {budget}, replicate = '{mode}', period = '1s'");
        let node = running(&stack(&keys(4 * BLOCK)), 0);
        // The two halves share their contents, and so their counts.
        node.write("s", 0, &data((0..64).chain(0..64))).unwrap();
        node.read("s", 0, 128 * 4096).unwrap();
        node.pass(Duration::from_millis(3500));
        assert_eq!(figure(&node, "replica_written_bytes"), 0);
        let goes_to_copies = |block| {
            let before = figure(&node, "replica_read_bytes");
            node.run(heat(&node, block, 3)).unwrap();
            figure(&node, "replica_read_bytes") - before
        };
        for (hot, reads) in [([0, 1], 30), ([2, 3], 400)] {
            for block in [hot, hot].concat() {
                node.run(heat(&node, block, reads)).unwrap();
                node.pass(Duration::from_millis(250));
            }
            node.pass(Duration::from_secs(1));
            // Three reads at once go to three members.
            assert_eq!(hot.map(|block| goes_to_copies(64 + block)), [2, 2], "{mode}");
        }
        assert_eq!([0, 1].map(goes_to_copies), [0, 0]);
        node.run(node.flush()).unwrap();
        node.crash(Crash::PowerCut);
        node.start().unwrap();
        // The map's pages are in the cache by the time that their member goes.
        for member in ["c", "b", "a"] {
            node.disk(member).set_away(true);
            assert!(node.read("s", 2 * BLOCK, 8192).unwrap() == data([2, 3]));
            node.disk(member).set_away(false);
        }
        node.stop().unwrap();
        node.set_stack(&stack(&keys(BLOCK)));
        node.start().unwrap();
        node.pass(Duration::from_secs(1));
        assert_eq!(figure(&node, "replica_bytes"), 1);
    }
}

#[test]
fn copies_go_to_other_chips_of_a_partitioned_flash() {
    let time = |is_partitioned: bool| {
        let node = running(&format!(
            "store.a = {{ type = 'flash', size = '16M', channels = 4, chips_per_channel = 2, partitioned = {is_partitioned} }}
             store.s = {{ type = 'dedup', on = 'a', replica_budget = '1M' }}"
        ), 0);
        put(&node, 0, 0).and(node.run(heat(&node, 0, 400))).unwrap();
        assert_eq!(node.store("s").status().message.is_none(), is_partitioned);
        node.pass(Duration::from_secs(1));
        let began = node.now();
        node.run(heat(&node, 0, 4)).unwrap();
        (node.now() - began).as_micros()
    };
    // A read takes 55 µs, of which 15 are on a channel that two chips share.
    assert!(time(false) == 220 && time(true) <= 70, "{} {}", time(false), time(true));
}

#[test]
fn members_are_known_by_label_and_can_grow() {
    let node = running(&stack("size = '8M'"), 0);
    let room = figure(&node, "free_bytes");
    node.write("s", 0, &data(0..room)).unwrap();
    node.stop().unwrap();
    for (stack, problem) in [
        (stack("size = '8M'").replace(", 'c']", "]"), "has 3 members"),
        (stack("size = '1M'"), "has been larger"),
        (stack("size = '64M'"), "has room for only"),
        (stack("size = '1T'"), "too small"),
        (stack("size = 512"), "from 4 KiB"),
        (stack("period = '0s'"), "from 1ms"),
    ] {
        node.set_stack(&stack);
        let message = node.start().unwrap_err().message;
        assert!(message.contains(problem), "{message}");
    }
    let grown = stack("size = '64M'").replace("'1M'", "'3M'");
    node.set_stack(&grown.replace("['a', 'b', 'c']", "['c', 'a', 'b']"));
    node.start().unwrap();
    node.write("s", room * BLOCK, &data(room..room + 800)).unwrap();
    node.crash(Crash::Kill);
    node.start().unwrap();
    assert!(node.read("s", 0, (room as usize + 800) * 4096).unwrap() == data(0..room + 800));
}
