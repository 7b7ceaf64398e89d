//! What a node costs while its guest does nothing.

use super::cases::DRIVE;
use super::table;
use anyhow::Result;
use leap_tests::usage;
use leap_tests::{Guest, Node, needs};
use std::time::{Duration, Instant};

pub const NAME: &str = "idle";
const GOAL_PERCENT: f64 = 1.0;
const GOAL_MIB: f64 = 32.0;
/// CPU time comes in ticks of 10 ms, too coarse for any shorter look.
const SHORTEST: Duration = Duration::from_secs(5);
const SCRIPT: &str = r#"
    dd if="$(drive 0)" of=/dev/null bs=4k count=256 iflag=direct
    signal idle
    sleep infinity
"#;

pub fn measure(node: &Node, duration: Duration) -> Result<()> {
    if !needs::LAB.is_met() {
        println!("\n{NAME}: skipped, since it needs the lab; `cargo xtask install` builds that");
        return Ok(());
    }
    let guest = Guest::new(SCRIPT).drive(node, DRIVE).start();
    guest.wait_for("idle");
    let pids = [node.pid(), node.runtime_pid()];
    let (start, before) = (Instant::now(), usage::cpu_time(&pids));
    std::thread::sleep(duration.max(SHORTEST));
    let percent = 100.0 * (usage::cpu_time(&pids) - before).div_duration_f64(start.elapsed());
    let mib = usage::resident_bytes(&pids) as f64 / f64::from(1 << 20);
    anyhow::ensure!(guest.qemu().is_running(), "the guest ended while it should have idled");
    println!(
        "\n{NAME}, with a QEMU guest attached: {percent:.1}% of a core (under {GOAL_PERCENT}%: {}), \
         {mib:.1} MiB resident (under {GOAL_MIB}: {})",
        table::verdict(percent < GOAL_PERCENT),
        table::verdict(mib < GOAL_MIB),
    );
    Ok(())
}
