//! CSAL: its paper's 6.2 to 6.4.

use crate::{Addresses, Arrivals, Lab, Length, Plot, Section, Workload, figure, micros};
use leap_sdk::task::join_all;
use leap_sdk::testing::{Crash, Simulation};
use leap_sdk::{Buffer, Request, Size};

/// Eight VMs, each with a part of the drive and a depth of 128 (6.2).
const TENANTS: u64 = 8;
const DEPTH: usize = 128;
/// The capacity store is this many times the fast one: 15.36 TB and 800 GB (Table 3).
const RATIO: u64 = 19;
/// What the QLC drive can write, in MB/s (Table 1).
const LIMIT: f64 = 2500.0;
/// `csal` needs real data, so its drives are small. The `qlc` preset has whole erase blocks from
/// the last of these sizes on.
const SMALL: u64 = 256 << 20;
const MEDIUM: u64 = 1 << 30;
const LARGE: u64 = 32 << 30;
const ZONES: u64 = 512;

#[derive(Clone, Copy)]
enum System {
    Raw,
    Cache,
    OnBlocks,
    OnZones(&'static str),
}

/// The addresses of the even tenants, and of the odd ones.
type Pattern = [Addresses; 2];
const SEQUENTIAL: Pattern = [Addresses::Sequential; 2];
const PATTERNS: [(&str, Pattern); 4] = [
    ("Uniform", [Addresses::Uniform; 2]),
    ("Zipf 0.8", [Addresses::Zipf(0.8); 2]),
    ("Zipf 1.2", [Addresses::Zipf(1.2); 2]),
    ("Half sequential", [Addresses::Sequential, Addresses::Uniform]),
];
const ISOLATIONS: [&str; 3] = ["none", "gc", "tenant"];

fn stack(system: System, size: u64) -> String {
    let cache = (size / RATIO) >> 20 << 20;
    let (dense, top) = match system {
        System::Raw => ("on = 'data', aged = true".into(), "type = 'pass'".into()),
        System::Cache => (
            "on = 'data', aged = true".into(),
            format!("type = 'cache', mode = 'write-back', size = {cache}"),
        ),
        System::OnBlocks => ("aged = true".into(), "type = 'csal', cache = 'fast'".into()),
        System::OnZones(isolation) => (
            format!("mode = 'zoned', zone_size = {}", size / ZONES),
            format!("type = 'csal', cache = 'fast', isolation = '{isolation}'"),
        ),
    };
    // The fast store moves 7.2 GB/s, and collects no garbage, as Optane does not.
    format!(
        "store.data = {{ type = 'null', size = {size} }}
         store.qlc = {{ type = 'flash', preset = 'qlc', size = {size}, {dense} }}
         store.top = {{ {top}, on = 'qlc' }}
         [store.fast]
         type = 'flash'
         size = {cache}
         gc = 'none'
         read_time = '5us'
         program_time = '5us'
         transfer_time = '4550ns'"
    )
}

/// Returns the megabytes a second.
fn write(node: &Simulation, pattern: Pattern, bytes: u64, total: u64) -> f64 {
    let (top, start) = (node.store("top"), node.now());
    let (part, requests) = (top.size() / TENANTS / bytes * bytes, total / TENANTS / bytes);
    let tenant = async |tenant: u64| {
        let mut workload =
            Workload::random(0, bytes, Arrivals::Depth(DEPTH), Length::Requests(requests));
        (workload.addresses, workload.request.tenant) =
            (pattern[tenant as usize % 2], 1 + tenant as u16);
        workload.span = Some(tenant * part..(tenant + 1) * part);
        workload.on(top.clone(), node.random(u64::MAX)).await;
        Ok::<_, ()>(())
    };
    let _ = node.run(join_all((0..TENANTS).map(tenant)));
    (requests * TENANTS * bytes) as f64 / 1e6 / (node.now() - start).as_secs_f64()
}

#[derive(Clone, Copy)]
struct Run {
    rate: f64,
    /// What the flash programmed for each byte written, and what `csal` wrote for each compacted.
    amplification: f64,
    by_collection: f64,
}

/// A `csal` is filled, and written once more to reach its steady state. The others start aged.
fn measure(lab: &Lab, system: System, size: u64, pattern: Pattern, bytes: u64) -> Run {
    let (node, is_csal) =
        (lab.start(&stack(system, size)), !matches!(system, System::Raw | System::Cache));
    let total = if bytes == 4096 { SMALL } else { MEDIUM };
    if is_csal {
        write(&node, SEQUENTIAL, 128 << 10, node.store("top").size());
    }
    write(&node, pattern, bytes, total);
    let counts = || {
        let own = |name| if is_csal { figure(&node, "top", name) } else { 0.0 };
        [figure(&node, "qlc", "nand_written_bytes"), own("compacted_bytes"), own("collected_bytes")]
    };
    let (before, rate, after) = (counts(), write(&node, pattern, bytes, total / 2), counts());
    let [programmed, compacted, collected] = [0, 1, 2].map(|index| after[index] - before[index]);
    Run {
        rate,
        amplification: programmed / (total / 2) as f64,
        by_collection: 1.0 + collected / compacted,
    }
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("CSAL: writes to QLC");
    section.paragraph(
        "Eight tenants write to their parts of one drive, each at a depth of 128, in the steady state. The capacity store
         is the `qlc` preset, in block mode or with 512 zones. The fast store is a nineteenth of its size, and modelled on
         Optane. `cache` is in write-back mode, and at its best: in RAM of that size.

         [`csal`](csal.md) needs real data, so its drives are small. A small `qlc` in block mode has small erase blocks,
         and so collects garbage far more cheaply than a real one. The baselines are therefore run at 32 GiB too, where
         the blocks are whole. Zones have no such effect, so the comparisons are of `csal` on zones with those.",
    );
    let zoned = PATTERNS.map(|(_, pattern)| {
        ISOLATIONS.map(|it| measure(lab, System::OnZones(it), SMALL, pattern, 4096))
    });
    let small =
        |system| [0, 1, 2].map(|index| measure(lab, system, SMALL, PATTERNS[index].1, 4096));
    let [raw, cache] = [System::Raw, System::Cache].map(small);
    let random = |system, size| measure(lab, system, size, PATTERNS[0].1, 4096);
    let sequential = |system, size| measure(lab, system, size, SEQUENTIAL, 128 << 10);
    let rows = [
        ("Raw QLC, small", raw[0], sequential(System::Raw, MEDIUM)),
        ("Raw QLC, 32 GiB", random(System::Raw, LARGE), sequential(System::Raw, LARGE)),
        ("`cache`, small", cache[0], sequential(System::Cache, MEDIUM)),
        ("`cache`, 32 GiB", random(System::Cache, LARGE), sequential(System::Cache, LARGE)),
        ("`csal` on blocks", random(System::OnBlocks, SMALL), sequential(System::OnBlocks, MEDIUM)),
        ("`csal` on zones", zoned[0][2], sequential(System::OnZones("tenant"), MEDIUM)),
    ];
    let columns = [
        "Drive",
        "Random 4 KiB, MB/s",
        "Amplification",
        "Sequential 128 KiB, MB/s",
        "Amplification",
    ];
    for (name, random, sequential) in rows {
        let cells = [random, sequential]
            .map(|it| [format!("{:.0}", it.rate), format!("{:.2}", it.amplification)]);
        section.row(&columns, [name.to_owned()].into_iter().chain(cells.into_iter().flatten()));
    }

    let names = PATTERNS.map(|(name, _)| name);
    let mut plot =
        Plot::bars("Flash programmed for each byte written", ["Addresses", "Times"], &names[..3])
            .logarithmic();
    let ours = [0, 1, 2].map(|index| zoned[index][2]);
    for (name, runs) in [("Raw QLC, small", raw), ("cache, small", cache), ("csal on zones", ours)]
    {
        plot.add(name, runs.map(|run| run.amplification));
    }
    section.plot(&plot);
    for (index, name) in names[..3].iter().enumerate() {
        let cells = [raw, cache, ours].map(|runs| format!("{:.2}", runs[index].amplification));
        let columns =
            ["Amplification in all", "Raw QLC, small", "`cache`, small", "`csal` on zones"];
        section.row(&columns, [name.to_string()].into_iter().chain(cells));
    }
    let columns =
        ["Amplification by collection", "`isolation = \"none\"`", "`\"gc\"`", "`\"tenant\"`"];
    for (name, runs) in names.iter().zip(&zoned) {
        let cells = runs.map(|run| format!("{:.2}", run.by_collection));
        section.row(&columns, [name.to_string()].into_iter().chain(cells));
    }

    let recovery =
        [64 << 30, 512 << 30, 4 << 40, 16_000_000_000_000].map(|size| (size, recover(lab, size)));
    for (size, time) in recovery {
        let size = if size % (1 << 30) == 0 { Size(size).to_string() } else { "16 TB".into() };
        section
            .row(&["Capacity store, sparse", "Recovery after a power cut"], [size, micros(time)]);
    }
    section.paragraph(
        "The power is cut with as many of the map's pages changed as can be before a checkpoint is due. These are the
         times of the reads; [the benchmarks](benchmarks.md) measure the CPU's part, and the memory.",
    );

    let (on_zones, times) = (rows[5], |ratio: f64| format!("{ratio:.1} times"));
    let gains = [on_zones.1.rate / rows[1].1.rate, on_zones.1.rate / rows[3].1.rate];
    section.compare(
        "Random writes, over raw QLC",
        "Up to 61.6 times",
        &times(gains[0]),
        gains[0] >= 10.0,
    );
    let is_ahead = on_zones.1.rate > rows[2].1.rate.max(rows[3].1.rate);
    section.compare(
        "Random writes, over the cache",
        "Up to 8.28 times",
        &times(gains[1]),
        is_ahead,
    );
    let gain = on_zones.2.rate / rows[3].2.rate;
    section.compare(
        "Sequential writes, over the cache",
        "Up to 2.22 times",
        &times(gain),
        gain > 1.0,
    );
    let share = 100.0 * on_zones.2.rate / LIMIT;
    section.compare(
        "Sequential writes, of the device's limit",
        "2 of 2.5 GB/s",
        &format!("{share:.1}%"),
        share >= 90.0,
    );
    let amplification = |runs: [Run; 3]| runs.map(|run| run.amplification);
    let is_ordered = amplification(ours).is_sorted_by(|a, b| a > b)
        && (0..3).all(|index| [ours, cache, raw].map(|runs| runs[index].amplification).is_sorted());
    let order = "Less with more skew; CSAL, then the cache, then raw";
    section.compare(
        "Write amplification",
        order,
        if is_ordered { "The same" } else { "Another order" },
        is_ordered,
    );
    section.compare("Recovery at 16 TB", "5.14 s", &micros(recovery[3].1), recovery[3].1 < 5e6);
    section.paragraph(
        "Sequential writes fall just short of the aim of 90%. The order of amplification differs only at Zipf 0.8, and only
         between the two baselines: `csal` is lowest throughout. Zones for each tenant help where tenants write differently.
         Where all write alike they cost, probably because each open zone holds back some of a small drive's spare space.",
    );

    let mut technique = |name, measure, [off, on]: [f64; 2]| {
        section.technique(name, measure, [off, on].map(|it| format!("{it:.2}")), on < off);
    };
    technique("`csal`", "Amplification, uniform", [raw[0].amplification, ours[0].amplification]);
    let skewed = |isolation: usize| {
        zoned[1][isolation].by_collection.midpoint(zoned[2][isolation].by_collection)
    };
    technique(
        "Zones for collection",
        "Amplification by collection, mean of the Zipfs",
        [0, 1].map(skewed),
    );
    technique(
        "Zones for each tenant",
        "The same, half sequential",
        [1, 2].map(|it| zoned[3][it].by_collection),
    );
    Ok(())
}

/// The microseconds that opening takes.
fn recover(lab: &Lab, size: u64) -> f64 {
    /// The default cache has twice as many, and a checkpoint is due at half.
    const PAGES: u64 = 4080;
    let disk = "type = 'disk', block_size = 4096, volatile_cache = true";
    let node = lab.start(&format!(
        "store.fast = {{ {disk}, size = {}, latency = '10us' }}
         store.qlc = {{ {disk}, size = {size}, latency = '160us', zones = {{ size = '1GiB' }} }}
         store.top = {{ type = 'csal', on = 'qlc', cache = 'fast' }}",
        size / RATIO
    ));
    let (top, data) = (node.store("top"), Buffer::zeroed(4096).freeze());
    let stride = top.size() / PAGES / 4096 * 4096;
    let write = |page| top.write(page * stride, data.source(), Request::new());
    // The first round puts the pages on the store, so that recovery must read them.
    for is_first in [true, false] {
        node.run(join_all((0..PAGES).map(write))).expect("writes succeed");
        let end = if is_first { node.run(node.quiesce()) } else { node.run(node.flush()) };
        end.expect("the disks are sound");
        node.resume();
    }
    drop(top);
    node.crash(Crash::PowerCut);
    let start = node.now();
    node.start().expect("it recovers");
    (node.now() - start).as_secs_f64() * 1e6
}
