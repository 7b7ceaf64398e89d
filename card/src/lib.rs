//! The link between a host's glue and a runtime on a card. Internal to Leap.
//!
//! On the host the glue's child is a door. It lets one runtime in, opens the attached guests'
//! memory to it, and passes on bells and interrupts. It never touches a command or its data, and
//! it exits when the link ends, which takes every key with it. On the card a [`Host`] has a thread
//! that carries out [`Move`]s for all the loops, in rounds.

#![cfg_attr(not(feature = "verbs"), allow(dead_code, reason = "neither end can then be made"))]

mod counts;
#[cfg(feature = "verbs")]
mod door;
mod far;
#[cfg(feature = "verbs")]
mod handshake;
mod messages;
#[cfg(feature = "verbs")]
mod mover;
#[cfg(feature = "verbs")]
mod opened;
#[cfg(feature = "verbs")]
mod reach;
mod settings;
mod snapshot;
#[cfg(feature = "verbs")]
mod wire;

pub use counts::Counts;
pub use far::{Far, Host, Move, Offered, Place, Purpose, Refusal};
pub use settings::Settings;

#[cfg(feature = "verbs")]
pub use {door::serve_door, mover::connect};

#[cfg(not(feature = "verbs"))]
pub use without_verbs::{connect, serve_door};

#[cfg(not(feature = "verbs"))]
mod without_verbs {
    use std::io::{ErrorKind::Unsupported, Result};

    pub fn connect(_: &crate::Settings) -> Result<crate::Host> {
        Err(Unsupported.into())
    }

    pub fn serve_door(_: &crate::Settings) -> Result<()> {
        Err(Unsupported.into())
    }
}
