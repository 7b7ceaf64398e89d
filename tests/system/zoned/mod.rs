//! Zoned namespaces, through a guest's queues and through Linux.

mod commands;
mod linux;

use leap_tests::{Node, free_port};

const NQN: &str = "nqn.2026-12.org.example:far";
const ZONE: u64 = 1 << 20;

/// A node whose drive `z`, of 32 zones, is also on a port.
fn server(flash_keys: &str, nqn: &str) -> (Node, u16) {
    let port = free_port();
    let manifest = format!(
        "[store.ssd]\ntype = 'flash'\nsize = '32MiB'\nzone_size = {ZONE}\n{flash_keys}\n\
         [drive.z]\non = 'ssd'\nnqn = '{nqn}'\n\
         attach = ['vfio-user:z.sock', 'tcp://127.0.0.1:{port}']\n"
    );
    (Node::start(&manifest), port)
}

/// A node whose drive `z` stands on a server's.
fn client(port: u16, drive_keys: &str) -> Node {
    Node::start(&format!(
        "[store.far]\ntype = 'remote'\nurl = 'tcp://127.0.0.1:{port}'\nnqn = '{NQN}'\n\
         timeout = '100s'\n[drive.z]\non = 'far'\nattach = ['vfio-user:z.sock']\n{drive_keys}\n"
    ))
}

#[test]
fn bad_channels_and_deadlines_are_manifest_errors() {
    let ssd = "store.ssd = { type = 'flash', size = '64MiB', mode = 'open-channel' }\n";
    let refusal = |rest: &str| Node::new(&format!("{ssd}{rest}")).leap(&["check"]).failure(2);
    let tenant = |name: &str, list: &str| {
        format!("store.{name} = {{ type = 'channels', on = 'ssd', channels = {list} }}\n")
    };
    assert!(refusal(&(tenant("a", "[0, 2]") + &tenant("b", "[1, 2]"))).contains("channels 2 to 2"));
    assert!(refusal(&tenant("a", "[1, 1]")).contains("named twice"));

    let drive = |deadline: &str| {
        let keys = "on = 'ssd', chain = [{ type = 'deadline' }], attach = ['vfio-user:d.sock']";
        format!("drive.d = {{ {keys}, deadline = '{deadline}' }}")
    };
    assert!(refusal(&drive("30us")).contains("drive.d.deadline: no read can take 30µs"));
    Node::new(&format!("{ssd}{}", drive("300us"))).leap(&["check"]).success();
}
