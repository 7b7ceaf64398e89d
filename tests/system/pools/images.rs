use super::*;
use leap_tests::{Process, require, run};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

/// Has data, written zeroes and holes, and ends within a block of 4 KiB.
fn make_image(node: &Node, name: &str, size: u64) {
    let file = File::create(node.path(name)).unwrap();
    let parts = [(512, noise(1, MIB)), (2 * MIB, vec![0; 1 << 20]), (size - 700, noise(2, 700))];
    parts.iter().for_each(|(offset, bytes)| file.write_all_at(bytes, *offset).unwrap());
}

#[track_caller]
fn shell(node: &Node, line: &str) {
    run(Command::new("sh").args(["-c", line]).current_dir(node.folder())).success();
}

#[test]
fn an_export_of_an_import_is_the_original() {
    require!(QEMU_IMG);
    let secret = format!("size = '8MiB', block_size = 4096, chain = [{ENCRYPT}]");
    let plain = "store.plain = { type = 'file', path = 'plain.img', size = '16MiB' }
                 drive.plain = { on = 'plain', attach = ['vfio-user:plain.sock'] }\n";
    let drives = [plain, &drive("thin", "size = '1TiB'"), &drive("secret", &secret)].concat();
    let node = start(&(pool("64MiB") + &drives));
    for (name, size) in [("thin", 1 << 39), ("secret", 5 * MIB + 512), ("plain", 16 * MIB)] {
        make_image(&node, "in.img", size);
        for offset in [2 * MIB, 4 * MIB, 7 * MIB] {
            attach(&node, name).write(offset, &[9; 4096]).unwrap();
        }
        wait_for_no_host(&node, name);
        assert_refused(&node, &format!("import {name} in.img"), 1, "give --yes");
        leap(&node, &format!("import {name} in.img --yes")).success();
        assert!(name != "thin" || used(&node) < 5 * MIB / 4);
        leap(&node, &format!("export {name} out.img --yes")).success();
        shell(&node, "qemu-img compare -f raw -F raw in.img out.img");
        assert!(allocated(&node, "out.img") < 5 * MIB / 4);
        assert!(attach(&node, name).read(0, 4096).unwrap()[512..] == noise(1, MIB)[..3584]);
    }
    assert!(allocated(&node, "plain.img") < 5 * MIB / 4);
}

#[test]
fn a_container_gets_the_command_that_converts_it() {
    require!(QEMU_IMG);
    let node = start(&(pool("16MiB") + &drive("web", "size = '8MiB'")));
    make_image(&node, "in.img", 4 * MIB);
    let formats = ["qcow2", "vmdk", "vhdx", "vpc", "vpc -o subformat=fixed", "vdi", "qed"];
    let makers = formats.map(|format| format!("qemu-img convert -O {format} in.img \"it's.box\""));
    for maker in makers.into_iter().chain(["gzip -1 <in.img >\"it's.box\"".into()]) {
        shell(&node, &maker);
        let refusal = leap(&node, "import web it's.box").failure(1);
        shell(&node, refusal.lines().last().unwrap());
        shell(&node, "qemu-img compare -f raw -F raw in.img \"it's.box.raw\"");
    }
    // The drive is still blank, so nothing is asked.
    leap(&node, "import web it's.box --raw").success();
}

#[test]
fn wrong_imports_and_exports_change_nothing() {
    let others = "store.ram = { type = 'memory', size = '8MiB' }\ndrive.ram = { on = 'ram' }\n";
    let fixed = drive("fixed", "size = '8MiB', read_only = true");
    let node = start(&(pool("16MiB") + &drive("web", "size = '8MiB'") + others + &fixed));
    make_image(&node, "in.img", 4 * MIB);
    make_image(&node, "large.img", 8 * MIB + 1);
    node.write("empty.img", "");
    leap(&node, "snapshot create web s").success();
    for (line, status, reason) in [
        ("import web large.img --yes", 1, "does not fit"),
        ("import web empty.img --yes", 1, "is empty"),
        ("import web missing.img --yes", 1, "missing.img: No such file"),
        ("import web . --yes", 1, "neither a file nor a block device"),
        ("import web pool.img --yes", 1, "in use by a node"),
        ("import wbe in.img --yes", 2, "there is no drive `wbe`"),
        ("import web@s in.img --yes", 2, "a snapshot cannot be changed"),
        ("import fixed in.img --yes", 1, "is read-only"),
        ("export web in.img", 1, "give --yes"),
        ("export web pool.img --yes", 1, "in use by a node"),
        ("export web@other out.img", 2, "there is no snapshot `web@other`"),
        ("export web@ out.img", 2, "a snapshot's name is"),
        ("export ram@s out.img", 2, "keeps no snapshots"),
        ("snapshot create ram s", 2, "has no volume in a pool"),
    ] {
        assert_refused(&node, line, status, reason);
    }
    let _host = attach(&node, "web");
    assert_refused(&node, "import web in.img --yes", 1, "has a host attached");
    assert!(used(&node) == 0 && !node.path("out.img").exists());
    assert_eq!(fs::metadata(node.path("in.img")).unwrap().len(), 4 * MIB);
}

/// A `fault` layer under the pool holds each transfer in the midst of its work.
#[test]
fn the_node_can_be_changed_during_a_transfer_and_no_torn_image_is_made() {
    let manifest = |fault: &str, more: &str| {
        let fault = format!("store.gate = {{ type = 'fault', on = 'disk'{fault} }}\n");
        pool("32MiB").replace("on = 'disk'", "on = 'gate'")
            + &fault
            + &drive("web", "size = '8MiB'")
            + more
    };
    let node = start(&manifest("", ""));
    node.write("in.img", noise(1, 5 * MIB));
    let begin = |line: &str| {
        apply(&node, &manifest(", stall = true", ""));
        let process = Process::spawn(&mut node.command(&Vec::from_iter(line.split(' '))));
        let waiting = || node.json(&["status"])["stores"]["gate"]["in_flight"].as_u64().unwrap();
        wait_until("the transfer to begin", || waiting() > 0);
        process
    };
    let patience = leap_tests::PATIENCE;

    let mut import = begin("import web in.img");
    assert_refused(&node, "export web out.img", 1, "in use by an import");
    assert_refused(&node, "import web in.img --yes", 1, "in use by an import");
    let mut disk = attach(&node, "web");
    apply(&node, &manifest("", ""));
    assert!(import.wait(patience).failure(1).contains("has got a host"));

    disk.write(0, &noise(1, 5 * MIB)).unwrap();
    leap(&node, "snapshot create web s").success();
    let mut export = begin("export web@s out.img");
    assert_refused(&node, "snapshot delete web s --yes", 1, "is in use");
    let more = "store.ram = { type = 'memory', size = '8MiB' }\n";
    assert!(!apply(&node, &manifest("", more)).contains("remove"));
    export.wait(patience).success();
    assert!(fs::read(node.path("out.img")).unwrap().starts_with(&noise(1, 5 * MIB)));

    let mut export = begin("export web torn.img");
    disk.discard(&[(7 * MIB, MIB)]).unwrap();
    apply(&node, &manifest("", ""));
    assert!(export.wait(patience).failure(1).contains("export a snapshot"));
    assert!(!node.path("torn.img").exists());

    begin("export web@s killed.img").kill();
    apply(&node, &manifest("", ""));
    wait_until("the export to end", || leap(&node, "snapshot delete web s --yes").status.success());
}
