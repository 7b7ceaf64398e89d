//! `leap check`.

use crate::failure::Outcome;
use crate::session::Session;
use crate::terminal::{columns, plural};
use crate::tree::{self, Item};
use leap_runtime::manifest::{DriveSpec, Manifest, StoreSpec};
use leap_sdk::Size;
use serde_json::{Map, Value, json};

pub fn run(session: &Session) -> Outcome {
    let manifest = session.manifest()?;
    let Manifest { node, stores, drives, source, .. } = &manifest;
    let text = format!(
        "{}{} is valid: {} and {}",
        draw(&manifest),
        source.path().display(),
        plural(drives.len(), "drive"),
        plural(stores.len(), "store"),
    );
    let data = json!({
        "node": {
            "cores": node.cores,
            "metrics": node.metrics,
            "state": manifest.state_folder().to_string_lossy(),
        },
        "drives": drives.iter().map(drive_json).collect::<Map<_, _>>(),
        "stores": stores.iter().map(store_json).collect::<Map<_, _>>(),
    });
    session.report(&data, &text)
}

pub fn draw(Manifest { stores, drives, .. }: &Manifest) -> String {
    let rows = tree::rows(
        drives.iter().map(|drive| (&drive.name, &drive.top)),
        stores.iter().map(|store| (&store.name, &store.below)),
    );
    let cells = |row: tree::Row| match row.item {
        Item::Drive(index) => drive_cells(row.label, &drives[index]),
        Item::Store(index) => store_cells(row.label, &stores[index]),
        Item::StoreAgain => vec![row.label],
    };
    columns(&rows.into_iter().map(cells).collect::<Vec<_>>())
}

fn size(bytes: Option<u64>) -> String {
    bytes.map_or("-".into(), |bytes| Size(bytes).to_string())
}

fn drive_cells(label: String, drive: &DriveSpec) -> Vec<String> {
    let mut notes: Vec<_> = drive.attach.iter().map(ToString::to_string).collect();
    notes.extend(notes.is_empty().then(|| "not attached".into()));
    notes.extend(drive.read_only.then(|| "read-only".into()));
    vec![label, "drive".into(), size(drive.planned_size), notes.join(", ")]
}

fn store_cells(label: String, store: &StoreSpec) -> Vec<String> {
    let keys = store.keys.as_object().into_iter().flatten();
    let keys = keys.filter(|(key, _)| !matches!(key.as_str(), "on" | "size"));
    let keys: Vec<_> = keys.map(|(key, value)| format!("{key} = {value}")).collect();
    vec![label, store.type_name.into(), size(store.plan.size), keys.join(", ")]
}

fn drive_json(drive: &DriveSpec) -> (String, Value) {
    let data = json!({
        "on": drive.on,
        "chain": drive.chain,
        "attach": drive.attach,
        "size_bytes": drive.planned_size,
        "read_only": drive.read_only,
    });
    (drive.name.clone(), data)
}

fn store_json(store: &StoreSpec) -> (String, Value) {
    let data = json!({
        "type": store.type_name,
        "on": store.below,
        "size_bytes": store.plan.size,
        "keys": store.keys,
    });
    (store.name.clone(), data)
}
