//! What whole-system tests and `cargo xtask` share: nodes, lab guests, and the tools they need.
//!
//! Whatever goes wrong here panics, with the logs of the processes involved.

mod guest;
mod guest_limit;
pub mod lab;
mod load;
pub mod moto;
pub mod needs;
mod node;
mod ports;
mod process;
mod program;
pub mod rack;
pub mod soc_vm;
pub mod stacks;
pub mod usage;
mod wait;

pub use guest::{Guest, RunningGuest};
pub use guest_limit::{Turn, wait_for_turn};
pub use leap_os::raise_descriptor_limit;
pub use load::under_load;
pub use node::Node;
pub use ports::{free_port, http};
pub use process::{Finished, Process, cargo, run, send_signal};
pub use program::leap_binary;
pub use rustix::process::Signal;
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
