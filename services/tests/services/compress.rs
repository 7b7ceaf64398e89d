use crate::node::{metric_of, running};
use leap_sdk::testing::{Check, Crash, Simulation};
use leap_sdk::{Error, Request, State};
use leap_services::TYPES;
use std::time::Duration;

const BLOCK: usize = 4096;

fn stack(room: &str, keys: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '{room}' }}
         store.s = {{ type = 'compress', on = 'a', cache_size = '64k', {keys} }}"
    )
}

fn started(room: &str, keys: &str) -> Simulation {
    running(&stack(room, keys), 0)
}

/// Blocks that each begin with that many bytes of noise, and go on with text.
fn data(seed: u64, blocks: usize, noisy: usize) -> Vec<u8> {
    let (mut bytes, mut state) = (b"some words, and ".repeat(blocks * BLOCK / 16), seed << 32 | 1);
    for word in bytes.chunks_mut(BLOCK).flat_map(|block| block[..noisy].chunks_mut(4)) {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        word.copy_from_slice(&state.to_le_bytes()[4..]);
    }
    bytes
}

fn metric(node: &Simulation, name: &str) -> u64 {
    metric_of(node, "s", name) as u64
}

fn trim(node: &Simulation, len: u64) {
    node.run(node.store("s").discard(0, len, Request::new())).unwrap();
}

#[test]
fn a_store_with_no_room_to_spare_conforms_and_leaks_nothing() {
    let expect_no_leak = |node: &Simulation| {
        node.pass(Duration::from_secs(3));
        let (used, live) =
            (node.store("s").status().used_bytes.unwrap(), metric(node, "live_bytes"));
        assert!(used <= 2 * live + (256 << 10), "{used} bytes hold {live}");
        assert!(live <= metric(node, "data_bytes") / 4096 * 4112);
    };
    for (codec, seeds) in [("lz4", 8), ("zstd", 1)] {
        let check = Check::new(TYPES, &stack("3M", &format!("codec = '{codec}'")));
        check.seeds(seeds).rounds(12, 400).inspect(expect_no_leak).run();
    }
}

#[test]
fn space_is_really_saved_and_given_back() {
    let node = started("8M", "size = '16M'");
    let (mut all, mut used) = (Vec::new(), vec![node.disk("a").used_bytes()]);
    for codec in ["zstd", "lz4"] {
        node.stop().unwrap();
        node.set_stack(&stack("8M", &format!("size = '16M', codec = '{codec}'")));
        node.start().unwrap();
        let bytes = data(1, 1024, 900);
        node.write("s", all.len() as u64, &bytes).unwrap();
        node.run(node.flush()).unwrap();
        all.extend(bytes);
        used.push(node.disk("a").used_bytes());
    }
    assert!(used.windows(2).all(|pair| pair[1] - pair[0] < 1300 << 10), "{used:?}");
    assert!(node.read("s", 0, all.len()).unwrap() == all);
    trim(&node, 16 << 20);
    node.crash(Crash::Kill);
    node.start().unwrap();
    node.pass(Duration::from_secs(3));
    assert_eq!(metric(&node, "live_bytes"), 0);
    assert!(node.disk("a").used_bytes() < used[0] + (600 << 10));
}

#[test]
fn noise_is_not_compressed_and_fits_the_default_size_for_ever() {
    let node = started("8M", "codec = 'zstd'");
    let blocks = node.store("s").size() as usize / BLOCK;
    let mut all = data(0, blocks, BLOCK);
    node.write("s", 0, &all).unwrap();
    assert_eq!(metric(&node, "uncompressed_blocks"), blocks as u64);
    assert!(metric(&node, "untried_blocks") > blocks as u64 * 9 / 10);
    for round in 1..3000 {
        let start = node.random(blocks as u64) as usize * BLOCK;
        all[start..][..BLOCK].copy_from_slice(&data(round, 1, BLOCK));
        node.write("s", start as u64, &all[start..][..BLOCK]).unwrap();
        if round % 100 == 0 {
            node.run(node.flush()).unwrap();
            node.crash_during(
                Crash::PowerCut,
                node.random(300),
                node.sleep(Duration::from_secs(2)),
            );
            node.start().unwrap();
        }
    }
    assert!(node.read("s", 0, all.len()).unwrap() == all);
    assert_eq!(node.store("s").status().state, State::Healthy);
}

#[test]
fn a_full_store_warns_refuses_writes_and_harms_nothing() {
    let node = started("4M", "size = '8M'");
    let write = |block: u64| node.write("s", block * 4096, &data(block, 1, BLOCK));
    let (mut blocks, mut warned) = (0, 0);
    while write(blocks).is_ok() {
        blocks += 1;
        warned += u64::from(node.store("s").status().state == State::Degraded);
    }
    assert_eq!(write(blocks), Err(Error::Full));
    assert!(warned > blocks / 6 && warned < blocks / 4, "{warned} of {blocks}");
    (0..blocks).rev().try_for_each(write).unwrap();
    trim(&node, 10 * 4096);
    (blocks..blocks + 10).try_for_each(write).unwrap();
    assert_eq!(write(0), Err(Error::Full));

    node.stop().unwrap();
    node.set_stack(&stack("4M", "size = '32M'"));
    assert!(node.start().unwrap_err().message.contains("its map has room for"));
    node.set_stack(&stack("4M", "size = '1M'"));
    assert!(node.start().unwrap_err().message.contains("holds data beyond"));
    node.set_stack(&stack("16M", "size = '1G'"));
    node.start().unwrap();
    (blocks + 10..3 * blocks).try_for_each(write).unwrap();
    for block in 10..3 * blocks {
        assert!(node.read("s", block * 4096, BLOCK).unwrap() == data(block, 1, BLOCK));
    }
}

#[test]
fn damage_fails_one_block_and_its_neighbours_are_still_collected() {
    let (node, bytes) = (started("4M", "size = '1M'"), data(0, 200, BLOCK));
    // One at a time, since the parts of a long write may take turns in the log.
    for (offset, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
        node.write("s", offset, block).unwrap();
    }
    node.run(node.flush()).unwrap();
    let holds_it = |&at: &u64| node.disk("a").peek(at + 16, 64) == bytes[..64];
    let place = (0..4 << 20).step_by(BLOCK).find(holds_it).unwrap();
    node.disk("a").corrupt(place + 4);
    node.write("s", 2 * 4096, &[0; 60 * BLOCK]).unwrap();
    node.pass(Duration::from_secs(5));
    assert_eq!(metric(&node, "moved_bytes"), 2 * 4112);
    assert_eq!(node.store("s").status().state, State::Degraded);
    assert_eq!(node.read("s", 0, BLOCK), Err(Error::Corrupt));
    assert!(node.read("s", 4096, BLOCK).unwrap() == bytes[BLOCK..2 * BLOCK]);
    trim(&node, 4096);
    node.pass(Duration::from_secs(5));
    assert_eq!(node.disk("a").peek(place + 16, 64), [0; 64]);
}

#[test]
fn foreign_data_and_a_tiny_store_are_refused() {
    let node = Simulation::new(TYPES, &stack("1M", "size = '1M'"), 0);
    assert!(node.start().unwrap_err().message.contains("too small"));
    node.set_stack(&stack("4M", "size = '1M'"));
    node.disk("a").poke(0, b"XFSB");
    let before = node.disk("a").image();
    assert!(node.start().unwrap_err().message.contains("an XFS file system"));
    assert_eq!(node.disk("a").image(), before);
}
