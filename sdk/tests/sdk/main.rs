//! The SDK, as a service's author uses it.

mod labels;
mod map;
mod planted_bugs;
mod simulator;
mod small_blocks;
mod toolkit_services;
mod tutorial;
mod zones;
