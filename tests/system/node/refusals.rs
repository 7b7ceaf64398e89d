//! Changes that would lose or garble data.

use super::*;

#[test]
fn whatever_would_lose_or_garble_data_is_refused_with_its_reason() {
    let manifest = file("a", "8MiB")
        + &memory("m", "4MiB")
        + &memory("spare", "5MiB")
        + "store.s = { type = 'slice', on = 'a', offset = '1MiB', size = '2MiB' }\n"
        + &drive("d", "on = 's', chain = []")
        + &drive(
            "e",
            "on = 'm', size = '3MiB', chain = [{ type = 'slice', offset = 0, size = '3584KiB' }]",
        );
    let node = Node::start(&manifest);
    let mut disks = ["d", "e"].map(|drive| disk(&node, drive));
    disks.iter_mut().for_each(|disk| disk.write(0, &pattern(1)).unwrap());
    let before = listing(node.folder());
    let cases: [(&str, &str, &[&str]); 15] = [
        ("'8MiB'", "'6MiB'", &["store `a` (file) would shrink from 8 MiB to 6 MiB"]),
        ("'5MiB'", "'1MiB'", &["store `spare` (memory) would shrink"]),
        ("'2MiB'", "'1MiB'", &["store `s` (slice) would shrink"]),
        ("'3MiB'", "'1MiB'", &["drive `e` would shrink"]),
        ("offset = '1MiB'", "offset = '2MiB'", &["drive `d`", "the `offset` of store `s`"]),
        ("a.img", "b.img", &["drive `d`", "the `path` of store `a`"]),
        ("m = { type = 'memory'", "m = { type = 'null'", &["drive `e`", "would become a `null`"]),
        ("on = 'a'", "on = 'spare'", &["drive `d`", "from store `a`", "from store `spare`"]),
        ("on = 's'", "on = 'spare'", &["drive `d`", "from store `s`", "from store `spare`"]),
        ("[]", "[{ type = 'slice', offset = 0, size = '2MiB' }]", &["drive `d`", "d/slice"]),
        ("{ type = 'slice', offset = 0, size = '3584KiB' }", "", &["drive `e`", "e/slice"]),
        ("on = 's'", "on = 's', block_size = 4096", &["block size of drive `d`"]),
        ("on = 's'", "on = 's', nqn = 'nqn.2026-12.org.example:d'", &["`nqn`", "host is attached"]),
        ("store.a", "node.cores = [0]\nstore.a", &["`cores`"]),
        ("store.a", "node.metrics = '127.0.0.1:1'\nstore.a", &["`metrics`"]),
    ];
    for (from, to, reasons) in cases {
        assert_says(&refused(&node, &manifest.replacen(from, to, 1)), reasons);
        assert_says(&node.leap(&["apply", "--dry-run"]).failure(1), reasons);
    }
    let swapped = manifest.replace("d.sock", "x").replace("e.sock", "d.sock");
    assert_says(&refused(&node, &swapped), &["drive `d` cannot become drive `e`"]);
    assert_says(&refused(&node, "\n"), &["the manifest is empty"]);
    assert_eq!(listing(node.folder()), before);

    // Another spelling is no change, and some keys say nothing about the contents.
    let harmless = manifest.replace("offset = '1MiB'", "offset = 1048576");
    assert_says(&apply(&node, &harmless), &["no changes"]);
    apply(&node, &harmless.replace("path =", "direct = false, path =").replace("'2MiB'", "'4MiB'"));
    disks.iter_mut().for_each(|disk| assert_holds(disk, 1));
}

#[test]
fn an_array_takes_its_members_in_any_order_but_no_stranger() {
    let manifest = |members: &str, b: &str| {
        let array = format!("store.r = {{ type = 'raid0', on = [{members}], chunk = '4KiB' }}\n");
        memory("a", "4MiB") + b + &memory("c", "4MiB") + &array + &drive("d", "on = 'r'")
    };
    let ram = memory("b", "4MiB");
    let node = Node::start(&manifest("'a', 'b'", &ram));
    let mut disk = disk(&node, "d");
    disk.write(0, &pattern(1)).unwrap();
    apply(&node, &manifest("'b', 'a'", &ram));
    assert_holds(&mut disk, 1);
    // The second replaces a member whose only copy is in kept memory, and must give that back.
    for wrong in [manifest("'a', 'c'", &ram), manifest("'a', 'b'", &file("b", "4MiB"))] {
        assert_says(&refused(&node, &wrong), &["store `r` (raid0)"]);
        assert_holds(&mut disk, 1);
    }
}

#[test]
fn with_no_host_a_drive_can_change_its_name_and_its_nqn() {
    let node = Node::start(&(memory("m", "1MiB") + &drive("d", "on = 'm'")));
    disk(&node, "d").write(0, &pattern(1)).unwrap();
    wait_until("the host to leave", || status(&node)["drives"]["d"]["hosts"] == 0);
    let nqn = "nqn.2026-12.org.example:e";
    let renamed = drive("e", &format!("on = 'm', nqn = '{nqn}'")).replace("e.sock", "d.sock");
    apply(&node, &(memory("m", "1MiB") + &renamed));
    let mut disk = Disk::open(node.path("d.sock")).unwrap();
    assert!(disk.controller.identify_controller().unwrap().subnqn.starts_with(nqn.as_bytes()));
    assert_holds(&mut disk, 1);
}
