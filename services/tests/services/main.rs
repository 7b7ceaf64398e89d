//! The built-in services, under the simulator.

mod afa;
mod cache;
mod channels;
mod checksum;
mod compress;
mod conformance;
mod csal;
mod deadline;
mod dedup;
mod encrypt;
mod flash;
mod ftl;
mod limit;
mod log;
mod mirror;
mod node;
mod pool;
mod priority;
mod raid;
mod raid0;
mod spill;
mod versioned;
