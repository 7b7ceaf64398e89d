mod damage;
mod model;
mod space;
mod volumes;

use crate::node::{metric_of, running};
use leap_sdk::testing::Simulation;
use leap_sdk::{Buffer, Export, Request, Result, Setup, Store};
use serde_json::{Value, json};

const CHUNK: u64 = 32 << 10;

fn stack(size: &str, drives: &str) -> String {
    format!(
        "store.a = {{ type = 'disk', size = '{size}', block_size = 512, discarded_zero = true }}
         store.p = {{ type = 'pool', on = 'a' }}
         {drives}"
    )
}

fn started(size: &str, drives: &str) -> Simulation {
    running(&stack(size, drives), 0)
}

/// Gives the pool a command about `VOLUME` or `VOLUME@SNAPSHOT`.
async fn command(node: &Simulation, verb: &str, name: &str) -> Setup<Value> {
    let (volume, snapshot) = name.split_once('@').map_or((name, None), |it| (it.0, Some(it.1)));
    node.control("p", verb, json!({ "volume": volume, "snapshot": snapshot })).await
}

fn order(node: &Simulation, verb: &str, name: &str) {
    node.run(command(node, verb, name)).unwrap();
}

fn refusal(node: &Simulation, verb: &str, name: &str) -> String {
    node.run(command(node, verb, name)).unwrap_err().message
}

/// Opens a volume, which may start `from` a snapshot, or a `VOLUME@SNAPSHOT`.
async fn open(node: &Simulation, name: &str, size: u64, from: Option<&str>) -> Setup<Store> {
    let mut export = Export::default();
    (export.name, export.size, export.read_only) = (name.into(), Some(size), name.contains('@'));
    export.from = if export.read_only { Some(name) } else { from }.map(Into::into);
    node.store("p").export(export).await
}

fn put(node: &Simulation, volume: &Store, offset: u64, len: u64, byte: u8) -> Result {
    let mut bytes = Buffer::new(len as usize);
    bytes.fill(byte);
    node.run(volume.write(offset, bytes.source(), Request::new()))
}

fn get(node: &Simulation, volume: &Store, offset: u64, len: u64) -> Result<Vec<u8>> {
    let mut bytes = Buffer::new(len as usize);
    node.run(volume.read(offset, bytes.sink(), Request::new())).map(|()| bytes.to_vec())
}

/// Each volume's and snapshot's row, by name.
fn list(node: &Simulation) -> std::collections::BTreeMap<String, Value> {
    let all = node.run(node.control("p", "list", Value::Null)).unwrap();
    let rows = ["volumes", "snapshots"].into_iter().flat_map(|kind| all[kind].as_array().unwrap());
    let name = |row: &Value| {
        let parts = ["volume", "snapshot"].into_iter().filter_map(|key| row[key].as_str());
        Vec::from_iter(parts).join("@")
    };
    rows.map(|row| (name(row), row.clone())).collect()
}

fn used(node: &Simulation) -> u64 {
    node.store("p").status().used_bytes.unwrap()
}

fn metric(node: &Simulation, name: &str) -> f64 {
    metric_of(node, "p", name)
}
