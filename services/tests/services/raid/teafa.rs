//! Reads that go around garbage collection.

use super::*;
use crate::node::metric_of;
use leap_sdk::task::join;
use leap_sdk::{Buffer, Request};

const SPAN: usize = 2 << 20;

/// An array of aged drives, each of which spends about a tenth of its time collecting.
fn flash_stack(level: Level, keys: &str) -> String {
    let drive = |name| {
        format!(
            "store.{name}0 = {{ type = 'disk', size = '16M', latency = '1us', discarded_zero = false }}
             store.{name} = {{ type = 'flash', on = '{name}0', size = '16M', aged = true, \
             channels = 1, chips_per_channel = 2 }}\n"
        )
    };
    String::from_iter(level.members().iter().map(drive)) + &level.over(level.members(), keys)
}

/// Checks reads beside a writer that rests for `gap`. Returns how many waited for a collection.
fn blocked_reads(node: &Simulation, level: Level, data: &[u8], gap: Duration) -> u64 {
    let blocked = || level.members().iter().map(|it| figure(node, it, "gc_blocked_reads")).sum();
    let (array, before): (_, u64) = (node.store("array"), blocked());
    let stripe = Buffer::zeroed(level.stripe()).freeze();
    let write = async {
        for _ in 0..300 {
            let offset = (256 + node.random(128)) * level.stripe() as u64;
            array.write(offset, stripe.source(), Request::new()).await.unwrap();
            node.sleep(gap).await;
        }
    };
    let read = async {
        for _ in 0..1500 {
            let (offset, mut block) = (node.random(SPAN as u64 / 4096) * 4096, Buffer::new(4096));
            array.read(offset, block.sink(), Request::new()).await.unwrap();
            assert!(*block == data[offset as usize..][..4096]);
            node.sleep(gap / 5).await;
        }
    };
    node.run(join(write, read));
    blocked() - before
}

#[test]
fn reads_go_around_collections_and_with_turns_never_wait_for_one() {
    for level in [Level { parities: 1, count: 3 }, Level { parities: 2, count: 4 }] {
        let keys = [", busy = 'wait'", ", busy = 'reconstruct'", "", ", gc_turns = 'static'"];
        let [waits, reconstructs, _, takes_turns] = keys.map(|keys| {
            let (node, data) = filled(&flash_stack(level, keys), SPAN, 0);
            let blocked = blocked_reads(&node, level, &data, Duration::from_millis(10));
            (blocked, metric(&node, "busy_reads"))
        });
        let all = [waits, reconstructs, takes_turns];
        assert!(waits.1 == 0 && reconstructs.0 < waits.0, "{level:?}: {all:?}");
        assert!(takes_turns.0 == 0 && takes_turns.1 > 0, "{level:?}: {all:?}");
    }
}

#[test]
fn a_dynamic_window_grows_at_rest_and_shrinks_under_load() {
    let level = Level { parities: 1, count: 3 };
    let (node, data) = filled(&flash_stack(level, ", gc_turns = 'dynamic'"), SPAN, 0);
    let window = || metric_of(&node, "array", "gc_window_seconds");
    node.pass(Duration::from_secs(5));
    assert!((1.45..1.55).contains(&window()), "{}", window());
    blocked_reads(&node, level, &data, Duration::ZERO);
    assert!(window() < 0.5, "{}", window());

    // With no member to spare, reads wait, and turns would gain nothing.
    node.disk("a0").set_away(true);
    expect(&node, &data);
    pass_until(&node, || window() == 0.0);
    node.disk("a0").set_away(false);
    pass_until(&node, || window() > 0.0);
}

#[test]
fn on_ordinary_drives_turns_change_nothing() {
    let (node, data) =
        filled(&LEVELS[0].stack(", gc_turns = 'dynamic', gc_window = '2s'"), CHUNK, 0);
    node.pass(Duration::from_secs(3));
    assert_eq!((state(&node), metric(&node, "gc_window_seconds")), (State::Healthy, 0));
    expect(&node, &data);
}
