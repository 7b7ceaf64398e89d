//! MittOS: the dissertation's 3.1.7 and 3.5.

mod accuracy;
pub mod cost;
mod tails;

use crate::{Lab, Section};

pub fn run(lab: &Lab, section: &mut Section) -> anyhow::Result<()> {
    section.heading("MittOS: refusing reads that would be late");
    tails::run(lab, section);
    accuracy::run(lab, section);
    Ok(())
}
