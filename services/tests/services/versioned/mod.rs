mod model;

use crate::node::running;
use leap_sdk::testing::{Check, Crash, Simulation};
use leap_sdk::{Buffer, Command, Data, Error, Request, Result, Setup, State};
use leap_services::TYPES;
use serde_json::{Value, json};
use std::time::Duration;

const PUBLISH: u64 = 1 << 32;
const PIN: u64 = 1 << 33;

fn stack(size: &str, more: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '{size}' }}
         store.s = {{ type = 'versioned', on = 'a', cache_size = '64k' }}
         drive.w = {{ on = 's' }}
         drive.r = {{ on = 's', read_only = true, version = 'published' }}
         {more}"
    )
}

fn started(size: &str) -> Simulation {
    running(&stack(size, ""), 0)
}

fn ask(node: &Simulation, verb: &str, arguments: Value) -> Setup<Value> {
    node.run(node.control("s", verb, arguments))
}

/// A commit of extents, each an offset and its data.
fn commit(tag: u64, flags: u64, extents: &[(u64, Vec<u8>)]) -> Command {
    let mut bytes = Vec::new();
    for (offset, data) in extents {
        bytes.extend([*offset, data.len() as u64].map(u64::to_le_bytes).concat());
    }
    bytes.resize(4096, 0);
    extents.iter().for_each(|(_, data)| bytes.extend(data));
    let mut buffer = Buffer::new(bytes.len());
    buffer.copy_from_slice(&bytes);
    Command::new(*b"VCMT", [tag, flags | extents.len() as u64], Data::ToDrive(buffer.source()))
}

fn send(node: &Simulation, drive: &str, command: Command) -> Result<u64> {
    node.run(node.store(drive).command(command, Request::new()))
}

#[test]
fn the_writer_conforms_while_versions_are_published_and_the_log_fills() {
    for size in ["3600k", "8M"] {
        let publish = async |node: &Simulation| {
            for _ in 0..4 {
                node.sleep(Duration::from_micros(node.random(3000))).await;
                let _ = node.control("s", "publish", Value::Null).await;
            }
        };
        let check = Check::new(TYPES, &stack(size, "")).seeds(4).meanwhile(publish);
        if size == "8M" { check } else { check.tolerate(Error::Full) }.run();
    }
}

#[test]
fn a_full_log_warns_first_harms_nothing_and_empties_when_its_pin_moves() {
    let node = started("8M");
    let (size, state) = (node.store("w").size(), || node.store("s").status().state);
    node.write("w", 0, &vec![1; size as usize]).unwrap();
    assert_eq!(state(), State::Healthy);
    ask(&node, "publish", Value::Null).unwrap();
    let (mut fitted, mut unwarned) = (0, 0);
    while node.write("w", fitted * 4096, &[2; 4096]).is_ok() {
        (fitted, unwarned) = (fitted + 1, unwarned + u64::from(state() == State::Healthy));
    }
    assert!(fitted * 4096 > size / 8 && unwarned == fitted * 4 / 5, "{fitted} {unwarned}");
    for crash in [Crash::Kill, Crash::PowerCut] {
        assert_eq!(node.write("w", fitted * 4096, &[2; 4096]), Err(Error::Full));
        let two = [(0, vec![3; 512]), (size - 512, vec![3; 512])];
        assert_eq!(send(&node, "w", commit(0, 0, &two)), Err(Error::Full));
        assert_eq!(node.read("w", 0, 512).unwrap(), [2; 512]);
        // What no pin shows can be overwritten, and anything can be trimmed.
        node.write("w", 4096, &[4; 4096]).unwrap();
        node.run(node.store("w").discard(size / 2 / 4096 * 4096, 1 << 20, Request::new())).unwrap();
        node.run(node.flush()).unwrap();
        node.crash(crash);
        node.start().unwrap();
        assert!(node.read("r", 0, size as usize).unwrap().iter().all(|&byte| byte == 1));
    }
    ask(&node, "publish", Value::Null).unwrap();
    node.write("w", fitted * 4096, &[2; 4096]).unwrap();
    assert_eq!(state(), State::Healthy);
}

#[test]
fn the_largest_commits_fit_and_bad_ones_change_nothing() {
    let node = started("256M");
    let size = node.store("w").size();
    // Each touches as many blocks, and as many pages of the map, as its length allows.
    let spread = |len| Vec::from_iter((0..64).map(|at| ((at << 21) + 3584, vec![at as u8; len])));
    for (version, len) in (1..).zip([7680, 5120, 7680]) {
        assert_eq!(send(&node, "w", commit(0, PUBLISH | PIN, &spread(len))), Ok(version));
    }
    let block = || vec![9; 4096];
    let mut cut_short = commit(0, 0, &[(0, block())]);
    cut_short.arguments[1] = 2;
    let mut too_long = commit(0, 0, &[(0, block()), (4096, block())]);
    too_long.arguments[1] = 1;
    for (command, error) in [
        (commit(0, 0, &[(0, block()), (3584, block())]), Error::Invalid),
        (commit(0, 0, &[(0, block()), (size - 512, block())]), Error::OutOfRange),
        (commit(0, 0, &[(0, block()), (u64::MAX - 511, block())]), Error::OutOfRange),
        (commit(0, 0, &[(100, block())]), Error::Invalid),
        (commit(0, 0, &[(0, vec![9; 512 << 10])]), Error::Invalid),
        (commit(0, 0, &Vec::from_iter((0..65).map(|at| (at * 4096, block())))), Error::Invalid),
        (commit(0, 1 << 34, &[(0, block())]), Error::Invalid),
        (cut_short, Error::Invalid),
        (too_long, Error::Invalid),
        (Command::new(*b"VCMT", [0, 1], Data::None), Error::Invalid),
        (Command::new(*b"what", [0, 0], Data::None), Error::Unsupported),
    ] {
        assert_eq!(send(&node, "w", command), Err(error));
    }
    assert_eq!(send(&node, "r", commit(0, 0, &[(0, block())])), Err(Error::ReadOnly));
    assert_eq!(ask(&node, "list", Value::Null).unwrap()["latest"], 3);
    assert_eq!(node.read("w", 0, 4096).unwrap(), [0; 4096]);
    assert_eq!(node.read("r", (63 << 21) + 3584, 7680).unwrap(), [63; 7680]);
}

#[test]
fn a_reader_keeps_its_number_through_growth_and_its_pin_cannot_be_taken() {
    let node = started("4M");
    let (small, reader) = (node.store("w").size(), |at: &str| {
        stack("8M", &format!("drive.old = {{ on = 's', read_only = true, version = '{at}' }}"))
    });
    node.write("w", 0, &[1; 512 << 10]).unwrap();
    node.write("w", 0, &[2; 512 << 10]).unwrap();
    node.stop().unwrap();
    for (at, problem) in
        [("1", "is gone"), ("3", "no version 3 yet"), ("x", "no version is pinned")]
    {
        node.set_stack(&reader(at));
        assert!(node.start().unwrap_err().message.contains(problem));
    }
    node.set_stack(&reader("2"));
    for crash in [Crash::PowerCut, Crash::Kill] {
        node.start().unwrap();
        let data = Vec::from_iter((0..small + (1 << 20)).map(|at| (at / 509) as u8));
        node.write("w", 0, &data).unwrap();
        assert!(node.read("w", 0, data.len()).unwrap() == data);
        for offset in [0, 512, 260_096] {
            assert_eq!(node.read("old", offset, 4096).unwrap(), [2; 4096]);
        }
        let refusal = ask(&node, "unpin", json!({ "name": "2" })).unwrap_err();
        assert!(refusal.message.contains("drive `old`"));
        node.crash(crash);
    }
}

#[test]
fn pins_have_plain_names_and_a_limit() {
    let node = started("4M");
    for name in ["", "latest", "a b", "007", "1", &"x".repeat(57), "published"] {
        assert!(ask(&node, "pin", json!({ "name": name })).is_err(), "{name}");
    }
    let pin = |index: u32| ask(&node, "pin", json!({ "name": format!("{index:x>56}") }));
    (1..256).for_each(|index| _ = pin(index).unwrap());
    assert!(pin(256).unwrap_err().message.contains("256 pins"));
    assert_eq!(send(&node, "w", commit(0, PIN, &[(0, vec![1; 512])])), Err(Error::Full));
    let before = ask(&node, "list", Value::Null).unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert_eq!(ask(&node, "list", Value::Null).unwrap(), before);
}
