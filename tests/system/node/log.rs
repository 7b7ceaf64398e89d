//! `csal` and `ftl`, in a real node.

use super::*;
use leap_tests::{Guest, require};

const STACKS: &str = r#"
store.fast = { type = "file", path = "fast.img", size = "4MiB" }
store.dense = { type = "file", path = "dense.img", size = "16MiB" }
store.files = { type = "csal", on = "dense", cache = "fast" }
store.fast2 = { type = "file", path = "fast2.img", size = "4MiB" }
store.zns = { type = "flash", mode = "zoned", size = "16MiB", max_open_zones = 6, delays = false }
store.zones = { type = "csal", on = "zns", cache = "fast2" }
store.ocssd = { type = "flash", mode = "open-channel", size = "16MiB", channels = 2, chips_per_channel = 2 }
store.host = { type = "ftl", on = "ocssd" }
"#;
const TOPS: [&str; 3] = ["files", "zones", "host"];

fn figure(node: &Node, store: &str, name: &str) -> f64 {
    let status = &node.json(&["status"])["stores"][store];
    assert_eq!(status["state"], "healthy", "{status}");
    status["metrics"][name].as_f64().unwrap_or_else(|| panic!("no {name} in {status}"))
}

#[test]
fn a_stock_guest_runs_ext4_and_fio() {
    require!(LAB);
    let drive = |name| drive(name, &format!("on = '{name}', block_size = 4096"));
    let mut node = Node::start(&(two_cores() + STACKS + &TOPS.map(drive).concat()));
    let script = r#"
        modprobe -a crc32c_generic ext4
        mkdir /tmp/fs
        for number in 0 1 2; do
            disk=$(drive $number)
            verify_io "$disk" --size=10M --loops=2
            mkfs.ext4 -q -b 4096 "$disk"
            mount "$disk" /tmp/fs
            verify_io /tmp/fs/fio.data --size=3M
            fstrim /tmp/fs
            umount /tmp/fs
            e2fsck -fn "$disk"
        done
        expect_quiet_kernel"#;
    TOPS.iter().fold(Guest::new(script), |guest, name| guest.drive(&node, name)).run();
    for name in TOPS {
        assert!(figure(&node, name, "most_erases") > 0.0, "{name} collected no garbage");
        assert!(figure(&node, name, "write_amplification") > 0.0);
    }
    node.stop();
}

#[test]
fn cores_that_share_an_ftl_see_each_others_writes() {
    let stack = "
        store.ssd = { type = 'flash', mode = 'open-channel', size = '8MiB', channels = 2, chips_per_channel = 2, delays = false }
        store.host = { type = 'ftl', on = 'ssd' }
        store.load = { type = 'hammer', on = 'host', writes = 3200, verify = true }";
    let mut node = start_with_test_types(&(two_cores() + stack));
    wait_until("the load's end", || figure(&node, "load", "busy_cores") == 0.0);
    assert!(figure(&node, "host", "collected_bytes") > 0.0);
    node.stop();
}
