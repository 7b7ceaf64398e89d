//! What processes cost, from `/proc`.

use std::fs::{read_dir, read_to_string};
use std::time::Duration;

/// The fields of one of a process's files. Those of `stat` start after its name, at the third.
fn field(pid: u32, file: &str, index: usize) -> u64 {
    let text = read_to_string(format!("/proc/{pid}/{file}")).expect("the process runs");
    let mut fields = text.rsplit(')').next().unwrap_or_default().split_whitespace();
    fields.nth(index).and_then(|field| field.parse().ok()).expect("a number")
}

/// The user and system time of all their threads so far.
pub fn cpu_time(pids: &[u32]) -> Duration {
    let ticks: u64 = pids.iter().map(|&pid| field(pid, "stat", 11) + field(pid, "stat", 12)).sum();
    Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second())
}

/// The sum of their resident sets. A page that two of them share counts twice.
pub fn resident_bytes(pids: &[u32]) -> u64 {
    pids.iter().map(|&pid| field(pid, "statm", 1) * rustix::param::page_size() as u64).sum()
}

pub fn descriptors(pids: &[u32]) -> u64 {
    let open = |pid| read_dir(format!("/proc/{pid}/fd")).expect("the process runs").count() as u64;
    pids.iter().map(open).sum()
}
