//! Runs experiments, and puts their sections into `docs/papers.md`.

use crate::experiments::ALL;
use crate::{Lab, SEED, Section};
use anyhow::{Result, ensure};
use std::fs;
use std::path::Path;
use std::time::Instant;

/// Each section starts with this, its name, and the end of the comment.
const MARK: &str = "\n<!-- experiment: ";

/// Runs the experiments of those names, or all if there are none, and prints their sections.
/// With the usual seed it also saves them.
pub fn run(names: &[String], lab: &Lab) -> Result<()> {
    let known: Vec<_> = ALL.iter().map(|(name, _)| *name).collect();
    for name in names {
        ensure!(known.contains(&&**name), "no experiment {name:?}; there are {}", known.join(", "));
    }
    let mut losers = Vec::new();
    for (name, experiment) in ALL {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            let (mut section, start) = (Section::new(name), Instant::now());
            experiment(lab, &mut section)?;
            println!("{}\n({name} took {:.1?})", section.text, start.elapsed());
            if lab.seed == SEED {
                save(&section)?;
            }
            losers.append(&mut section.losers);
        }
    }
    ensure!(losers.is_empty(), "no better than switched off: {}", losers.join(", "));
    Ok(())
}

fn save(section: &Section) -> Result<()> {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
    let old = fs::read_to_string(docs.join("papers.md"))?;
    if let Some(page) = with_section(&old, section) {
        for (file, svg) in &section.plots {
            fs::write(docs.join("papers").join(file), svg)?;
        }
        fs::write(docs.join("papers.md"), page)?;
    }
    Ok(())
}

/// The page with a section replaced, or added at its end. All else stays as it is.
fn with_section(page: &str, section: &Section) -> Option<String> {
    let mark = format!("{MARK}{} -->\n", section.name);
    let (before, rest) = page.split_once(&mark).unwrap_or((page, ""));
    let (old, after) = rest.split_at(rest.find(MARK).unwrap_or(rest.len()));
    let keeps_old = section.is_partial && !old.trim().is_empty();
    (!keeps_old).then(|| [before, &mark, &section.text, after].concat())
}

#[test]
fn a_section_replaces_only_itself() {
    let refresh = |page: &str, name, text| {
        let mut section = Section::new(name);
        section.paragraph(text);
        with_section(page, &section).unwrap()
    };
    let page = |first| refresh(&refresh("# Title\n", "a", first), "b", "Second.");
    assert_eq!(refresh(&page("Old."), "a", "New."), page("New."));
}
