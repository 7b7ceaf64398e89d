//! The prioritization service: the dissertation's 4.3.3 a and c.

use crate::search::{BURSTS, Found, Queries, SSD, contend, fill};
use crate::{Lab, Plot, Section, micros};
use std::time::Duration;

struct Case {
    name: &'static str,
    /// The types between the drives and the SSD, from the top.
    layers: [&'static str; 2],
    queries: Queries,
    is_aged: bool,
}

const LOCAL: Case =
    Case { name: "Local", layers: ["priority", "pass"], queries: BURSTS, is_aged: false };
/// Those that the aim is for.
const MAIN: [Case; 3] = [
    LOCAL,
    Case { name: "Remote, `priority` at the target", layers: ["wire", "priority"], ..LOCAL },
    Case { name: "Remote, `priority` at the client", layers: ["priority", "wire"], ..LOCAL },
];
const HARDER: [Case; 3] = [
    Case { name: "Bursts of 0.1 s", queries: Queries::Bursts(Duration::from_millis(100)), ..LOCAL },
    Case { name: "Steady reads of 4 KiB, one at a time", queries: Queries::Steady, ..LOCAL },
    Case { name: "An aged SSD", is_aged: true, ..LOCAL },
];

struct Runs {
    alone: Found,
    off: Found,
    on: Found,
    batch_alone: f64,
}

impl Runs {
    fn p99(&self) -> [f64; 3] {
        [&self.alone, &self.off, &self.on].map(|it| it.queries.percentile(99.0))
    }

    fn share(&self) -> f64 {
        100.0 * self.on.batch / self.batch_alone
    }
}

fn measure(lab: &Lab, case: &Case) -> Runs {
    let run = |has_priority: bool, has_search: bool, has_batch: bool| {
        let [upper, lower] =
            case.layers.map(|it| if it == "priority" && !has_priority { "pass" } else { it });
        let ssd = SSD.replace("preset", &format!("aged = {}, preset", case.is_aged));
        let node = lab.start(&format!(
            "{ssd}
             store.lower = {{ type = '{lower}', on = 'ssd' }}
             store.upper = {{ type = '{upper}', on = 'lower' }}
             store.search = {{ type = 'slice', on = 'upper', offset = 0, size = '2GiB' }}
             store.batch = {{ type = 'slice', on = 'upper', offset = '2GiB', size = '2GiB' }}"
        ));
        if !case.is_aged {
            fill(&node, "ssd");
        }
        let search = has_search.then(|| (node.store("search"), case.queries));
        node.run(contend(lab.seed, search, has_batch.then(|| node.store("batch"))))
    };
    let (alone, batch_alone) = (run(false, true, false), run(false, false, true).batch);
    Runs { alone, off: run(false, true, true), on: run(true, true, true), batch_alone }
}

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("Priority");
    section.paragraph(
        "A search engine shares an SSD with a batch job for 12 s (the dissertation, 4.3.3 a and c). Its reads have the
         paper's median of 32 KiB and mean of 36 KiB. The paper gives no more, so the rest is ours: 10,000 reads a second,
         in bursts and pauses of about 1 s. The batch job keeps 32 requests of 128 KiB in flight, half of them random reads and
         half writes in order. The SSD is the `ocssd` preset in block mode, cut to 4 GiB and filled in order. Its share is
         what the batch job gets in its worst ten seconds, over what it gets alone.

         `remote` needs real sockets, so here a model stands for it: one ordered link of 100 Gb/s and 10 µs each way.",
    );
    let (main, harder) = (MAIN.map(|it| measure(lab, &it)), HARDER.map(|it| measure(lab, &it)));
    let columns = [
        "Case",
        "p99 alone",
        "Beside the job",
        "With `priority`",
        "Its mean, over alone",
        "The job's share",
    ];
    for (case, runs) in MAIN.iter().zip(&main).chain(HARDER.iter().zip(&harder)) {
        let [alone, off, on] = runs.p99().map(micros);
        let mean = format!("{:.2}", runs.on.queries.mean() / runs.alone.queries.mean());
        section
            .row(&columns, [case.name, &alone, &off, &on, &mean, &format!("{:.1}%", runs.share())]);
    }
    for (title, runs) in
        [("Bursts of queries, local", &main[0]), ("Steady small reads", &harder[1])]
    {
        let lines =
            [("Alone", &runs.alone), ("Beside the job", &runs.off), ("With priority", &runs.on)];
        section.plot(&Plot::tails(title, lines.map(|(name, it)| (name, &it.queries))));
    }
    for (case, runs) in MAIN.iter().zip(&main) {
        let [alone, _, on] = runs.p99();
        let (what, ours) =
            (format!("{}: p99 over alone", case.name), format!("{:.2} times", on / alone));
        section.compare(&what, "Unharmed; the aim is 1.2 times", &ours, on <= 1.2 * alone);
    }
    let least = main.iter().chain(&harder).map(Runs::share).fold(f64::MAX, f64::min);
    section.compare("The job's least share", "10%", &format!("{least:.1}%"), least >= 10.0);
    section.paragraph(
        "The last three cases are harder than the paper's. Where the queries leave no long pauses, the job's tenth must come
         from their time. On an aged SSD, the collections that the job's writes cause go on after it has been held back.",
    );
    for (case, runs) in MAIN.iter().zip(&main) {
        let [_, off, on] = runs.p99();
        section.technique(case.name, "The queries' p99", [off, on].map(micros), on < off);
    }
    Ok(())
}
