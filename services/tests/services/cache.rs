use crate::node::{metric_of, running};
use leap_sdk::testing::{Crash, Image, Simulation};
use leap_sdk::{Error, Request, State};
use leap_services::TYPES;
use std::ops::Range;
use std::time::Duration;

const IN_RAM: &str = "size = '1M', mode = 'write-back'";
const ON_STORE: &str = "cache = 'fast', mode = 'write-back'";

fn stack(keys: &str) -> String {
    format!(
        "store.slow = {{ type = 'disk', size = '32M', block_size = 512, volatile_cache = false }}
         store.fast = {{ type = 'disk', size = '1152k' }}
         store.s = {{ type = 'cache', on = 'slow', {keys} }}"
    )
}

fn started(keys: &str) -> Simulation {
    running(&stack(keys), 0)
}

fn metric(node: &Simulation, name: &str) -> u64 {
    metric_of(node, "s", name) as u64
}

/// Reads some lines in requests of `len` bytes, and says how many came from the store below.
fn misses(node: &Simulation, lines: Range<u64>, len: usize) -> u64 {
    let before = node.traffic("slow").read_bytes;
    for offset in (lines.start * 4096..lines.end * 4096).step_by(len) {
        node.read("s", offset, len).unwrap();
    }
    (node.traffic("slow").read_bytes - before) / 4096
}

#[test]
fn a_scan_leaves_the_working_set_and_a_new_working_set_replaces_it() {
    for keys in [IN_RAM, ON_STORE] {
        let node = started(keys);
        assert_eq!([(); 2].map(|()| misses(&node, 0..160, 4096)), [160, 0]);
        assert_eq!(misses(&node, 1024..4096, 64 << 10), 3072);
        assert_eq!(misses(&node, 4096..5120, 1024), 1024);
        node.write("s", 24 << 20, &vec![1; 4 << 20]).unwrap();
        assert_eq!(misses(&node, 0..160, 4096), 0);
        let rounds = [(); 30].map(|()| misses(&node, 200..360, 4096));
        assert!(rounds[29] < 16, "{rounds:?}");
    }
}

/// The store below has no volatile cache, so it takes no flush.
#[test]
fn it_drains_by_itself_and_for_a_flush_a_quiescing_or_a_stop() {
    let ways: [fn(&Simulation); 4] = [
        |node| node.pass(Duration::from_secs(2)),
        |node| node.run(node.store("s").flush(Request::new())).unwrap(),
        |node| node.run(node.quiesce()).unwrap(),
        |node| node.stop().unwrap(),
    ];
    for (keys, drain) in ways.into_iter().flat_map(|way| [(IN_RAM, way), (ON_STORE, way)]) {
        let node = started(keys);
        node.write("s", 8192, &[7; 65536]).unwrap();
        node.crash(Crash::Kill);
        node.start().unwrap();
        assert_eq!(metric(&node, "dirty_bytes"), 65536);
        assert_eq!(node.traffic("slow").written_bytes, 0);
        drain(&node);
        assert!(node.disk("slow").peek(8192, 65536) == [7; 65536]);
    }
}

#[test]
fn dirty_lines_wait_for_a_store_that_is_away() {
    let node = started(IN_RAM);
    node.write("s", 0, &[7; 4096]).unwrap();
    node.disk("slow").set_away(true);
    assert_eq!(node.run(node.quiesce()), Err(Error::Unavailable));
    assert_eq!(node.store("s").status().state, State::Degraded);
    node.disk("slow").set_away(false);
    node.pass(Duration::from_secs(3));
    assert_eq!(node.disk("slow").peek(0, 4096), [7; 4096]);
    assert_eq!(node.store("s").status().state, State::Healthy);
}

#[test]
fn a_cache_store_that_is_stale_or_away_is_never_believed() {
    let node = started(ON_STORE);
    node.write("s", 0, &[1; 4096]).unwrap();
    node.stop().unwrap();
    let stale = node.disk("fast").image();
    node.disk("slow").poke(0, &[2; 4096]);
    node.start().unwrap();
    assert_eq!(node.read("s", 0, 4096).unwrap(), [2; 4096]);
    node.disk("fast").set_image(stale.clone());
    assert_eq!(node.read("s", 0, 4096).unwrap(), [2; 4096]);
    assert_eq!(metric(&node, "cache_errors"), 1);

    node.write("s", 0, &[3; 4096]).unwrap();
    node.crash(Crash::Kill);
    node.disk("fast").set_image(stale);
    node.start().unwrap();
    assert_eq!(node.read("s", 0, 4096), Err(Error::Corrupt));
    assert_eq!(node.run(node.flush()), Err(Error::Corrupt));

    node.disk("fast").set_away(true);
    node.write("s", 0, &[4; 4096]).unwrap();
    assert_eq!(node.read("s", 0, 4096).unwrap(), [4; 4096]);
    assert_eq!(node.run(node.store("s").flush(Request::new())), Ok(()));
}

#[test]
fn a_cache_store_that_is_blank_or_anothers_is_refused() {
    let anothers = {
        let other = Simulation::new(TYPES, &stack(ON_STORE), 1);
        other.start().unwrap();
        other.disk("fast").image()
    };
    let node = started(ON_STORE);
    node.write("s", 0, &[1; 4096]).unwrap();
    node.crash(Crash::Kill);
    for (image, words) in [(Image::default(), "is blank"), (anothers, "belongs")] {
        node.disk("fast").set_image(image);
        let message = node.start().unwrap_err().message;
        assert!(message.contains(words), "{message}");
    }
    node.set_stack(&stack(IN_RAM));
    assert!(node.start().unwrap_err().message.contains("the cache that it had before"));
}
