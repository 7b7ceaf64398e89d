use super::*;
use leap_initiator::load::{Options, Pattern};
use leap_initiator::status_of;
use leap_proto::nvme::Status;
use leap_tests::{free_port, under_load};
use std::time::Duration;

#[test]
fn a_chained_drive_is_snapshotted_cloned_rolled_back_and_deleted() {
    let cache = "{ type = 'cache', size = '4MiB', mode = 'write-back' }";
    let chain = format!("chain = [{cache}, {{ type = 'checksum' }}, {ENCRYPT}]");
    let web = pool("64MiB") + &drive("web", &format!("size = '8MiB', {chain}"));
    let mut node = start(&web);
    let holds = |disk: &mut Disk, seed| disk.read(0, 1 << 18).unwrap() == noise(seed, 1 << 18);
    let mut disk = attach(&node, "web");
    disk.write(0, &noise(1, 1 << 18)).unwrap();
    leap(&node, "snapshot create web one").success();
    disk.write(0, &noise(2, 1 << 18)).unwrap();
    assert_refused(&node, "snapshot create web one", 1, "exists already");
    assert_refused(&node, "snapshot create web a@b", 2, "a snapshot's name is");
    assert_refused(&node, "snapshot create wbe one", 2, "there is no volume `wbe`");
    assert_refused(&node, "snapshot delete web once", 2, "there is no snapshot `web@once`");
    assert_refused(&node, "snapshot delete web one", 1, "give --yes");
    assert_refused(&node, "snapshot rollback web one --yes", 1, "has a host attached");
    assert_refused(&node, "volume delete web --yes", 1, "is in use");

    let clone = drive("clone", &format!("from = 'web@one', {chain}"));
    let view = drive("view", &format!("from = 'web@one', read_only = true, {chain}"));
    apply(&node, &format!("{web}{clone}{view}"));
    assert!(holds(&mut disk, 2) && holds(&mut attach(&node, "clone"), 1));
    assert!(holds(&mut attach(&node, "view"), 1));
    assert!(attach(&node, "view").write(0, &[0; 512]).is_err());
    assert_refused(&node, "snapshot delete web one --yes", 1, "is in use");
    leap(&node, "export web@one one.img").success();
    assert!(std::fs::read(node.path("one.img")).unwrap().starts_with(&noise(1, 1 << 18)));
    let volumes = node.json(&["volume", "list"])["volumes"].take();
    assert_eq!([&volumes[0]["volume"], &volumes[0]["from"]], ["clone", "web@one"]);
    assert!(volumes[0]["shared_bytes"].as_u64() >= Some(1 << 18), "{volumes}");
    attach(&node, "clone").write(0, &noise(3, 1 << 18)).unwrap();
    let table = leap(&node, "snapshot list web").success();
    assert!(table.contains("SHARED") && table.contains("web@one   tank  8 MiB"), "{table}");

    // What the cache still holds must not come back afterwards.
    disk.write(0, &noise(4, 1 << 18)).unwrap();
    drop(disk);
    wait_for_no_host(&node, "web");
    leap(&node, "snapshot rollback web one --yes").success();
    assert!(holds(&mut attach(&node, "web"), 1));
    node.stop();
    node.write_manifest(&(pool("64MiB") + &clone));
    node.run();
    assert!(leap(&node, "volume delete web --yes").success().contains("kept its 1 snapshot"));
    leap(&node, "snapshot delete web one --yes").success();
    assert!(holds(&mut attach(&node, "clone"), 3));
    apply(&node, &pool("64MiB"));
    leap(&node, "volume delete clone --yes").success();
    wait_until("the space to come back", || used(&node) == 0);
}

#[test]
fn a_full_pool_says_so_and_takes_writes_again_once_it_has_grown_or_been_trimmed() {
    let node = start(&(pool("8MiB") + &drive("web", "size = '32MiB'")));
    let (mut disk, data) = (attach(&node, "web"), noise(1, MIB / 2));
    let mut write = |index: u64| Some((index, disk.write(index * MIB / 2, &data).err()?));
    let (full, error) = (0..64).find_map(&mut write).unwrap();
    assert_eq!(status_of(&error), Some(Status::CAPACITY_EXCEEDED));
    node.wait_for_log("% of its space is in use");
    assert_eq!(node.json(&["status"])["stores"]["tank"]["state"], "degraded");
    assert!(disk.read(0, data.len()).unwrap() == data);

    apply(&node, &(pool("16MiB") + &drive("web", "size = '1GiB'")));
    disk.write(full * MIB / 2, &data).unwrap();
    disk.write(1023 * MIB, &data).unwrap();
    assert!(disk.read(0, data.len()).unwrap() == data);
    let before = allocated(&node, "pool.img");
    disk.discard(&[(0, 4 * MIB)]).unwrap();
    wait_until("holes in the file", || allocated(&node, "pool.img") + 3 * MIB < before);
}

#[test]
fn only_drives_stand_on_a_pool() {
    let node = Node::new(&(pool("8MiB") + "store.above = { type = 'pass', on = 'tank' }"));
    assert_refused(&node, "check", 2, "only drives can stand on the pool `tank`");
}

#[test]
fn encryption_on_a_pool_on_a_mirror_of_a_local_and_a_remote_store_survives_kills() {
    let (url, nqn) = (format!("tcp://127.0.0.1:{}", free_port()), "nqn.2026-12.org.example:far");
    let _far = start(&format!(
        "store.disk = {{ type = 'file', path = 'far.img', size = '48MiB' }}
         drive.far = {{ on = 'disk', nqn = '{nqn}', attach = ['{url}'] }}"
    ));
    let stores = format!(
        "store.near = {{ type = 'file', path = 'near.img', size = '48MiB' }}
         store.far = {{ type = 'remote', url = '{url}', nqn = '{nqn}' }}
         store.pair = {{ type = 'mirror', on = ['near', 'far'] }}
         store.tank = {{ type = 'pool', on = 'pair' }}\n"
    );
    let node =
        start(&(stores.clone() + &drive("d", &format!("size = '2MiB', chain = [{ENCRYPT}]"))));
    let options =
        Options { pattern: Pattern::RandomMixed, depth: 32, verify: true, ..Options::default() };
    let mut random = fastrand::Rng::with_seed(1);
    under_load(&node.path("d.sock"), options, |wait_for_progress| {
        for kill in 0..50 {
            // Snapshots keep the pool copying and freeing, and not only writing in place.
            if kill % 10 == 2 {
                leap(&node, &format!("snapshot create d s{kill}")).success();
                if kill == 2 {
                    leap(&node, "export d@s2 before.img").success();
                }
            } else if kill % 10 == 7 && kill > 10 {
                leap(&node, &format!("snapshot delete d s{} --yes", kill - 5)).success();
            }
            std::thread::sleep(Duration::from_micros(random.u64(..4000)));
            node.kill_runtime();
            // Every fifth kill lands while the runtime is still recovering from the last.
            if kill % 5 != 0 {
                wait_for_progress();
            }
        }
    });
    leap(&node, "export d@s2 after.img").success();
    let [before, after] =
        ["before.img", "after.img"].map(|it| std::fs::read(node.path(it)).unwrap());
    assert!(before == after, "the snapshot has changed");
    wait_until("both copies", || node.json(&["status"])["stores"]["pair"]["state"] == "healthy");
    apply(&node, &stores);
    leap(&node, "snapshot delete d s2 --yes").success();
    leap(&node, "volume delete d --yes").success();
    wait_until("the space to come back", || used(&node) == 0);
}
