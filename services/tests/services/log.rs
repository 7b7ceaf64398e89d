//! What the tests of `csal` and `ftl` share. The store under test is `top`.

use crate::node::{metric_of, running};
use leap_sdk::task::join_all;
use leap_sdk::testing::{Check, Crash, Simulation, seeds};
use leap_sdk::{Buffer, Request, Result};
use leap_services::TYPES;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

pub const BLOCK: u64 = 4096;

pub fn start(stack: &str) -> Simulation {
    running(stack, 0)
}

pub fn refusal(stack: &str) -> String {
    Simulation::new(TYPES, stack, 0).start().unwrap_err().to_string()
}

pub fn figure(node: &Simulation, name: &str) -> f64 {
    metric_of(node, "top", name)
}

pub fn blocks(node: &Simulation) -> u64 {
    node.store("top").size() / BLOCK
}

/// Writes each block with its number and an edition, through every core.
pub async fn stamp(
    node: &Simulation,
    blocks: impl Iterator<Item = u64>,
    edition: u64,
    request: Request,
) -> Result {
    let cores = node.instances("top");
    let write = async |(turn, block): (usize, u64)| {
        let mut data = Buffer::zeroed(BLOCK as usize);
        data[..16].copy_from_slice([block, edition].map(u64::to_le_bytes).as_flattened());
        cores[turn % cores.len()].write(block * BLOCK, data.source(), request).await
    };
    join_all(blocks.enumerate().map(write)).await
}

pub fn shuffled(node: &Simulation, blocks: Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let mut order = Vec::from_iter(blocks);
    (1..order.len()).for_each(|last| order.swap(last, node.random(last as u64 + 1) as usize));
    order.into_iter()
}

/// Writes each of the blocks once, in a random order.
pub fn overwrite(node: &Simulation, blocks: Range<u64>, edition: u64) -> Result {
    node.run(stamp(node, shuffled(node, blocks), edition, Request::new()))
}

fn editions(node: &Simulation, blocks: Range<u64>) -> Vec<u64> {
    let bytes =
        node.read("top", blocks.start * BLOCK, ((blocks.end - blocks.start) * BLOCK) as usize);
    let edition = |(block, data): (u64, &[u8])| {
        let [number, edition] = [0, 1].map(|word| u64::from_le_bytes(data.as_chunks().0[word]));
        assert_eq!(number, block, "a block has another's data");
        edition
    };
    blocks.zip(bytes.unwrap().chunks(BLOCK as usize)).map(edition).collect()
}

#[track_caller]
pub fn expect(node: &Simulation, blocks: Range<u64>, allowed: &[u64]) {
    assert_eq!(editions(node, blocks).into_iter().find(|edition| !allowed.contains(edition)), None);
}

/// Puts a stack through the kit, with all of it overwritten five times after the first round. The
/// later rounds' crashes and power cuts then fall among the background work.
pub fn check_when_aged(stack: &str, count: u64) {
    let (is_aged, collected) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0.0)));
    let (flag, seen, total) = (is_aged.clone(), collected.clone(), collected.clone());
    let age = move |node: &Simulation| {
        // After that, a little is written between rounds, to refill what the guest has trimmed.
        let count = if flag.replace(true) { blocks(node) / 3 } else { 5 * blocks(node) };
        // With the same contents, which the kit's guest expects.
        let mut contents = Buffer::new(node.store("top").size() as usize);
        node.run(node.store("top").read(0, contents.sink(), Request::new())).unwrap();
        let (contents, top) = (contents.freeze(), node.store("top"));
        let write = |block| {
            let (bytes, mut request) = (block * BLOCK..(block + 1) * BLOCK, Request::new());
            request.tenant = (block % 3) as u16;
            top.write(bytes.start, contents.source().piece(0, &bytes), request)
        };
        let order = (0..5).flat_map(|_| shuffled(node, 0..blocks(node))).take(count as usize);
        node.run(join_all(order.map(write))).unwrap();
    };
    // What this counts was moved under the kit's own load.
    let watch = async move |node: &Simulation| {
        for step in 0..30 {
            let before = figure(node, "collected_bytes");
            node.sleep(std::time::Duration::from_micros(20 * step * step)).await;
            seen.set(seen.get() + figure(node, "collected_bytes") - before);
        }
    };
    let check =
        Check::new(TYPES, stack).span(u64::MAX).rounds(10, 200).inspect(age).meanwhile(watch);
    let mut power_cuts = 0;
    for seed in seeds(count) {
        is_aged.set(false);
        power_cuts += check.run_seed(seed).unwrap().power_cuts;
    }
    assert!(power_cuts > 0 && total.get() > 0.0, "the rounds met no collection");
}

/// Crashes a full drive again and again under nothing but random writes, so that it is always
/// short of room, and crashes its recovery too. It must lose nothing, and never be left stuck.
pub fn crash_under_pressure(stack: &str) {
    for seed in seeds(2) {
        let node = running(stack, seed);
        let (all, mut collected) = (blocks(&node), 0.0);
        (0..2).for_each(|_| overwrite(&node, 0..all, 0).unwrap());
        let mut known = vec![0; all as usize];
        for edition in (1..60).step_by(2) {
            // In some rounds the crash comes before anything has been done.
            if edition % 3 == 0 {
                let some = Vec::from_iter(shuffled(&node, 0..all).take(100));
                node.run(stamp(&node, some.iter().copied(), edition, Request::new())).unwrap();
                some.into_iter().for_each(|block| known[block as usize] = edition);
                collected += figure(&node, "collected_bytes");
            }
            node.run(node.flush()).unwrap();
            let crash = || [Crash::Kill, Crash::PowerCut, Crash::PowerCut][node.random(3) as usize];
            let more = stamp(&node, shuffled(&node, 0..all), edition + 1, Request::new());
            node.crash_during(crash(), node.random(1000), more);
            node.crash_during(crash(), node.random(200), node.open());
            node.start().unwrap();
            for (found, known) in editions(&node, 0..all).into_iter().zip(&mut known) {
                assert!(found == *known || found == edition + 1, "edition {found}, not {known}");
                *known = found;
            }
        }
        assert!(collected > 0.0);
    }
}
