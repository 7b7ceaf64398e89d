//! Reads beside noisy neighbours: 3.5.1 and 3.5.2.

use crate::experiments::channels::SSD;
use crate::{Arrivals, Lab, Latencies, Length, Plot, Section, Workload, micros};
use fastrand::Rng;
use leap_executor::{now, sleep};
use leap_sdk::Store;
use leap_sdk::task::{join, join_all};
use std::time::Duration;

const DEADLINE: Duration = Duration::from_micros(300);
const TIME: Duration = Duration::from_secs(4);
/// A neighbour writes for this long on average, and then rests for so many times that.
const SPELL: Duration = Duration::from_millis(100);
const NOISES: [(&str, f64); 2] = [("A third of the time", 2.0), ("Always", 0.0)];

#[derive(Clone, Copy)]
enum Remedy {
    None,
    Hedge(Duration),
    Deadline,
}

/// The name of each, and whether its copies are open-channel.
const STACKS: [(&str, Remedy, bool); 6] = [
    ("No deadline", Remedy::None, true),
    ("Hedged at 0.3 ms", Remedy::Hedge(DEADLINE), true),
    ("Hedged at 0.1 ms", Remedy::Hedge(Duration::from_micros(100)), true),
    ("Deadline", Remedy::Deadline, true),
    ("Block SSDs, no deadline", Remedy::None, false),
    ("Block SSDs, deadline", Remedy::Deadline, false),
];

/// A mirror of `member0` to `member2`. Each one's neighbour writes to `copy0` to `copy2`.
fn stack(remedy: Remedy, is_open_channel: bool) -> String {
    let watch = if matches!(remedy, Remedy::Deadline) { "deadline" } else { "pass" };
    let copy = |n: u32| {
        let (own, next, last) = (n, (n + 1) % 3, (n + 2) % 3);
        let member = match remedy {
            Remedy::Hedge(after) => format!(
                "type = 'hedged', on = ['copy{own}', 'copy{next}', 'copy{last}'], after = '{}us'",
                after.as_micros()
            ),
            _ => format!("type = 'pass', on = 'copy{n}'"),
        };
        let (part, upper) = match is_open_channel {
            true => (
                format!("type = 'channels', on = 'ssd', channels = {:?}", [2 * n, 2 * n + 1]),
                "striped",
            ),
            false => {
                let keys = "preset = 'ocssd', channels = 2, aged = true, gc = 'none'";
                (format!("type = 'flash', on = 'data', size = '128MiB', {keys}"), "pass")
            }
        };
        format!(
            "store.part{n} = {{ {part} }}
             store.watch{n} = {{ type = '{watch}', on = 'part{n}' }}
             store.copy{n} = {{ type = '{upper}', on = 'watch{n}' }}
             store.member{n} = {{ {member} }}\n"
        )
    };
    let mirror = "store.records = { type = 'memory', size = '1MiB' }
        store.all = { type = 'mirror', on = ['member0', 'member1', 'member2'], metadata = 'records' }";
    format!("{SSD}\n{}{mirror}", String::from_iter((0..3).map(copy)))
}

async fn neighbour(store: Store, rest: f64, seed: u64) -> Result<(), ()> {
    let (mut random, end) = (Rng::with_seed(seed), now() + TIME);
    while now() < end {
        let [spell, pause] = [1.0, rest].map(|it| SPELL.mul_f64(-it * (1.0 - random.f64()).ln()));
        sleep(pause).await;
        let writes = Workload::random(0, 64 << 10, Arrivals::Depth(1), Length::Time(spell));
        writes.on(store.clone(), random.u64(..)).await;
    }
    Ok(())
}

fn measure(lab: &Lab, remedy: Remedy, is_open_channel: bool, rest: Option<f64>) -> Latencies {
    let node = lab.start(&stack(remedy, is_open_channel));
    crate::search::fill(&node, "all");
    while node.store("all").status().state != leap_sdk::State::Healthy {
        node.pass(SPELL);
    }
    let mut reads = Workload::random(100, 4096, Arrivals::Depth(3), Length::Time(TIME));
    reads.deadline = matches!(remedy, Remedy::Deadline).then_some(DEADLINE);
    let noise = |n| Some(neighbour(node.store(&format!("copy{n}")), rest?, lab.seed + n));
    node.run(join(reads.on(node.store("all"), lab.seed), join_all((0..3).filter_map(noise))))
        .0
        .reads
}

pub fn run(lab: &Lab, section: &mut Section) {
    section.paragraph(
        "Three clients read 4 KiB from a `mirror` of three copies, each on two channels of the `ocssd` preset: half of the
         set-up of the dissertation's 3.5.2, with its deadline of 0.3 ms. Each copy has a neighbour who writes 64 KiB at a
         time, as in 3.5.1. The paper's noise from EC2 is not published, so ours comes in spells of 0.1 s on average. A
         hedged read goes to the next copy too, whenever it has waited that long again. In every row the mirror first asks
         the copy that has lately been quickest. The open-channel copies have the stand-in FTL of [Channels](#channels).
         The block SSDs have the same flash, and hide where their data is.",
    );
    let quiet = measure(lab, Remedy::None, true, None);
    let runs = NOISES.map(|(_, rest)| STACKS.map(|it| measure(lab, it.1, it.2, Some(rest))));
    let mut row = |noise: &str, name: &str, reads: &Latencies| {
        let [mean, high, higher] =
            [reads.mean(), reads.percentile(95.0), reads.percentile(99.0)].map(micros);
        section
            .row(&["Noise", "Reads", "Mean", "p95", "p99"], [noise, name, &mean, &high, &higher]);
    };
    row("None", STACKS[0].0, &quiet);
    for ((noise, _), runs) in NOISES.iter().zip(&runs) {
        STACKS.iter().zip(runs).for_each(|(stack, reads)| row(noise, stack.0, reads));
    }
    for ((noise, _), runs) in NOISES.iter().zip(&runs) {
        let lines = STACKS.iter().zip(runs).map(|(stack, reads)| (stack.0, reads));
        section.plot(&Plot::tails(&format!("Reads. Noise: {}", noise.to_lowercase()), lines));
    }
    for ((noise, _), runs) in NOISES.iter().zip(&runs) {
        let [hedged, ours] = [1, 3].map(|it| runs[it].percentile(95.0));
        let (what, gain) = (
            format!("p95 below hedging at 0.3 ms. Noise: {}", noise.to_lowercase()),
            100.0 * (1.0 - ours / hedged),
        );
        section.compare(&what, "23 to 26%", &format!("{gain:.0}%"), gain >= 23.0);
    }
    section.paragraph(
        "With noise a third of the time, the mirror mostly asks a quiet copy anyway. So hedging and the deadline both have
         the p95 of no noise, and neither can gain on the other. A block SSD does not say which chip a read will meet, so
         there the deadline can only go by how far its writes have come. That lowers the mean, and barely moves the p95.",
    );
    for (name, pair) in [("Deadline, by chip", [0, 3]), ("Deadline, on block SSDs", [4, 5])] {
        let mean =
            |stack: usize| runs.iter().map(|it| it[stack].percentile(95.0)).sum::<f64>() / 2.0;
        let [off, on] = pair.map(mean);
        section.technique(name, "p95, mean of the two noises", [off, on].map(micros), on < off);
    }
}
