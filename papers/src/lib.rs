//! The papers' experiments, run again on Leap's services in virtual time.
//!
//! An experiment is a module of `experiments` and a line in its list. It starts stacks with
//! [`Lab::start`], puts a [`Workload`] on them, and fills a [`Section`] of `docs/papers.md`.
//! Commit its parameters before you first run it, and keep it to a few seconds.
//!
//! `cargo xtask papers NAME` refreshes one section. So does `cargo run -p leap-papers NAME`, which
//! builds far less.

mod experiments;
mod lab;
mod latencies;
mod load;
mod page;
mod plot;
mod search;
mod section;
mod stand_ins;
mod workload;

pub use lab::{Lab, RealNode, Speed, figure};
pub use latencies::{Latencies, micros};
pub use load::{Arrivals, Done, Length, Outcome, generate};
pub use page::run;
pub use plot::Plot;
pub use section::Section;
pub use workload::{Addresses, TRACES, Trace, Workload};

/// The seed of the published figures.
pub const SEED: u64 = 1;
