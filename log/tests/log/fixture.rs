//! A sample bucket that every later version must open.

use super::*;
use leap_sdk::testing::Crash;
use std::fs;
use std::path::Path;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/object-1");

/// The saved objects depend on these never changing. The first is trimmed.
fn samples() -> impl Iterator<Item = (u64, Vec<u8>)> {
    let text = |place| format!("sample {place}\n").bytes().cycle().take(4096).collect();
    (0..4u64).map(move |place| (place << 36, text(place)))
}

fn make() {
    let node = started("1T");
    samples().for_each(|(offset, bytes)| node.write("s", offset, &bytes).unwrap());
    flush(&node, "s").unwrap();
    node.run(node.store("s").discard(0, 4096, Default::default())).unwrap();
    flush(&node, "s").unwrap();
    node.crash(Crash::PowerCut);
    fs::create_dir_all(FOLDER).unwrap();
    for (name, bytes) in bucket::with(|world| world.objects.clone()) {
        fs::write(Path::new(FOLDER).join(name), bytes).unwrap();
    }
}

#[test]
fn the_first_format_still_opens() {
    if !Path::new(FOLDER).exists() && std::env::var_os("LEAP_NEW_FIXTURES").is_some() {
        make();
    }
    let node = node("1T");
    for entry in fs::read_dir(FOLDER).unwrap().map(Result::unwrap) {
        let (name, bytes) = (entry.file_name().into_string().unwrap(), fs::read(entry.path()));
        bucket::with(|world| world.objects.insert(name, bytes.unwrap().into()));
    }
    for first in [0, 1] {
        node.start().unwrap();
        assert_eq!(node.read("s", 0, 4096).unwrap(), [first; 4096]);
        for (offset, bytes) in samples().skip(1) {
            assert!(node.read("s", offset, 4096).unwrap() == bytes);
        }
        node.write("s", 0, &[1; 4096]).unwrap();
        node.stop().unwrap();
    }
}
