//! Tenants on channels of their own: the dissertation's 4.3.3 f.

use crate::{Arrivals, Lab, Length, Outcome, Plot, Section, Workload, micros};
use leap_sdk::task::join;
use std::time::Duration;

/// The dissertation's open-channel SSD, with four of its blocks on each chip.
pub const SSD: &str = "store.data = { type = 'null', size = '4GiB' }
    store.ssd = { type = 'flash', on = 'data', size = '4GiB', preset = 'ocssd', \
                  mode = 'open-channel', zone_size = '8MiB' }";
const TIME: Length = Length::Time(Duration::from_secs(2));

/// Gives the reader's outcome and the writer's. `link` is the type between them and the SSD.
fn measure(lab: &Lab, link: &str, is_divided: bool, has_writer: bool) -> (Outcome, Outcome) {
    let tenant = |name: &str, channels: std::ops::Range<u32>| {
        let channels = Vec::from_iter(channels);
        format!(
            "store.{name}-own = {{ type = 'channels', on = 'link', channels = {channels:?} }}
             store.{name} = {{ type = 'striped', on = '{name}-own' }}\n"
        )
    };
    let (tenants, writer) = match is_divided {
        true => (tenant("reader", 0..4) + &tenant("writer", 4..16), "writer"),
        false => (tenant("reader", 0..16), "reader"),
    };
    let node =
        lab.start(&format!("{SSD}\nstore.link = {{ type = '{link}', on = 'ssd' }}\n{tenants}"));
    let reads = Workload::random(100, 4096, Arrivals::Depth(4), TIME);
    let length = if has_writer { TIME } else { Length::Requests(0) };
    let writes = Workload::random(0, 128 << 10, Arrivals::Depth(32), length);
    node.run(join(
        reads.on(node.store("reader"), lab.seed),
        writes.on(node.store(writer), lab.seed),
    ))
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("Channels");
    section.paragraph(
        "One tenant reads 4 KiB at depth 4, and another writes 128 KiB at depth 32, on the `ocssd` preset in open-channel
         mode (the dissertation, 4.3.3 f). Either they share all 16 channels, or the reader has 4, as in the paper, and the
         writer the rest. The paper's guests run LightNVM. Here a stand-in spreads each tenant's pages over its chips, and
         erases them. The remote drive is behind the modelled link of [Priority](#priority), which the tenants share.",
    );
    let names = ["Alone on 16", "Sharing 16", "Alone on 4", "4, beside the writer's 12"];
    let places = [("Local", "pass"), ("Remote", "wire")].map(|(place, link)| {
        (place, [0, 1, 2, 3].map(|it| measure(lab, link, it >= 2, it % 2 == 1)))
    });
    for (place, runs) in &places {
        for (name, (reader, writer)) in names.iter().zip(runs) {
            let [median, high] = [50.0, 99.0].map(|it| micros(reader.reads.percentile(it)));
            let speed = if writer.requests() > 0 { writer.megabytes_per_second() } else { 0.0 };
            let columns = ["Drive", "The reader's channels", "Median", "p99", "The writer's MB/s"];
            section.row(&columns, [*place, name, &median, &high, &format!("{speed:.0}")]);
        }
    }
    let lines = names.into_iter().zip(places[0].1.iter().map(|it| &it.0.reads));
    section.plot(&Plot::tails("Reads of the local drive", lines));
    let tails = places.map(|(place, runs)| (place, runs.map(|it| it.0.reads.percentile(99.0))));
    for (place, [_, _, alone, on]) in tails {
        let (what, ours) =
            (format!("{place}: p99 over alone on 4"), format!("{:.2} times", on / alone));
        section.compare(&what, "Isolated; the aim is 1.05 times", &ours, on <= 1.05 * alone);
    }
    for (place, [_, off, _, on]) in tails {
        let name = format!("{place} channels");
        section.technique(&name, "The reader's p99", [off, on].map(micros), on < off);
    }
    Ok(())
}
