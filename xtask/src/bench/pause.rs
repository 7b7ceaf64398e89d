//! The pause that a busy drive's host sees when the runtime is killed, and when it is upgraded.

use super::cases::Case;
use super::table;
use leap_initiator::load;
use leap_tests::{Node, Signal, send_signal, under_load};
use std::time::Duration;

pub const NAME: &str = "pause";
/// The cases whose nodes and loads are used.
pub const CASES: [&str; 3] = ["memory", "file", "csal"];
/// Lets each runtime touch much of its store, which makes its exit slower.
const WARM_UP: Duration = Duration::from_millis(500);

pub fn measure(node: &Node, case: &Case, rounds: u32) {
    let crash = || send_signal(node.runtime_pid(), Signal::KILL);
    let upgrade = || drop(node.leap(&["upgrade"]).success());
    let socket = node.path(&case.target);
    let fill = load::Options { fill: true, duration: WARM_UP, ..case.load.clone() };
    load::run(&socket, &fill).expect("the drive is filled");
    println!("\n{NAME}, on {}:", case.name);
    for (what, disturb, goal_ms) in
        [("crash", &crash as &dyn Fn(), 100.0), ("upgrade", &upgrade, 50.0)]
    {
        let round = |_| {
            // Trapped, as under QEMU, so that the glue's own pause counts too.
            let options =
                load::Options { trapped: true, control: Default::default(), ..case.load.clone() };
            let report = under_load(&socket, options, |wait_for_progress| {
                std::thread::sleep(WARM_UP);
                disturb();
                std::thread::sleep(WARM_UP);
                wait_for_progress();
            });
            report.longest_pause_ms
        };
        let [_, median, longest] = table::quantiles((0..rounds).map(round));
        let verdict = table::verdict(longest < goal_ms);
        println!(
            "  {what}: median {median:.1} ms, longest {longest:.1} ms (under {goal_ms}: {verdict})"
        );
    }
}
