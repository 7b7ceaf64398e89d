//! ScalaAFA: its paper's 6.2 and 6.5, on an array of four and one.

use crate::{Arrivals, Lab, Length, Outcome, Plot, Section, Workload, figure, micros};
use leap_sdk::testing::Simulation;

const MEMBERS: [&str; 5] = ["a", "b", "c", "d", "e"];
const CHUNK: u64 = 64 << 10;
const STRIPE: u64 = 4 * CHUNK;
const DEPTH: Arrivals = Arrivals::Depth(32);
/// Table 2: a name, the percentage of reads, the mean read and write in bytes, and Figure 16's saving.
const TRACES: [(&str, u32, u64, u64, f64); 4] = [
    ("proxy0", 3, 8500, 4700, 38.6),
    ("prn", 54, 23000, 10600, 12.2),
    ("src2", 35, 56100, 23800, 37.7),
    ("webmail", 18, 4096, 4096, 28.4),
];

fn member(name: &str, size: &str) -> String {
    format!(
        "store.{name}-data = {{ type = 'null', size = '{size}', labels = true }}
         store.{name} = {{ type = 'flash', on = '{name}-data', size = '{size}', preset = 'scalaafa', metadata_size = 16 }}\n"
    )
}

fn start(lab: &Lab, size: &str, keys: &str) -> Simulation {
    let members = MEMBERS.map(|name| member(name, size)).concat();
    lab.start(&format!("{members}store.array = {{ on = {MEMBERS:?}, {keys} }}"))
}

/// Random writes, after enough of them that conversion has to keep up.
fn write(lab: &Lab, keys: &str, bytes: u64) -> Outcome {
    let node = start(lab, "16GiB", keys);
    let run = |total: u64| {
        let workload = Workload::random(0, bytes, DEPTH, Length::Requests(total / bytes));
        Workload { span: Some(0..16 << 30), ..workload }.run(&node, "array")
    };
    run(256 << 20);
    run(768 << 20)
}

/// The MB/s of one member that is never left idle.
fn bare(lab: &Lab, read_percent: u32) -> f64 {
    let node = lab.start(&member("a", "16GiB"));
    let load = |reads, requests| Workload {
        span: Some(0..256 << 20),
        ..Workload::random(reads, CHUNK, Arrivals::Depth(128), Length::Requests(requests))
    };
    Workload { addresses: crate::Addresses::Sequential, ..load(0, 4096) }.run(&node, "a");
    load(read_percent, 8192).run(&node, "a").megabytes_per_second()
}

/// What is programmed into dense flash, with the transient area as large as the SLC buffer.
fn dense_bytes(
    lab: &Lab,
    (_, read_percent, read, write, _): (&str, u32, u64, u64, f64),
    hints: bool,
) -> f64 {
    let node = start(lab, "512MiB", &format!("type = 'afa', transient = '32MiB', hints = {hints}"));
    let requests = Length::Requests((400 << 20) / write * 100 / u64::from(100 - read_percent));
    let around = |mean: u64| 4096..=2 * mean - 4096;
    let mix = Workload::random(read_percent, 4096, DEPTH, requests);
    let mix = Workload { read_bytes: around(read), write_bytes: around(write), ..mix };
    node.run(mix.on(node.store("array"), lab.seed));
    MEMBERS.iter().map(|name| figure(&node, name, "nand_written_bytes")).sum()
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("ScalaAFA: two-phase writes");
    section.paragraph(
        "Random writes at a depth of 32 go to five drives of the `scalaafa` preset (the paper's Table 1), cut to 16 GiB, with
         chunks of 64 KiB. As in the paper, a run fits in the SLC buffers, and the map is in RAM. The paper's baseline is FusionRAID, which we do
         not have; ours is `raid5`. CPU time is not modelled, so [the benchmarks](benchmarks.md) measure what offloading saves.",
    );
    let (sizes, names) = ([4096, CHUNK, STRIPE], ["4 KiB", "64 KiB", "Whole stripes"]);
    let [afa, raid] = ["type = 'afa', map_cache = '128MiB'", "type = 'raid5'"]
        .map(|keys| sizes.map(|it| write(lab, keys, it)));
    let mut plot = Plot::bars("Random writes", ["", "MB/s"], &names);
    plot.add("afa", afa.iter().map(Outcome::megabytes_per_second));
    plot.add("raid5", raid.iter().map(Outcome::megabytes_per_second));
    section.plot(&plot);
    for ((name, afa), raid) in names.iter().zip(&afa).zip(&raid) {
        let cells =
            |it: &Outcome| [format!("{:.0}", it.megabytes_per_second()), micros(it.writes.mean())];
        let row = [name.to_string()].into_iter().chain(cells(afa)).chain(cells(raid));
        section
            .row(&["Writes", "`afa`, MB/s", "Mean latency", "`raid5`, MB/s", "Mean latency"], row);
    }
    // For four chunks of data the members write nine, and read four.
    let (ideal, formula) = (5.0 * bare(lab, 31) * 4.0 / 13.0, 5.0 * bare(lab, 0) / 2.0);
    let [ours, theirs] = [&afa[1], &raid[1]].map(Outcome::megabytes_per_second);
    let share = 100.0 * ours / ideal;
    section.compare(
        "64 KiB writes, of the members' ideal",
        "93%",
        &format!("{share:.1}%"),
        share >= 95.0,
    );
    let gain = format!("{:.1} times `raid5`", ours / theirs);
    section.compare("64 KiB writes", "1.6 to 2.5 times FusionRAID", &gain, ours >= 2.0 * theirs);
    section.paragraph(&format!(
        "The members' ideal, {ideal:.0} MB/s, is what five bare drives do with the array's own mix: nine chunks written and
         four read for each stripe. The paper's ideal leaves conversion out, and is {formula:.0} MB/s here. We reach {:.0}%
         of that, since our model makes conversion wait for the same planes as any other read and write. Whole stripes are
         `raid5`'s best case: it writes five chunks for four.

         Then the drives are cut to 512 MiB, and take 400 MiB of writes with the mix and sizes of the paper's Table 2.
         The room for backups is as large as the SLC buffer, as in the paper.",
        100.0 * ours / formula
    ));
    let runs = TRACES.map(|trace| [false, true].map(|hints| dense_bytes(lab, trace, hints)));
    let savings = runs.map(|[off, on]| 100.0 * (1.0 - on / off));
    for ((name, .., paper), saving) in TRACES.into_iter().zip(savings) {
        let what = format!("{name}: fewer writes to dense flash");
        section.compare(&what, &format!("{paper}%"), &format!("{saving:.1}%"), saving >= 12.2);
    }
    let [off, on] = [0, 1].map(|index| runs.iter().map(|it| it[index]).sum::<f64>() / 1e6);
    let measure = "MB programmed into dense flash, all traces";
    section.technique("Transient tags", measure, [off, on].map(|it| format!("{it:.0}")), on < off);
    let rates = [theirs, ours].map(|it| format!("{it:.0}"));
    section.technique("Two-phase writes", "64 KiB writes, MB/s", rates, ours > theirs);
    Ok(())
}
