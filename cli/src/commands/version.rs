//! `leap version`.

use crate::connection::Connection;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use crate::terminal::{columns, confirm};
use leap_runtime::control::api::{Above, ControlRequest, StatusReply};
use leap_runtime::manifest::suggest;
use leap_sdk::Size;
use serde_json::{Map, Value, json};

#[derive(clap::Subcommand)]
pub enum Version {
    /// Show the latest version, the pinned ones, and the drives that read them
    List {
        /// A drive on a `versioned` store, or that store. By default, all of them
        drive: Option<String>,
    },
    /// Keep a version under a name, which a drive's `version` can show
    Pin {
        /// A drive on a `versioned` store, or that store
        drive: String,
        /// By default, the version's number
        name: Option<String>,
        /// A kept version's number or name. By default, the latest
        #[arg(long, value_name = "VERSION")]
        at: Option<String>,
        /// Move a pin that exists, and its readers with it
        #[arg(long)]
        r#move: bool,
    },
    /// Move the readers of `version = "published"` to another version
    Publish {
        /// A drive on a `versioned` store, or that store
        drive: String,
        /// A kept version's number or name. By default, the latest
        #[arg(long, value_name = "VERSION")]
        at: Option<String>,
    },
    /// Remove a pin, and free what only it kept
    Unpin {
        /// A drive on a `versioned` store, or that store
        drive: String,
        name: String,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
}

impl Version {
    pub fn run(self, session: &Session) -> Outcome {
        let mut node = Connection::open(session)?;
        let status = node.status()?;
        // With `Quiesce`, a version has every write that a cache in the writer's chain has taken.
        let mut ask = |store: &str, verb: &str, arguments: Value, above: Above| {
            let (store, verb, arguments_json) = (store.into(), verb.into(), arguments.to_string());
            let above = above.into();
            node.control(ControlRequest {
                store,
                verb,
                arguments_json,
                above,
                drive: String::new(),
            })
        };
        match self {
            Self::List { drive } => {
                let stores = match drive {
                    Some(drive) => vec![store_of(&status, &drive)?],
                    None => versioned(&status).collect(),
                };
                let mut all = Map::new();
                for store in stores {
                    all.insert(store.into(), ask(store, "list", Value::Null, Above::Unspecified)?);
                }
                session.report(&all, &describe(&all))
            }
            Self::Pin { drive, name, at, r#move } => {
                let arguments = json!({ "name": name, "at": at, "move": r#move });
                let pin = ask(store_of(&status, &drive)?, "pin", arguments, Above::Quiesce)?;
                session.report(
                    &pin,
                    &format!("pinned version {} as `{}`", pin["version"], text(&pin["name"])),
                )
            }
            Self::Publish { drive, at } => {
                let pin = ask(
                    store_of(&status, &drive)?,
                    "publish",
                    json!({ "at": at }),
                    Above::Quiesce,
                )?;
                session.report(&pin, &format!("published version {}", pin["version"]))
            }
            Self::Unpin { drive, name, yes } => {
                let store = store_of(&status, &drive)?;
                confirm(
                    &format!("this destroys the data that only `{name}` keeps in `{store}`"),
                    yes,
                )?;
                ask(store, "unpin", json!({ "name": name }), Above::Unspecified)?;
                session.report(&json!({ "unpinned": name }), &format!("unpinned `{name}`"))
            }
        }
    }
}

fn versioned(status: &StatusReply) -> impl Iterator<Item = &str> {
    status.stores.iter().filter(|store| store.r#type == "versioned").map(|store| &*store.name)
}

/// The `versioned` store that has this name, or lies under the drive that has it.
fn store_of<'a>(status: &'a StatusReply, name: &str) -> Outcome<&'a str> {
    let drive = status.drives.iter().find(|drive| drive.name == name);
    let mut layer = drive.map_or(name, |drive| &drive.on);
    while let Some(store) = status.stores.iter().find(|store| store.name == layer) {
        match &store.on[..] {
            _ if store.r#type == "versioned" => return Ok(&store.name),
            [below, ..] => layer = below,
            [] => return Err(Failure::Usage(format!("`{name}` is not on a `versioned` store"))),
        }
    }
    let names = status.drives.iter().map(|drive| &*drive.name).chain(versioned(status));
    Err(Failure::Usage(format!("there is no drive `{name}`; {}", suggest(name, "drives", names))))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn describe(stores: &Map<String, Value>) -> String {
    let one = |(store, list): (&String, &Value)| {
        let [log, free] =
            ["log_bytes", "free_bytes"].map(|key| Size(list[key].as_u64().unwrap_or(0)));
        let row = |pin: &Value| {
            let readers = Vec::from_iter(items(&pin["readers"]).map(text)).join(", ");
            vec![pin["version"].to_string(), text(&pin["name"]).into(), readers]
        };
        let heading = ["VERSION", "PIN", "READERS"].map(String::from).into();
        let rows = Vec::from_iter([heading].into_iter().chain(items(&list["pins"]).map(row)));
        let latest = &list["latest"];
        format!(
            "{store}: at version {latest}, with {log} in the log and {free} free\n{}",
            columns(&rows)
        )
    };
    match stores.len() {
        0 => "no store is `versioned`".into(),
        _ => Vec::from_iter(stores.iter().map(one)).join("\n"),
    }
}
