//! Nodes that lend each other space, through a real etcd.

mod leases;
mod losses;

use leap_tests::rack::{Authority, Etcd, wait_for_notices};
use leap_tests::{Node, require, wait_until};
use serde_json::Value;

const DISK: &str = "type = 'file', path = 'disk.img', size = '160MiB'";

fn uuid(node: &Node) -> Value {
    node.json(&["status"])["runtime"]["node_uuid"].take()
}

fn state(node: &Node, store: &str) -> Value {
    node.json(&["status"])["stores"][store]["state"].take()
}

/// It works with etcd down too.
fn borrowed(node: &Node) -> Vec<Value> {
    let mut rack: Value = node.leap(&["rack", "status", "--json"]).stdout.parse().unwrap();
    serde_json::from_value(rack["borrowed"].take()).unwrap()
}

fn lease_of(node: &Node, store: &str) -> Value {
    borrowed(node).into_iter().find(|it| it["store"] == store && it["stage"] == "current").unwrap()
}

fn volumes(lender: &Node) -> usize {
    let list = lender.json(&["control", "tank", "list"]);
    list["volumes"].as_array().unwrap().len()
}
