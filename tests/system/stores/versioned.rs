//! `versioned` and `leap version`, with hosts that send commits.

use super::*;
use leap_initiator::tcp;
use leap_proto::nvme::service;
use leap_tests::free_port;

const PUBLISH: u64 = 1 << 32;

fn stack(port: u16, more: &str) -> String {
    format!(
        "store.f = {{ type = 'file', path = 'f.img', size = '16MiB' }}
         store.s = {{ type = 'versioned', on = 'f' }}
         drive.d = {{ on = 's', nqn = 'nqn.2026-12.org.example:d', attach = ['vfio-user:d.sock', 'tcp://127.0.0.1:{port}'] }}
         drive.r = {{ on = 's', read_only = true, version = 'published', attach = ['vfio-user:r.sock'] }}
         {more}"
    )
}

/// A commit that fills a sector at each offset with one byte, and its data.
fn commit(offsets: &[u64], byte: u8, flags: u64) -> (leap_proto::nvme::Command, Vec<u8>) {
    let mut data =
        Vec::from_iter(offsets.iter().flat_map(|&at| [at, 512]).flat_map(u64::to_le_bytes));
    data.resize(4096, 0);
    data.resize(4096 + 512 * offsets.len(), byte);
    let (len, arguments) = (data.len() as u32, [byte.into(), flags | offsets.len() as u64]);
    (service::command(service::DATA_TO_DRIVE, 1, *b"VCMT", len, arguments), data)
}

fn send(
    disk: &mut Disk,
    (mut command, data): (leap_proto::nvme::Command, Vec<u8>),
) -> Result<u64, Status> {
    let memory = disk.controller.memory();
    let buffer = memory.allocate(data.len()).unwrap();
    memory.write(buffer, &data);
    memory.point_at(&mut command, buffer, data.len()).unwrap();
    let completion = disk.queues.execute(command).unwrap();
    if completion.status().is_success() {
        Ok(completion.result)
    } else {
        Err(completion.status().kind())
    }
}

#[test]
fn guests_and_remote_hosts_commit_while_readers_stay_pinned() {
    let port = free_port();
    let mut node = Node::start(&stack(port, ""));
    let (mut writer, mut reader) = (attach(&node), Disk::open(node.path("r.sock")).unwrap());
    let offsets = [8 << 20, 512, 3 << 20];
    let shows = |disk: &mut Disk, byte: u8| {
        offsets.iter().all(|&at| disk.read(at, 512).unwrap() == [byte; 512])
    };
    let (_, namespace) = writer.controller.first_namespace().unwrap();
    assert_eq!([namespace.nawun, namespace.nawupf, namespace.nabspf], [255, 255, 0]);

    assert_eq!(send(&mut writer, commit(&offsets, 1, 0)), Ok(1));
    assert!(shows(&mut writer, 1) && shows(&mut reader, 0));
    assert_eq!(node.leap(&["version", "publish", "d"]).success(), "published version 1\n");
    assert_eq!(node.json(&["version", "pin", "r", "first"])["version"], 1);
    assert_eq!(send(&mut writer, commit(&offsets, 2, 0)), Ok(2));
    node.kill_runtime();
    assert_eq!(send(&mut writer, commit(&offsets, 2, 0)), Ok(2));
    assert!(shows(&mut writer, 2) && shows(&mut reader, 1));
    assert_eq!(send(&mut reader, commit(&offsets, 9, 0)), Err(Status::WRITE_PROTECTED));
    assert_eq!(send(&mut writer, commit(&[1 << 30], 9, 0)), Err(Status::BLOCK_OUT_OF_RANGE));

    let host = tcp::Host::new(&format!("127.0.0.1:{port}/nqn.2026-12.org.example:d")).unwrap();
    let mut controller = host.connect().unwrap();
    let mut queue = controller.io_queue(1).unwrap();
    let (command, data) = commit(&offsets, 3, PUBLISH);
    assert_eq!(queue.execute(command, &data).unwrap(), 3);
    let shown = service::command(service::DATA_FROM_DRIVE, 1, *b"VNUM", 8, [0, 0]);
    assert_eq!(queue.fetch(shown, 8).unwrap(), 3u64.to_le_bytes());
    assert!(shows(&mut reader, 3));
    drop((queue, controller));

    let old = "drive.old = { on = 's', read_only = true, version = 'first', attach = ['vfio-user:old.sock'] }";
    node.apply(&stack(port, old)).success();
    assert!(
        node.leap(&["version", "unpin", "d", "first", "--yes"]).failure(1).contains("drive `old`")
    );
    drop((writer, reader));
    node.stop();
    node.run();
    assert!(shows(&mut Disk::open(node.path("old.sock")).unwrap(), 1));
    let list = node.leap(&["version", "list"]).success();
    let words = Vec::from_iter(list.split_whitespace()).join(" ");
    assert!(words.starts_with("s: at version 3, with 12 KiB in the log"), "{list}");
    assert!(words.ends_with("1 first old 3 published r"), "{list}");

    node.apply(&stack(port, "")).success();
    assert!(node.leap(&["version", "pin", "d", "first"]).failure(1).contains("--move"));
    assert!(node.leap(&["version", "pin", "d", "--at", "2"]).failure(2).contains("is gone"));
    assert!(node.leap(&["version", "list", "f"]).failure(2).contains("not on a `versioned`"));
    assert!(node.leap(&["version", "unpin", "d", "first"]).failure(1).contains("--yes"));
    node.leap(&["version", "unpin", "d", "first", "--yes"]).success();
    wait_until("a checkpoint", || node.json(&["version", "list", "s"])["s"]["log_bytes"] == 0);
}

#[test]
fn a_full_log_is_capacity_exceeded_until_the_next_publication() {
    let node = Node::start(&stack(free_port(), ""));
    let mut disk = attach(&node);
    let old = noise(1, disk.size_bytes() as usize);
    disk.write(0, &old).unwrap();
    node.leap(&["version", "publish", "d"]).success();
    assert_eq!(failure(disk.write(0, &[2; 4 << 20])).kind(), Status::CAPACITY_EXCEEDED);
    assert_eq!(store(&node)["state"], "degraded");
    node.wait_for_log("pinned versions hold");
    disk.discard(&[(0, 4 * MIB)]).unwrap();
    assert!(Disk::open(node.path("r.sock")).unwrap().read(0, old.len()).unwrap() == old);
    node.leap(&["version", "publish", "d"]).success();
    scribble(&mut disk, 30);
}

#[test]
fn a_second_writer_and_a_writable_version_are_refused() {
    for (keys, problem) in [
        ("", "one writer"),
        (", version = 1", "read_only"),
        (", read_only = true, version = 'a b'", "letters"),
        (", from = 'd@x'", "no snapshots"),
    ] {
        let node = Node::new(&stack(4420, &format!("drive.x = {{ on = 's'{keys} }}")));
        assert!(node.leap(&["check"]).failure(2).contains(problem));
    }
}
