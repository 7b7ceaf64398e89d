//! `leap snapshot` and `leap volume`.

use crate::connection::Connection;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use crate::terminal::{columns, confirm, plural};
use indicatif::HumanDuration;
use leap_runtime::control::api::{Above, ControlRequest, Drive, StatusReply};
use leap_runtime::manifest::suggest;
use leap_sdk::Size;
use serde_json::{Value, json};
use std::time::{Duration, SystemTime};

#[derive(clap::Subcommand)]
pub enum Snapshot {
    /// Keep a drive's present contents under a name, while its guest goes on
    Create(Named),
    /// Delete a snapshot. Its clones and all other snapshots stay as they are
    Delete(Confirmed),
    /// Give a drive a snapshot's contents again. No host may be attached
    Rollback(Confirmed),
    /// Show the snapshots, with their own and shared space
    List {
        /// By default, those of every drive
        drive: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(clap::Subcommand)]
pub enum Volume {
    /// Show the volumes, with their own and shared space
    List(Scope),
    /// Delete a volume whose drive has left the manifest. Its snapshots stay
    Delete {
        /// The name that its drive had
        volume: String,
        #[command(flatten)]
        scope: Scope,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct Scope {
    /// Look in this pool only, for a name that several have
    #[arg(long, value_name = "STORE")]
    pool: Option<String>,
}

#[derive(clap::Args)]
pub struct Named {
    /// A drive on a pool, or a volume that no drive uses
    drive: String,
    /// The snapshot's name
    name: String,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub struct Confirmed {
    #[command(flatten)]
    snapshot: Named,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Snapshot {
    pub fn run(self, session: &Session) -> Outcome {
        let (verb, Named { drive, name, scope }, yes) = match self {
            Self::List { drive, scope } => return list_snapshots(session, drive, scope),
            Self::Create(snapshot) => ("snapshot", snapshot, true),
            Self::Delete(Confirmed { snapshot, yes }) => ("delete", snapshot, yes),
            Self::Rollback(Confirmed { snapshot, yes }) => ("rollback", snapshot, yes),
        };
        let mut pools = Pools::open(session, scope)?;
        let (pool, full) = (pools.holder_of(&drive)?, format!("`{drive}@{name}`"));
        let served = pools.drive(&drive).filter(|(_, on)| *on == pool).map(|(it, _)| it.clone());
        let mut arguments = json!({ "volume": drive, "snapshot": name });
        let report = json!({ "pool": pool, "volume": drive, "snapshot": name });
        if verb == "snapshot" {
            // The pool orders the writes that it sees. Only a chain can hold some back.
            let chained = served.filter(|drive| drive.on != pool);
            (arguments["time"], arguments["lazy"]) = (now().as_secs().into(), true.into());
            pools.ask(&pool, verb, arguments, chained.map(|it| (Above::Quiesce, it.name)))?;
            pools.ask(&pool, "flush", Value::Null, None)?;
            return session.report(&report, &format!("created snapshot {full}"));
        }
        let known = pools.rows(&pool, Some(&drive), true)?.snapshots;
        if !known.iter().any(|row| row["snapshot"] == name.as_str()) {
            let help = suggest(&name, "snapshots", known.iter().map(|row| text(&row["snapshot"])));
            return Err(Failure::Usage(format!("there is no snapshot {full}; {help}")));
        }
        if verb == "delete" {
            confirm(&format!("this destroys snapshot {full}"), yes)?;
            pools.ask(&pool, verb, arguments, None)?;
            return session.report(&report, &format!("deleted snapshot {full}"));
        }
        confirm(&format!("this destroys all that `{drive}` has been given since {full}"), yes)?;
        pools.ask(&pool, verb, arguments, served.map(|it| (Above::Reopen, it.name)))?;
        session.report(&report, &format!("rolled `{drive}` back to {full}"))
    }
}

impl Volume {
    pub fn run(self, session: &Session) -> Outcome {
        let (volume, scope, yes) = match self {
            Self::List(scope) => return list_volumes(session, scope),
            Self::Delete { volume, scope, yes } => (volume, scope, yes),
        };
        let mut pools = Pools::open(session, scope)?;
        let pool = pools.holder_of(&volume)?;
        let kept = pools.rows(&pool, Some(&volume), true)?.snapshots.len();
        confirm(&format!("this destroys volume `{volume}` of pool `{pool}`"), yes)?;
        pools.ask(&pool, "delete", json!({ "volume": volume }), None)?;
        let mut done = format!("deleted volume `{volume}`");
        if kept > 0 {
            done += &format!(", and kept its {}", plural(kept, "snapshot"));
        }
        session.report(&json!({ "pool": pool, "volume": volume }), &done)
    }
}

fn list_snapshots(session: &Session, drive: Option<String>, scope: Scope) -> Outcome {
    let mut pools = Pools::open(session, scope)?;
    if let Some(drive) = &drive {
        pools.names = vec![pools.holder_of(drive)?];
    }
    let rows = pools.all_rows(drive.as_deref())?.snapshots;
    let table = table(["SNAPSHOT", "AGE"], &rows, |row| {
        let age = row["time"].as_u64().map(|it| now().saturating_sub(Duration::from_secs(it)));
        let age = age.map(|age| HumanDuration(age).to_string()).unwrap_or_default();
        [format!("{}@{}", text(&row["volume"]), text(&row["snapshot"])), age]
    });
    session.report(&json!({ "snapshots": rows }), &table)
}

fn list_volumes(session: &Session, scope: Scope) -> Outcome {
    let rows = Pools::open(session, scope)?.all_rows(None)?.volumes;
    let cells = |row: &Value| ["volume", "from"].map(|key| text(&row[key]).to_owned());
    session.report(&json!({ "volumes": rows }), &table(["VOLUME", "FROM"], &rows, cells))
}

/// The columns that volumes and snapshots have in common, between a first and a last of their own.
fn table(titles: [&str; 2], rows: &[Value], cells: impl Fn(&Value) -> [String; 2]) -> String {
    let heading = [titles[0], "POOL", "SIZE", "OWN", "SHARED", "IN USE", titles[1]];
    let line = |row: &Value| {
        let size =
            |key: &str| row[key].as_u64().map_or("damaged".into(), |it| Size(it).to_string());
        let [size, own, shared] = ["size_bytes", "own_bytes", "shared_bytes"].map(size);
        let ([first, last], used) = (cells(row), if row["in_use"] == true { "yes" } else { "no" });
        vec![first, text(&row["pool"]).into(), size, own, shared, used.into(), last]
    };
    let heading = heading.map(String::from).to_vec();
    columns(&Vec::from_iter([heading].into_iter().chain(rows.iter().map(line))))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[derive(Default, serde::Deserialize)]
struct Rows {
    volumes: Vec<Value>,
    snapshots: Vec<Value>,
}

/// The running node's pools, or the one that the command line names.
struct Pools {
    node: Connection,
    status: StatusReply,
    names: Vec<String>,
}

impl Pools {
    fn open(session: &Session, scope: Scope) -> Outcome<Self> {
        let mut node = Connection::open(session)?;
        let status = node.status()?;
        let pools = status.stores.iter().filter(|store| store.r#type == "pool");
        let mut names = Vec::from_iter(pools.map(|store| store.name.clone()));
        if let Some(pool) = scope.pool {
            if !names.contains(&pool) {
                let help = suggest(&pool, "pools", names.iter().map(String::as_str));
                return Err(Failure::Usage(format!("there is no pool `{pool}`; {help}")));
            }
            names = vec![pool];
        }
        Ok(Self { node, status, names })
    }

    /// A drive, and the store under its chain.
    fn drive(&self, name: &str) -> Option<(&Drive, &str)> {
        let drive = self.status.drives.iter().find(|drive| drive.name == name)?;
        let entry =
            |on: &str| self.status.stores.iter().find(|it| it.name == on && on.contains('/'));
        let mut on = &drive.on;
        while let Some(entry) = entry(on) {
            // An entry may name a second store too, as a cache does.
            let leads_on = |below: &&String| below.contains('/') || self.names.contains(below);
            on = entry.on.iter().find(leads_on).or(entry.on.first())?;
        }
        Some((drive, on))
    }

    /// The pool that has a drive's volume, or a volume or snapshots that no drive uses.
    fn holder_of(&mut self, volume: &str) -> Outcome<String> {
        let on = self.drive(volume).map(|(_, on)| on.to_owned());
        if let Some(on) = on.as_ref().filter(|on| self.names.contains(on)) {
            return Ok(on.clone());
        }
        let mut holders = Vec::new();
        for pool in self.names.clone() {
            let Rows { volumes, snapshots } = self.rows(&pool, Some(volume), true)?;
            holders.extend((volumes.len() + snapshots.len() > 0).then_some(pool));
        }
        Err(Failure::Usage(match (&holders[..], on) {
            ([pool], _) => return Ok(pool.clone()),
            ([], Some(on)) => format!("drive `{volume}` is on `{on}`, and has no volume in a pool"),
            ([], None) => format!("there is no volume `{volume}`; `leap volume list` shows them"),
            _ => format!("several pools have a `{volume}`; name one with --pool"),
        }))
    }

    /// A `brief` list lacks the own and shared space, which take time to count.
    fn rows(&mut self, pool: &str, volume: Option<&str>, brief: bool) -> Outcome<Rows> {
        let list = self.ask(pool, "list", json!({ "volume": volume, "brief": brief }), None)?;
        let mut rows: Rows = serde_json::from_value(list).map_err(std::io::Error::from)?;
        rows.volumes.iter_mut().chain(&mut rows.snapshots).for_each(|it| it["pool"] = pool.into());
        Ok(rows)
    }

    fn all_rows(&mut self, volume: Option<&str>) -> Outcome<Rows> {
        let mut all = Rows::default();
        for pool in self.names.clone() {
            let Rows { volumes, snapshots } = self.rows(&pool, volume, false)?;
            all.volumes.extend(volumes);
            all.snapshots.extend(snapshots);
        }
        Ok(all)
    }

    /// `above` says what happens meanwhile to the layers of one drive.
    fn ask(
        &mut self,
        pool: &str,
        verb: &str,
        arguments: Value,
        above: Option<(Above, String)>,
    ) -> Outcome<Value> {
        let (above, drive) = above.map(|(above, drive)| (above.into(), drive)).unwrap_or_default();
        let (store, verb, arguments_json) = (pool.into(), verb.into(), arguments.to_string());
        self.node.control(ControlRequest { store, verb, arguments_json, above, drive })
    }
}
