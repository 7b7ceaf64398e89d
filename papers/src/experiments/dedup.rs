//! RR-SSD: its section IV-B, against its Tables IV and V and its Figure 12.

use crate::{Arrivals, Done, Lab, Length, Outcome, Plot, Section, figure, generate, micros};
use fastrand::Rng;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request};
use std::time::Duration;

struct Trace {
    name: &'static str,
    /// Table III: the percentage of requests that write, and of those that write a new value.
    writes: f64,
    unique: f64,
    /// Section II-A: the percentage of values that take 80% of the reads.
    popular: f64,
    /// Table IV: by what percentage RR-SSD cuts the read time, and a copy on every chip would.
    gain: f64,
    oracle: f64,
}

const fn trace(name: &'static str, [writes, unique, popular, gain, oracle]: [f64; 5]) -> Trace {
    Trace { name, writes, unique, popular, gain, oracle }
}

/// The paper gives the popularity of the first three. The others have the mean of those.
const TRACES: [Trace; 6] = [
    trace("webvm", [77.0, 42.0, 7.0, 23.43, 26.60]),
    trace("homes", [96.0, 66.0, 14.0, 35.11, 45.21]),
    trace("mail", [77.0, 8.0, 30.0, 45.37, 57.61]),
    trace("hadoop", [30.0, 63.9, 17.0, 11.70, 22.73]),
    trace("trans", [55.0, 77.4, 17.0, 19.97, 37.23]),
    trace("desktop", [42.0, 74.7, 17.0, 7.83, 17.05]),
];
const BLOCK: u64 = 4096;
/// The drive's first blocks hold the values that are read. Writes go to the blocks after them.
const VALUES: u64 = 4096;
const WRITTEN_BLOCKS: u64 = 16_384;
/// As in the paper, the first day is not measured.
const DAYS: u64 = 7;
const DAILY_REQUESTS: u64 = 20_000;
/// The service's `period`. A day's requests come at its start.
const DAY: Duration = Duration::from_secs(60);
/// The budget, as a share of the new values that the week writes. Table V has about this.
const BUDGET: f64 = 0.1;
/// The mean gaps between requests that calibration searches, in microseconds, and its steps.
const GAPS: (f64, f64, u32) = (0.5, 128.0, 8);

/// The running sum of Zipf weights under which that percentage of the values takes 80% of reads.
fn popularity(percent: f64) -> Vec<f64> {
    let (mut low, mut high, mut sums) = (0.0, 3.0, Vec::new());
    for _ in 0..20 {
        let (skew, mut sum) = (f64::midpoint(low, high), 0.0);
        sums = Vec::from_iter((1..=VALUES).map(|rank| {
            sum += (rank as f64).powf(-skew);
            sum
        }));
        let share = sums[(percent / 100.0 * VALUES as f64) as usize - 1] / sum;
        if share < 0.8 { low = skew } else { high = skew }
    }
    sums
}

fn block_of(value: u64) -> Buffer {
    let mut block = Buffer::zeroed(BLOCK as usize);
    block[..8].copy_from_slice(&(value + 1).to_le_bytes());
    block
}

struct Drive<'a> {
    node: Simulation,
    trace: &'a Trace,
    popularity: Vec<f64>,
    next_value: u64,
    seed: u64,
}

impl<'a> Drive<'a> {
    fn new(lab: &Lab, trace: &'a Trace, keys: &str) -> Self {
        let node = lab.start(&format!(
            "store.ssd = {{ type = 'flash', size = '512MiB', preset = 'rr-ssd', partitioned = true }}
             store.d = {{ type = 'dedup', on = 'ssd', period = '{}s', {keys} }}",
            DAY.as_secs()
        ));
        for value in 0..VALUES {
            node.write("d", value * BLOCK, &block_of(value)).expect("the drive has room");
        }
        let popularity = popularity(trace.popular);
        Self { node, trace, popularity, next_value: VALUES, seed: lab.seed }
    }

    fn run(&mut self, gap_micros: f64) -> Outcome {
        let (store, Self { node, trace, popularity, next_value, seed }) =
            (self.node.store("d"), self);
        let issue = |random: &mut Rng| {
            let (store, is_write) = (store.clone(), 100.0 * random.f64() < trace.writes);
            let (block, value) = if !is_write {
                let drawn = random.f64() * popularity[popularity.len() - 1];
                // An odd factor scatters the ranks.
                (popularity.partition_point(|&sum| sum < drawn) as u64 * 2_654_435_761 % VALUES, 0)
            } else if 100.0 * random.f64() < trace.unique {
                *next_value += 1;
                (VALUES + random.u64(..WRITTEN_BLOCKS), *next_value)
            } else {
                (VALUES + random.u64(..WRITTEN_BLOCKS), random.u64(..VALUES))
            };
            async move {
                let (mut bytes, request) = (block_of(value), Request::new());
                let (outcome, done) = match is_write {
                    true => {
                        (store.write(block * BLOCK, bytes.source(), request), Done::Write(BLOCK))
                    }
                    false => (store.read(block * BLOCK, bytes.sink(), request), Done::Read(BLOCK)),
                };
                outcome.await.map(|()| done).expect("the drive has room")
            }
        };
        *seed += 1;
        let arrivals = Arrivals::Poisson(Duration::from_secs_f64(gap_micros / 1e6));
        node.run(generate(arrivals, Length::Requests(DAILY_REQUESTS), *seed, issue))
    }
}

/// The gap at which, with no copies, reads wait for the share of their time that the paper's
/// oracle saves. Also how long a read takes with no wait.
fn calibrate(lab: &Lab, trace: &Trace) -> (f64, f64) {
    let (mut drive, (mut low, mut high, steps)) =
        (Drive::new(lab, trace, "replica_budget = 0"), GAPS);
    let bare = drive.run(1000.0).reads.percentile(0.0);
    for _ in 0..steps {
        let gap = (low * high).sqrt();
        let waiting = 100.0 * (1.0 - bare / drive.run(gap).reads.mean());
        if waiting > trace.oracle { low = gap } else { high = gap }
    }
    ((low * high).sqrt(), bare)
}

/// Means are of the measured days, and writes are of all.
struct Week {
    read: f64,
    any: f64,
    read_p99: f64,
    programmed: f64,
}

fn week(lab: &Lab, trace: &Trace, gap_micros: f64, mode: Option<&str>) -> Week {
    let new_values = (DAYS * DAILY_REQUESTS) as f64 * trace.writes * trace.unique / 1e4;
    let budget = mode.map_or(0, |_| (BUDGET * new_values) as u64 * BLOCK);
    let keys = format!("replica_budget = {budget}, replicate = '{}'", mode.unwrap_or("online"));
    let mut drive = Drive::new(lab, trace, &keys);
    let before = figure(&drive.node, "ssd", "nand_written_bytes");
    let mut days = Vec::new();
    for day in 1..=DAYS as u32 {
        days.push(drive.run(gap_micros));
        // Half a day is more than any night's copying takes.
        let morning = (day * DAY + DAY / 2).as_nanos() as u64;
        if u64::from(day) < DAYS {
            drive.node.pass(Duration::from_nanos(morning - drive.node.now().as_nanos()));
        }
    }
    let reads: crate::Latencies =
        days[1..].iter().flat_map(|it| it.reads.values()).copied().collect();
    Week {
        read: reads.mean(),
        any: days[1..].iter().map(|day| day.all().mean()).sum::<f64>() / (DAYS - 1) as f64,
        read_p99: reads.percentile(99.0),
        programmed: figure(&drive.node, "ssd", "nand_written_bytes") - before,
    }
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("RR-SSD: copies of popular content");
    section.paragraph(
        "[`dedup`](dedup.md) on the 64 chips of the `rr-ssd` preset (the paper's Table II), cut to 512 MiB and `partitioned`.
         It takes seven days of 20,000 requests of 4 KiB, with each trace's share of writes and of new values (Table III), and
         the last six are measured. Reads choose among 4,096 values by a Zipf law under which 7%, 14% and 30% of them take
         80% of the reads for the first three traces (section II-A), and 17% for the rest. The baseline is `dedup` with no copies.

         The paper gives no arrival rates. Each trace's is found on the baseline alone, so that reads wait for the share of their
         time that the paper's oracle saves (Table IV). The budget is a tenth of the week's new values. Popularity does not drift,
         as it does in the real traces, which favours copies. Hashing takes no time here, and 12 µs in the paper.",
    );
    let columns = [
        "Trace",
        "Requests a second",
        "Read, no copies",
        "Of that, waiting",
        "Copies",
        "Read",
        "Lower by",
        "The paper's",
        "Read p99",
        "All requests lower by",
        "More writes",
    ];
    let runs = TRACES.each_ref().map(|trace| {
        let (gap, bare) = calibrate(lab, trace);
        let weeks = [None, Some("periodic"), Some("online")].map(|it| week(lab, trace, gap, it));
        let base = &weeks[0];
        for (mode, week) in ["Nightly", "On line"].into_iter().zip(&weeks[1..]) {
            let percent = |share: f64| format!("{:.1}%", 100.0 * share);
            let cells = [
                trace.name.into(),
                format!("{:.0},000", 1e3 / gap),
                micros(base.read),
                percent(1.0 - bare / base.read),
                mode.into(),
                micros(week.read),
                percent(1.0 - week.read / base.read),
                if mode == "Nightly" { percent(trace.gain / 100.0) } else { String::new() },
                format!("{} to {}", micros(base.read_p99), micros(week.read_p99)),
                percent(1.0 - week.any / base.any),
                percent(week.programmed / base.programmed - 1.0),
            ];
            section.row(&columns, cells);
        }
        weeks
    });
    let gains = |mode: usize| runs.each_ref().map(|it| 100.0 * (1.0 - it[mode].read / it[0].read));
    let mean = |values: [f64; 6]| values.iter().sum::<f64>() / values.len() as f64;
    let mut plot = Plot::bars("Read time saved", ["Trace", "%"], &TRACES.map(|trace| trace.name));
    plot.add("The paper", TRACES.map(|trace| trace.gain));
    plot.add("Nightly", gains(1));
    plot.add("On line", gains(2));
    section.plot(&plot);

    let more = mean(runs.each_ref().map(|it| 100.0 * (it[1].programmed / it[0].programmed - 1.0)));
    for (what, paper, ours) in [
        ("Read time saved, at best", 45.0, gains(1).into_iter().fold(0.0, f64::max)),
        ("Read time saved, on average", 23.9, mean(gains(1))),
        ("The same, on line", 20.4, mean(gains(2))),
    ] {
        section.compare(what, &format!("{paper}%"), &format!("{ours:.1}%"), ours >= paper);
    }
    // The mean of Table V.
    section.compare("More writes, on average", "10.2%", &format!("{more:.1}%"), more <= 10.2);
    section.paragraph(
        "Where all requests together get far slower, that is one day of the week, on which the map is checkpointed in the
         middle of the burst. The map lies on the first few chips, and writes wait up to 0.1 s for it. On the other days
         writes take what they do with no copies.",
    );
    for (mode, name) in [(1, "Nightly copies"), (2, "Copies on line")] {
        let [off, on] = [0, mode].map(|mode| mean(runs.each_ref().map(|it| it[mode].read)));
        section.technique(name, "Read time, mean of the traces", [off, on].map(micros), on < off);
    }
    Ok(())
}
