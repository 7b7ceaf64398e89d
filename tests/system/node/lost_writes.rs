//! The glue dies with write buffers open, and the machine stays up.

use super::*;
use leap_initiator::tcp::Host;
use leap_tests::{PATIENCE, free_port};

#[test]
fn remote_hosts_are_kept_out_until_the_operator_knows() {
    let address = format!("127.0.0.1:{}", free_port());
    let on_port = |name: &str, chain: &str| {
        let attach = format!("['vfio-user:{name}.sock', 'tcp://{address}']");
        let keys = format!("nqn = 'nqn.2026-12.org.example:{name}', attach = {attach}");
        file(name, "1MiB") + &format!("drive.{name} = {{ on = '{name}', {chain} {keys} }}\n")
    };
    let chain = "chain = [{ type = 'buffering' }],";
    let local = file("local", "1MiB") + &drive("local", &format!("{chain} on = 'local'"));
    let plain = on_port("plain", "chain = [{ type = 'cache', size = '1MiB' }],");
    let mut node = start_with_test_types(&(on_port("d", chain) + &plain + &local));
    let admits = |name: &str| {
        let host = Host::new(&format!("{address}/nqn.2026-12.org.example:{name}")).unwrap();
        Host { timeout: PATIENCE, ..host }.connect().is_ok()
    };
    let expect = |node: &Node, state: &str| {
        let drives = &status(node)["drives"];
        let states = ["d", "plain", "local"].map(|name| &drives[name]["state"]);
        assert_eq!(states, [state, "healthy", "healthy"]);
        assert_eq!([admits("d"), admits("plain")], [state == "healthy", true]);
    };

    node.kill_runtime();
    expect(&node, "healthy");
    node.stop();
    node.run();
    expect(&node, "healthy");

    node.kill();
    node.run();
    expect(&node, "failed");
    assert_says(&node.leap(&["status"]).success(), &["may be lost", "`leap apply`"]);
    Disk::open(node.path("d.sock")).unwrap().write(0, &pattern(1)).unwrap();
    node.kill_runtime();
    expect(&node, "failed");
    node.stop();
    node.run();
    assert_says(&node.leap(&["apply", "--dry-run"]).success(), &["remote hosts", "`d`"]);
    expect(&node, "failed");
    node.leap(&["apply"]).success();
    expect(&node, "healthy");
    node.kill_runtime();
    expect(&node, "healthy");

    // After a power cut, the machine's boot is another.
    node.kill();
    let mut saved: Value =
        serde_json::from_slice(&fs::read(node.path("leap.state/node.json")).unwrap()).unwrap();
    saved["boot"] = "an earlier one".into();
    node.write("leap.state/node.json", saved.to_string());
    node.run();
    expect(&node, "healthy");
}
