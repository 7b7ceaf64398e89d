//! The host's half of Leap. Internal to Leap.
//!
//! The glue owns what must outlive the runtime: each drive's PCI function with its client's socket,
//! memory and interrupts, and the descriptors that the runtime asks it to keep. It is one thread,
//! which waits for no client and no runtime. All its state is one serialisable value, so that an
//! upgrade can hand it to another program.

mod child;
mod function;
mod hand_over;
mod hypervisor_settings;
mod node;
mod requests;
mod supervisor;
mod system;
mod upgrade;

pub use hypervisor_settings::{libvirt_xml, qemu_arguments, shell_word};

use std::ffi::OsString;
use std::path::PathBuf;

/// How to start the runtime, which finds the link on its standard input.
#[derive(Clone, Debug)]
pub struct Options {
    /// Opened once, so that restarts do not depend on the path. Usually `/proc/self/exe`.
    pub runtime_program: PathBuf,
    pub runtime_arguments: Vec<OsString>,
}

/// Serves until SIGTERM or SIGINT, or until the first runtime fails, and returns the exit status.
///
/// The process must have no other thread, since one could take the glue's signals.
pub fn run(options: Options) -> u8 {
    exit_status(system::prepare().and_then(|()| node::Node::new(options)?.serve()))
}

/// The same with the door to a card as the child. Its deaths are those of the link, and it may wait
/// for a card for ever.
pub fn run_for_card(options: Options) -> u8 {
    exit_status(system::prepare().and_then(|()| {
        let mut node = node::Node::new(options)?;
        node.supervisor.is_for_card = true;
        node.serve()
    }))
}

/// If an upgrade started this process, carries on as the glue and returns the exit status.
///
/// An upgrade repeats the original command line, so call this before anything that can fail or
/// start a thread, but after logging is set up.
pub fn resume() -> Option<u8> {
    hand_over::resume().map(exit_status)
}

fn exit_status(result: std::io::Result<u8>) -> u8 {
    result.unwrap_or_else(|error| {
        system::tell_user(&error.to_string());
        1
    })
}
