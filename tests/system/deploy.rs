//! The examples, the alert rules and the dashboard of `deploy/`.

use leap_tests::rack::Etcd;
use leap_tests::{Node, free_port, http, needs, require, run, wait_until};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn deploy(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(path)
}

fn text(path: &str) -> String {
    fs::read_to_string(deploy(path)).unwrap()
}

/// Puts verified I/O through each drive that a guest could write.
fn exercise(node: &Node) {
    wait_until("every store", || {
        let stores = node.json(&["status"])["stores"].take();
        stores.as_object().unwrap().values().all(|store| store["state"] == "healthy")
    });
    let drives = node.json(&["status"])["drives"].take();
    let mut usable = Vec::from_iter(drives.as_object().unwrap());
    usable.retain(|(_, it)| it["read_only"] == false && it["attach"].to_string().contains("vfio"));
    assert!(!usable.is_empty());
    for (name, _) in usable {
        let load = "--rw randrw --verify --depth 8 --span 8MiB --seconds 0.2 --yes";
        node.leap(&[vec!["bench", name], load.split(' ').collect()].concat()).success();
    }
}

#[test]
fn every_example_runs() {
    let port = format!(":{}", free_port());
    let example = |name: &str| text(&format!("examples/{name}")).replace(":4420", &port);
    let _server = Node::start(&example("server.toml"));
    let names = fs::read_dir(deploy("examples")).unwrap().map(|it| it.unwrap().file_name());
    for name in names.filter(|name| name != "server.toml" && name != "rack.toml") {
        let mut node = Node::new(&example(name.to_str().unwrap()));
        node.write("disk.key", Vec::from_iter(0..64u8));
        node.leap(&["check"]).success();
        node.run();
        exercise(&node);
        node.stop();
    }
}

#[test]
fn three_nodes_of_the_rack_example_borrow_from_each_other() {
    require!(ETCD, OPENSSL);
    let etcd = Etcd::start("https");
    let nodes = [(); 3].map(|()| {
        let manifest = text("examples/rack.toml")
            .replace(":4430", &format!(":{}", free_port()))
            .replace(":4431", &format!(":{}", free_port()))
            .replace("https://127.0.0.1:2379", &etcd.url);
        let mut node = etcd.node("127.0.0.1", &manifest);
        node.run();
        node
    });
    nodes.iter().for_each(exercise);
}

#[test]
fn alerts_and_dashboard_parse_and_name_real_metrics() {
    require!(PROMTOOL);
    let port = free_port();
    let node = Node::start(&format!(
        "node.metrics = '127.0.0.1:{port}'\ndrive.d.on = 'ram'\n\
         store.ram = {{ type = 'memory', size = '8MiB' }}"
    ));
    let dashboard: serde_json::Value = text("monitoring/dashboard.json").parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).enumerate();
    let rules = queries.fold(text("monitoring/alerts.yml"), |rules, (index, query)| {
        let query = query["expr"].to_string().replace("$__rate_interval", "1m");
        rules + &format!("      - {{ record: panel{index}, expr: {query} }}\n")
    });
    node.write("rules.yml", &rules);
    let mut promtool = Command::new(needs::PROMTOOL.folder().join("usr/bin/promtool"));
    run(promtool.args(["check", "rules"]).arg(node.path("rules.yml"))).success();

    let served = http(port, "GET /metrics");
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = Vec::from_iter(words.filter(|word| word.starts_with("leap_")));
    assert!(names.len() > 10);
    for name in names {
        let is_sample = |line: &str| line.split(['{', ' ']).next() == Some(name);
        assert!(served.lines().any(is_sample), "{name} is not among\n{served}");
    }
}
