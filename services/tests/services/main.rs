//! The built-in services, under the simulator.

mod cache;
mod channels;
mod checksum;
mod compress;
mod conformance;
mod dedup;
mod deadline;
mod csal;
mod encrypt;
mod flash;
mod ftl;
mod limit;
mod log;
mod mirror;
mod raid;
mod pool;
mod priority;
mod raid0;
mod spill;
mod versioned;
