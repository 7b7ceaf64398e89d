//! `afa`, and the members' side of conversion.

use crate::node::running;
use crate::raid::{
    disks, expect, filled, metric, overwrite, pattern, recover, scrub, set_away, state, unlike_pair,
};
use leap_sdk::testing::{Check, Crash, Image, Simulation, seeds};
use leap_sdk::{Buffer, Command, Data, Error, Request, State};
use leap_services::TYPES;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

const DISKS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const CHUNK: usize = 8 << 10;
/// On a small member: where the backups start, and the stripes.
const BACKUPS: u64 = 512 << 10;
const STRIPES: u64 = 2 << 20;
const TAGGED: &str = "block_size = 4096, metadata_size = 16,";

/// Three data members and `parity` more, each with `rows` chunks. Those that `convert` do so.
fn stack(parity: usize, rows: usize, disk_keys: &str, convert: usize, keys: &str) -> String {
    let (names, size) = (&DISKS[..3 + parity], STRIPES as usize + rows * CHUNK);
    let disks = disks(names, &size.to_string()).replace("size =", &format!("{disk_keys} size ="));
    let filter = |(index, disk)| {
        let kind = if index < convert { "parity" } else { "pass" };
        format!("store.{disk}2 = {{ type = '{kind}', on = '{disk}' }}\n")
    };
    let on = Vec::from_iter(names.iter().map(|disk| format!("{disk}2")));
    let array = format!(
        "store.array = {{ type = 'afa', on = {on:?}, parity = {parity}, chunk = {CHUNK}{keys} }}"
    );
    disks + &String::from_iter(names.iter().enumerate().map(filter)) + &array
}

fn victims(node: &Simulation, parity: usize) -> Vec<&'static str> {
    let mut left = DISKS[..3 + parity].to_vec();
    (0..parity).map(|_| left.remove(node.random(left.len() as u64) as usize)).collect()
}

/// The drive is small, so garbage is collected all the time.
#[test]
fn it_conforms_with_and_without_tags_on_two_cores() {
    for (parity, disk_keys, spare) in [(1, "", 50), (1, TAGGED, 10), (2, TAGGED, 50)] {
        let seen = Rc::new(Cell::new([0; 3]));
        let counts = seen.clone();
        let check = Check::new(
            TYPES,
            &stack(parity, 40, disk_keys, 3, &format!(", transient = '96k', spare = {spare}")),
        );
        let check = check.seeds(6).meanwhile(async move |node| {
            node.sleep(Duration::from_micros(node.random(5000))).await;
            let names = ["collected_bytes", "offloaded_chunks", "lent_stripes"];
            counts.update(|sums| std::array::from_fn(|at| sums[at] + metric(node, names[at])));
        });
        let check = check.inspect(|node| {
            let bytes = node.read("array", 0, node.store("array").size() as usize).unwrap();
            let least = bytes.chunks(4096).filter(|block| **block != [0; 4096]).count() * 4096;
            let used = node.store("array").status().used_bytes.unwrap() as usize;
            assert!((least..=bytes.len()).contains(&used));
        });
        check.run();
        assert!(!seen.get().contains(&0), "{seen:?}");
    }
}

/// As many members as it can spare go under load, or at the very moment of a crash.
#[test]
fn any_members_can_fail_at_any_step_and_with_the_power() {
    for (parity, disk_keys) in [(1, ""), (1, TAGGED), (2, ""), (3, TAGGED)] {
        for seed in seeds(5) {
            let (away, is_whole) = (Rc::new(RefCell::new(Vec::new())), Rc::new(Cell::new(false)));
            let (out, whole) = (away.clone(), is_whole.clone());
            let check = Check::new(
                TYPES,
                &stack(
                    parity,
                    40,
                    disk_keys,
                    4,
                    &format!(", transient = '96k', spare = {}", 10 + 40 * (seed % 2)),
                ),
            );
            let check = check.without_disk_errors().rounds(16, 120).meanwhile(async move |node| {
                node.sleep(Duration::from_micros(node.random(1500))).await;
                if state(node) == State::Healthy && out.borrow().is_empty() {
                    whole.set(node.random(3) == 0);
                    for victim in victims(node, parity).into_iter().filter(|_| !whole.get()) {
                        out.borrow_mut().push(victim);
                        node.disk(victim).set_away(true);
                        node.sleep(Duration::from_micros(node.random(500))).await;
                    }
                } else if node.random(2) == 0 {
                    set_away(node, &out.take(), false);
                    node.sleep(Duration::from_millis(node.random(2000))).await;
                }
            });
            let check = check.after_crash(move |node| {
                if is_whole.take() {
                    away.replace(victims(node, parity));
                    set_away(node, &away.borrow(), true);
                } else if node.random(3) == 0 {
                    set_away(node, &away.take(), false);
                }
            });
            assert!(check.run_seed(seed).unwrap().operations > 0);
        }
    }
}

#[test]
fn members_and_the_array_work_out_the_same_parity() {
    let run = |convert, keys| {
        let node = running(&stack(3, 32, "", convert, keys), 0);
        let read =
            || DISKS.map(|it| node.traffic(&format!("{it}2")).read_bytes).iter().sum::<u64>();
        let before = read();
        for stripe in 0..4 {
            // A write that finds its room at once gets it in order.
            node.pass(Duration::from_millis(10));
            node.write("array", stripe * 3 * CHUNK as u64, &pattern(stripe as u8, 3 * CHUNK))
                .unwrap();
        }
        let backups = || DISKS.map(|disk| node.disk(disk).peek(BACKUPS, 9 * CHUNK)).concat();
        assert!(backups().iter().any(|&byte| byte != 0));
        node.pass(Duration::from_secs(1));
        assert!(backups().iter().all(|&byte| byte == 0), "the backups are not trimmed");
        let counts =
            [metric(&node, "offloaded_chunks"), metric(&node, "computed_chunks"), read() - before];
        (DISKS.map(|disk| node.disk(disk).peek(STRIPES, 4 * CHUNK)), counts)
    };
    let (offloaded, counts) = run(6, "");
    assert_eq!(counts, [12, 0, 0]);
    let (computed, counts) = run(6, ", offload = false");
    assert_eq!(counts, [0, 12, 12 * CHUNK as u64]);
    assert!(computed == offloaded);
    let (mixed, [by_members, by_array, _]) = run(3, "");
    assert!(mixed == offloaded && by_members > 0 && by_array > 0);
}

#[test]
fn tags_spare_a_flush_the_journal_and_survive_a_power_cut() {
    for (disk_keys, bytes) in [(TAGGED, 2 * 4096), ("", 6 * 4096)] {
        let node = running(&stack(1, 32, disk_keys, 0, ""), 0);
        let written = || DISKS[..4].iter().map(|it| node.traffic(it).written_bytes).sum::<u64>();
        let mut data = vec![0; 4 * 4096];
        for block in 0..4 {
            let before = written();
            overwrite(&node, &mut data, block * 4096, &pattern(1 + block as u8, 4096));
            node.run(node.flush()).unwrap();
            // The others announce a region too.
            assert!(block != 1 || written() - before == bytes, "{}", written() - before);
        }
        node.crash(Crash::PowerCut);
        node.disk("a").set_away(true);
        node.start().unwrap();
        expect(&node, &data);
    }
}

#[test]
fn another_core_borrows_stripes_and_gives_them_back_when_space_is_short() {
    let node = running(&stack(1, 64, "", 4, ", transient = '192k', spare = 5"), 0);
    node.pass(Duration::from_millis(10));
    let mut data = pattern(1, node.store("array").size() as usize);
    let (away, mut first) = (node.instances("array").remove(1), Buffer::new(4096));
    first.copy_from_slice(&data[..4096]);
    // The first goes through the home core, which then offers loans.
    (0..2).for_each(|_| node.run(away.write(0, first.source(), Request::new())).unwrap());
    assert!(metric(&node, "lent_stripes") > 1 && metric(&node, "recalls") == 0);
    expect(&node, &data[..4096]);
    for edition in 2..4 {
        let new = pattern(edition, data.len() - 4096);
        overwrite(&node, &mut data, 4096, &new);
    }
    assert!(metric(&node, "recalls") > 0);
    expect(&node, &data);
}

/// Of the data, all but the last stripe has parity.
fn in_both_phases(parity: usize) -> (Simulation, Vec<u8>) {
    let (node, mut data) = filled(&stack(parity, 32, "", 6, ""), 27 * CHUNK, 0);
    overwrite(&node, &mut data, 24 * CHUNK, &pattern(2, 2 * CHUNK));
    node.pass(Duration::from_secs(1));
    (node, data)
}

#[test]
fn the_parity_of_a_half_filled_stripe_relies_on_no_byte_that_was_never_written() {
    for on in [["pair", "c", "d"], ["d", "pair", "c"], ["c", "d", "pair"]] {
        for lost in [["a", "c"], ["a", "d"], ["b", "c"], ["b", "d"]] {
            let array = format!("store.array = {{ type = 'afa', on = {on:?}, chunk = {CHUNK} }}");
            let (node, data) = filled(&(unlike_pair() + &array), 4096, 0);
            node.pass(Duration::from_secs(1));
            assert_eq!(metric(&node, "computed_chunks"), 1);
            set_away(&node, &lost, true);
            expect(&node, &data);
        }
    }
}

#[test]
fn blank_members_are_rebuilt_in_both_phases() {
    for parity in 1..=3 {
        let (node, mut data) = in_both_phases(parity);
        for new in DISKS[..3 + parity].windows(parity) {
            overwrite(&node, &mut data, 4096, &pattern(3 + new[0].as_bytes()[0], 3 * 4096));
            set_away(&node, new, true);
            expect(&node, &data);
            node.pass(Duration::from_secs(1));
            assert_eq!(state(&node), State::Degraded);
            new.iter().for_each(|disk| node.disk(disk).set_image(Image::default()));
            set_away(&node, new, false);
            recover(&node);
        }
        assert_eq!(scrub(&node), [0; 3]);
    }
}

#[test]
fn scrubs_and_reads_heal_damage_in_both_phases() {
    let (node, data) = in_both_phases(2);
    let copies = |bytes: &[u8]| {
        let blocks = (BACKUPS..STRIPES + 32 * CHUNK as u64).step_by(4096);
        let all = DISKS[..5].iter().flat_map(|disk| blocks.clone().map(move |at| (*disk, at)));
        Vec::from_iter(all.filter(|&(disk, at)| node.disk(disk).peek(at, 4096) == bytes[..4096]))
    };
    let (striped, replicated) = (copies(&data), copies(&data[24 * CHUNK..]));
    assert!(!striped.is_empty() && replicated.len() == 3);
    for &(disk, at) in striped.iter().chain(&replicated) {
        node.disk(disk).corrupt(at + 7);
        assert_eq!(scrub(&node), [4096, 0, 0]);
        node.disk(disk).make_unreadable(at);
        expect(&node, &data);
        assert_eq!(scrub(&node)[1..], [0, 0]);
        assert!(node.read(disk, at, 4096).is_ok());
    }
}

#[test]
fn a_full_drive_is_overwritten_again_and_again_and_a_trim_frees_the_members() {
    let node = running(&stack(1, 64, "", 4, ", spare = 5"), 0);
    let mut data = pattern(1, node.store("array").size() as usize);
    node.write("array", 0, &data).unwrap();
    for turn in 0..1500 {
        let offset = node.random(data.len() as u64 / 4096) as usize * 4096;
        overwrite(&node, &mut data, offset, &pattern(turn as u8, 4096));
        if turn % 100 == 0 {
            node.crash_during(Crash::Kill, node.random(100), node.sleep(Duration::from_secs(1)));
            node.start().unwrap();
        }
    }
    expect(&node, &data);
    node.pass(Duration::from_secs(1));
    let used = || node.disk("a").used_bytes();
    let before = used();
    node.run(node.store("array").discard(0, data.len() as u64, Request::new())).unwrap();
    assert_eq!(node.store("array").status().used_bytes, Some(0));
    assert!(used() < before - 50 * CHUNK as u64);
}

#[test]
fn a_member_checks_a_conversion_and_can_run_it_twice() {
    let stack = "store.a = { type = 'disk', size = '1M' }
                 store.filter = { type = 'parity', on = 'a' }
                 store.ssd = { type = 'flash', size = '1M' }";
    let node = running(stack, 0);
    for store in ["filter", "ssd"] {
        let convert = |source: u64, destination: u64, count: u64, index: u64, shift: u64| {
            let arguments = [source | count << 56, destination | index << 52 | shift << 56];
            let command = Command::new(*b"CONV", arguments, Data::None);
            node.run(node.store(store).command(command, Request::new()))
        };
        let data = [[3; 4096], [0x81; 4096], [0; 4096]].concat();
        node.write(store, 0, &data).unwrap();
        for (outcome, error) in [
            (convert(255, 2, 2, 0, 12), Error::OutOfRange),
            (convert(0, 256, 2, 0, 12), Error::OutOfRange),
            (convert((1 << 52) - 1, 2, 2, 0, 12), Error::OutOfRange),
            (convert(0, 1, 2, 0, 12), Error::Invalid),
            (convert(0, 2, 0, 0, 12), Error::Invalid),
            (convert(0, 99, 32, 0, 12), Error::Invalid),
            (convert(0, 2, 2, 3, 12), Error::Invalid),
            (convert(0, 2, 2, 0, 11), Error::Invalid),
            (convert(0, 2, 2, 0, 200), Error::Invalid),
        ] {
            assert_eq!(outcome, Err(error));
        }
        assert!(node.read(store, 0, data.len()).unwrap() == data);
        for (index, byte) in [(0, 0x82), (1, 3 ^ 0x1f), (1, 3 ^ 0x1f)] {
            convert(0, 2, 2, index, 12).unwrap();
            assert!(
                node.read(store, 0, data.len()).unwrap() == [&data[..8192], &[byte; 4096]].concat()
            );
        }
    }
}

#[test]
fn wrong_settings_and_hosts_commands_are_refused() {
    let good = stack(2, 32, "", 0, "");
    let (node, data) = filled(&good, 6 * CHUNK, 0);
    let ask = Command::new(*b"LOAN", [0; 2], Data::FromDrive(Buffer::new(4096).sink()));
    assert_eq!(node.run(node.store("array").command(ask, Request::new())), Err(Error::Unsupported));
    node.stop().unwrap();
    for (old, new, words) in [
        ("parity = 2", "parity = 4", "1, 2 or 3"),
        ("parity = 2", "parity = 1", "formatted with 2"),
        ("parity = 2", "parity = 2, spare = 1", "from 5 to 90"),
        ("chunk = 8192", "chunk = 4096", "formatted with 8 KiB"),
        ("chunk = 8192", "chunk = 12288", "a power of two"),
        ("chunk = 8192", "chunk = '1M'", "2MiB of data"),
        ("chunk = 8192", "chunk = '64k'", "too small by"),
        ("\"a2\", \"b2\", ", "", "at least 4 members"),
        ("\"a2\", ", "\"b2\", ", "the same disk"),
    ] {
        node.set_stack(&good.replace(old, new));
        let images = || DISKS[..5].iter().map(|it| node.disk(it).image()).collect::<Vec<_>>();
        let (before, message) = (images(), node.start().unwrap_err().to_string());
        assert!(message.contains(words), "{new}: {message}");
        assert!(images() == before, "{new}");
    }
    node.set_stack(&good);
    node.start().unwrap();
    expect(&node, &data);
}
