//! A drive's class, across the network.

use crate::raw_host::{assert_works, open, wait_until_fetched, with_buffer};
use leap_initiator::Options;
use leap_proto::nvme::{Status, opcode::io};
use leap_tests::{Node, free_port, wait_until};

const NQN: &str = "nqn.2026-12.org.example:shared";
/// Two drives with so many would fill a connection's queue.
const READS: usize = 150;

#[test]
fn background_reads_that_a_target_holds_back_leave_the_foreground_free() {
    let url = format!("tcp://127.0.0.1:{}", free_port());
    // Only the first chunk stalls.
    let target = |stall: bool| {
        format!(
            "store.a = {{ type = 'memory', size = '4MiB' }}
             store.b = {{ type = 'memory', size = '4MiB' }}
             store.slow = {{ type = 'fault', on = 'a', stall = {stall} }}
             store.both = {{ type = 'raid0', on = ['slow', 'b'], chunk = '128k' }}
             store.shared = {{ type = 'priority', on = 'both' }}
             drive.d = {{ on = 'shared', nqn = '{NQN}', attach = ['{url}'] }}"
        )
    };
    let drive = |name: &str, kib: u32, class: &str| {
        format!(
            "[drive.{name}]\non = 'far'\npriority = '{class}'\nattach = ['vfio-user:{name}.sock']
             chain = [{{ type = 'slice', offset = '{kib}k', size = '64k' }}]\n"
        )
    };
    let server = Node::start(&target(false));
    let client = Node::start(&format!(
        "store.far = {{ type = 'remote', url = '{url}', nqn = '{NQN}', timeout = '100s' }}\n{}{}{}",
        drive("one", 0, "background"),
        drive("two", 64, "background"),
        drive("search", 128, "foreground"),
    ));
    let set_stall = |stall| {
        server.apply(&target(stall)).success();
    };
    set_stall(true);
    let mut batch = ["one", "two"].map(|name| open(&client, name, Options::QEMU));
    for disk in &mut batch {
        disk.queues = disk.controller.create_queues(256, None).unwrap();
        let read = with_buffer(disk, io::READ, 0, 4096);
        (0..READS).for_each(|_| _ = disk.queues.submit(read).unwrap());
        wait_until_fetched(&mut disk.queues);
    }
    let held = || server.json(&["status"])["stores"]["shared"]["metrics"]["held_requests"].as_u64();
    wait_until("the target holds all but one of those that were sent", || held() == Some(63));
    assert_works(&mut open(&client, "search", Options::QEMU), 1);
    assert_eq!(held(), Some(63));

    set_stall(false);
    for disk in &mut batch {
        (0..READS).for_each(|_| assert_eq!(disk.queues.reap().unwrap().status(), Status::SUCCESS));
    }
}
