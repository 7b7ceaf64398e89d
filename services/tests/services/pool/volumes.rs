//! What a drive's keys and an operator's commands do, and what is refused.

use super::*;
use leap_sdk::Error;
use leap_sdk::testing::Crash;

const WEB: &str = "drive.web = { on = 'p', size = '1M' }\n";

fn restart(node: &Simulation, drives: &str) -> Setup {
    node.stop().unwrap();
    node.set_stack(&stack("16M", drives));
    node.start()
}

#[test]
fn drives_serve_clones_and_snapshots() {
    let node = started("16M", WEB);
    node.write("web", 0, &[1; 512]).unwrap();
    order(&node, "snapshot", "web@s");
    node.write("web", 0, &[2; 512]).unwrap();
    let clone = "drive.clone = { on = 'p', from = 'web@s' }\n";
    let view = "drive.view = { on = 'p', from = 'web@s', read_only = true }";
    restart(&node, &[WEB, clone, view].concat()).unwrap();
    node.write("clone", 512, &[3; 512]).unwrap();
    assert_eq!(node.write("view", 0, &[3; 512]), Err(Error::ReadOnly));
    for (drive, bytes) in [("web", [2, 0]), ("clone", [1, 3]), ("view", [1, 0])] {
        assert_eq!(node.store(drive).size(), 1 << 20);
        assert_eq!(node.read(drive, 0, 1024).unwrap(), bytes.map(|it| [it; 512]).concat());
    }
    assert_eq!(list(&node)["clone"]["from"], "web@s");
    for (verb, name) in [("delete", "web@s"), ("delete", "web"), ("rollback", "web@s")] {
        assert!(refusal(&node, verb, name).contains("is in use"));
    }

    // A clone outlives all that it came from.
    restart(&node, clone).unwrap();
    order(&node, "delete", "web");
    order(&node, "delete", "web@s");
    restart(&node, clone).unwrap();
    assert_eq!(node.read("clone", 0, 1024).unwrap(), [[1; 512], [3; 512]].concat());
    assert_eq!(used(&node), CHUNK);
}

#[test]
fn a_volume_grows_and_keeps_its_size_through_a_rollback() {
    let node = started("16M", WEB);
    node.write("web", 0, &[1; 512]).unwrap();
    order(&node, "snapshot", "web@s");
    let grown = WEB.replace("1M", "1T");
    restart(&node, &grown).unwrap();
    node.write("web", (1 << 40) - 512, &[2; 512]).unwrap();
    assert_eq!(node.read("web", 0, 512).unwrap(), [1; 512]);
    assert!(restart(&node, WEB).unwrap_err().message.contains("would shrink from 1 TiB"));
    restart(&node, "").unwrap();
    order(&node, "rollback", "web@s");
    restart(&node, &grown).unwrap();
    assert_eq!(node.read("web", (1 << 40) - 512, 512).unwrap(), [0; 512]);
    assert_eq!(used(&node), CHUNK);

    order(&node, "snapshot", "web@large");
    restart(&node, "").unwrap();
    order(&node, "delete", "web");
    drop(node.run(open(&node, "web", 1 << 20, None)).unwrap());
    assert!(refusal(&node, "rollback", "web@large").contains("larger than its volume"));
}

#[test]
fn wrong_keys_are_refused_and_a_failed_start_leaves_no_volume() {
    let node = started("16M", WEB);
    order(&node, "snapshot", "web@s");
    for (keys, key) in [
        ("", "size"),
        (", size = '2P'", "size"),
        (", from = 'web@s', size = '512k'", "size"),
        (", from = 'web'", "from"),
        (", from = 'web@other'", "from"),
        (", size = '1M', version = '1'", "version"),
    ] {
        let others = WEB.replace("1M", "2M") + "drive.new = { on = 'p', size = '1M' }";
        let error =
            restart(&node, &format!("{others}\ndrive.z = {{ on = 'p'{keys} }}")).unwrap_err();
        assert_eq!(error.key.as_deref(), Some(key), "{error}");
    }
    let error = restart(&node, "drive.web = { on = 'p', from = 'web@s' }").unwrap_err();
    assert!(error.message.contains("was not made from"));
    restart(&node, WEB).unwrap();
    assert!(list(&node).keys().eq(["web", "web@s"]));
}

#[test]
fn wrong_commands_are_refused() {
    let node = started("16M", WEB);
    let longest = format!("web@{}", "é".repeat(32));
    order(&node, "snapshot", &longest);
    assert!(refusal(&node, "snapshot", &longest).contains("exists already"));
    for name in ["web", "web@", "web@a@b", "web@a\0", "web@a/b", &(longest.clone() + "x")] {
        assert!(refusal(&node, "snapshot", name).contains("a snapshot's name is"));
    }
    for (verb, name) in [("snapshot", "other@s"), ("rollback", "web@s"), ("delete", "web@s")] {
        assert!(refusal(&node, verb, name).contains("there is no"));
    }
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert!(list(&node).keys().eq(["web", &longest]));
}

#[test]
fn a_snapshot_holds_what_a_write_back_cache_above_had() {
    let chain =
        "chain = [{ type = 'cache', size = '1M', mode = 'write-back' }, { type = 'checksum' }]";
    let web = format!("drive.web = {{ on = 'p', size = '4M', {chain} }}\n");
    let node = started("16M", &web);
    node.write("web", 0, &[1; 8192]).unwrap();
    node.run(node.quiesce()).unwrap();
    order(&node, "snapshot", "web@s");
    node.resume();
    node.write("web", 0, &[2; 8192]).unwrap();
    let others = format!(
        "drive.clone = {{ on = 'p', from = 'web@s', {chain} }}
         drive.view = {{ on = 'p', from = 'web@s', read_only = true, {chain} }}"
    );
    restart(&node, &(web + &others)).unwrap();
    for drive in ["clone", "view"] {
        assert_eq!(node.read(drive, 0, 8192).unwrap(), [1; 8192]);
    }
    // The clone's label is no longer the original's.
    let label = |drive| node.read(drive, 0, 4096).unwrap();
    assert!(label("view.2") == label("web.2") && label("clone.2") != label("web.2"));
}
