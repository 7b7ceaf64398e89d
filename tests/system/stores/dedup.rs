//! `dedup`, under ten drives.

use super::*;
use std::os::unix::fs::MetadataExt;

#[test]
fn ten_clones_of_an_image_take_the_space_of_one_and_trims_give_it_back() {
    let clone = |index: u64| {
        format!(
            "drive.c{index} = {{ on = 'c{index}s', attach = ['vfio-user:c{index}.sock'] }}
             store.c{index}s = {{ type = 'slice', on = 's', offset = '{}MiB', size = '8MiB' }}\n",
            8 * index
        )
    };
    let stores = "store.f = { type = 'file', path = 'f.img', size = '24MiB' }
                  store.s = { type = 'dedup', on = 'f', size = '80MiB' }\n";
    let mut node = Node::start(&(stores.to_owned() + &String::from_iter((0..10).map(clone))));
    let open = |node: &Node, index: u64| Disk::open(node.path(format!("c{index}.sock"))).unwrap();
    let allocated = |node: &Node| node.path("f.img").metadata().unwrap().blocks() * 512;
    let image = noise(1, 8 << 20);
    node.write("image.raw", &image);
    let import = |node: &mut Node, clones: std::ops::Range<u64>| {
        for index in clones {
            node.leap(&["import", &format!("c{index}"), "image.raw", "--yes"]).success();
        }
        // A stop writes the map's pages.
        node.stop();
        node.run();
        [store(node)["used_bytes"].as_u64().unwrap(), allocated(node)]
    };
    let (one, ten) = (import(&mut node, 0..1), import(&mut node, 1..10));
    println!("one clone: {one:?}; ten: {ten:?}");
    assert!(one[0] == 8 * MIB && ten[0] == one[0] && 10 * ten[1] < 11 * one[1], "{one:?} {ten:?}");

    open(&node, 0).write(0, &noise(2, 8 << 20)).unwrap();
    let mut disk = open(&node, 1);
    assert_eq!(failure(disk.write(0, &noise(3, 8 << 20))).kind(), Status::CAPACITY_EXCEEDED);
    node.wait_for_log("of new data: trim");
    node.kill_runtime();
    assert!(open(&node, 9).read(0, image.len()).unwrap() == image);
    open(&node, 0).discard(&[(0, 8 * MIB)]).unwrap();
    disk.write(0, &noise(3, 8 << 20)).unwrap();
    disk.discard(&[(0, 8 * MIB)]).unwrap();
    wait_until("holes in the file", || allocated(&node) < 11 * MIB);
    assert_eq!(store(&node)["used_bytes"], 8 * MIB);
}
