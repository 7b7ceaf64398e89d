//! Whole-system tests, a module for each topic. They share one program, since each costs a link.

mod commands;
mod controller;
mod deploy;
mod fabrics;
mod guest;
mod guest_field_reports;
mod harness;
mod hostile;
mod manifest;
mod new_service;
mod node;
mod operations;
mod placements;
mod pools;
mod priority;
mod rack;
mod raw_host;
mod rdma;
mod recovery;
mod soak;
mod stores;
mod zoned;
