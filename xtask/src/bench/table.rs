//! The results, as a Markdown table.

use super::cases::{Baseline, Case};
use super::contender::{Contender, Sample};

const COLUMNS: [(&str, usize); 9] = [
    ("Case", 14),
    ("Target", 10),
    ("IOPS", 9),
    ("Spread", 6),
    ("Mean µs", 8),
    ("p99 µs", 8),
    ("CPU ns/IO", 9),
    ("Leap/this", 9),
    ("Goal", 12),
];

pub fn print_heading() {
    print_row(COLUMNS.map(|(title, _)| title.into()));
    print_row(COLUMNS.map(|(_, width)| "-".repeat(width)));
}

/// A row of medians for each contender. The first one is Leap on the case's own manifest.
pub fn print_case(case: &Case, contenders: &[Contender], samples: &[Vec<Sample>]) {
    let leap_iops = median(&samples[0], |sample| sample.iops);
    for (index, (contender, samples)) in contenders.iter().zip(samples).enumerate() {
        let [least, iops, most] = quantiles(samples.iter().map(|sample| sample.iops));
        let ratio = leap_iops / iops;
        let is_baseline =
            if matches!(case.baseline, Baseline::Peer) { index > 0 } else { index == 1 };
        let is_too_fast =
            |goal: f64| matches!(case.baseline, Baseline::Simulated) && ratio > 2.0 - goal;
        let goal = match (case.goal.filter(|_| is_baseline), case.least_iops) {
            (Some(goal), _) => {
                format!("{goal:.2} {}", verdict(ratio >= goal && !is_too_fast(goal)))
            }
            (_, Some(least)) if index == 0 => {
                format!("{}k {}", least / 1e3, verdict(iops >= least))
            }
            _ => String::new(),
        };
        let cpu_ns = samples[0].cpu_ns.map(|_| median(samples, |it| it.cpu_ns.unwrap_or_default()));
        print_row([
            case.name.into(),
            match contender {
                Contender::Leap { .. } if index == 0 => "Leap".into(),
                Contender::Leap { case, .. } => format!("Leap: {}", case.name),
                Contender::Peer(_) => "peer".into(),
                Contender::Fio(_) => "fio".into(),
                Contender::Simulated(_) => "simulated".into(),
            },
            format!("{iops:.0}"),
            format!("{:.0}%", 100.0 * (most - least) / iops),
            format!("{:.2}", median(samples, |sample| sample.mean_us)),
            format!("{:.2}", median(samples, |sample| sample.p99_us)),
            cpu_ns.map(|cpu_ns| format!("{cpu_ns:.0}")).unwrap_or_default(),
            if index == 0 { String::new() } else { format!("{ratio:.2}") },
            goal,
        ]);
    }
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn print_row(cells: [String; COLUMNS.len()]) {
    let padded = cells.iter().zip(COLUMNS).map(|(cell, (_, width))| format!("{cell:width$}"));
    println!("| {} |", padded.collect::<Vec<_>>().join(" | "));
}

pub fn median(samples: &[Sample], field: fn(&Sample) -> f64) -> f64 {
    quantiles(samples.iter().map(field))[1]
}

/// The least, the median and the greatest.
pub fn quantiles(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    [values[0], values[last / 2].midpoint(values[last.div_ceil(2)]), values[last]]
}

/// The median of each cost at each of two sizes, which take turns.
pub fn at_two_sizes<S: Copy, const N: usize>(
    rounds: u32,
    sizes: [S; 2],
    costs: impl Fn(S) -> anyhow::Result<[f64; N]>,
) -> anyhow::Result<[[f64; N]; 2]> {
    let turns = (0..rounds).map(|_| Ok([costs(sizes[0])?, costs(sizes[1])?]));
    let turns: Vec<_> = turns.collect::<anyhow::Result<_>>()?;
    let median = |size: usize, cost: usize| quantiles(turns.iter().map(|it| it[size][cost]))[1];
    Ok([0, 1].map(|size| std::array::from_fn(|cost| median(size, cost))))
}
