//! What each type that keeps a map or a table costs on large stores, and on ten times those.

use super::{Bench, table};
use anyhow::{Context, Result, ensure};
use leap_initiator::Disk;
use leap_tests::{Signal, send_signal, usage};
use std::time::Instant;

pub const NAME: &str = "sizes";
const GIB: [u64; 2] = [256, 2560];
const WRITES: u64 = 1024;
/// The stores `a`, `b` and `c` are of SIZE, and `fast` is a sixteenth of that.
const STORES: [(&str, &str); 12] = [
    ("afa", "on = ['a', 'b', 'c']"),
    ("cache", "on = 'a', cache = 'fast', mode = 'write-back'"),
    ("checksum", "on = 'a'"),
    ("compress", "on = 'a', size = SIZE"),
    ("csal", "on = 'a', cache = 'fast'"),
    ("dedup", "on = 'a'"),
    ("mirror", "on = ['a', 'b']"),
    ("pool", "on = 'a'"),
    ("raid0", "on = ['a', 'b']"),
    ("raid5", "on = ['a', 'b', 'c']"),
    ("spill", "on = ['a', 'b'], size = SIZE"),
    ("versioned", "on = 'a'"),
];

pub fn measure(bench: &Bench) -> Result<()> {
    println!("\n{NAME}, on stores of {} and {} GiB:", GIB[0], GIB[1]);
    for (kind, keys) in STORES {
        let costs = |gib| costs(bench, kind, keys, gib).context(kind);
        let [usual, large] = table::at_two_sizes(bench.options.rounds, GIB, costs)?;
        let [start, restart, mib] =
            [0, 1, 2].map(|at| format!("{:.0} and {:.0}", usual[at], large[at]));
        println!("  {kind}: start {start} ms, restart {restart} ms, resident {mib} MiB");
    }
    Ok(())
}

fn costs(bench: &Bench, kind: &str, keys: &str, gib: u64) -> Result<[f64; 3]> {
    let store = |(name, gib)| format!("store.{name} = {{ type = 'memory', size = '{gib}GiB' }}\n");
    let stores = [("a", gib), ("b", gib), ("c", gib), ("fast", gib / 16)].map(store).concat();
    let (keys, size) = (keys.replace("SIZE", &(gib << 30).to_string()), gib << 28);
    let began = Instant::now();
    let node = bench.start(&format!(
        "{stores}store.top = {{ type = '{kind}', {keys} }}\n\
         drive.d = {{ on = 'top', size = {size}, attach = ['vfio-user:d.sock'] }}"
    ));
    let start = began.elapsed();
    let mut disk = Disk::open(node.path("d.sock"))?;
    for write in 0..WRITES {
        disk.write(write * (size / WRITES), &(write + 1).to_le_bytes().repeat(512))?;
    }
    let (runtime, began) = (node.runtime_pid(), Instant::now());
    send_signal(runtime, Signal::KILL);
    ensure!(disk.read(0, 4096)? == 1u64.to_le_bytes().repeat(512), "a write is lost");
    let restart = began.elapsed();
    let mib = usage::resident_bytes(&[node.pid(), node.runtime_pid()]) >> 20;
    Ok([start.as_secs_f64() * 1e3, restart.as_secs_f64() * 1e3, mib as f64])
}
