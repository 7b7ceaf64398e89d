//! `leap run --soc-vm --arch aarch64`.

use super::soc_vm::SocVm;
use super::{Placement, conformance};
use crate::raw_host::{MEMORY, drive};
use leap_tests::soc_vm::{self, ARM64};
use leap_tests::{Guest, Node, needs, require, run, wait_for_turn};

macro_rules! require_arm64 {
    () => {
        require!(LAB, ARM64_KERNEL);
        if !soc_vm::arm64_program().exists() {
            return needs::skip("needs `cargo xtask cross`");
        }
    };
}

#[test]
fn an_arm64_soc_vm_conforms() {
    require_arm64!();
    conformance::check(SocVm::new(ARM64));
}

/// As on a card whose distribution chose such pages. Its guests' are still 4 KiB.
struct LargePages;

impl Placement for LargePages {
    fn start(&mut self, node: &mut Node) {
        let kernel = needs::ARM64_64K_KERNEL.folder().join("boot/vmlinuz-64k");
        // These two bits of the image's header give the size of its pages.
        assert_eq!(std::fs::read(&kernel).unwrap()[24] >> 1 & 3, 3);
        node.run_command(soc_vm::command(node, ARM64).env("LEAP_SOC_KERNEL", kernel));
    }
}

#[test]
#[ignore = "`cargo xtask soak` builds its kernel and runs it"]
fn an_arm64_soc_vm_with_64_kib_pages_conforms() {
    require_arm64!();
    require!(ARM64_64K_KERNEL);
    let _turn = wait_for_turn();
    conformance::check(LargePages);
}

#[test]
fn the_host_finds_the_files_that_a_guest_made_through_an_arm64_soc_vm() {
    require_arm64!();
    let mut node = Node::new(&drive("a", "type = 'file'\npath = 'a.img'", ""));
    let mut placement = SocVm::new(ARM64);
    placement.start(&mut node);
    let script = include_str!("files.sh");
    // A reboot waits for the runtime, which is emulated on a machine that may be busy.
    let patience = ["-global", "vfio-user-pci.x-msg-timeout=60000"];
    let mut guest = Guest::new(script).drive(&node, "a").qemu_args(patience).may_reboot().start();
    guest.finish();
    node.stop();
    node.run();
    Guest::new(script).drive(&node, "a").file("sums", guest.read("sums")).run();
    node.stop();
}

#[test]
#[ignore = "slow: `cargo xtask soak` runs it"]
fn a_program_of_another_version_is_refused() {
    require_arm64!();
    let node = Node::new(&drive("a", MEMORY, ""));
    let mut program = std::fs::read(soc_vm::arm64_program()).unwrap();
    let ours = b", SoC VM 1)";
    let at = program.windows(ours.len()).position(|text| text == ours).expect("the greeting");
    program[at..][..ours.len()].copy_from_slice(b", SoC VM 0)");
    node.write("older", program);
    let _turn = wait_for_turn();
    let mut command = soc_vm::command(&node, ARM64);
    command.env("LEAP_SOC_PROGRAM", node.path("older")).env("XDG_CACHE_HOME", node.folder());
    let message = run(&mut command).failure(1);
    assert!(
        message.contains("SoC VM 0), but this is") && message.contains("xtask cross"),
        "{message}"
    );
}
