//! `leap run --soc-vm`.

use super::{Placement, conformance};
use crate::raw_host::{MEMORY, assert_works, drive, noise, open};
use leap_initiator::Options;
use leap_tests::soc_vm::{self, X86_64};
use leap_tests::{
    Node, Signal, Turn, free_port, http, needs, require, run, send_signal, wait_for_turn,
    wait_until,
};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

pub struct SocVm {
    arch: &'static str,
    /// It takes as much of the machine as a guest does.
    _turn: std::sync::Arc<Turn>,
}

impl SocVm {
    pub fn new(arch: &'static str) -> Self {
        Self { arch, _turn: wait_for_turn() }
    }
}

impl Placement for SocVm {
    fn start(&mut self, node: &mut Node) {
        node.run_command(&mut soc_vm::command(node, self.arch));
    }

    /// One processor loses its VM, and the other its launcher.
    fn kill_runtime(&mut self, node: &Node) {
        if self.arch != X86_64 {
            return node.kill_runtime();
        }
        send_signal(soc_vm::qemu_pid(node), Signal::KILL);
        node.wait_for_log("the SoC VM died");
    }
}

#[test]
fn an_x86_64_soc_vm_conforms() {
    require!(LAB);
    conformance::check(SocVm::new(X86_64));
}

/// The descriptors that the SoC VM's QEMU holds, and the files that it has mapped.
fn held_by_qemu(node: &Node) -> String {
    let process = std::path::PathBuf::from(format!("/proc/{}", soc_vm::qemu_pid(node)));
    let open = process.join("fd").read_dir().unwrap().flatten().map(|it| it.path().read_link());
    format!("{:?}", Vec::from_iter(open)) + &std::fs::read_to_string(process.join("maps")).unwrap()
}

/// Plain `leap run --soc-vm`, where KVM does not work.
fn with_broken_kvm(node: &Node) -> Command {
    node.write("qemu", include_str!("qemu.sh"));
    std::fs::set_permissions(node.path("qemu"), PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = soc_vm::command(node, X86_64);
    command
        .env_remove("LEAP_SOC_EMULATE")
        .env("XDG_CACHE_HOME", node.folder())
        .env("REAL_QEMU", leap_tests::lab::script("qemu-system-x86_64"))
        .env("LEAP_SOC_QEMU", node.path("qemu"));
    command
}

/// A block device over a file. Making one needs root.
struct LoopDevice(String);

impl LoopDevice {
    fn new(node: &Node, name: &str) -> Option<Self> {
        node.write(name, vec![0; 1 << 20]);
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", "--sector-size", "4096"]).arg(node.path(name));
        let made = losetup.output().ok().filter(|made| made.status.success())?;
        Some(Self(String::from_utf8(made.stdout).unwrap().trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn a_node_in_a_soc_vm_is_run_like_any_other_even_if_kvm_is_broken() {
    require!(LAB);
    let _turn = wait_for_turn();
    let [metrics, served, remote] = [(); 3].map(|()| free_port());
    let nqn = "nqn.2026-12.org.example:far";
    let far = format!(
        "[store.s]\n{MEMORY}\nsize = '8MiB'\n[drive.d]\non = 's'\nnqn = '{nqn}'\n\
         attach = ['tcp://127.0.0.1:{remote}', 'vfio-user:d.sock']"
    );
    let far = Node::start(&far);
    let manifest = format!(
        "[node]\ncores = [0]\nmetrics = '127.0.0.1:{metrics}'\n\
         [store.far]\ntype = 'remote'\nurl = 'tcp://127.0.0.1:{remote}'\nnqn = '{nqn}'\n\
         [drive.r]\non = 'far'\nattach = ['vfio-user:r.sock']\n\
         [store.ram]\n{MEMORY}\nsize = '1MiB'\n\
         [drive.t]\non = 'ram'\nattach = ['tcp://127.0.0.1:{served}']\n"
    );
    let mut node = Node::new(&manifest);
    node.run_command(&mut with_broken_kvm(&node));
    assert!(node.log().contains("KVM does not work here, so the SoC VM is emulated"));
    assert!(node.path("leap/soc-vm/no-kvm").exists(), "the next VM would wait for KVM again");
    let runtime = node.json(&["status"])["runtime"].take();
    assert_eq!([&runtime["pid"], &runtime["node_pid"]], [node.runtime_pid(), node.pid()]);
    assert!(node.leap(&["run"]).failure(1).contains("a node is already running"));

    let (mut through, data) = (open(&node, "r", Options::QEMU), noise(1, 65536));
    through.write(0, &data).unwrap();
    assert!(open(&far, "d", Options::QEMU).read(0, data.len()).unwrap() == data);
    let load = ["--rw", "randrw", "--depth", "4", "--seconds", "0.2", "--verify"];
    node.leap(&[&["bench", "t"][..], &load].concat()).success();
    assert!(http(metrics, "GET /metrics").contains("drive=\"t\""));

    // An image comes, grows and goes, and is the node's alone meanwhile.
    let file = drive("f", "type = 'file'\npath = 'f.img'", "");
    let apply = |text: &str| node.apply(&format!("{manifest}{text}"));
    apply(&file).success();
    assert_works(&mut open(&node, "f", Options::QEMU), 2);
    let rival = Node::new(&file.replace("f.img", node.path("f.img").to_str().unwrap()));
    assert!(rival.leap(&["run"]).failure(1).contains("is in use"));
    apply(&file.replace("size = 67108864", "size = '96MiB'")).success();
    let mut grown = open(&node, "f", Options::QEMU);
    assert!(grown.size_bytes() == 96 << 20 && grown.read(0, 16384).unwrap() == noise(2, 16384));
    std::fs::remove_file(node.path("f.img")).unwrap();
    grown.flush().expect_err("nothing in a deleted image is durable");
    node.wait_for_log("has vanished");
    drop(grown);
    apply("").success();
    let missing = apply("[store.m]\ntype = 'file'\npath = 'missing.img'").failure(1);
    assert!(missing.contains("give the store a `size`"), "{missing}");

    apply(&file).success();
    assert!(["leap-initiator", "f.img"].iter().all(|name| held_by_qemu(&node).contains(name)));
    drop(through);
    apply("").success();
    wait_until("the VM to let go of the guest and the image", || {
        !["leap-initiator", "f.img"].iter().any(|name| held_by_qemu(&node).contains(name))
    });
    node.stop();
    assert!(!node.path("leap.state/control.sock").exists());
}

#[test]
#[ignore = "slow: `cargo xtask soak` runs it"]
fn a_soc_vm_takes_an_ssd_and_a_block_device_through_an_upgrade() {
    require!(LAB);
    let (_turn, mut node) = (wait_for_turn(), Node::new(""));
    let Some(device) = LoopDevice::new(&node, "device.img") else {
        return needs::skip("needs root for its block device");
    };
    let metrics = free_port();
    let manifest = format!(
        "[node]\nmetrics = '127.0.0.1:{metrics}'\n[store.d]\ntype = 'file'\npath = '{}'\n\
         [drive.d]\non = 'd'\nattach = ['vfio-user:d.sock']\n",
        device.0
    );
    let ssd = "[store.ssd]\ntype = 'pcie'\naddress = '3b:00.0'\n\
               [drive.s]\non = 'ssd'\nattach = ['vfio-user:s.sock']\n";
    node.write("0000:3b:00.0", vec![0; 1 << 20]);
    node.write_manifest(&format!("{manifest}{ssd}"));
    // With this machine's own KVM, whether that works or not.
    let mut command = soc_vm::command(&node, X86_64);
    command.env_remove("LEAP_SOC_EMULATE").env("XDG_CACHE_HOME", node.folder());
    node.run_command(command.env("LEAP_SOC_SSDS", node.folder()));
    let starts_with = |name, data: &[u8]| std::fs::read(node.path(name)).unwrap().starts_with(data);

    // The SSD reaches its guest's memory with no copy, once that has been mapped.
    let mut passed = open(&node, "s", Options::QEMU);
    let copies = || node.json(&["status"])["stores"]["ssd"]["metrics"]["bounced_requests"].take();
    wait_until("I/O with no copy", || {
        let before = copies().as_u64().unwrap();
        assert_works(&mut passed, 3);
        copies() == before
    });
    assert!(starts_with("0000:3b:00.0", &noise(3, 16384)));

    // The device's sectors are larger than the drive's.
    let (mut disk, mut expected) = (open(&node, "d", Options::QEMU), noise(4, 16384));
    assert_works(&mut disk, 4);
    disk.write_fua(512, &[7; 512]).unwrap();
    expected[512..1024].fill(7);
    assert!(disk.size_bytes() == 1 << 20 && starts_with("device.img", &expected));

    // The next VM takes all of it over.
    let old = soc_vm::qemu_pid(&node);
    node.leap(&["upgrade"]).success();
    assert_ne!(soc_vm::qemu_pid(&node), old);
    assert!(disk.read(0, 16384).unwrap() == expected);
    assert!(passed.read(0, 16384).unwrap() == noise(3, 16384));
    assert!(http(metrics, "GET /metrics").contains("leap_drive_hosts{drive=\"s\"} 1"));

    // The SSD goes, and can come back.
    drop(passed);
    let apply = |more: &str| node.apply(&format!("{manifest}{more}"));
    apply("").success();
    let absent = apply(&ssd.replace("3b", "3c")).failure(1);
    assert!(absent.contains("cannot pass 0000:3c:00.0 to the SoC VM"), "{absent}");
    apply(ssd).success();
    assert!(open(&node, "s", Options::QEMU).read(0, 16384).unwrap() == noise(3, 16384));
    node.stop();
    println!("{}", node.log());
}

#[test]
fn a_vm_that_never_comes_up_is_an_error() {
    require!(LAB);
    let node = Node::new(&drive("a", MEMORY, ""));
    let message = run(with_broken_kvm(&node).env("NO_BOOT", "1")).failure(1);
    assert!(
        message.trim_end().ends_with("`prelaunch`, before Leap had started in it"),
        "{message}"
    );
    let note = node.path("leap/soc-vm/no-kvm");
    assert!(!note.exists(), "KVM was blamed");

    // Once it has been, it is not tried again.
    std::fs::write(note, "this boot").unwrap();
    run(with_broken_kvm(&node).env("NO_BOOT", "1").env("LEAP_HOST_BOOT_ID", "this boot"))
        .failure(1);
    assert_eq!(std::fs::read_to_string(node.path("qemu.kvm")).unwrap(), "tried\n");
}

#[test]
fn each_missing_part_is_named_with_the_command_that_installs_it() {
    let node = Node::new(&drive("a", MEMORY, ""));
    let mut command = node.command(&["run", "--soc-vm", "--arch", "aarch64"]);
    for name in ["QEMU", "KERNEL", "PROGRAM"] {
        command.env(format!("LEAP_SOC_{name}"), node.path("leap.toml"));
    }
    let message = run(&mut command).failure(1);
    for advice in ["apt install -t trixie-backports qemu-system-arm", "dpkg-deb -x", "xtask cross"]
    {
        assert!(message.contains(advice), "{message}");
    }
    assert!(!node.path("leap.state").exists() && !node.path("a.sock").exists());
    node.leap(&["run", "--arch", "aarch64"]).failure(2);
    assert!(node.leap(&["run", "--soc-vm", "--arch", "mips"]).failure(2).contains("aarch64"));
}
