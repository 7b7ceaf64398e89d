//! `priority`, on a modelled SSD of eight chips.

use crate::node::running;
use leap_sdk::task::{join, join_all};
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Request, Time};
use std::cell::RefCell;
use std::time::Duration;

const PAGE: u64 = 16 << 10;

fn start(kind: &str) -> Simulation {
    let stack = format!(
        "store.nothing = {{ type = 'null', size = '1GiB' }}
         store.top = {{ type = '{kind}', on = 'ssd' }}
         [store.ssd]\ntype = 'flash'\non = 'nothing'\nsize = '1GiB'\naged = true\ngc = 'none'
         channels = 8\nchips_per_channel = 1\npage_size = {PAGE}\nread_time = '2ms'\nprogram_time = '20ms'"
    );
    running(&stack, 1)
}

/// Keeps `depth` requests in flight until `end`, and gives their latencies, the least first.
async fn load(
    node: &Simulation,
    depth: u64,
    writes: bool,
    request: Request,
    end: Time,
) -> Vec<Duration> {
    let (store, latencies) = (node.store("top"), RefCell::new(Vec::new()));
    let worker = async |_| {
        let mut buffer = Buffer::new(PAGE as usize);
        while node.now() < end {
            let (offset, began) = (node.random(store.size() / PAGE) * PAGE, node.now());
            match writes {
                true => store.write(offset, buffer.source(), request).await?,
                false => store.read(offset, buffer.sink(), request).await?,
            }
            latencies.borrow_mut().extend((node.now() < end).then(|| node.now() - began));
        }
        leap_sdk::Result::<()>::Ok(())
    };
    let group = |first: u64| join_all((first..depth.min(first + 16)).map(worker));
    join_all((0..depth).step_by(16).map(group)).await.unwrap();
    let mut latencies = latencies.take();
    latencies.sort();
    latencies
}

fn after(node: &Simulation, millis: u64) -> Time {
    node.now() + Duration::from_millis(millis)
}

/// Lets the device and the scheduler settle, and counts what the background then does alone.
fn background_alone(node: &Simulation, writes: bool, millis: u64) -> f64 {
    node.run(load(node, 128, writes, Request::background(), after(node, millis)));
    node.run(load(node, 128, writes, Request::background(), after(node, millis))).len() as f64
}

#[test]
fn it_finds_the_depth_that_fills_the_device() {
    let bare = background_alone(&start("pass"), true, 3000);
    let node = start("priority");
    assert!(background_alone(&node, true, 3000) > 0.9 * bare);
    let status = node.store("top").status();
    let depth = status.metrics.iter().find(|it| it.name == "useful_depth_bytes").unwrap();
    assert!((6..=16).contains(&(depth.value as u64 / PAGE)), "{depth:?}");
}

#[test]
fn under_a_steady_foreground_the_background_gets_its_tenth_and_little_more() {
    for (depth, writes) in [(1, true), (64, true), (64, false)] {
        let bare = start("pass");
        let alone = background_alone(&bare, writes, 1000) * 10.0;
        let undisturbed = bare.run(load(&bare, depth, false, Request::new(), after(&bare, 1000)));
        drop(bare);
        let node = start("priority");
        background_alone(&node, writes, 1000);
        let end = after(&node, 10_000);
        let (foreground, background) = node.run(join(
            load(&node, depth, false, Request::new(), end),
            load(&node, 128, writes, Request::background(), end),
        ));
        let share = background.len() as f64 / alone;
        let kept = foreground.len() as f64 / (undisturbed.len() as f64 * 10.0);
        assert!((0.1..0.25).contains(&share) && kept > 0.72, "{depth} {writes}: {share} {kept}");
    }
}

#[test]
fn a_burst_has_the_device_to_itself() {
    let p99 = |kind, background_depth| {
        let node = start(kind);
        let burst = async {
            node.sleep(Duration::from_secs(2)).await;
            load(&node, 4, false, Request::new(), after(&node, 1000)).await
        };
        let noise = load(&node, background_depth, true, Request::background(), after(&node, 3000));
        let latencies = node.run(join(burst, noise)).0;
        latencies[latencies.len() * 99 / 100].as_secs_f64()
    };
    let alone = p99("pass", 0);
    assert!(p99("pass", 64) > 10.0 * alone);
    assert!(p99("priority", 64) < 1.2 * alone);
}
