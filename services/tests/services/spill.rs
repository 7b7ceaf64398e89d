use crate::node::{metric_of, running};
use leap_sdk::testing::{Check, Crash, Guest, Image, Simulation, seeds};
use leap_sdk::{Buffer, Error, Request, State};
use leap_services::TYPES;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

const EXTENT: u64 = 64 << 10;
/// What the label and the map take of a first tier, and the label of another.
const OVERHEAD: (u64, u64) = (24 * EXTENT, 2 * EXTENT);

/// A drive `s` of `size` extents, over disks `a` and `b` with room for so many.
fn stack(size: u64, near: u64, far: u64, keys: &str) -> String {
    let (size, near, far) = (size * EXTENT, OVERHEAD.0 + near * EXTENT, OVERHEAD.1 + far * EXTENT);
    format!(
        "store.a = {{ type = 'disk', size = {near}, {keys} }}
         store.b = {{ type = 'disk', size = {far}, {keys} }}
         store.s = {{ type = 'spill', on = ['a', 'b'], size = {size}, extent = '64k' }}\n"
    )
}

/// The same over tiers `thin-a` and `thin-b`, which promise more than they have.
fn thin_stack(keys: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '3584k', {keys} }}
         store.b = {{ type = 'disk', size = '2560k', {keys} }}
         store.thin-a = {{ type = 'spill', on = ['a'], size = '8M', extent = '64k' }}
         store.thin-b = {{ type = 'spill', on = ['b'], size = '8M', extent = '64k' }}
         store.s = {{ type = 'spill', on = ['thin-a', 'thin-b'], size = '2M', extent = '128k' }}"
    )
}

/// A figure of `s`, in extents.
fn figure(node: &Simulation, name: &str) -> u64 {
    metric_of(node, "s", name) as u64 / EXTENT
}

fn put(node: &Simulation, extent: u64) -> leap_sdk::Result {
    node.write("s", extent * EXTENT + 4096, &[extent as u8 + 1; 4096])
}

fn get(node: &Simulation, extent: u64) -> leap_sdk::Result {
    let bytes = node.read("s", extent * EXTENT, 8192)?;
    assert!(bytes == [[0; 4096], [extent as u8 + 1; 4096]].concat(), "extent {extent}");
    Ok(())
}

fn trim(node: &Simulation, offset: u64, len: u64) {
    node.run(node.store("s").discard(offset, len, Request::new())).unwrap();
}

fn filled(size: u64, near: u64, far: u64, count: u64) -> Simulation {
    let node = running(&stack(size, near, far, ""), 0);
    (0..count).for_each(|extent| put(&node, extent).unwrap());
    node.run(node.flush()).unwrap();
    node
}

/// Heats extents at random, so that they move while the guest works.
async fn stir(node: &Simulation) {
    let (store, mut block) = (node.store("s"), Buffer::new(4096));
    for _ in 0..3 {
        let offset = node.random(store.size() / 4096) * 4096;
        for _ in 0..40 {
            let _ = store.read(offset, block.sink(), Request::new()).await;
        }
    }
}

#[test]
fn it_conforms_while_extents_move() {
    for (stack, can_fill) in
        [(stack(16, 6, 11, "latency = '3ms'"), false), (thin_stack("latency = '3ms'"), true)]
    {
        let moved = Rc::new(Cell::new([0, 0]));
        let count = moved.clone();
        let check = Check::new(TYPES, &stack).seeds(8).span(2 << 20).meanwhile(async move |node| {
            stir(node).await;
            let [nearer, further] = ["promoted_bytes", "demoted_bytes"].map(|it| figure(node, it));
            count.update(|[up, down]| [up + nearer, down + further]);
        });
        if can_fill { check.tolerate(Error::Full) } else { check }.run();
        assert!(!moved.get().contains(&0), "nothing moved");
    }
}

#[test]
fn no_crash_leaks_space_in_it_or_in_the_tiers_below() {
    for seed in seeds(8) {
        let node = running(&thin_stack("latency = '3ms'"), seed);
        let used =
            || ["s", "thin-a", "thin-b"].map(|it| node.store(it).status().used_bytes.unwrap());
        let (empty, guest) = (used(), Guest::new(node.store("s").geometry(), 2 << 20, seed));
        guest.tolerate(|error| error == Error::Full);
        for _ in 0..6 {
            let crash = [Crash::Kill, Crash::PowerCut][node.random(2) as usize];
            let work = leap_sdk::task::join(guest.work(node.instances("s"), 100), stir(&node));
            node.crash_during(crash, node.random(600), work);
            (crash == Crash::PowerCut).then(|| guest.lose_power());
            node.start().unwrap();
            node.run(guest.work(node.instances("s"), 0));
            node.run(guest.verify(node.store("s")));
        }
        trim(&node, 0, 2 << 20);
        node.crash_during(Crash::Kill, node.random(30), node.sleep(Duration::from_secs(1)));
        node.start().unwrap();
        node.pass(Duration::from_secs(5));
        assert!(used().iter().zip(empty).all(|(&now, was)| now <= was), "{:?} {empty:?}", used());
    }
}

#[test]
fn it_fills_near_then_far_warns_and_then_refuses_until_a_trim() {
    let node = filled(40, 10, 20, 10);
    let state = || node.store("s").status().state;
    assert_eq!([figure(&node, "near_bytes"), figure(&node, "far_bytes")], [10, 0]);
    for extent in 10..30 {
        assert_eq!(state(), if extent < 24 { State::Healthy } else { State::Degraded });
        put(&node, extent).unwrap();
    }
    assert_eq!(put(&node, 30), Err(Error::Full));
    (0..30).try_for_each(|extent| put(&node, extent).and(get(&node, extent))).unwrap();
    trim(&node, 9 * EXTENT, 2 * EXTENT);
    assert_eq!([figure(&node, "near_bytes"), figure(&node, "far_bytes")], [9, 19]);
    (30..32).for_each(|extent| put(&node, extent).and(get(&node, extent)).unwrap());
    assert_eq!(put(&node, 32), Err(Error::Full));
    // Trims of a part at a time free an extent too.
    (0..16 * 30).rev().for_each(|block| trim(&node, block * 4096, 4096));
    node.pass(Duration::from_secs(2));
    assert_eq!((node.store("s").status().used_bytes, state()), (Some(2 * EXTENT), State::Healthy));
}

#[test]
fn hot_extents_come_near_and_a_scan_moves_nothing() {
    let node = filled(100, 64, 40, 100);
    (0..100 * 16).for_each(|block| drop(node.read("s", block * 4096, 4096)));
    node.pass(Duration::from_secs(1));
    assert_eq!(figure(&node, "promoted_bytes") + figure(&node, "demoted_bytes"), 0);
    let work =
        || (0..20).for_each(|_| (0..4).chain(90..100).for_each(|it| get(&node, it).unwrap()));
    work();
    node.pass(Duration::from_secs(1));
    let far_reads = node.traffic("b").reads;
    work();
    assert_eq!((node.traffic("b").reads, figure(&node, "promoted_bytes")), (far_reads, 10));
    // What nobody uses makes room for new data, as far as the next tier has any.
    node.pass(Duration::from_secs(120));
    assert_eq!(figure(&node, "near_bytes"), 60);
    work();
    assert_eq!(node.traffic("b").reads, far_reads);
    (0..100).try_for_each(|extent| get(&node, extent)).unwrap();
}

#[test]
fn near_data_is_served_while_the_far_tier_is_down_or_hangs_even_at_the_start() {
    for is_stalled in [false, true] {
        let node = filled(64, 32, 32, 40);
        let (far, set_down) = (node.disk("b"), |down| match is_stalled {
            true => node.disk("b").set_stalled(down),
            false => node.disk("b").set_away(down),
        });
        set_down(true);
        // Cold extents now try to leave.
        node.pass(Duration::from_secs(65));
        for crash in [Crash::Kill, Crash::PowerCut] {
            (0..32).try_for_each(|extent| put(&node, extent).and(get(&node, extent))).unwrap();
            node.run(node.store("s").flush(Request::new())).unwrap();
            node.crash(crash);
            node.start().unwrap();
            assert!(node.store("s").status().message.unwrap().contains("tier `b` is down"));
        }
        if !is_stalled {
            assert_eq!([get(&node, 35), put(&node, 40)], [Err(Error::Unavailable); 2]);
        }
        trim(&node, 31 * EXTENT, 2 * EXTENT);
        put(&node, 40).unwrap();
        set_down(false);
        node.pass(Duration::from_secs(3));
        assert_eq!(node.store("s").status().state, State::Healthy);
        (0..31).chain(33..41).try_for_each(|extent| get(&node, extent)).unwrap();
        assert!(!far.peek(0, 2 << 20).contains(&33), "the trim has not reached the far tier");
    }
}

#[test]
fn a_flush_fails_while_a_far_tier_that_is_down_may_lose_a_write() {
    let node = filled(8, 2, 8, 4);
    let flush = || node.run(node.store("s").flush(Request::new()));
    put(&node, 3).unwrap();
    node.disk("b").set_away(true);
    assert_eq!(flush(), Err(Error::Unavailable));
    node.crash(Crash::Kill);
    node.start().unwrap();
    assert_eq!(flush(), Err(Error::Unavailable));
    node.disk("b").set_away(false);
    node.pass(Duration::from_secs(2));
    assert_eq!(flush(), Ok(()));
}

#[test]
fn an_extent_leaves_a_thin_tier_that_has_no_room_for_a_write_to_it() {
    let node = running(&thin_stack(""), 0);
    // Each of these takes half an extent below, so their other halves find the first tier full.
    let halves = (0..8).map(|it| 2 * it).chain((0..8).map(|it| 2 * it + 1));
    halves.clone().for_each(|half| put(&node, half).unwrap());
    assert!(figure(&node, "demoted_bytes") > 0);
    let fitted = (16..32).take_while(|&half| put(&node, half).is_ok()).count() as u64;
    assert_eq!(put(&node, 16 + fitted), Err(Error::Full));
    assert_eq!(node.store("s").status().state, State::Degraded);
    node.run(node.flush()).unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    (0..16 + fitted).try_for_each(|half| get(&node, half)).unwrap();
    trim(&node, 0, 8 * EXTENT);
    node.pass(Duration::from_secs(1));
    put(&node, 16 + fitted).unwrap();
}

#[test]
fn tiers_are_known_by_label_can_be_added_and_are_never_made_afresh() {
    let node = filled(8, 2, 2, 4);
    let with = |on: &str, size: u64| {
        let third = "store.c = { type = 'disk', size = '1M' }";
        stack(size, 2, 2, "").replace("['a', 'b']", on) + third
    };
    node.stop().unwrap();
    let refusal = |on: &str, size: u64| {
        node.set_stack(&with(on, size));
        let before = ["a", "b", "c"].map(|disk| node.disk(disk).peek(0, 128 << 10));
        let message = node.start().unwrap_err().message;
        assert!(before == ["a", "b", "c"].map(|disk| node.disk(disk).peek(0, 128 << 10)));
        message
    };
    assert!(refusal("['b', 'a']", 8).contains("is a far tier"));
    assert!(refusal("['a']", 8).contains("holds 128 KiB is not among"));
    assert!(refusal("['a', 'c']", 8).contains("holds 128 KiB is not among"));
    assert!(refusal("['a', 'b']", 3).contains("has been larger"));
    assert!(refusal("['a', 'b']", 1 << 20).contains("has room for only"));
    node.disk("c").poke(0, b"XFSB");
    assert!(refusal("['a', 'b', 'c']", 8).contains("XFS"));
    node.disk("c").set_image(Image::default());
    for on in ["['a', 'c', 'b']", "['a', 'b', 'c']"] {
        node.set_stack(&with(on, 12));
        node.start().unwrap();
        (4..12).for_each(|extent| put(&node, extent).unwrap());
        (0..12).for_each(|extent| get(&node, extent).unwrap());
        node.stop().unwrap();
    }
    node.format("s");
    node.start().unwrap();
    assert_eq!(node.store("s").status().used_bytes, Some(0));
}
