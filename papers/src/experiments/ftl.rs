//! QBLK: its paper's section III.

use crate::{Arrivals, Done, Lab, Length, Plot, Section, Workload, generate};
use leap_sdk::task::join_all;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request};

/// Table I: random writes of 4 KiB by 32 threads, each at a depth of 2.
const DEPTH: usize = 64;
const CHIPS: u64 = 128;
/// The paper's run is too short for garbage collection, so this drive needs no data.
const FRESH: &str = "on = 'data', size = '64GiB'";
const SMALL: &str = "size = '256MiB', channels = 4";
/// Twice the large drive's write buffer.
const BYTES: u64 = 256 << 20;

fn flash(keys: &str) -> String {
    format!(
        "store.data = {{ type = 'null', size = '64GiB' }}
         store.ssd = {{ type = 'flash', preset = 'qblk', mode = 'open-channel', metadata_size = 16, {keys} }}"
    )
}

fn start(lab: &Lab, keys: &str, without: &[&str]) -> Simulation {
    lab.start(&format!(
        "{}\nstore.top = {{ type = 'ftl', on = 'ssd', without = {without:?} }}",
        flash(keys)
    ))
}

/// The megabytes a second, from an empty buffer until all is on the flash.
fn write(node: &Simulation, cores: usize, bytes: u64) -> f64 {
    let (start, requests) = (node.now(), Length::Requests(bytes / 4096 / cores as u64));
    let workload = Workload::random(0, 4096, Arrivals::Depth(DEPTH / cores), requests);
    let core = async |top| {
        workload.on(top, node.random(u64::MAX)).await;
        Ok::<_, ()>(())
    };
    let _ = node.run(join_all(node.instances("top").into_iter().take(cores).map(core)));
    node.run(node.flush()).expect("the flash is sound");
    bytes as f64 / 1e6 / (node.now() - start).as_secs_f64()
}

/// The same bytes, straight to a zone on each chip, with more in flight than they can take.
fn bare(lab: &Lab) -> f64 {
    const REQUEST: u64 = 256 << 10;
    let node = lab.start(&flash(FRESH));
    let (ssd, data, mut count) = (node.store("ssd"), Buffer::new(REQUEST as usize).freeze(), 0);
    let zone = ssd.geometry().zones.expect("it has zones").size;
    let request = |_: &mut _| {
        let (ssd, data, offset) =
            (ssd.clone(), data.source(), count % CHIPS * zone + count / CHIPS * REQUEST);
        count += 1;
        async move {
            ssd.write(offset, data, Request::new()).await.expect("writes succeed");
            Done::Write(REQUEST)
        }
    };
    let (arrivals, length) =
        (Arrivals::Depth(4 * CHIPS as usize), Length::Requests(2 * BYTES / REQUEST));
    node.run(generate(arrivals, length, lab.seed, request)).megabytes_per_second()
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("QBLK: the flash's bandwidth");
    section.paragraph(
        "[`ftl`](ftl.md) takes 512 MiB of random 4 KiB writes at a depth of 64, over a fresh 64 GiB of the `qblk` preset
         (the paper's Table I). The time runs until all is on the flash. The bare model is written straight, and in order.",
    );
    let fresh = |cores, without: &[&str]| write(&start(lab, FRESH, without), cores, 2 * BYTES);
    let rates = [bare(lab), fresh(2, &[]), fresh(1, &[]), fresh(2, &["fine-draining"])];
    let names = ["Bare model", "Two cores", "One core of two", "No fine draining"];
    let mut plot = Plot::bars("Random writes", ["", "MB/s"], &names);
    plot.add("Bandwidth", rates);
    section.plot(&plot);
    for (name, rate) in names.into_iter().zip(rates) {
        section.row(&["Drive", "MB/s"], [name, &format!("{rate:.0}")]);
    }
    let share = 100.0 * rates[1] / rates[0];
    section.compare(
        "Share of the flash's bandwidth",
        "1624 MiB/s, 97.4% more than pblk",
        &format!("{share:.1}%"),
        share >= 95.0,
    );
    section.paragraph(
        "The paper's gain over pblk is in waiting for locks, which takes no virtual time. So the other two techniques, a
         buffer for each core and the lock-free map, are switched on and off in [the benchmarks](benchmarks.md).
         A fresh drive's zones lie in order of channel, so allocation is measured on a small one that is collecting garbage.",
    );
    let aged = [&["channel-allocation"][..], &[]].map(|without| {
        let node = start(lab, SMALL, without);
        Workload::fill(&node, "top");
        write(&node, 2, BYTES / 2);
        write(&node, 2, BYTES / 4)
    });
    let techniques = [
        ("Fine-grained draining", "Fresh, MB/s", [rates[3], rates[1]]),
        ("Allocation by channel", "Steady state on 4 channels, MB/s", aged),
    ];
    for (name, measure, [off, on]) in techniques {
        section.technique(name, measure, [off, on].map(|rate| format!("{rate:.1}")), on > off);
    }
    Ok(())
}
