//! How often the prediction is wrong: 3.5.3.

use crate::experiments::channels::SSD;
use crate::{Arrivals, Lab, Length, Section, Workload, figure, micros};
use std::ops::RangeInclusive;
use std::time::Duration;

/// The traces of Table 3.3 that are from Windows servers.
const TRACES: [&str; 5] = ["DTRS", "EST", "LMBE", "MSNFS", "TPCC"];
const CHIPS: f64 = 128.0;
const REQUESTS: u64 = 40_000;
const WARM_UP: u64 = 10_000;
/// From Table 5.2: a page, and the mean microseconds that its read and its write keep a chip.
const PAGE: (f64, f64, f64) = (16384.0, 116.0, 1650.0);
const MOST_BUSY: f64 = 0.5;

/// The trace at 128 times its rate, or less if that would keep the chips over half busy.
fn rerated(name: &str, requests: u64) -> (Workload, f64) {
    let trace = Workload::trace(name, Length::Requests(requests));
    let Arrivals::Poisson(gap) = trace.arrivals else { unreachable!("a trace has a rate") };
    let pages =
        |bytes: &RangeInclusive<u64>| (bytes.start().midpoint(*bytes.end()) as f64 / PAGE.0).ceil();
    let reads = f64::from(trace.read_percent) / 100.0;
    let busy = reads * pages(&trace.read_bytes) * PAGE.1
        + (1.0 - reads) * pages(&trace.write_bytes) * PAGE.2;
    let factor = (MOST_BUSY * CHIPS * gap.as_micros() as f64 / busy).min(CHIPS);
    (Workload { arrivals: Arrivals::Poisson(gap.div_f64(factor)), ..trace }, factor)
}

/// Gives the reads' p95, and the percentages of them that were wrongly refused and let in.
fn measure(lab: &Lab, trace: &str, deadline: Option<Duration>) -> (f64, [f64; 2]) {
    let node = lab.start(&format!(
        "{SSD}
         store.watch = {{ type = 'deadline', on = 'ssd' }}
         store.top = {{ type = 'striped', on = 'watch', audit = true }}"
    ));
    rerated(trace, WARM_UP).0.run(&node, "top");
    let reads = Workload { deadline, ..rerated(trace, REQUESTS).0 }.run(&node, "top").reads;
    let percent = |name| 100.0 * figure(&node, "top", name) / reads.values().len() as f64;
    (reads.percentile(95.0), ["wrongly_refused", "wrongly_admitted"].map(percent))
}

pub fn run(lab: &Lab, section: &mut Section) {
    section.paragraph(
        "For accuracy, the whole drive takes five of the traces, with the deadline at each one's p95 (3.5.3). As in the paper,
         a refused read is made all the same, to see whether it would have been late. The paper speeds its traces up 128
         times; at their mean rates some would then overload the drive, so ours stop where the chips are half busy. Errors
         are counted among reads alone. Refusing nothing would be wrong for 5%.",
    );
    let mut worst: f64 = 0.0;
    for trace in TRACES {
        let p95 = measure(lab, trace, None).0;
        let errors = measure(lab, trace, Some(Duration::from_secs_f64(p95 / 1e6))).1;
        worst = worst.max(errors.iter().sum());
        let [refused, admitted] = errors.map(|percent| format!("{percent:.2}%"));
        let factor = format!("{:.0} times", rerated(trace, 0).1);
        let columns = ["Trace", "Sped up", "Deadline", "Wrongly refused", "Wrongly let in"];
        section.row(&columns, [trace, &factor, &micros(p95), &refused, &admitted]);
    }
    section.compare("Wrong, on the worst trace", "0.8%", &format!("{worst:.2}%"), worst <= 0.8);
    section.paragraph(
        "The predictor is told no timings, and learns one average for each kind of work. It also keeps one queue for each
         chip, and only the first transfer of each for the channel.",
    );
}
