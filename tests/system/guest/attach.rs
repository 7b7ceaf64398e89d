//! The ways of attaching a guest, and the mistakes that people make with them.

use leap_tests::{Guest, Node, require, run};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Means something to the shell, to QEMU's options, to JSON and to XML.
const AWKWARD_SOCKET: &str = r#"my vms/a,b=c 'd' "e" $HOME\ <&é>.sock"#;

const NOBODY: u32 = 65534;

fn manifest() -> String {
    format!(
        r#"
        [store.a]
        type = "file"
        path = "a.img"
        size = "16MiB"

        [drive.awkward]
        on = "a"
        attach = ['''vfio-user:{AWKWARD_SOCKET}''']

        [store.b]
        type = "memory"
        size = "16MiB"

        [drive.mapped]
        on = "b"
        doorbells = "mapped"
        attach = ["vfio-user:mapped.sock"]
        "#
    )
}

/// Gives up root, if we have it.
fn start_unprivileged() -> Node {
    let mut node = Node::new(&manifest());
    if !rustix::process::geteuid().is_root() {
        node.run();
        return node;
    }
    // The build folder may be closed to other users. `cp` does the copying because a file that we
    // had open for writing while another test forked could not be run.
    let binary = node.path("leap");
    run(Command::new("cp").arg(leap_tests::leap_binary()).arg(&binary)).success();
    chown(node.folder(), Some(NOBODY), Some(NOBODY)).unwrap();
    node = node.with_binary(binary);
    node.run_command(node.command(&["run"]).uid(NOBODY).gid(NOBODY));
    node
}

#[test]
fn a_set_group_id_folder_opens_drives_to_its_group_but_not_the_control_socket() {
    let mut node = Node::new(&manifest());
    std::fs::set_permissions(node.folder(), PermissionsExt::from_mode(0o2750)).unwrap();
    node.run();
    let mode = |socket| node.path(socket).metadata().unwrap().mode() & 0o777;
    assert_eq!([mode(AWKWARD_SOCKET), mode("leap.state/control.sock")], [0o660, 0o600]);
}

#[test]
fn an_unprivileged_node_serves_a_guest_without_msi_through_an_awkward_path() {
    require!(LAB);
    let mut node = start_unprivileged();
    let socket = node.path(AWKWARD_SOCKET).metadata().unwrap();
    assert_ne!(socket.uid(), 0);
    assert_eq!(socket.mode() & 0o077, 0, "the socket is open to other users");
    // A missing interrupt shows as a time-out. "nobody cared" is allowed: without KVM, QEMU leaves
    // INTx raised after a late interrupt, and a device has no way to lower it.
    let script = r#"
        for index in 0 1; do
            disk=$(drive $index)
            verify_io "$disk" --size=2M
            verify_io "$disk" --size=128k --iodepth=1 --bsrange=4k-4k
        done
        refused grep 'MSI.*nvme' /proc/interrupts
        grep 'IO-APIC.*nvme0q1' /proc/interrupts
        refused grep -iE 'nvme.*(timeout|reset|abort)|I/O error' <(dmesg)"#;
    Guest::new(script)
        .drive(&node, "awkward")
        .drive(&node, "mapped")
        .kernel_args("pci=nomsi")
        .run();
    node.stop();
}

/// The firmware is the first to put a queue in the guest's memory, so Linux need not boot.
#[test]
fn memory_that_is_not_shared_gets_advice() {
    require!(LAB);
    for backend in ["memory-backend-ram", "memory-backend-memfd,share=off"] {
        let mut node = Node::start(&manifest());
        let _guest = Guest::new("")
            .lab_setting("LAB_MEMORY", &format!("{backend},id=ram,size=1G"))
            .drive(&node, "mapped")
            .start();
        node.wait_for_log("share=on");
        node.stop();
    }
}

#[test]
fn libvirt_accepts_the_xml_and_reads_the_same_path_from_it() {
    require!(LIBVIRT);
    let node = Node::new(&manifest());
    let elements = node.leap(&["libvirt-xml", "awkward", "mapped"]).success();
    node.write(
        "domain.xml",
        format!(
            "<domain type='qemu'><name>guest</name><memory unit='GiB'>1</memory>\
             <os><type arch='x86_64' machine='q35'>hvm</type></os>{elements}</domain>"
        ),
    );
    let domain = node.path("domain.xml");
    run(Command::new("virt-xml-validate").arg(&domain).arg("domain")).success();

    let value = |path| {
        run(Command::new("xmllint").args(["--xpath", &format!("string({path})")]).arg(&domain))
            .success()
    };
    assert_eq!(value("//memoryBacking/access/@mode").trim(), "shared");
    let device: serde_json::Value =
        serde_json::from_str(&value("//*[local-name() = 'arg'][2]/@value")).unwrap();
    assert_eq!(device["socket"]["path"].as_str(), node.path(AWKWARD_SOCKET).to_str());
}
