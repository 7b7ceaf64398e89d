//! One module an experiment.

mod dedup;
mod channels;
mod femu;
mod mittos;
mod csal;
mod femu;
mod ftl;
mod overhead;
mod teafa;
mod priority;
mod ttflash;
mod versions;

use crate::{Lab, Section};

type Experiment = fn(&Lab, &mut Section) -> anyhow::Result<()>;

/// By the name that picks it on the command line, and marks its place in the page.
pub const ALL: &[(&str, Experiment)] = &[
    // One a line, in order.
    ("dedup", dedup::run),
    ("channels", channels::run),
    ("femu", femu::run),
    ("mittos", mittos::run),
    ("mittos-cost", mittos::cost::run),
    ("csal", csal::run),
    ("femu", femu::run),
    ("ftl", ftl::run),
    ("overhead", overhead::run),
    ("teafa", teafa::run),
    ("priority", priority::run),
    ("ttflash", ttflash::run),
    ("versions", versions::run),
];
