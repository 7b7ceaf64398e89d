//! A custom build of `leap`, with types that misbehave or that show what the node does to them.

mod allocations;
mod buffering;
mod crash;
mod hammer;
mod probe;
mod shelf;

use leap_sdk::ServiceType;

fn main() -> std::process::ExitCode {
    leap::main(&[
        ServiceType::of::<allocations::Allocations>(),
        ServiceType::of::<buffering::Buffering>(),
        ServiceType::of::<crash::Crash>(),
        ServiceType::of::<hammer::Hammer>(),
        ServiceType::of::<probe::Probe>(),
        ServiceType::of::<shelf::Shelf>(),
    ])
}
