//! `file`, on the host's own file system. What needs mounts and devices is in `in_guest`.

use super::*;
use leap_proto::nvme::opcode::io as opcode;
use leap_tests::{Process, lab, require};
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

const IMAGE: &str = "type = 'file'\npath = 'a.img'\nsize = '8M'";

fn image_len(node: &Node) -> u64 {
    node.path("a.img").metadata().unwrap().len()
}

#[test]
fn an_image_holds_what_was_written_and_trims_make_holes() {
    for direct in ["", "direct = false"] {
        let mut node = Node::start(&manifest(&format!("{IMAGE}\n{direct}")));
        let used = |node: &Node| node.path("a.img").metadata().unwrap().blocks() * 512;
        assert_eq!((image_len(&node), used(&node)), (8 * MIB, 0));
        let mut disk = attach(&node);
        let model = scribble(&mut disk, 100);
        assert!(fs::read(node.path("a.img")).unwrap()[..model.len()] == model);

        // NVMe allows a buffer at any multiple of 4, which direct I/O does not.
        let page = disk.controller.memory().allocate(4096).unwrap();
        disk.controller.memory().write(page + 4, &noise(1, 1024));
        for (opcode, prp1) in [(opcode::WRITE, page + 4), (opcode::READ, page + 2052)] {
            let mut command = disk.command(opcode, 512, 1024).unwrap();
            command.prp1 = prp1;
            assert!(disk.queues.execute(command).unwrap().status().is_success());
        }
        let mut read = vec![0; 1024];
        disk.controller.memory().read_into(page + 2052, &mut read);
        assert_eq!(read, noise(1, 1024));

        disk.discard(&[(0, 8 * MIB)]).unwrap();
        assert!(used(&node) <= 16 << 10);
        drop(disk);
        // Emptied by its guest, it is still the same image.
        node.stop();
        node.run();
        node.leap(&["bench", "d", "--verify", "--rw=randrw", "--depth=512", "--seconds=0.3"])
            .success();
    }
}

#[test]
fn an_image_grows_but_never_shrinks_and_a_failed_start_changes_nothing() {
    let broken = "[store.z]\ntype = 'file'\npath = 'absent/z.img'\nsize = '1M'\n\
                  [drive.z]\non = 'z'\nattach = ['vfio-user:z.sock']";
    let mut node = Node::new(&(manifest(IMAGE) + broken));
    assert!(refusal(&node).contains("absent/z.img"));
    assert!(!node.path("a.img").exists());
    node.write("a.img", noise(1, 4096));
    refusal(&node);
    assert_eq!(image_len(&node), 4096);

    node.write_manifest(&manifest(IMAGE));
    node.run();
    node.apply(&manifest(&IMAGE.replace("8M", "16M"))).success();
    assert_eq!(attach(&node).size_bytes(), 16 * MIB);
    node.stop();
    node.write_manifest(&manifest(IMAGE));
    node.run();
    assert_eq!(
        (image_len(&node), attach(&node).read(0, 4096).unwrap()),
        (16 * MIB, noise(1, 4096))
    );
}

#[test]
fn a_known_image_that_is_missing_or_blank_is_not_made_afresh() {
    let mut node = Node::start(&manifest(IMAGE));
    attach(&node).write(5 * MIB, &[1; 512]).unwrap();
    node.kill();
    fs::rename(node.path("a.img"), node.path("away.img")).unwrap();
    assert!(refusal(&node).contains("is missing"));
    assert!(!node.path("a.img").exists());
    node.write("a.img", vec![0; 8 << 20]);
    assert!(refusal(&node).contains("a blank file"));
    node.write("a.img", &fs::read(node.path("away.img")).unwrap()[..6 << 20]);
    assert!(refusal(&node).contains("cut short"));
    fs::copy(node.path("away.img"), node.path("a.img")).unwrap();
    node.run();
    assert_eq!(attach(&node).read(5 * MIB, 512).unwrap(), [1; 512]);
}

#[test]
fn a_moved_deleted_or_cut_image_shows_in_status_and_recovers() {
    let node = Node::start(&manifest(IMAGE));
    let (mut disk, image, away) = (attach(&node), node.path("a.img"), node.path("away.img"));
    fs::rename(&image, &away).unwrap();
    wait_for_state(&node, "degraded");
    disk.write(0, &[1; 512]).unwrap();
    fs::rename(&away, &image).unwrap();
    wait_for_state(&node, "healthy");

    fs::copy(&image, &away).unwrap();
    fs::remove_file(&image).unwrap();
    failure(disk.flush());
    wait_for_state(&node, "failed");
    failure(disk.write(0, &[2; 512]));
    fs::rename(&away, &image).unwrap();
    wait_for_state(&node, "healthy");
    disk.write_fua(512, &[3; 512]).unwrap();
    assert_eq!(fs::read(&image).unwrap()[..1024], [[1; 512], [3; 512]].concat());

    let resize = |len| fs::File::options().write(true).open(&image).unwrap().set_len(len).unwrap();
    resize(MIB);
    failure(disk.read(MIB - 512, 1024));
    wait_for_state(&node, "failed");
    resize(8 * MIB);
    wait_for_state(&node, "healthy");
}

#[test]
fn an_image_has_one_writer() {
    require!(LAB);
    let mut node = Node::new(&manifest(IMAGE));
    node.write("a.img", [0; 4096]);
    let path = node.path("a.img").display().to_string();
    let qemu = || {
        let mut qemu = lab::command("qemu");
        qemu.args(["-S", "-nodefaults", "-display", "none", "-pidfile"]).arg(node.path("qemu.pid"));
        qemu.arg("-drive").arg(format!("file={path},format=raw,if=virtio"));
        qemu
    };
    let (mut first, mut second) = (qemu(), qemu());
    let holder = Process::spawn(&mut first);
    let inode = format!(":{} ", node.path("a.img").metadata().unwrap().ino());
    wait_until("QEMU's lock", || {
        fs::read_to_string("/proc/locks").unwrap().lines().any(|lock| lock.contains(&inode))
    });
    assert!(refusal(&node).contains("is in use"));
    drop(holder);

    node.run();
    assert!(leap_tests::run(&mut second).failure(1).contains("lock"));
    let rival = Node::new(&manifest(&IMAGE.replace("a.img", &path)));
    assert!(refusal(&rival).contains("is in use"));

    fs::hard_link(node.path("a.img"), node.path("b.img")).unwrap();
    let twin = "[store.t]\ntype = 'file'\npath = 'b.img'\n[drive.t]\non = 't'\nattach = ['vfio-user:t.sock']";
    node.stop();
    node.write_manifest(&(manifest(IMAGE) + twin));
    assert!(refusal(&node).contains("already uses"));
}

#[test]
fn a_read_only_image_is_shared_and_takes_no_writes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("base.img");
    fs::write(&path, noise(1, 8192)).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o444)).unwrap();
    let nodes =
        [(); 2].map(|()| Node::start(&manifest(&format!("type = 'file'\npath = {path:?}"))));
    for node in &nodes {
        let mut disk = attach(node);
        assert_eq!(failure(disk.write(0, &[0; 512])), Status::WRITE_PROTECTED);
        node.kill_runtime();
        assert_eq!(disk.read(0, 8192).unwrap(), noise(1, 8192));
    }
}
