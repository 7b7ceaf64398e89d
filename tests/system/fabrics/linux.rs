//! Linux's NVMe/TCP host and target, in the lab's guest.

use super::remote::{client_manifest, wait_for_state};
use super::*;
use leap_tests::{Guest, require};

const GUEST: &str = "nqn.2026-12.org.example:guest";

fn with_keys(guest: Guest) -> Guest {
    // Emulated, the kernel's self-test of a Diffie-Hellman group can outlast a handshake.
    guest
        .kernel_args("cryptomgr.notests")
        .file("host.key", HOST_KEY)
        .file("controller.key", CONTROLLER_KEY)
}

/// One boot covers Linux as a host, and then as a guest at the top of the full path and
/// of two arrays.
#[test]
fn linux_connects_over_tcp_and_lives_through_a_servers_death() {
    require!(LAB);
    let mut server = Server::new("");
    let port = server.port;
    let guarded = format!(
        "[store.second]\ntype = 'memory'\nsize = '32MiB'\n\
         [drive.guarded]\non = 'second'\nnqn = 'nqn.2026-12.org.example:guarded'\n\
         attach = ['tcp://127.0.0.1:{port}']\n\
         allow_hosts = [{{ nqn = '{GUEST}', key_file = 'host.key', controller_key_file = 'controller.key' }}]"
    );
    server.node.write_manifest(&server.manifest("", &guarded));
    server.node.run();
    let mut pair = [(); 2].map(|()| Server::start(""));
    let mut trio = [(); 3].map(|()| afa::member());
    let arrays = mirror::manifest(&pair) + &afa::manifest(&trio);
    let client = Node::start(&(client_manifest(port, "timeout = '100s'") + &arrays));
    let guest = Guest::new(include_str!("linux_host.sh")).file("port", port.to_string());
    let mut guest = with_keys(guest)
        .drive(&client, "near")
        .drive(&client, "mirrored")
        .drive(&client, "offloaded")
        .start();

    guest.wait_for("writing");
    for _ in 0..3 {
        server.wait_for_writes("image", 1 << 20);
        server.node.kill();
        wait_for_state(&client, "degraded", "");
        server.node.run();
    }
    guest.signal("done");
    mirror::lose_each_in_turn(&guest, &client, &mut pair);
    afa::convert_and_lose_one(&guest, &client, &mut trio);
    guest.finish();
}

#[test]
fn remote_uses_linuxs_target() {
    require!(LAB);
    with_keys(Guest::new(include_str!("linux_target.sh"))).with_leap().run();
}
