//! `raid5` and `raid6`.

mod crashes;
mod damage;
mod members;
mod teafa;

use crate::node::metric_of;
use leap_sdk::State;
use leap_sdk::testing::Simulation;
use leap_services::TYPES;
use serde_json::Value;
use std::time::Duration;

const CHUNK: usize = 8 << 10;
/// Where the first stripe lies on a small member.
const START: u64 = 1 << 20;
const DISKS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];
/// Each level, with enough members that a small write adjusts the parity and a larger one does not.
const LEVELS: [Level; 2] = [Level { parities: 1, count: 5 }, Level { parities: 2, count: 7 }];

#[derive(Clone, Copy, Debug)]
struct Level {
    parities: usize,
    count: usize,
}

impl Level {
    fn members(self) -> &'static [&'static str] {
        &DISKS[..self.count]
    }

    fn stripe(self) -> usize {
        (self.count - self.parities) * CHUNK
    }

    /// The array alone. `keys` each start with a comma.
    fn over(self, on: &[impl std::fmt::Debug], keys: &str) -> String {
        let level = 4 + self.parities;
        format!("store.array = {{ type = 'raid{level}', on = {on:?}, chunk = {CHUNK}{keys} }}\n")
    }

    fn stack(self, keys: &str) -> String {
        disks(self.members(), "1280k") + &self.over(self.members(), keys)
    }

    /// With a layer over each disk.
    fn layered(self, layer: &str) -> String {
        let names = Vec::from_iter(self.members().iter().map(|disk| format!("{disk}2")));
        let store = |disk| format!("store.{disk}2 = {{ on = '{disk}', {layer} }}\n");
        let layers: String = self.members().iter().map(store).collect();
        disks(self.members(), "4M") + &layers + &self.over(&names, "")
    }

    /// As many members as can be lost, chosen by the seed.
    fn victims(self, node: &Simulation) -> Vec<&'static str> {
        let mut left = self.members().to_vec();
        (0..self.parities).map(|_| left.remove(node.random(left.len() as u64) as usize)).collect()
    }
}

pub fn disks(names: &[&str], size: &str) -> String {
    names.iter().map(|it| format!("store.{it} = {{ type = 'disk', size = '{size}' }}\n")).collect()
}

/// The disks `c` and `d`, and a mirror `pair` of `a` and `b`. Where nothing was written, one of
/// its copies reads as zeroes and the other as noise.
pub fn unlike_pair() -> String {
    let key = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/sample.key");
    disks(&DISKS[..4], "4M")
        + &format!("store.e = {{ type = 'encrypt', on = 'a', key_file = {key:?} }}\n")
        + "store.pair = { type = 'mirror', on = ['e', 'b'] }\n"
}

/// Bytes in which no two sectors, of any editions, are alike.
pub fn pattern(edition: u8, len: usize) -> Vec<u8> {
    let sector = |at: usize| [edition, at as u8, (at >> 8) as u8, (at * 37) as u8 ^ edition];
    (0..len / 512).map(|at| sector(at).repeat(128)).collect::<Vec<_>>().concat()
}

/// A running node, and what its array holds from the start.
pub fn filled(stack: &str, len: usize, seed: u64) -> (Simulation, Vec<u8>) {
    let (node, data) = (Simulation::new(TYPES, stack, seed), pattern(1, len));
    node.start().unwrap();
    node.write("array", 0, &data).unwrap();
    node.stop().unwrap();
    node.start().unwrap();
    (node, data)
}

pub fn overwrite(node: &Simulation, data: &mut [u8], offset: usize, new: &[u8]) {
    node.write("array", offset as u64, new).unwrap();
    data[offset..][..new.len()].copy_from_slice(new);
}

pub fn set_away(node: &Simulation, disks: &[&str], is_away: bool) {
    disks.iter().for_each(|disk| node.disk(disk).set_away(is_away));
}

pub fn state(node: &Simulation) -> State {
    node.store("array").status().state
}

pub fn metric(node: &Simulation, name: &str) -> u64 {
    figure(node, "array", name)
}

fn figure(node: &Simulation, store: &str, name: &str) -> u64 {
    metric_of(node, store, name) as u64
}

#[track_caller]
fn pass_until(node: &Simulation, condition: impl Fn() -> bool) {
    let mut steps = (0..2000).map(|_| node.pass(Duration::from_millis(50)));
    assert!(steps.any(|()| condition()), "{:?}", node.store("array").status().message);
}

#[track_caller]
pub fn recover(node: &Simulation) {
    pass_until(node, || state(node) == State::Healthy && metric(node, "rebuild_left_bytes") == 0);
}

#[track_caller]
pub fn expect(node: &Simulation, data: &[u8]) {
    assert!(node.read("array", 0, data.len()).unwrap() == data, "the data is wrong");
}

/// Returns how many bytes were repaired, mismatched and lost.
pub fn scrub(node: &Simulation) -> [u64; 3] {
    let ask = |verb| node.run(node.control("array", verb, Value::Null)).unwrap();
    ask("scrub");
    pass_until(node, || ask("scrub-status")["running"] == false);
    let found = ask("scrub-status");
    ["repaired_bytes", "mismatched_bytes", "lost_bytes"].map(|key| found[key].as_u64().unwrap())
}

#[test]
fn parity_rotates_and_only_partial_writes_are_recorded() {
    let level = Level { parities: 1, count: 3 };
    let (node, data) = filled(&level.stack(""), 6 * CHUNK, 0);
    let chunk = |index: usize| data[index * CHUNK..][..CHUNK].to_vec();
    let parity = |at| Vec::from_iter(chunk(at).iter().zip(chunk(at + 1)).map(|(a, b)| a ^ b));
    for (disk, chunks) in [
        ("a", [chunk(0), chunk(3), parity(4)]),
        ("b", [chunk(1), parity(2), chunk(4)]),
        ("c", [parity(0), chunk(2), chunk(5)]),
    ] {
        assert!(node.disk(disk).peek(START, 3 * CHUNK) == chunks.concat(), "{disk}");
    }

    let cost = |offset, len| {
        let traffic = || level.members().iter().map(|disk| node.traffic(disk));
        let total = || traffic().map(|it| it.read_bytes + it.written_bytes).sum::<u64>();
        let before = total();
        node.write("array", offset, &pattern(2, len)).unwrap();
        (total() - before) as usize
    };
    cost(0, 6 * CHUNK);
    assert_eq!((cost(0, 6 * CHUNK), metric(&node, "journaled_writes")), (9 * CHUNK, 0));
    cost(4096, 4096);
    assert_eq!(metric(&node, "journaled_writes"), 1);
}

#[test]
fn whole_stripes_are_discarded_and_zeroed_without_taking_space() {
    for level in LEVELS {
        let stack = level.stack("").replace("size =", "discarded_zero = true, size =");
        let (node, mut data) = filled(&stack, 16 * level.stripe(), 0);
        let used = || level.members().iter().map(|it| node.disk(it).used_bytes()).sum::<u64>();
        let (array, request, before) = (node.store("array"), Default::default(), used());
        let (stripe, len) = (level.stripe(), 7 * level.stripe());
        node.run(array.write_zeroes(4096, len as u64, request)).unwrap();
        node.run(array.discard(8 * stripe as u64 - 4096, len as u64 + 8192, request)).unwrap();
        data[4096..][..len].fill(0);
        data[8 * stripe..][..len].fill(0);
        assert!(used() < before - (8 * level.count * CHUNK) as u64);
        set_away(&node, &level.victims(&node), true);
        expect(&node, &data);
    }
}
