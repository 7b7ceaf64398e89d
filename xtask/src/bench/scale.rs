//! What a node's own work costs at a usual size, and at ten times that.

use super::{Bench, table};
use anyhow::Result;
use leap_initiator::tcp::Host;
use leap_initiator::{Controller, Disk, Options};
use leap_tests::{free_port, usage};
use std::time::Instant;

pub const NAME: &str = "scale";
/// Each has a guest with a queue, and every fourth a remote host with two connections.
const DRIVES: [usize; 2] = [200, 2000];
const COSTS: [&str; 6] =
    ["start, ms", "attaching all, ms", "status, ms", "apply, ms", "restart, ms", "resident MiB"];
/// Ten times the work, and some noise.
const MOST_GROWTH: f64 = 15.0;

pub fn measure(bench: &Bench) -> Result<()> {
    let [usual, large] = table::at_two_sizes(bench.options.rounds, DRIVES, |it| costs(bench, it))?;
    println!("\n{NAME}, at {} and {} drives:", DRIVES[0], DRIVES[1]);
    for ((what, usual), large) in COSTS.iter().zip(usual).zip(large) {
        let (growth, verdict) = (large / usual, table::verdict(large / usual <= MOST_GROWTH));
        println!(
            "  {what}: {usual:.0} and {large:.0}, {growth:.1} times ({MOST_GROWTH} at most: {verdict})"
        );
    }
    Ok(())
}

fn costs(bench: &Bench, drives: usize) -> Result<[f64; 6]> {
    let (port, nqn) = (free_port(), |index| format!("nqn.2026-12.org.example:{index}"));
    let drive = |index| {
        format!(
            "store.s{index} = {{ type = 'null', size = '1TiB' }}\n\
             drive.d{index} = {{ on = 's{index}', nqn = '{}', \
             attach = ['vfio-user:{index}.sock', 'tcp://127.0.0.1:{port}'] }}\n",
            nqn(index)
        )
    };
    let mut clock = Instant::now();
    let mut lap = || std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64() * 1e3;
    let node = bench.start(&String::from_iter((0..drives).map(drive)));
    let start = lap();
    let (mut guests, mut hosts) = (Vec::new(), Vec::new());
    for index in 0..drives {
        let socket = node.path(format!("{index}.sock"));
        guests.push(Disk::new(Controller::connect(socket, Options::QEMU)?)?);
        if index % 4 == 0 {
            let mut host = Host::new(&format!("127.0.0.1:{port}/{}", nqn(index)))?.connect()?;
            hosts.push((host.io_queue(1)?, host));
        }
    }
    let attach = lap();
    node.leap(&["status", "--json"]).success();
    let status = lap();
    node.write_manifest(&(std::fs::read_to_string(node.path("leap.toml"))? + &drive(drives)));
    node.leap(&["apply"]).success();
    let apply = lap();
    let mib = usage::resident_bytes(&[node.pid(), node.runtime_pid()]) >> 20;
    let runtime = node.runtime_pid();
    lap();
    leap_tests::send_signal(runtime, leap_tests::Signal::KILL);
    guests[drives - 1].read(0, 512)?;
    Ok([start, attach, status, apply, lap(), mib as f64])
}
