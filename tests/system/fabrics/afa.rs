//! A guest on an `afa` of three other nodes. It is a stage of the test in `linux.rs`.

use super::*;
use leap_tests::RunningGuest;

pub fn member() -> Server {
    let mut server = Server::new("");
    let manifest = server.manifest("", "").replace("on = 'fault'", "on = 'member'");
    server.node.write_manifest(&(manifest + "[store.member]\ntype = 'parity'\non = 'fault'"));
    server.node.run();
    server
}

/// The drive `offloaded`, on the store `array`.
pub fn manifest(servers: &[Server; 3]) -> String {
    let members = servers.iter().enumerate().map(|(index, it)| it.as_member(&format!("m{index}")));
    "[drive.offloaded]\non = 'array'\nattach = ['vfio-user:offloaded.sock']\n\
     [store.array]\ntype = 'afa'\non = ['m0', 'm1', 'm2']\n"
        .to_owned()
        + &String::from_iter(members)
}

pub fn convert_and_lose_one(guest: &RunningGuest, client: &Node, servers: &mut [Server; 3]) {
    // What the members were asked to read and write over the network, and how often to convert.
    let counts = |servers: &[Server]| {
        let status = servers.iter().map(|it| it.node.json(&["status"])["stores"]["member"].take());
        status.fold([0.0; 3], |sums, it| {
            let own = [&it["read_bytes"], &it["written_bytes"], &it["metrics"]["conversions"]];
            std::array::from_fn(|at| sums[at] + own[at].as_f64().unwrap())
        })
    };
    guest.wait_for("offloaded");
    let before = counts(servers);
    guest.signal("counted");
    guest.wait_for("filled");
    // 16 MiB is 128 stripes, whose parity is 8 MiB.
    wait_until("every conversion", || counts(servers)[2] == 128.0);
    let after = counts(servers);
    assert_eq!(after[0], before[0]);
    assert!(after[1] - before[1] < f64::from(38 << 20), "{before:?} {after:?}");
    guest.signal("converted");
    servers[1].wait_for_writes("member", 18 << 20);
    servers[1].node.kill();
    remote::wait_for_store(client, "array", "degraded", "\"m1\" is out");
    guest.signal("member-dead");
}
