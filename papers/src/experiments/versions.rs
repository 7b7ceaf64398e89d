//! Versions with priority, under a background writer: the dissertation's 4.3.3 b.

use crate::search::{BURSTS, Found, RUN, SSD, contend, fill};
use crate::{Lab, Plot, Section, micros};
use leap_sdk::task::join;
use std::time::Duration;

const PUBLISH_EVERY: Duration = Duration::from_secs(1);

fn plain(lab: &Lab) -> Found {
    let slice = "store.search = { type = 'slice', on = 'ssd', offset = 0, size = '1GiB' }";
    let node = lab.start(&format!("{SSD}\n{slice}"));
    fill(&node, "search");
    node.run(contend(lab.seed, Some((node.store("search"), BURSTS)), None))
}

/// `filter` is the type between the versions and the SSD.
fn versioned(lab: &Lab, filter: &str, has_search: bool, has_writer: bool) -> Found {
    let node = lab.start(&format!(
        "{}
         store.shared = {{ type = '{filter}', on = 'ssd' }}
         store.index = {{ type = 'versioned', on = 'shared', cache_size = '64MiB' }}
         drive.writer = {{ on = 'index', size = '1GiB' }}
         drive.search = {{ on = 'index', size = '1GiB', read_only = true, version = 'published' }}",
        // The store reads its map back.
        SSD.replace("'null'", "'memory'")
    ));
    let publish = async || {
        node.control("index", "publish", Default::default()).await.expect("publishing succeeds");
    };
    fill(&node, "writer");
    node.run(publish());
    let end = node.now() + RUN;
    let publisher = async {
        while has_writer && node.now() < end {
            node.sleep(PUBLISH_EVERY).await;
            publish().await;
        }
    };
    let search = has_search.then(|| (node.store("search"), BURSTS));
    let writer = has_writer.then(|| node.store("writer"));
    node.run(join(contend(lab.seed, search, writer), publisher)).0
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("Versions with priority");
    section.paragraph(
        "The search engine of [Priority](#priority) reads the published version of an index of 1 GiB, on a `versioned` store
         on the same SSD. The batch job refreshes that index through the store's writer, and publishes it every second
         (the dissertation, 4.3.3 b). The paper draws curves and gives no figures, so the aims are those of Priority.",
    );
    let runs = [
        ("No versions", plain(lab)),
        ("Versions", versioned(lab, "pass", true, false)),
        ("Versions, writer", versioned(lab, "pass", true, true)),
        ("Versions, writer, priority", versioned(lab, "priority", true, true)),
    ];
    let writer_alone = versioned(lab, "pass", false, true).batch;
    for (name, Found { queries, batch }) in &runs {
        let [median, high, higher] = [50.0, 99.0, 99.9].map(|it| micros(queries.percentile(it)));
        let columns = ["Stack", "Median", "p99", "p99.9", "The writer's MB/s"];
        section.row(&columns, [*name, &median, &high, &higher, &format!("{batch:.0}")]);
    }
    section.plot(&Plot::tails("Queries", runs.iter().map(|(name, it)| (*name, &it.queries))));
    let [plain, quiet, off, on] = runs.each_ref().map(|(_, it)| it.queries.percentile(99.0));
    let mut compare = |what, paper, ratio: f64| {
        section.compare(what, paper, &format!("{ratio:.2} times"), ratio <= 1.2);
    };
    compare("p99 with versions, over none", "Slightly longer", quiet / plain);
    compare("p99 with the writer and priority, over no writer", "About the same", on / quiet);
    let share = 100.0 * runs[3].1.batch / writer_alone;
    section.compare("The writer's share", "10%", &format!("{share:.1}%"), share >= 10.0);
    section.paragraph(
        "`priority` holds the writer's own requests back, but not the writes of the store's map, which each publication and
         checkpoint makes. Those are in the foreground, since a foreground request may have to wait for them.",
    );
    section.technique("Priority", "The queries' p99", [off, on].map(micros), on < off);
    Ok(())
}
