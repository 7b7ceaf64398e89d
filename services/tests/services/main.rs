//! The built-in services, under the simulator.

mod cache;
mod checksum;
mod compress;
mod conformance;
mod dedup;
mod encrypt;
mod flash;
mod limit;
mod mirror;
mod raid;
mod pool;
mod raid0;
mod spill;
mod versioned;
