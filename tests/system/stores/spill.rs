//! `spill`, from a file to another node.

use super::*;
use leap_tests::free_port;

#[test]
fn it_overflows_to_a_remote_node_and_serves_near_data_without_it() {
    let target = format!("tcp://127.0.0.1:{}", free_port());
    let nqn = "nqn = 'nqn.2026-12.org.example:far'";
    let mut far = Node::start(&format!(
        "store.f = {{ type = 'file', path = 'far.img', size = '9MiB' }}
         drive.f = {{ on = 'f', {nqn}, attach = ['{target}'] }}"
    ));
    let mut node = Node::start(&manifest(&format!(
        "type = 'spill'\non = ['near', 'far']\nsize = '32MiB'
         [store.near]\ntype = 'file'\npath = 'near.img'\nsize = '6MiB'
         [store.far]\ntype = 'remote'\nurl = '{target}'\n{nqn}\ntimeout = '2s'"
    )));
    let figure = |node: &Node, name: &str| store(node)["metrics"][name].as_f64().unwrap() as u64;
    let (mut disk, data) = (attach(&node), noise(1, 12 << 20));
    disk.write(0, &data).unwrap();
    assert_eq!(["near_bytes", "far_bytes"].map(|it| figure(&node, it)), [4 * MIB, 8 * MIB]);
    assert_eq!(failure(disk.write(20 * MIB, &[1; 512])).kind(), Status::CAPACITY_EXCEEDED);
    node.wait_for_log("its tiers have only");
    node.kill_runtime();
    disk.discard(&[(10 * MIB, 2 * MIB)]).unwrap();
    assert_eq!(store(&node)["used_bytes"], 10 * MIB);
    drop(disk);

    node.stop();
    far.stop();
    node.run();
    let mut disk = attach(&node);
    assert!(store(&node)["message"].as_str().unwrap().contains("tier `far` is down"));
    disk.write_fua(0, &data[..4096]).unwrap();
    assert!(disk.read(0, 4 << 20).unwrap() == data[..4 << 20]);
    failure(disk.read(5 * MIB, 512));

    far.run();
    wait_until("a hot extent to come near", || {
        let is_served = (0..20).all(|_| disk.read(5 * MIB, 512).is_ok());
        is_served && figure(&node, "promoted_bytes") > 0
    });
    assert!(disk.read(0, 10 << 20).unwrap() == data[..10 << 20]);
}
