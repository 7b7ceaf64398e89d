//! Parts of the papers' set-ups that are not Leap's, as types that a stack can name.

mod hedged;
mod striped;
mod wire;

use leap_sdk::ServiceType;

pub static TYPES: &[ServiceType] = &[
    ServiceType::of::<hedged::Hedged>(),
    ServiceType::of::<striped::Striped>(),
    ServiceType::of::<wire::Wire>(),
];
