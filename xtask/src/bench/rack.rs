//! A `rack` store against a `remote` of the same lender, and what a large rack asks of etcd.

use super::cases::{self, Baseline, Case, DRIVE, SOCKET};
use super::contender::Contender;
use super::{Bench, INITIATOR_CPU, table};
use anyhow::{Result, anyhow};
use leap_runtime::control::api::{RackLease, RackNode};
use leap_runtime::manifest::Manifest;
use leap_runtime::rack::Billboard;
use leap_tests::rack::{Etcd, wait_for_notices};
use leap_tests::{free_port, usage};
use std::time::{Duration, Instant};

pub const NAME: &str = "rack";
pub const LOAD: &str = "rack-etcd";
const HERE: &str = "127.0.0.1";
const NODES: u32 = 1000;
/// A third of the default `ttl`.
const PERIOD: Duration = Duration::from_secs(10);

pub fn measure(bench: &Bench) -> Result<()> {
    let (etcd, port) = (Etcd::start("https"), free_port());
    let own = format!(
        "node.cores = [{INITIATOR_CPU}]\n\
         drive.own = {{ on = 'tank', size = '256MiB', nqn = 'nqn.2026-12.org.example:own', \
         attach = ['tcp://{HERE}:{port}'] }}\n"
    );
    let offer = own + &etcd.lender(HERE, "type = 'memory', size = '2GiB'");
    let mut lender = etcd.node(HERE, &offer).with_binary(bench.binary);
    lender.run();
    let manifest = |keys: &str| {
        let drive = format!("drive.{DRIVE} = {{ on = 'far', attach = ['vfio-user:{SOCKET}'] }}");
        format!("store.far = {{ {keys} }}\n{drive}\n")
    };
    let remote = format!(
        "type = 'remote', url = 'tcp://{HERE}:{port}', nqn = 'nqn.2026-12.org.example:own'"
    );
    let remote = cases::case("remote", manifest(&remote), 0.0);
    let borrowing = manifest("type = 'rack', size = '256MiB'") + &etcd.table();
    let case = Case {
        baseline: Baseline::Leap(remote.clone().into()),
        ..cases::case(NAME, borrowing, 0.95)
    };
    let mut node = bench.prepare(&case.manifest);
    etcd.authority.sign(node.folder(), HERE);
    node.run();
    wait_for_notices(&node, 2);
    let other = bench.start(&remote.manifest);
    let contenders = [
        Contender::Leap { node: &node, case: &case },
        Contender::Leap { node: &other, case: &remote },
    ];
    contenders.iter().try_for_each(Contender::fill)?;
    bench.compare(&case, &contenders)?;

    let (mut text, mut longest) = (std::fs::read_to_string(node.path("leap.toml"))?, 0f64);
    for round in 0..bench.options.rounds {
        text = format!("store.more{round} = {{ type = 'rack', size = '16MiB' }}\n{text}");
        node.write_manifest(&text);
        let start = Instant::now();
        node.leap(&["apply"]).success();
        longest = longest.max(start.elapsed().as_secs_f64());
    }
    let verdict = table::verdict(longest < 1.0);
    println!("{NAME}: the longest `apply` of a new store took {longest:.3} s (under 1: {verdict})");
    Ok(())
}

/// The nodes are billboards in this process. Each has 20 leases, and new spare space every period.
pub fn measure_etcd() -> Result<()> {
    let etcd = Etcd::start("https");
    let node = etcd.node(HERE, &etcd.table().replace("'3s'", "'30s'"));
    let mut rack = Manifest::load(&node.path("leap.toml"), &[])?.rack.expect("it has a [rack]");
    for file in [&mut rack.ca_file, &mut rack.cert_file, &mut rack.key_file] {
        *file = node.path(&file);
    }
    let pid = [etcd.process.as_ref().expect("it runs").pid()];
    let id = |index: u32| format!("{:08x}-0000-4000-8000-000000000000", index * (u32::MAX / NODES));
    let notice = |index| {
        let (id, lender, borrower) = (id(index), id(index), id(0));
        let lease = RackLease { id, lender, borrower, size_bytes: 1 << 40, ..RackLease::default() };
        let (uuid, spare_bytes) = (lease.lender.clone(), fastrand::u64(..));
        RackNode { uuid, spare_bytes, leases: vec![lease; 20], ..RackNode::default() }
    };
    let executor = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let work = async {
        let mut boards = Vec::from_iter((0..NODES).map(|_| Billboard::new(&rack)));
        for (board, index) in boards.iter_mut().zip(0..) {
            board.post(notice(index)).await?;
        }
        let (start, before) = (Instant::now(), usage::cpu_time(&pid));
        for (board, index) in boards.iter_mut().zip(0..) {
            tokio::time::sleep_until((start + PERIOD * index / NODES).into()).await;
            board.post(notice(index)).await?;
        }
        let (took, mib) = (start.elapsed(), usage::resident_bytes(&pid) >> 20);
        let percent = 100.0 * (usage::cpu_time(&pid) - before).div_duration_f64(took);
        println!(
            "{LOAD}: {NODES} nodes posted in {took:.1?}; etcd used {percent:.0}% of a core and {mib} MiB"
        );
        let start = Instant::now();
        let sample = Billboard::new(&rack).sample().await?.len();
        let (sampled, all) = (start.elapsed(), Billboard::new(&rack).all(true).await?.len());
        let listed = start.elapsed() - sampled;
        println!(
            "  reading {sample} notices took {sampled:.1?}, and all {all} with their leases {listed:.1?}"
        );
        Ok(())
    };
    executor.block_on(work).map_err(|problem: String| anyhow!(problem))
}
