//! TeaFA: the dissertation's 3.2, against the figures of its 3.6.

use crate::{Lab, Latencies, Length, Plot, Section, TRACES, Workload, figure, micros};

const REQUESTS: u64 = 10_000;
const WARM_UP: u64 = 2000;
const PERCENTILES: [f64; 2] = [99.0, 99.9];
/// A name, the drives' `gc`, and the array's keys.
const ARRAYS: [(&str, &str, &str); 7] = [
    ("No GC", "none", "busy = 'wait'"),
    ("Base", "plane", "busy = 'wait'"),
    ("Fail-fast reads", "plane", "busy = 'reconstruct'"),
    ("Shortest wait", "plane", "busy = 'shortest'"),
    ("Windows of 100 ms", "plane", "gc_turns = 'static'\ngc_window = '100ms'"),
    ("Advised windows", "plane", "gc_turns = 'static'"),
    ("Dynamic windows", "plane", "gc_turns = 'dynamic'"),
];
const IDEAL: usize = 0;
const BASE: usize = 1;
/// The paper's whole system.
const TEAFA: usize = 4;
/// Each technique, and the array that differs only in lacking it.
const PAIRS: [(usize, usize); 5] = [(2, BASE), (3, 2), (TEAFA, 3), (5, 3), (6, 3)];
const MEMBERS: [&str; 4] = ["a", "b", "c", "d"];

struct Runs {
    /// By trace.
    reads: [Latencies; TRACES.len()],
    member_read_bytes: f64,
    clashes: f64,
}

fn measure(lab: &Lab, gc: &str, keys: &str) -> Runs {
    let drive = |name| {
        format!(
            "store.{name}-data = {{ type = 'null', size = '9GiB', labels = true }}
             store.{name} = {{ type = 'flash', on = '{name}-data', size = '9GiB', aged = true, gc = '{gc}' }}\n"
        )
    };
    let drives = MEMBERS.map(drive).concat();
    let array = format!("[store.array]\ntype = 'raid5'\non = {MEMBERS:?}\nchunk = '4KiB'\n{keys}");
    let node = lab.start(&(drives + &array));
    // Every array gets the very same requests.
    let run = |trace, requests, seed| {
        let workload = Workload::trace(trace, Length::Requests(requests));
        node.run(workload.on(node.store("array"), lab.seed << 8 | seed)).reads
    };
    run("TPCC", WARM_UP, 0xff);
    let counts = || {
        let read = MEMBERS.map(|name| node.traffic(&format!("{name}-data")).read_bytes as f64);
        [read.iter().sum(), figure(&node, "array", "busy_clashes")]
    };
    let before = counts();
    let reads = std::array::from_fn(|index| run(TRACES[index].name, REQUESTS, index as u64));
    let [member_read_bytes, clashes] = [0, 1].map(|index| counts()[index] - before[index]);
    Runs { reads, member_read_bytes, clashes }
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    Latencies::from_iter(values).mean()
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("TeaFA: an array that evades garbage collection");
    section.paragraph(
        "As in the dissertation's 3.6, a `raid5` with chunks of 4 KiB stands on four aged drives of the `teafa` preset.
         Each holds 9 GiB, on about the paper's 12 GiB of flash. The array takes 10,000 requests shaped like each trace
         of Table 3.3 in turn, so BSEL and COSM have under 1,000 reads, and their p99.9 is their slowest. Unlike the
         paper's, every array here journals its partial stripes. Each column adds a technique to the one before, but the
         three kinds of window are alternatives. The paper's own is 100 ms. Cells are the reads' p99 and p99.9.",
    );
    let runs = ARRAYS.map(|(_, gc, keys)| measure(lab, gc, keys));
    let (names, traces) = (ARRAYS.map(|(name, ..)| name), TRACES.map(|trace| trace.name));
    let columns = [&["Trace"], &names[..]].concat();
    for (index, trace) in traces.iter().enumerate() {
        let cell =
            |runs: &Runs| PERCENTILES.map(|it| micros(runs.reads[index].percentile(it))).join(", ");
        section.row(&columns, [trace.to_string()].into_iter().chain(runs.iter().map(cell)));
    }
    let tpcc = traces.iter().position(|&name| name == "TPCC").expect("the table has it");
    let reads = names.iter().zip(&runs).map(|(name, runs)| (*name, &runs.reads[tpcc]));
    section.plot(&Plot::tails("Reads of TPCC", reads.take(TEAFA + 1)));
    let mut plot = Plot::bars("p99.9 of reads", ["Trace", "µs"], &traces).logarithmic();
    for (name, runs) in names.iter().zip(&runs).take(TEAFA + 1) {
        plot.add(name, runs.reads.iter().map(|reads| reads.percentile(99.9)));
    }
    section.plot(&plot);

    let ratios = |above: usize, below: usize| {
        let pairs = runs[above].reads.iter().zip(&runs[below].reads);
        let ratios =
            pairs.flat_map(|(a, b)| PERCENTILES.map(|it| a.percentile(it) / b.percentile(it)));
        Latencies::from_iter(ratios)
    };
    let (gains, slowdowns) = (ratios(BASE, TEAFA), ratios(TEAFA, IDEAL));
    let ours =
        format!("{:.1} times on average, {:.1} at most", gains.mean(), gains.percentile(100.0));
    let paper = "3.5 times on average, 9.6 at most";
    section.compare("p99 and p99.9, better than the base", paper, &ours, gains.mean() >= 3.5);
    let [least, most] = [0.0, 100.0].map(|it| slowdowns.percentile(it));
    let ours = format!("{least:.1} to {most:.1} times");
    section.compare("p99 and p99.9, over no GC", "1.1 to 2.1 times", &ours, most <= 2.1);
    let over = slowdowns.values().iter().filter(|&&ratio| ratio > 2.1).count();
    section.paragraph(&format!(
        "Of those {} ratios, the aim is missed by {over}. A read that goes around a member waits for the slowest of the other three,
         and each may be programming, which the journal makes twice as likely as in the paper's array. Our base is far worse
         than the paper's, since a collection holds its plane for a whole block.",
        slowdowns.values().len()
    ));
    let extra = 100.0 * (runs[TEAFA].member_read_bytes / runs[BASE].member_read_bytes - 1.0);
    let [blind, fixed, advised, dynamic] = [3, TEAFA, 5, 6].map(|index| runs[index].clashes);
    section.paragraph(&format!(
        "With windows of 100 ms the members are read {extra:.1}% more than the base's; the paper has 6% for TPCC.
         Without windows, {blind} reads of a chunk met two busy members. With them {fixed} did, with advised ones
         {advised}, and with dynamic ones {dynamic}."
    ));

    let tail = |array: usize| {
        let slowest = |reads: &Latencies| {
            mean(reads.values().iter().rev().take(reads.values().len().div_ceil(100)).copied())
        };
        mean(runs[array].reads.iter().map(slowest))
    };
    for (with, without) in PAIRS {
        let ([off, on], measure) =
            ([without, with].map(tail), "The slowest 1% of reads, mean of the traces");
        section.technique(names[with], measure, [off, on].map(micros), on < off);
    }
    Ok(())
}
