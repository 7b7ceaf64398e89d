//! One module an experiment.

mod afa;
mod channels;
mod csal;
mod dedup;
mod femu;
mod ftl;
mod mittos;
mod overhead;
mod priority;
mod teafa;
mod ttflash;
mod versions;

use crate::{Lab, Section};

type Experiment = fn(&Lab, &mut Section) -> anyhow::Result<()>;

/// By the name that picks it on the command line, and marks its place in the page.
pub const ALL: &[(&str, Experiment)] = &[
    // One a line, in order.
    ("afa", afa::run),
    ("channels", channels::run),
    ("csal", csal::run),
    ("dedup", dedup::run),
    ("femu", femu::run),
    ("ftl", ftl::run),
    ("mittos", mittos::run),
    ("mittos-cost", mittos::cost::run),
    ("overhead", overhead::run),
    ("priority", priority::run),
    ("teafa", teafa::run),
    ("ttflash", ttflash::run),
    ("versions", versions::run),
];
