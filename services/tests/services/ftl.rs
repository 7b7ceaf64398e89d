use crate::log::{
    BLOCK, blocks, check_when_aged, crash_under_pressure, expect, figure, overwrite, refusal,
    stamp, start,
};
use leap_sdk::testing::Crash;
use leap_sdk::{Error, Request, State};

/// Each argument has keys that end in a comma, or none.
fn stack(disk: &str, zones: &str, ftl: &str) -> String {
    format!(
        "store.ssd = {{ {disk} type = 'disk', size = '3MiB', zones = {{ {zones} size = '64k' }} }}
         store.top = {{ {ftl} type = 'ftl', on = 'ssd' }}"
    )
}

#[test]
fn it_conforms_after_five_overwrites() {
    let all = "without = ['core-buffers', 'channel-allocation', 'lock-free-map', 'fine-draining'],";
    check_when_aged(&stack("", "channels = 2, chips_per_channel = 2, offline = [20],", ""), 2);
    check_when_aged(&stack("block_size = 4096, metadata_size = 16,", "max_open = 3,", ""), 2);
    check_when_aged(&stack("", "channels = 4,", all), 1);
}

#[test]
fn crashes_among_draining_collection_and_recovery_lose_nothing() {
    crash_under_pressure(&stack("", "channels = 4,", ""));
}

#[test]
fn long_zones_are_recovered_from_their_trailers_and_metadata() {
    for metadata in ["", "block_size = 4096, metadata_size = 16,"] {
        let stack = stack(metadata, "max_open = 3,", "buffer = '512k',");
        let node = start(&stack.replace("3MiB", "40MiB").replace("64k", "2MiB"));
        for edition in 1..3 {
            overwrite(&node, 0..1500, edition).unwrap();
            node.run(node.flush()).unwrap();
            node.crash(Crash::PowerCut);
            let before = node.traffic("ssd").read_bytes;
            node.start().unwrap();
            let read = node.traffic("ssd").read_bytes - before;
            assert!(read < if metadata.is_empty() { 30 } else { 500 } * BLOCK, "{read} bytes");
            expect(&node, 0..1500, &[edition]);
        }
    }
}

#[test]
fn a_crash_costs_no_scan() {
    let node = start(&stack("", "", ""));
    overwrite(&node, 0..blocks(&node), 1).unwrap();
    node.crash(Crash::Kill);
    let before = node.traffic("ssd").read_bytes;
    node.start().unwrap();
    assert_eq!(node.traffic("ssd").read_bytes - before, 2 * BLOCK, "only the label is read");
    expect(&node, 0..blocks(&node), &[1]);
}

#[test]
fn one_core_keeps_every_chip_busy() {
    let node =
        start(&stack("", "channels = 4, chips_per_channel = 2,", "").replace("3MiB", "8MiB"));
    node.write("top", 0, &[7; 2 << 20]).unwrap();
    node.run(node.flush()).unwrap();
    let mut by_chip = [0; 8];
    for (zone, bytes) in node.disk("ssd").peek(0, 8 << 20).chunks(64 << 10).enumerate() {
        by_chip[zone % 8] += bytes.chunks(4096).filter(|&block| block == [7; 4096]).count();
    }
    assert!(by_chip.iter().all(|blocks| (32..96).contains(blocks)), "{by_chip:?}");
}

#[test]
fn wear_is_spread_over_zones_that_hold_cold_data() {
    let node = start(&stack("latency = '1us',", "", ""));
    let all = blocks(&node);
    overwrite(&node, 0..all, 1).unwrap();
    for _ in 0..600 {
        node.run(stamp(&node, 0..40, 2, Request::new())).unwrap();
    }
    let mean = figure(&node, "log_written_bytes") / f64::from(46 << 16);
    let most = figure(&node, "most_erases");
    assert!(most < mean + 16.0, "the mean is {mean}, and the most {most}");
    // It knows its wear after a stop.
    node.stop().unwrap();
    node.start().unwrap();
    assert!(figure(&node, "most_erases") >= most - 1.0);
    expect(&node, 40..all, &[1]);
}

#[test]
fn a_drive_that_wears_out_refuses_writes_and_keeps_its_data() {
    let node = start(&stack("", "endurance = 6, offline = [5],", ""));
    let all = blocks(&node);
    assert_eq!(figure(&node, "bad_segments"), 1.0);
    let mut editions = 1..100;
    let last = editions.find(|&edition| overwrite(&node, 0..all, edition).is_err()).unwrap();
    assert!(last > 2 && figure(&node, "bad_segments") > 2.0);
    assert_eq!(node.write("top", 0, &[0; 128 << 10]), Err(Error::Full));
    assert_eq!(node.store("top").status().state, State::Degraded);
    node.stop().unwrap();
    node.start().unwrap();
    expect(&node, 0..all, &[last - 1, last]);
}

#[test]
fn a_stack_that_cannot_work_says_what_it_needs() {
    let plain = "store.a = { type = 'disk', size = '8MiB' }\nstore.b = { type = 'ftl', on = 'a' }";
    for (stack, needs) in [
        (plain, "has no zones"),
        (&stack("", "", "").replace("3MiB", "512k"), "it needs at least"),
        (&stack("", "", "buffer = '4MiB',"), "it needs at least"),
        (&stack("", "", "buffer = '4k',"), "it must be"),
        (&stack("", "", "without = ['brakes'],"), "core-buffers"),
    ] {
        assert!(refusal(stack).contains(needs), "{}", refusal(stack));
    }
    let node = start(&stack("", "", ""));
    node.stop().unwrap();
    for (keys, key) in [("spare = 50,", "spare"), ("buffer = '512k',", "buffer")] {
        node.set_stack(&stack("", "", keys));
        assert_eq!(node.start().unwrap_err().key.unwrap(), key);
    }
}
