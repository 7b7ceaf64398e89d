//! Leap's overhead against the bare device: the dissertation's 4.3.1.
//!
//! Software takes no virtual time, so the simulated drive is the bare device. Leap is the same
//! drive in a real node, in real time.

use crate::{Arrivals, Lab, Length, Plot, Section, Speed, Workload, micros};
use std::time::Duration;

/// A real drive moves its data at no cost to the host's CPU, so this one moves none.
const STACK: &str = "store.data = { type = 'null', size = '2GiB' }
    store.ssd = { type = 'flash', on = 'data', size = '2GiB', buffer = '16MiB', aged = true }";
const DEPTHS: [usize; 5] = [1, 4, 16, 64, 256];
/// The share of reads, and the throughput that the paper loses.
const MIXES: [(&str, u32, f64); 2] = [("Reads", 100, 2.0), ("Half writes", 50, 5.0)];
const TIME: Duration = Duration::from_secs(1);

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("LeapIO: overhead against the bare device");
    section.paragraph(
        "Random requests of 4 KiB, at depths of 1 to 256 (the dissertation, 4.3.1). The paper's SSD has no table, so this
         is the `teafa` preset, aged, with a write buffer. The bare device is the model in virtual time, where software
         costs nothing. Leap is the same model behind a real node's vfio-user socket, in real time, so its figures vary
         from run to run, and include the model's own CPU time and the load generator's.",
    );
    let mut plot = Plot::lines("Throughput", ["Depth", "Thousand IOPS"], &DEPTHS);
    let columns = ["Load", "Depth", "Bare IOPS", "Mean", "p99", "Leap IOPS", "Mean", "p99"];
    let cells = |it: Speed| [format!("{:.0}", it.iops), micros(it.mean_us), micros(it.p99_us)];
    let mut losses = Vec::new();
    for (name, read_percent, paper) in MIXES {
        let (mut bare, mut leap) = (Vec::new(), Vec::new());
        for depth in DEPTHS {
            let (arrivals, length) = (Arrivals::Depth(depth), Length::Time(TIME));
            let workload = Workload::random(read_percent, 4096, arrivals, length);
            let ideal = Speed::from(workload.run(&lab.start(STACK), "ssd"));
            let real = lab.real.map(|measure| measure(STACK, "ssd", &workload)).transpose()?;
            let row = [name.into(), depth.to_string()].into_iter().chain(cells(ideal));
            section.row(&columns, row.chain(real.map(cells).unwrap_or_default()));
            bare.push(ideal.iops / 1e3);
            leap.extend(real.map(|real| real.iops / 1e3));
        }
        if !leap.is_empty() {
            let lost = bare.iter().zip(&leap).map(|(bare, leap)| 100.0 * (1.0 - leap / bare));
            losses.push((name, paper, lost.sum::<f64>() / DEPTHS.len() as f64));
            plot.add(&format!("{name}, Leap"), leap);
        }
        plot.add(&format!("{name}, bare"), bare);
    }
    section.plot(&plot);
    for (name, paper, lost) in losses {
        let what = format!("{name}: throughput lost, mean of the depths");
        section.compare(&what, &format!("{paper}%"), &format!("{lost:.1}%"), lost <= paper);
    }
    if lab.real.is_none() {
        section.is_partial = true;
        section.paragraph(
            "Leap's columns have not been measured: `cargo xtask papers --real overhead` does so, on a quiet machine.
             The paper loses 2% of the throughput on reads, and 5% with half writes.",
        );
    }
    Ok(())
}
