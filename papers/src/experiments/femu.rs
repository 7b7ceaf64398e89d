//! FEMU's accuracy: the dissertation's 5.5.2, against queueing arithmetic for want of its drive.

use crate::{Arrivals, Done, Lab, Length, Plot, Section, Workload, generate, micros};
use leap_sdk::task::join_all;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request};
use std::cell::Cell;

const THREADS: u64 = 16;
const CHANNELS: [u64; 5] = [1, 2, 4, 8, 16];
const PLANES_PER_CHANNEL: [u64; 4] = [1, 2, 4, 8];
const READS: u64 = 8000;
/// Table 5.2: a page, its lower and upper read times with how many of a block's 512 pages have
/// each, and its transfer time.
const PAGE: u64 = 16 << 10;
const READ_MICROS: [(f64, f64); 2] = [(48.0, 260.0), (64.0, 252.0)];
const TRANSFER_MICROS: f64 = 60.0;
/// The paper's own distance from its drive.
const TOLERANCE: f64 = 11.6;

fn start(lab: &Lab, channels: u64, planes: u64, registers: u32) -> Simulation {
    lab.start(&format!(
        "store.data = {{ type = 'null', size = '32GiB' }}
         [store.ssd]
         type = 'flash'
         on = 'data'
         size = '32GiB'
         preset = 'femu'
         channels = {channels}
         chips_per_channel = {planes}
         planes_per_chip = 1
         registers = {registers}"
    ))
}

fn at_random(node: &Simulation) -> f64 {
    let workload = Workload::random(100, PAGE, Arrivals::Depth(16), Length::Requests(READS));
    workload.run(node, "ssd").reads.mean()
}

/// Each thread keeps to one plane, and they are dealt round the planes.
fn evenly(node: &Simulation, planes: u64) -> f64 {
    let (ssd, sum) = (node.store("ssd"), Cell::new(0.0));
    let thread = async |thread: u64| {
        let read = |random: &mut fastrand::Rng| {
            let (ssd, page) = (ssd.clone(), random.u64(..512) * planes + thread % planes);
            async move {
                let mut into = Buffer::new(PAGE as usize);
                ssd.read(page * PAGE, into.sink(), Request::new()).await.expect("reads succeed");
                Done::Read(PAGE)
            }
        };
        let length = Length::Requests(READS / THREADS);
        let outcome = generate(Arrivals::Depth(1), length, node.random(u64::MAX), read).await;
        sum.update(|sum| sum + outcome.reads.mean());
        Ok::<_, ()>(())
    };
    let _ = node.run(join_all((0..THREADS).map(thread)));
    sum.get() / THREADS as f64
}

fn mean_over_pages(time: impl Fn(f64) -> f64) -> f64 {
    READ_MICROS.iter().map(|&(read, pages)| time(read) * pages / 512.0).sum()
}

/// A read takes its own time, or one turn of every thread at the busiest part, if that is longer.
fn evenly_by_arithmetic(channels: u64, planes: u64, registers: u32) -> f64 {
    let alone = mean_over_pages(|read| read + TRANSFER_MICROS);
    let plane = if registers == 1 { alone } else { mean_over_pages(|it| it.max(TRANSFER_MICROS)) };
    let turns = |parts: u64| THREADS.div_ceil(parts) as f64;
    alone.max(turns(planes) * plane).max(turns(channels) * TRANSFER_MICROS)
}

/// Mean value analysis of equal servers with fixed service times, chosen at random: an arrival
/// waits for those in line, and for half of the one in service.
fn at_random_by_arithmetic(servers: u64) -> f64 {
    let service = mean_over_pages(|read| read + TRANSFER_MICROS);
    let (mut latency, mut busy) = (0.0, 0.0);
    for threads in 1..=THREADS {
        let [others, all] = [threads - 1, threads].map(|count| count as f64 / servers as f64);
        latency = (service * (1.0 + others - busy / 2.0)).max(all * service);
        busy = all * service / latency;
    }
    latency
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("FEMU: the model's accuracy");
    section.paragraph(
        "Sixteen threads read pages of 16 KiB from the `femu` preset, with 1 to 16 channels and 1 to 8 planes on each
         (the dissertation, 5.5.2). The paper compares FEMU with a real open-channel drive. We have none, so the
         reference is queueing arithmetic on the paper's timings. [The benchmarks](benchmarks.md) measure the model's
         own speed, and its real time against its virtual time.",
    );
    let axes = ["Channels", "Mean latency, µs"];
    let mut plot = Plot::lines("Random reads by 16 threads", axes, &CHANNELS).logarithmic();
    let error = |found: f64, expected: f64| (100.0 * (found / expected - 1.0)).abs();
    let mut worst_even: f64 = 0.0;
    for planes in PLANES_PER_CHANNEL {
        let means = CHANNELS.map(|channels| at_random(&start(lab, channels, planes, 2)));
        plot.add(&format!("{planes} on each channel"), means);
        for (channels, registers) in CHANNELS.into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
            let found = evenly(&start(lab, channels, planes, registers), channels * planes);
            let expected = evenly_by_arithmetic(channels, channels * planes, registers);
            worst_even = worst_even.max(error(found, expected));
        }
    }
    section.plot(&plot);

    let mut worst_random: f64 = 0.0;
    let columns = [
        "Channels, of one plane with one register",
        "Threads spread evenly",
        "By arithmetic",
        "At random",
        "By mean value analysis",
    ];
    for channels in CHANNELS {
        let node = start(lab, channels, 1, 1);
        let (random, expected) = (at_random(&node), at_random_by_arithmetic(channels));
        worst_random = worst_random.max(error(random, expected));
        let even = [evenly(&node, channels), evenly_by_arithmetic(channels, channels, 1)];
        let cells = even.into_iter().chain([random, expected]).map(micros);
        section.row(&columns, std::iter::once(channels.to_string()).chain(cells));
    }

    let paper = "0.8 to 11.6%, from a real drive";
    let errors = [("threads spread evenly, 40 shapes", worst_even), ("at random", worst_random)];
    for (what, worst) in errors {
        let ours = format!("{worst:.1}%, from arithmetic");
        section.compare(&format!("Worst error, {what}"), paper, &ours, worst <= TOLERANCE);
    }
    let [single, double] = [1, 2].map(|registers| at_random(&start(lab, 1, 1, registers)));
    let (spread, random) = {
        let node = start(lab, 16, 1, 2);
        (evenly(&node, 16), at_random(&node))
    };
    section.compare("One plane", "Over 1550 µs", &micros(double), double > 1550.0);
    section.compare("16 channels of one plane", "Under 130 µs", &micros(random), random < 130.0);
    section.paragraph(&format!(
        "The last two do not follow from the paper's own table. With two registers, one plane gives a page about every
         62 µs, so sixteen threads wait under 1 ms; the paper's figure fits one register, which gives {}. And reads
         that choose among sixteen planes at random collide; its figure fits threads spread evenly, which gives {}.",
        micros(single),
        micros(spread),
    ));
    let pair = [single, double].map(micros);
    section.technique("A second register", "Mean latency on one plane", pair, double < single);
    Ok(())
}
