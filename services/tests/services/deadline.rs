use crate::node::running;
use leap_sdk::task::join;
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Error, Request, Result};
use std::time::Duration;

const ZONE: u64 = 1 << 20;

fn start(below: &str) -> Simulation {
    let stack =
        format!("store.ssd = {{ {below} }}\nstore.top = {{ type = 'deadline', on = 'ssd' }}");
    running(&stack, 0)
}

async fn read(node: &Simulation, offset: u64, micros: u64, fail_fast: bool) -> Result {
    let mut request = Request::new();
    (request.deadline, request.fail_fast) = (node.now() + Duration::from_micros(micros), fail_fast);
    node.store("top").read(offset, Buffer::new(4096).sink(), request).await
}

#[test]
fn only_a_read_on_the_busy_chip_is_refused_and_only_if_it_can_go_elsewhere() {
    let node = start(&format!(
        "type = 'flash', size = '8MiB', mode = 'open-channel', zone_size = {ZONE}, \
         channels = 2, chips_per_channel = 2"
    ));
    for zone in 0..5 {
        node.write("top", zone * ZONE, &[1; 4096]).unwrap();
    }
    node.run(read(&node, 0, 300, true)).unwrap();
    let (store, mut pages) = (node.store("top"), Buffer::zeroed(8 * 4096));
    // Eight pages take 215 µs each, and a read 55. Zones 0 and 4 share a chip.
    let reads = async {
        node.sleep(Duration::from_micros(100)).await;
        let (began, refusal) = (node.now(), read(&node, 4 * ZONE, 300, true).await);
        assert!(matches!(refusal, Err(Error::Busy { micros: 1650..=1700 })), "{refusal:?}");
        assert_eq!(node.now(), began);
        assert_eq!(read(&node, ZONE, 300, true).await, Ok(()));
        assert_eq!(read(&node, 2 * ZONE, 300, true).await, Ok(()));
        assert_eq!(
            join(read(&node, 0, 3000, true), read(&node, 0, 300, false)).await,
            (Ok(()), Ok(()))
        );
    };
    node.run(join(store.write(4096, pages.source(), Request::new()), reads)).0.unwrap();
    assert_eq!(node.run(read(&node, 0, 300, true)), Ok(()));
}

#[test]
fn a_device_that_hides_its_insides_is_shunned_while_it_is_slow() {
    let node = start("type = 'disk', size = '1MiB', latency = '20us'");
    let refusals = |count| {
        let is_refused = |_: &u32| {
            node.pass(Duration::from_millis(1));
            node.run(read(&node, 0, 1000, true)).is_err()
        };
        (0..count).filter(is_refused).count()
    };
    assert_eq!(refusals(100), 0);
    node.disk("ssd").set_latency(Duration::from_millis(5));
    assert!(refusals(100) > 95);
    node.disk("ssd").set_latency(Duration::from_micros(20));
    refusals(1000);
    assert_eq!(refusals(100), 0);

    node.disk("ssd").set_stalled(true);
    let behind_a_stalled_read = async {
        node.sleep(Duration::from_millis(2)).await;
        let outcome = read(&node, 0, 1000, true).await;
        node.disk("ssd").set_stalled(false);
        outcome
    };
    let outcomes = node.run(join(read(&node, 0, 1000, true), behind_a_stalled_read));
    assert!(matches!(outcomes, (Ok(()), Err(Error::Busy { micros: 2000.. }))));
}
