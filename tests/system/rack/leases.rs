//! A lease from its beginning to its end, and what is refused on the way.

use super::*;
use leap_initiator::tcp::Host;
use std::fs;

const HERE: &str = "127.0.0.1";

fn wanting(etcd: &Etcd, keys: &str) -> String {
    format!("store.far = {{ type = 'rack', {keys} }}\ndrive.d.on = 'far'\n{}", etcd.table())
}

fn contents(node: &Node) -> Vec<u8> {
    let _ = fs::remove_file(node.path("out.img"));
    node.leap(&["export", "d", "out.img"]).success();
    fs::read(node.path("out.img")).unwrap()
}

fn started(mut node: Node) -> Node {
    node.run();
    node
}

#[test]
fn a_volume_is_one_borrowers_until_it_is_released() {
    require!(ETCD, OPENSSL);
    let mut etcd = Etcd::start("https");
    let offer = etcd.lender(HERE, DISK) + "space = '24MiB'\niops = 50000\n";
    let mut lender = started(etcd.node(HERE, &offer));
    let [mut first, second] = [(); 2].map(|()| started(etcd.node(HERE, &etcd.table())));
    wait_for_notices(&first, 3);

    first.apply(&wanting(&etcd, "size = '8MiB'")).success();
    let data = Vec::from_iter((0..8 << 20).map(|at| (at % 251) as u8));
    first.write("in.img", &data);
    first.leap(&["import", "d", "in.img", "--yes"]).success();
    let terms = "size = '20MiB', iops = 40000";
    first.apply(&wanting(&etcd, terms)).success();
    let (id, lender_uuid) = (lease_of(&first, "far")["id"].take(), uuid(&lender));
    let id = id.as_str().unwrap();
    wait_until("the notice to change", || {
        let notice = &second.json(&["rack", "status"])["nodes"][lender_uuid.as_str().unwrap()];
        (notice["spare_bytes"] == 4 << 20 && notice["spare_iops"] == 10000)
            && notice["leases"][0]["id"] == id
    });
    assert!(second.leap(&["rack", "status"]).success().contains(id));
    let served = lender.json(&["status"])["drives"][id].take();
    assert_eq!(served["on"], format!("{id}/limit"));

    // Nobody else gets the space, nor the volume, even under its borrower's name.
    assert!(second.apply(&wanting(&etcd, "size = '8MiB'")).failure(1).contains("has no room"));
    let error = first.apply(&wanting(&etcd, "size = '30MiB'")).failure(1);
    assert!(error.contains("refused: it can spare only 4 MiB"), "{error}");
    let address = served["attach"][0].as_str().unwrap().trim_start_matches("tcp://");
    let stranger = Host::new(&format!("{address}/{}", served["nqn"].as_str().unwrap())).unwrap();
    assert!(stranger.connect().is_err());
    assert!(lender.apply(&etcd.table()).failure(2).contains("other nodes have volumes in `tank`"));
    assert_eq!(lender.apply(&offer).success().lines().count(), 1);
    assert!(first.leap(&["rack", "release", "far", "--yes"]).failure(1).contains("uses it"));

    // The lender's notice expires, etcd goes, and both ends start from their own records.
    lender.kill();
    wait_for_notices(&second, 2);
    etcd.process.take();
    first.write_manifest(&wanting(&etcd, terms));
    first.stop();
    first.run();
    lender.run();
    assert!(first.leap(&["rack", "status"]).failure(1).contains("cannot reach etcd"));
    assert!(
        second.apply(&wanting(&etcd, "size = '1MiB'")).failure(1).contains("cannot reach etcd")
    );
    first.apply(&etcd.table()).success();
    first.apply(&wanting(&etcd, terms)).success();
    lender.kill_runtime();
    assert!(contents(&first)[..data.len()] == data);

    etcd.run(std::process::Command::new(Etcd::program()));
    first.apply(&etcd.table()).success();
    first.leap(&["rack", "release", "far"]).failure(1);
    first.leap(&["rack", "release", "far", "--yes"]).success();
    assert_eq!((borrowed(&first).len(), volumes(&lender)), (0, 0));
    wait_until("room", || second.apply(&wanting(&etcd, "size = '24MiB'")).status.success());
    assert!(contents(&second) == vec![0; 24 << 20]);
}

#[test]
fn outsiders_are_refused_and_a_failed_change_leaves_no_volume() {
    require!(ETCD, OPENSSL);
    // With no TLS on etcd, anyone can read the notices.
    let etcd = Etcd::start("http");
    let lender = started(etcd.node(HERE, &etcd.lender(HERE, DISK)));
    let mut outsider = Node::new(&etcd.table());
    Authority::default().sign(outsider.folder(), HERE);
    fs::copy(lender.path("ca.pem"), outsider.path("ca.pem")).unwrap();
    outsider.run();
    wait_for_notices(&outsider, 2);
    let error = outsider.apply(&wanting(&etcd, "size = '8MiB'")).failure(1);
    assert!(error.contains("the lender at 127.0.0.1"), "{error}");
    assert_eq!(volumes(&lender), 0);

    // The same node, with the rack's own certificate. Two members need two lenders.
    etcd.authority.sign(outsider.folder(), HERE);
    let mirror = "store.a = { type = 'rack', size = '8MiB' }\n\
                  store.b = { type = 'rack', size = '8MiB' }\n\
                  store.pair = { type = 'mirror', on = ['a', 'b'] }\n";
    let error = outsider.apply(&(mirror.to_owned() + &etcd.table())).failure(1);
    assert!(error.contains("no other member of its array"), "{error}");
    assert!(lender.log().contains("lending 8 MiB"));
    wait_until("the volume to go", || borrowed(&outsider).is_empty() && volumes(&lender) == 0);
}

#[test]
fn a_wrong_rack_table_is_explained() {
    let table = "[rack]\nca_file = 'a'\ncert_file = 'b'\nkey_file = 'c'\n";
    let good = format!("{table}endpoints = ['https://127.0.0.1:1']\n");
    let pool =
        "store.m = { type = 'memory', size = '1GiB' }\nstore.p = { type = 'pool', on = 'm' }";
    let offer = |address| {
        format!("{pool}\n{good}pool = 'p'\naddress = '{address}'\nattach = 'tcp://127.0.0.1:2'")
    };
    for (manifest, message) in [
        ("store.a = { type = 'rack', size = '1GiB' }".into(), "this node is in no rack"),
        (format!("{table}endpoints = []"), "names no member"),
        (format!("{table}endpoints = ['127.0.0.1:2379']"), "not the URL of etcd"),
        (format!("{good}name = 'a/b'"), "1 to 64 letters"),
        (format!("{good}ttl = '1s'"), "from 3s to 1h"),
        (format!("{good}pool = 'p'"), "needs all of"),
        (offer("127.0.0.1:3").replace("pool = 'p'", "pool = 'm'"), "there is no pool `m`"),
        (offer("0.0.0.0:3"), "cannot reach this address"),
        (offer("127.0.0.1:2"), "`address` has this port"),
    ] {
        let error = Node::new(&manifest).leap(&["check"]).failure(2);
        assert!(error.contains(message), "{error}");
    }
    Node::new(&offer("127.0.0.1:3")).leap(&["check"]).success();
}
