//! The simulator and the conformance kit.
//!
//! A stack is written as in a manifest, with one more type, `disk` (see [`Disk`]). It runs on the
//! production executor, in virtual time, and all that happens follows from one seed. One line
//! checks a service against a reference model, through faults, restarts and power cuts:
//!
//! ```
//! # use leap_sdk::prelude::*;
//! # #[derive(Deserialize, JsonSchema)]
//! # struct Mine { on: Store }
//! # leap_sdk::service!(Mine, "mine");
//! # impl Filter for Mine { fn below(&self) -> &Store { &self.on } }
//! leap_sdk::testing::check::<Mine>("");
//! ```
//!
//! [`Check`] does that for any stack, with disturbances of your own. For a scenario written step
//! by step, use a [`Simulation`], with a [`Guest`] for load that is checked. A failure prints its
//! seed, and `LEAP_SEED=N` replays it. `LEAP_SEEDS=N` tries more.

mod check;
mod disk;
mod fixtures;
mod guest;
mod guest_memory;
mod medium;
mod model;
mod node;
mod platform;
mod recipes;
mod simulation;
mod stack;
mod zoned_guest;

pub use crate::store::Traffic;
pub use check::{Check, Report, check, seeds};
pub use disk::Disk;
pub use fixtures::check_fixtures;
pub use guest::Guest;
pub use medium::Image;
pub use platform::Host;
pub use recipes::Recipes;
pub use simulation::{Crash, Simulation};
pub use zoned_guest::ZonedGuest;
