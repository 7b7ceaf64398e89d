//! The flash model, against arithmetic done by hand.

use crate::node::{metric_of, running};
use leap_sdk::task::join;
use leap_sdk::testing::{Check, Crash, Simulation};
use leap_sdk::{Buffer, Error, Lifetime, Request, Result, Store, Zone, ZoneAction, ZoneState};
use leap_services::TYPES;
use leap_services::flash::commands::{self, Advice, Window};
use std::time::Duration;

const PAGE: u64 = 4096;
/// One plane, with the `teafa` times: 40 to read, 15 to move, 200 to program.
const ONE_PLANE: &str = "channels = 1, chips_per_channel = 1";

fn stack(keys: &str) -> String {
    let below = "store.nothing = { type = 'null', size = '1GiB' }\n";
    let below = if keys.contains("'nothing'") { below } else { "" };
    format!("{below}store.ssd = {{ type = 'flash', {keys} }}")
}

fn start(keys: &str) -> Simulation {
    running(&stack(keys), 1)
}

fn figure(node: &Simulation, name: &str) -> f64 {
    metric_of(node, "ssd", name)
}

async fn read(ssd: &Store, offset: u64, len: u64, request: Request) -> Result {
    ssd.read(offset, Buffer::new(len as usize).sink(), request).await
}

async fn write(ssd: &Store, offset: u64, len: u64, request: Request) -> Result {
    ssd.write(offset, Buffer::new(len as usize).source(), request).await
}

fn micros(node: &Simulation, work: impl Future<Output = Result>) -> u128 {
    let start = node.now();
    node.run(work).unwrap();
    (node.now() - start).as_micros()
}

fn read_micros(node: &Simulation, offset: u64, len: u64) -> u128 {
    micros(node, read(&node.store("ssd"), offset, len, Request::new()))
}

fn write_micros(node: &Simulation, offset: u64, len: u64) -> u128 {
    micros(node, write(&node.store("ssd"), offset, len, Request::new()))
}

/// Writes random pages, one at a time, `gap` microseconds apart.
async fn scribble(node: &Simulation, count: u64, gap: u64) {
    let ssd = node.store("ssd");
    for _ in 0..count {
        write(&ssd, node.random(ssd.size() / PAGE) * PAGE, PAGE, Request::new()).await.unwrap();
        node.sleep(Duration::from_micros(gap)).await;
    }
}

fn fail_fast() -> Request {
    let mut request = Request::new();
    request.fail_fast = true;
    request
}

#[test]
fn every_mode_conforms_in_ram_and_on_a_disk() {
    let disk = "store.disk = { type = 'disk', size = '4MiB' }\n";
    let modes = [
        "preset = 'scalaafa', channels = 2, chips_per_channel = 2, metadata_size = 16",
        "mode = 'zoned', zone_size = '64k', max_open_zones = 4, buffer = '32k'",
        "mode = 'zoned', zone_size = '128k', on = 'disk', endurance = 6",
        "mode = 'open-channel', preset = 'femu', zone_size = '64k', bad_zones = [3], on = 'disk'",
    ];
    for keys in modes {
        let below = if keys.contains("'disk'") { disk } else { "" };
        Check::new(TYPES, &(below.to_owned() + &stack(&format!("size = '2MiB', {keys}"))))
            .seeds(4)
            .run();
    }
}

#[test]
fn requests_queue_for_planes_and_channels() {
    let latencies = |keys: &str| {
        let node = start(&format!("size = '8MiB', {keys}"));
        [write_micros(&node, 0, 8 * PAGE), read_micros(&node, 0, 8 * PAGE)]
    };
    assert_eq!(latencies(ONE_PLANE), [8 * (15 + 200), 8 * (40 + 15)]);
    assert_eq!(latencies(&format!("{ONE_PLANE}, registers = 2")), [15 + 8 * 200, 8 * 40 + 15]);
    assert_eq!(latencies("channels = 1"), [8 * 15 + 200, 40 + 8 * 15]);
    assert_eq!(latencies("channels = 8"), [15 + 200, 40 + 15]);
    assert_eq!(latencies("mode = 'zoned'"), [15 + 200, 40 + 15]);
    assert_eq!(latencies("mode = 'open-channel', zone_size = '32k'"), latencies(ONE_PLANE));
    assert_eq!(latencies("buffer = '1MiB'"), [5, 5]);
    assert_eq!(latencies("delays = false"), [0, 0]);
}

#[test]
fn upper_pages_are_slower() {
    let keys = "size = '256MiB', on = 'nothing', preset = 'femu', planes_per_chip = 1";
    let node = start(&format!("{keys}, {ONE_PLANE}"));
    let kinds = (0..15).map(|page| match write_micros(&node, page << 14, 1 << 14) {
        960 => 'L',
        2460 => 'u',
        other => panic!("page {page} took {other} µs"),
    });
    assert_eq!(String::from_iter(kinds), "LLLLLLLuLLuLLuu");
    // A quarter of a page takes a quarter of the time to move.
    assert_eq!([0, 7].map(|page| read_micros(&node, page << 14, PAGE)), [48 + 15, 64 + 15]);
}

#[test]
fn open_channel_zones_lie_where_the_geometry_says() {
    let node = start("size = '8MiB', mode = 'open-channel', channels = 2, chips_per_channel = 2");
    let ssd = node.store("ssd");
    let size = ssd.geometry().zones.unwrap().size;
    (0..5).for_each(|zone| _ = write_micros(&node, zone * size, PAGE));
    let beside_zone_0 = |zone: u64| {
        let [first, second] = [0, zone * size].map(|at| read(&ssd, at, PAGE, Request::new()));
        micros(&node, async { join(first, second).await.1 })
    };
    // Another channel, the same channel, and the same chip.
    assert_eq!([1, 2, 4].map(beside_zone_0), [55, 55 + 15, 2 * 55]);
    assert_eq!(node.write("ssd", 2 * PAGE, &[1; 4096]), Err(Error::ZoneOrder));
}

#[test]
fn an_aged_drive_is_in_the_steady_state_that_theory_gives() {
    let keys = "size = '64MiB', on = 'nothing', channels = 2, chips_per_channel = 1";
    let node = start(&format!("{keys}, pages_per_block = 128, aged = true, delays = false"));
    let mut before = 0.0;
    // With 25% of room, victims are about 62% valid: each page written costs 1 / 0.38.
    for count in [4000, 30_000] {
        node.run(scribble(&node, count, 0));
        let written = figure(&node, "nand_written_bytes");
        let amplification = (written - before) / (count * PAGE) as f64;
        assert!((2.45..2.85).contains(&amplification), "{amplification} after {count}");
        before = written;
    }
    let ssd = node.store("ssd");
    node.run(ssd.discard(0, ssd.size(), Request::new())).unwrap();
    let moved = figure(&node, "nand_gc_bytes");
    node.run(scribble(&node, 4000, 0));
    assert_eq!(figure(&node, "nand_gc_bytes"), moved, "discarded pages were moved");
}

#[test]
fn any_geometry_takes_any_writes() {
    for seed in leap_sdk::testing::seeds(60) {
        let node = Simulation::new(TYPES, "store = {}", seed);
        let choose = |choices: &[&'static str]| choices[node.random(choices.len() as u64) as usize];
        let keys = [
            choose(&["size = '4k', ", "size = '300k', ", "size = '2MiB', "]),
            choose(&["channels = 2, ", "channels = 3, "]),
            choose(&["chips_per_channel = 1, ", "chips_per_channel = 3, "]),
            choose(&["", "over_provisioning = 1, "]),
            choose(&["", "indirection_unit = '16k', "]),
            choose(&["", "slc = '4k', "]),
            choose(&["", "aged = true, "]),
            choose(&["", "buffer = '16k', ", "buffer = '48k', ttflash = true, "]),
            choose(&["gc = 'none'", "gc = 'plane'", "gc = 'channel'", "gc = 'controller'"]),
        ];
        node.set_stack(&stack(&keys.concat()));
        node.start().unwrap();
        let ssd = node.store("ssd");
        let work = async || {
            for _ in 0..150 {
                // Strides that would fill some planes and starve others.
                let sector = node.random(ssd.size() / 512) & !(node.random(4) * 8);
                let len = (ssd.size() - sector * 512).min(512 << node.random(8));
                let outcome = match node.random(20) {
                    0 => ssd.discard(sector * 512, len, Request::new()).await,
                    1..4 => read(&ssd, sector * 512, len, Request::new()).await,
                    _ => write(&ssd, sector * 512, len, Request::new()).await,
                };
                assert_eq!(outcome, Ok(()), "{:?}", ssd.status().message);
            }
        };
        node.run(join(work(), work()));
    }
}

#[test]
fn a_small_write_rewrites_its_whole_indirection_unit() {
    let node = start("size = '256MiB', on = 'nothing', preset = 'qlc', buffer = 0");
    let whole = write_micros(&node, 0, 64 << 10);
    let reading = read_micros(&node, 0, 64 << 10);
    assert!(write_micros(&node, PAGE, PAGE).abs_diff(reading + whole) <= 1);
    assert_eq!(figure(&node, "nand_host_bytes"), f64::from(2 << 16));
}

#[test]
fn transient_writes_stay_in_slc() {
    let evicted = |lifetime| {
        let node = start(&format!("size = '8MiB', slc = '512k', {ONE_PLANE}, delays = false"));
        let (ssd, mut request) = (node.store("ssd"), Request::new());
        request.lifetime = lifetime;
        // Each round leaves 64 KiB for good, and 64 KiB that is discarded six rounds later.
        for round in 0..40 {
            let at = |round: u64| round << 17;
            node.run(write(&ssd, at(round), 1 << 16, request)).unwrap();
            node.run(write(&ssd, at(round) + (1 << 16), 1 << 16, Request::new())).unwrap();
            if let Some(old) = round.checked_sub(6) {
                node.run(ssd.discard(at(old), 1 << 16, request)).unwrap();
            }
        }
        figure(&node, "nand_evicted_bytes") as u64 >> 16
    };
    assert!(evicted(Lifetime::Transient) <= 40);
    assert!(evicted(Lifetime::Unknown) > 60);
}

const AGED: &str =
    "size = '32MiB', on = 'nothing', aged = true, channels = 4, chips_per_channel = 2";

#[test]
fn a_fail_fast_read_is_told_how_long_it_would_wait() {
    let node = start(AGED);
    let ssd = node.store("ssd");
    let (offset, wait) = loop {
        node.run(scribble(&node, 1, 0));
        let offset = node.random(ssd.size() / PAGE) * PAGE;
        if let Err(Error::Busy { micros }) = node.run(read(&ssd, offset, PAGE, fail_fast())) {
            break (offset, u128::from(micros));
        }
    };
    assert!(read_micros(&node, offset, PAGE).abs_diff(wait + 55) <= 1);
    assert_eq!([figure(&node, "refused_reads"), figure(&node, "gc_blocked_reads")], [1.0; 2]);
}

/// The times, in microseconds from its start, of the reads that a drive refuses under writes.
fn refusals(node: &Simulation, write_gap: u64) -> Vec<u128> {
    let (ssd, start, mut times) = (node.store("ssd"), node.now(), Vec::new());
    let probe = async {
        for _ in 0..2000 {
            let (offset, time) = (node.random(ssd.size() / PAGE) * PAGE, node.now() - start);
            if read(&ssd, offset, PAGE, fail_fast()).await.is_err() {
                times.push(time.as_micros());
            }
            node.sleep(Duration::from_micros(write_gap)).await;
        }
    };
    node.run(join(scribble(node, 2000, write_gap), probe));
    times
}

#[test]
fn the_wider_collection_blocks_the_more_reads_meet_it() {
    let refused = |gc| refusals(&start(&format!("{AGED}, gc = '{gc}'")), 5000).len();
    let [none, plane, channel, controller] =
        ["none", "plane", "channel", "controller"].map(refused);
    assert!(none == 0 && none < plane && plane < channel && channel < controller);
}

#[test]
fn garbage_is_collected_only_in_the_window() {
    let node = start(AGED);
    let ssd = node.store("ssd");
    let ask = |command| node.run(ssd.command(command, Request::new()));
    let advice = Advice::from(ask(Advice::ask(4, Some(PAGE * 500))).unwrap());
    // 32 pages at 240 µs, and an eighth of an erase. Two blocks a plane last 1.024 s.
    assert_eq!(advice.collection_micros, 32 * 240 + 250);
    assert!(advice.window_micros.abs_diff(1_024_000 / 3) <= 1);

    let window = Window { length_micros: 50_000, period_micros: 200_000, delay_micros: 100_000 };
    assert_eq!(ask(window.set()), Ok(0));
    let times = refusals(&node, 2000);
    assert!(times.len() > 20);
    assert!(times.iter().all(|time| (99_999..150_000).contains(&(time % 200_000))), "{times:?}");

    // A drive that has run out of room cannot wait.
    assert_eq!(ask(Window { period_micros: u32::MAX, ..window }.set()), Ok(0));
    node.run(scribble(&node, 3000, 0));
    assert!(ask(Window::default().set()).unwrap() > 0);
    assert_eq!(ask(Window { period_micros: 0, ..window }.set()), Err(Error::Invalid));
    assert_eq!(ask(Advice::ask(0, None)), Err(Error::Invalid));
}

#[test]
fn ttflash_reads_around_collection_if_planes_take_turns() {
    let run = |keys: &str| {
        let node = start(&format!("{AGED}, ttflash = true, buffer = '256k', {keys}"));
        let refused = refusals(&node, 6000).len();
        assert!(figure(&node, "nand_parity_bytes") > figure(&node, "nand_host_bytes") * 0.9);
        (refused, figure(&node, "rebuilt_reads"))
    };
    let (plain, tolerant) = (run("tolerant_read = false"), run("rotating_gc = false"));
    let rotating = run("rotating_gc = true");
    assert!(plain.1 == 0.0 && tolerant.1 > 0.0 && rotating.1 > 0.0);
    assert!(plain.0 > tolerant.0 && tolerant.0 > rotating.0, "{plain:?} {tolerant:?} {rotating:?}");
    assert!(rotating.0 <= 1);
}

#[test]
fn a_tolerant_flush_keeps_room_in_the_buffer() {
    let stalled = |tolerant: bool| {
        let keys = format!("{AGED}, ttflash = true, buffer = '64k', tolerant_flush = {tolerant}");
        let node = start(&keys);
        node.run(scribble(&node, 2000, 1500));
        figure(&node, "stalled_writes")
    };
    assert!(4.0 * stalled(true) < stalled(false), "{} {}", stalled(true), stalled(false));
}

#[test]
fn metadata_and_counts_outlive_the_runtime() {
    for mode in ["block", "zoned"] {
        let node = start(&format!("size = '8MiB', metadata_size = 8, mode = '{mode}'"));
        let mut blocks = Buffer::zeroed(8192);
        blocks.attach_metadata(4096, 8).copy_from_slice(b"first...second..");
        node.run(node.store("ssd").write(0, blocks.source(), Request::new())).unwrap();
        node.crash(Crash::Kill);
        node.start().unwrap();
        node.run(node.store("ssd").read(PAGE, blocks.sink(), Request::new())).unwrap();
        assert_eq!(*blocks.metadata().unwrap(), *b"second..\0\0\0\0\0\0\0\0");
        assert_eq!(figure(&node, "nand_written_bytes"), 8192.0);
    }
}

#[test]
fn a_zone_wears_out_and_stays_so() {
    let keys = "size = '1MiB', mode = 'open-channel', endurance = 2, on = 'disk', zone_size =";
    let stack = |zone| {
        let disk = "store.disk = { type = 'disk', size = '2MiB' }\n".to_owned();
        disk + &stack(&format!("{keys} '{zone}', {ONE_PLANE}"))
    };
    let node = Simulation::new(TYPES, &stack("64k"), 0);
    for (erases, outcome) in [(1, Ok(())), (2, Ok(())), (3, Err(Error::ZoneOffline))] {
        node.start().unwrap();
        node.write("ssd", 0, &[1; 4096]).unwrap();
        let ssd = node.store("ssd");
        assert_eq!(node.run(ssd.manage_zone(0, ZoneAction::Reset, Request::new())), outcome);
        assert_eq!(node.run(ssd.command(commands::wear(0), Request::new())), Ok(erases));
        drop(ssd);
        node.crash(Crash::PowerCut);
    }
    node.set_stack(&stack("32k"));
    assert_eq!(node.start().unwrap_err().help.unwrap(), "set `zone_size = 65536`");
    node.set_stack(&stack("64k"));
    node.start().unwrap();
    let mut zones = [Zone::default(); 2];
    node.run(node.store("ssd").report_zones(0, &mut zones)).unwrap();
    assert_eq!(zones.map(|zone| zone.state), [ZoneState::Offline, ZoneState::Empty]);
}

#[test]
fn an_impossible_drive_is_refused_by_its_key() {
    let cases = [
        ("channels", "channels = 0"),
        ("chips_per_channel", "channels = 64, chips_per_channel = 128"),
        ("registers", "registers = 3"),
        ("page_size", "page_size = 5000"),
        ("pages_per_block", "pages_per_block = 16384"),
        ("pages_per_block", "preset = 'qlc', pages_per_block = 6"),
        ("indirection_unit", "preset = 'femu', indirection_unit = '4k'"),
        ("over_provisioning", "over_provisioning = 0"),
        ("read_time", "read_time = '1h'"),
        ("slc", "slc = '2GiB'"),
        ("buffer", "ttflash = true, buffer = 0"),
        ("channels", "ttflash = true, buffer = '1MiB', channels = 1"),
        ("rotating_gc", "rotating_gc = true"),
        ("gc", "mode = 'zoned', gc = 'none'"),
        ("zone_size", "zone_size = '1MiB'"),
        ("zone_size", "mode = 'zoned', zone_size = '3MiB'"),
        ("size", "mode = 'open-channel', zone_size = '64MiB'"),
        ("bad_zones", "mode = 'zoned', zone_size = '1MiB', bad_zones = [1024]"),
        ("preset", "preset = 'fast'"),
    ];
    for (key, keys) in cases {
        let node = Simulation::new(TYPES, &stack(&format!("size = '1GiB', {keys}")), 0);
        assert_eq!(node.start().unwrap_err().key.as_deref(), Some(key), "{keys}");
    }
    let node = Simulation::new(TYPES, &stack("size = '2GiB', on = 'nothing'"), 0);
    assert_eq!(node.start().unwrap_err().key.as_deref(), Some("size"));
}
