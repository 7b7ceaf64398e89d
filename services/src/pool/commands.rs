//! Snapshots, rollback, deletion and listing. `docs/pools.md` describes the verbs.

use super::Shared;
use super::catalog::{Name, Record};
use super::tree::{FAN, Found, Pointer, descend_while, share};
use leap_sdk::persist::Change;
use leap_sdk::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::Duration;

/// How long a command waits for the space that it frees. The rest comes back in the background.
const FREEING_WAIT: Duration = Duration::from_secs(2);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Arguments {
    volume: Option<String>,
    snapshot: Option<String>,
    /// When a snapshot is taken, in seconds since 1970.
    time: u64,
    /// Leaves making a snapshot durable to a later `flush`, for which no guest need pause.
    lazy: bool,
    /// Leaves out of a list the own and shared space, which take time to count.
    brief: bool,
}

impl Arguments {
    fn name(&self, needs_snapshot: bool) -> Setup<Name> {
        let volume = self.volume.as_deref().unwrap_or_default();
        let snapshot = self.snapshot.as_deref().or(needs_snapshot.then_some(""));
        Name::new(volume, snapshot).map_err(|problem| SetupError::in_key("arguments", problem))
    }
}

fn volume_of(snapshot: &Name) -> Name {
    Name { volume: snapshot.volume.clone(), snapshot: String::new() }
}

impl Shared {
    pub(super) async fn command(&self, verb: &str, arguments: Value) -> Setup<Value> {
        let arguments: Option<Arguments> = serde_json::from_value(arguments)
            .map_err(|error| SetupError::in_key("arguments", error.to_string()))?;
        let arguments = arguments.unwrap_or_default();
        let turn = self.catalog.turn.acquire(1).await;
        match verb {
            "list" => return self.list(&arguments).await,
            "snapshot" => self.snapshot(&arguments.name(true)?, arguments.time).await?,
            "rollback" => self.roll_back(&arguments.name(true)?).await?,
            "delete" => {
                let name = arguments.name(false)?;
                self.retire(&name, self.unused(&name)?).await?;
            }
            "flush" => {}
            _ => {
                let verbs = "`list`, `snapshot`, `rollback`, `delete` and `flush`";
                return Err(SetupError::new(format!("its commands are {verbs}")));
            }
        }
        drop(turn);
        if !arguments.lazy {
            self.map.flush().await?;
        }
        if matches!(verb, "rollback" | "delete") {
            // The command has worked, whatever becomes of this.
            let end = self.context.now() + FREEING_WAIT;
            while self.context.now() < end && self.reap().await == Ok(true) {}
            let _ = self.forest.reclaim().await;
        }
        Ok(Value::Null)
    }

    async fn snapshot(&self, name: &Name, time: u64) -> Setup {
        let volume = self.catalog.find(&volume_of(name))?;
        if self.catalog.get(name).is_some() {
            return Err(SetupError::new(format!("{name} exists already")));
        }
        let size = self.map.get(volume.size()).await?;
        // Writes in place must end before their chunks are shared.
        let _held = match self.users.of(volume) {
            Some(user) => Some(user.lock.exclusive(0..u64::MAX).await),
            None => None,
        };
        let describe = |record: Record| [(record.size(), size), (record.time(), time)];
        self.add_record(name, Some(volume), describe).await.map(drop)
    }

    /// The volume's present tree goes to a record of its own, as garbage.
    async fn roll_back(&self, name: &Name) -> Setup {
        let (snapshot, volume) = (self.catalog.find(name)?, self.unused(&volume_of(name))?);
        // It is then that of an earlier volume of this name.
        if self.map.get(snapshot.size()).await? > self.map.get(volume.size()).await? {
            let error = SetupError::new(format!("{name} is larger than its volume"));
            return Err(error.help("grow the drive first, or make a clone of the snapshot"));
        }
        let garbage = self.free_record(0, false).await?;
        let exchange = |change: &mut Change| {
            let (root, mapped) = (share(change, snapshot.root())?, change.get(snapshot.mapped())?);
            let old = change.set(volume.root(), root.0)?;
            change.set(volume.mapped(), mapped)?;
            change.set(garbage.root(), old)?;
            change.set(garbage.size(), 1)
        };
        self.map.update(exchange).await?;
        self.catalog.free.borrow_mut().remove(&garbage);
        self.reaper.add(garbage);
        Ok(())
    }

    fn unused(&self, name: &Name) -> Setup<Record> {
        let record = self.catalog.find(name)?;
        let help = "take its drive out of the manifest and apply that, or let its export end";
        match self.users.of(record) {
            Some(_) => Err(SetupError::new(format!("{name} is in use")).help(help)),
            None => Ok(record),
        }
    }

    /// A free record, if there are more of them than `spare`.
    async fn free_record(&self, spare: usize, is_volume: bool) -> Setup<Record> {
        while self.catalog.free.borrow().len() <= spare && self.reap().await? {}
        let has_room = self.catalog.free.borrow().len() > spare;
        self.catalog.choose_free(is_volume).filter(|_| has_room).ok_or_else(|| {
            let most = self.layout.records - 1;
            SetupError::new(format!("it holds {most} volumes and snapshots, the most that it can"))
                .help("delete one")
        })
    }

    /// Makes a record that shares the tree of `source`, with the further words that `describe` gives.
    pub(super) async fn add_record(
        &self,
        name: &Name,
        source: Option<Record>,
        describe: impl Fn(Record) -> [(u64, u64); 2],
    ) -> Setup<Record> {
        // One is kept for rollbacks.
        let (record, serial) =
            (self.free_record(1, !name.is_snapshot()).await?, self.catalog.next_serial());
        let add = |change: &mut Change| {
            if let Some(source) = source {
                let (root, mapped) = (share(change, source.root())?, change.get(source.mapped())?);
                change.set(record.root(), root.0)?;
                change.set(record.mapped(), mapped)?;
            }
            for (key, value) in describe(record).into_iter().chain([(record.serial(), serial)]) {
                change.set(key, value)?;
            }
            record.set_name(change, Some(name))
        };
        self.map.update(add).await?;
        self.catalog.free.borrow_mut().remove(&record);
        self.catalog.names.borrow_mut().insert(name.clone(), record);
        Ok(record)
    }

    /// Turns a volume or snapshot into garbage.
    pub(super) async fn retire(&self, name: &Name, record: Record) -> Result {
        self.map.update(|change| record.set_name(change, None)).await?;
        self.catalog.names.borrow_mut().remove(name);
        self.reaper.add(record);
        Ok(())
    }

    async fn list(&self, arguments: &Arguments) -> Setup<Value> {
        let names = self.catalog.names.borrow().clone();
        let origins = BTreeMap::from_iter(names.keys().map(|name| (name.digest(), name)));
        let is_wanted = |name: &Name| arguments.volume.as_ref().is_none_or(|it| *it == name.volume);
        let (mut volumes, mut snapshots) = (BTreeMap::new(), BTreeMap::new());
        for (name, &record) in names.iter().filter(|(name, _)| is_wanted(name)) {
            let word = async |key| self.map.get(key).await;
            let mut row = json!({
                "volume": name.volume,
                "size_bytes": word(record.size()).await?,
                "in_use": self.users.of(record).is_some(),
            });
            if !arguments.brief {
                match self.own_chunks(record).await {
                    Err(Error::Corrupt) => row["damaged"] = true.into(),
                    own => {
                        let (own, mapped) = (own?, word(record.mapped()).await?);
                        row["own_bytes"] = (own << self.chunk_shift).into();
                        row["shared_bytes"] =
                            (mapped.saturating_sub(own) << self.chunk_shift).into();
                    }
                }
            }
            let order = (&name.volume, word(record.serial()).await?);
            if name.is_snapshot() {
                row["snapshot"] = name.snapshot.as_str().into();
                row["time"] = Some(word(record.time()).await?).filter(|&time| time > 0).into();
                snapshots.insert(order, row);
            } else {
                row["from"] = origins.get(&word(record.origin()).await?).map(|it| it.text()).into();
                volumes.insert(order, row);
            }
            self.context.yield_now().await;
        }
        let [volumes, snapshots] = [volumes, snapshots].map(|it| Vec::from_iter(it.into_values()));
        Ok(json!({ "volumes": volumes, "snapshots": snapshots }))
    }

    /// How many chunks deleting a record would free. It enters no node that is shared.
    async fn own_chunks(&self, record: Record) -> Result<u64> {
        let (mut chunk, mut total, mut steps) = (0, 0, 0u64);
        while chunk != u64::MAX {
            let count = |change: &mut Change| match descend_while(
                change,
                record.root(),
                chunk,
                |change, it| it.is_sole(change),
            )? {
                Found::Gap(end) => Ok((end, None)),
                Found::Leaf(leaf) => {
                    let mut own = 0;
                    for key in leaf.children() {
                        let child = Pointer(change.get(key)?);
                        own += u64::from(!child.is_hole() && child.is_sole(change)?);
                    }
                    Ok((chunk + FAN, Some(own)))
                }
            };
            let (next, own) = self.map.update(count).await?;
            (chunk, total, steps) = (next, total + own.unwrap_or(0), steps + 1);
            if own.is_some() || steps % 256 == 0 {
                self.context.yield_now().await;
            }
        }
        Ok(total)
    }
}
