//! `memory`, `limit` and `fault`, through crashes and `leap apply`.

use super::*;

fn apply(node: &Node, keys: &str) {
    node.apply(&manifest(keys)).success();
}

/// The RAM behind the runtime's kept memory.
fn kept_bytes(node: &Node) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let open = std::fs::read_dir(format!("/proc/{}/fd", node.runtime_pid())).unwrap().flatten();
    let kept = open.filter(|entry| {
        entry.path().read_link().is_ok_and(|name| name.to_string_lossy().contains("leap-kept"))
    });
    kept.map(|entry| entry.path().metadata().unwrap().blocks() * 512).sum()
}

#[test]
fn memory_survives_a_crash_grows_and_takes_ram_only_for_what_is_written() {
    let node = Node::start(&manifest("type = 'memory'\nsize = '64G'"));
    let mut disk = attach(&node);
    assert!(disk.read(32 << 30, 16 << 20).unwrap().iter().all(|&byte| byte == 0));
    assert!(kept_bytes(&node) < MIB);

    let model = scribble(&mut disk, 60);
    assert_eq!(store(&node)["used_bytes"], 4 * MIB);
    assert!((MIB..5 * MIB).contains(&kept_bytes(&node)));
    node.kill_runtime();
    assert!(disk.read(0, model.len()).unwrap() == model);

    apply(&node, "type = 'memory'\nsize = '512G'");
    drop(disk);
    let mut disk = attach(&node);
    disk.write((512 << 30) - 512, &[7; 512]).unwrap();
    assert!(disk.read(0, model.len()).unwrap() == model);

    disk.discard(&[(0, 512 << 30)]).unwrap();
    assert_eq!(store(&node)["used_bytes"], 0);
    assert!(kept_bytes(&node) < MIB);
    assert_eq!(disk.read(0, 4096).unwrap(), [0; 4096]);
}

#[test]
fn apply_changes_faults_and_limits_and_releases_what_they_hold() {
    let over = |keys: &str| format!("on = 'm'\n{keys}\n[store.m]\ntype = 'memory'\nsize = '8M'");
    let fault = |keys: &str| over(&format!("type = 'fault'\n{keys}"));
    let node = Node::start(&manifest(&fault("fail = 'writes'")));
    let mut disk = attach(&node);
    failure(disk.write(0, &[1; 512]));
    assert_eq!(disk.read(0, 512).unwrap(), [0; 512]);
    assert_eq!(store(&node)["state"], "degraded");
    apply(&node, &fault("fail = 'reads'"));
    disk.write(0, &[2; 512]).unwrap();
    failure(disk.read(0, 512));
    drop(disk);

    let limit = |rate: &str| over(&format!("type = 'limit'\nbandwidth = '{rate}'"));
    for (holding, free) in [
        (fault("stall = true"), fault("")),
        (fault("delay = '1h'"), fault("delay = '1ms'")),
        (limit("1"), limit("1G")),
    ] {
        apply(&node, &holding);
        let asked = || store(&node)["read_bytes"].as_u64().unwrap();
        let (before, socket) = (asked(), node.path("d.sock"));
        let reader = std::thread::spawn(move || {
            let mut disk = Disk::open(socket).unwrap();
            [(); 2].map(|()| disk.read(0, 512).unwrap())
        });
        wait_until("a read to arrive", || asked() > before);
        assert!(!reader.is_finished());
        apply(&node, &free);
        assert_eq!(reader.join().unwrap(), [[2; 512]; 2]);
    }
}
