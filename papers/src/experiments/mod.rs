//! One module an experiment.

mod dedup;
mod femu;
mod overhead;
mod teafa;
mod ttflash;

use crate::{Lab, Section};

type Experiment = fn(&Lab, &mut Section) -> anyhow::Result<()>;

/// By the name that picks it on the command line, and marks its place in the page.
pub const ALL: &[(&str, Experiment)] = &[
    // One a line, in order.
    ("dedup", dedup::run),
    ("femu", femu::run),
    ("overhead", overhead::run),
    ("teafa", teafa::run),
    ("ttflash", ttflash::run),
];
