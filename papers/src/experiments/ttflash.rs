//! ttFlash: the dissertation's 3.3, against the figures of its 1.2.2.

use crate::{Lab, Length, Outcome, Plot, Section, Workload, figure, micros};

/// The traces of Table 3.3 that are mostly reads.
const TRACES: [&str; 4] = ["DTRS", "LMBE", "MSNFS", "TPCC"];
const REQUESTS: u64 = 50_000;
/// Enough writes of any of the traces to fill the buffer.
const WARM_UP: u64 = 5000;
const PERCENTILES: [f64; 3] = [99.0, 99.9, 99.99];
/// Each adds to the one before, but for the ideal.
const DRIVES: [(&str, &str); 6] = [
    ("No GC", "gc = 'none'"),
    ("Base", "gc = 'channel'"),
    ("Plane-blocking GC", "gc = 'plane'"),
    ("GC-tolerant read", "ttflash = true\nrotating_gc = false\ntolerant_flush = false"),
    ("Rotating GC", "ttflash = true\ntolerant_flush = false"),
    ("GC-tolerant flush", "ttflash = true"),
];
/// The paper gives no size for the buffer, and a tolerant flush matters only when that fills.
const BUFFER_MIB: [u64; 4] = [1, 4, 16, 64];
const BUFFER_REQUESTS: u64 = 10_000;

struct Run {
    outcome: Outcome,
    blocked_percent: f64,
    amplification: f64,
}

fn measure(lab: &Lab, keys: &str, trace: &str, requests: u64) -> Run {
    let node = lab.start(&format!(
        "store.data = {{ type = 'null', size = '4GiB' }}
         [store.ssd]
         type = 'flash'
         on = 'data'
         size = '4GiB'
         preset = 'ttflash'
         aged = true
         {keys}"
    ));
    let counts = || {
        let figure = |name| figure(&node, "ssd", name);
        [figure("gc_blocked_reads") + figure("gc_blocked_writes"), figure("nand_written_bytes")]
    };
    Workload::trace(trace, Length::Requests(WARM_UP)).run(&node, "ssd");
    let before = counts();
    let outcome = Workload::trace(trace, Length::Requests(requests)).run(&node, "ssd");
    let [blocked, programmed] = [0, 1].map(|index| counts()[index] - before[index]);
    let amplification = programmed / outcome.written_bytes as f64;
    Run { outcome, blocked_percent: 100.0 * blocked / requests as f64, amplification }
}

fn range(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::MAX, 0.0), |(least, most), value| (least.min(value), most.max(value)))
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("ttFlash: tails under garbage collection");
    section.paragraph(
        "The `ttflash` preset (the dissertation's Table 3.2), cut to 4 GiB and aged, takes 50,000 requests shaped like
         each of the four traces of its Table 3.3 that are mostly reads. Each row adds a technique to the one above.
         The base collects with its channel blocked. Neither it nor the ideal, whose collections take no time, has parity.",
    );
    let runs = TRACES.map(|trace| DRIVES.map(|(_, keys)| measure(lab, keys, trace, REQUESTS)));
    let columns =
        ["Trace", "Drive", "Blocked by GC", "Read p99", "p99.9", "p99.99", "Write amplification"];
    for (trace, runs) in TRACES.iter().zip(&runs) {
        for ((name, _), run) in DRIVES.iter().zip(runs) {
            let [high, higher, highest] =
                PERCENTILES.map(|percent| micros(run.outcome.reads.percentile(percent)));
            let (blocked, amplification) =
                (format!("{:.3}%", run.blocked_percent), format!("{:.2}", run.amplification));
            let cells = [*trace, name, &blocked, &high, &higher, &highest, &amplification];
            section.row(&columns, cells);
        }
    }
    let reads = DRIVES.iter().zip(&runs[0]).map(|((name, _), run)| (*name, &run.outcome.reads));
    section.plot(&Plot::tails("Reads of DTRS", reads));
    let mut plot = Plot::bars("Requests blocked by GC", ["Trace", "%"], &TRACES).logarithmic();
    for (index, (name, _)) in DRIVES.iter().enumerate().skip(1) {
        plot.add(name, runs.iter().map(|runs| runs[index].blocked_percent));
    }
    section.plot(&plot);

    let blocked = |drive: usize| range(runs.iter().map(|runs| runs[drive].blocked_percent));
    let slowdown = |drive: usize| {
        let tail = |run: &Run, percent| run.outcome.reads.percentile(percent);
        let ratios =
            |runs: &[Run; 6]| PERCENTILES.map(|it| tail(&runs[drive], it) / tail(&runs[0], it));
        range(runs.iter().flat_map(ratios))
    };
    let ((least, most), (low, high)) = (blocked(5), slowdown(5));
    let ours = format!("{least:.3} to {most:.3}%");
    section.compare("Requests blocked by GC", "0.003 to 0.7%", &ours, most <= 0.7);
    let ours = format!("{low:.1} to {high:.1} times");
    section.compare("p99 to p99.99, over no GC", "1.0 to 2.6 times", &ours, high <= 2.6);
    let ((least, most), (low, high)) = (blocked(1), slowdown(1));
    section.paragraph(&format!(
        "Our base has {least:.0} to {most:.0}% of its requests blocked, and tails {low:.0} to {high:.0} times the ideal's.
         The paper's has 2 to 7%, and 5.6 to 138 times."
    ));

    let mean_blocked = |drive: usize| {
        runs.iter().map(|runs| runs[drive].blocked_percent).sum::<f64>() / TRACES.len() as f64
    };
    for (drive, (name, _)) in DRIVES.iter().enumerate().take(5).skip(2) {
        let [off, on] = [drive - 1, drive].map(mean_blocked);
        let pair = [off, on].map(|percent| format!("{percent:.3}%"));
        section.technique(name, "Blocked by GC, mean of the traces", pair, on < off);
    }
    flush(lab, section);
    Ok(())
}

fn flush(lab: &Lab, section: &mut Section) {
    let axes = ["Buffer, MiB", "Mean latency, µs"];
    let mut plot = Plot::lines("Writes of TPCC", axes, &BUFFER_MIB).logarithmic();
    let [off, on] = [("Plain flush", 4), (DRIVES[5].0, 5)].map(|(name, drive)| {
        let means = BUFFER_MIB.map(|size| {
            let keys = format!("{}\nbuffer = '{size}MiB'", DRIVES[drive].1);
            measure(lab, &keys, "TPCC", BUFFER_REQUESTS).outcome.writes.mean()
        });
        plot.add(name, means);
        means.iter().sum::<f64>() / means.len() as f64
    });
    let measure = "Write latency of TPCC, mean of the buffers below";
    section.technique(DRIVES[5].0, measure, [off, on].map(micros), on < off);
    section.plot(&plot);
}
