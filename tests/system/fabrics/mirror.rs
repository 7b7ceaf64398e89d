//! A guest on a mirror of two other nodes. It is a stage of the test in `linux.rs`.

use super::*;
use leap_tests::RunningGuest;

/// The drive `mirrored`, on the store `pair`.
pub fn manifest(servers: &[Server; 2]) -> String {
    format!(
        "\n[drive.mirrored]\non = 'pair'\nattach = ['vfio-user:mirrored.sock']\n\
         [store.pair]\ntype = 'mirror'\non = ['first', 'second']\n{}{}",
        servers[0].as_member("first"),
        servers[1].as_member("second")
    )
}

pub fn lose_each_in_turn(guest: &RunningGuest, client: &Node, servers: &mut [Server; 2]) {
    let wait_for = |state: &str, message: &str| {
        remote::wait_for_store(client, "pair", state, message);
    };
    guest.wait_for("mirrored");
    servers[0].wait_for_writes("image", 1 << 20);
    servers[0].node.kill();
    wait_for("degraded", "\"first\" is out");
    guest.signal("first-dead");
    guest.wait_for("written");
    servers[0].node.run();
    wait_for("healthy", "");
    servers[1].node.kill();
    wait_for("degraded", "\"second\" is out");
    guest.signal("second-dead");
}
