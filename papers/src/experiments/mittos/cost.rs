//! What a prediction costs: 3.1.7. This is in real time.

use crate::{Lab, Section};
use leap_sdk::{Buffer, Request};
use std::time::{Duration, Instant};

const READS: u32 = 100_000;
const ROUNDS: usize = 7;
/// Neither takes virtual time, so the loop does nothing else.
const DEVICES: [(&str, &str); 2] = [
    (
        "By chip",
        "type = 'flash', on = 'data', size = '4GiB', preset = 'ocssd', mode = 'open-channel'",
    ),
    ("On a block SSD", "type = 'pass', on = 'data'"),
];

/// The nanoseconds that a read takes with `deadline`, less those without: each the least of several.
fn measure(lab: &Lab, device: &str) -> f64 {
    let node = lab.start(&format!(
        "store.data = {{ type = 'null', size = '4GiB' }}
         store.ssd = {{ {device} }}
         store.watch = {{ type = 'deadline', on = 'ssd' }}"
    ));
    let time = async |name| {
        let (store, mut buffer, mut request) =
            (node.store(name), Buffer::new(4096), Request::new());
        (request.fail_fast, request.deadline) = (true, node.now() + Duration::from_secs(3600));
        let start = Instant::now();
        for _ in 0..READS {
            let offset = node.random(store.size() / 4096) * 4096;
            store.read(offset, buffer.sink(), request).await.expect("no read is late");
        }
        start.elapsed().as_secs_f64() * 1e9 / f64::from(READS)
    };
    let rounds = [(); ROUNDS].map(|()| ["ssd", "watch"].map(|name| node.run(time(name))));
    let [bare, watched] =
        [0, 1].map(|it| rounds.iter().map(|pair| pair[it]).fold(f64::MAX, f64::min));
    watched - bare
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("MittOS: the cost of a prediction");
    section.paragraph(
        "The real time that `deadline` adds to a read of 4 KiB which it predicts, lets in and learns from. It varies with the
         machine, and from run to run.",
    );
    section.is_partial = lab.real.is_none() || cfg!(debug_assertions);
    for (name, device) in DEVICES {
        let nanos = measure(lab, device);
        section.compare(name, "300 ns", &format!("{nanos:.0} ns"), nanos <= 300.0);
    }
    if section.is_partial {
        section.paragraph(
            "These are from a debug build, or a machine that may be busy, and so are upper bounds.
             `cargo xtask papers --real mittos-cost` replaces them.",
        );
    }
    Ok(())
}
