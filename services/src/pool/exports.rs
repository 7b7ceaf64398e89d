//! Giving a drive its volume or snapshot, and knowing which of those are in use.

use super::Shared;
use super::catalog::{DAMAGED_CATALOG, Name, Record};
use super::volume::{BATCH, Volume};
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use leap_sdk::{Export, RangeLock};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

const MAX_VOLUME: Size = Size(1 << 50);

/// What the openings of one volume or snapshot have in common.
pub struct User {
    pub name: Name,
    pub lock: RangeLock,
    pub is_damaged: Cell<bool>,
}

#[derive(Default)]
pub struct Users(RefCell<BTreeMap<Record, Weak<User>>>);

impl Users {
    pub fn of(&self, record: Record) -> Option<Rc<User>> {
        self.0.borrow().get(&record)?.upgrade()
    }

    fn join(&self, record: Record, name: Name) -> Rc<User> {
        self.of(record).unwrap_or_else(|| {
            let user = Rc::new(User { name, lock: RangeLock::new(1), is_damaged: false.into() });
            let mut all = self.0.borrow_mut();
            all.retain(|_, user| user.strong_count() > 0);
            all.insert(record, Rc::downgrade(&user));
            user
        })
    }

    pub fn damage(&self) -> Option<String> {
        let all = self.0.borrow();
        let user = all.values().filter_map(Weak::upgrade).find(|user| user.is_damaged.get())?;
        Some(format!("the map of {} is damaged", user.name))
    }
}

fn origin(export: &Export) -> Setup<Option<Name>> {
    let name = export.from.as_deref().map(Name::of_snapshot).transpose();
    name.map_err(|problem| SetupError::in_key("from", problem))
}

/// What can be said of a drive's keys with the pool closed.
pub fn check(export: &Export) -> Setup {
    if export.version.is_some() {
        let error = SetupError::in_key("version", "a pool keeps snapshots, not versions");
        return Err(error.help("serve one with `from` and `read_only`"));
    }
    match (export.size, origin(export)?) {
        (None, None) => Err(SetupError::in_key("size", "a drive on a pool needs a `size`")
            .help("give one like \"20GiB\", or start it `from` a snapshot")),
        (Some(size), _) if size == 0 || size > MAX_VOLUME.0 => {
            Err(SetupError::in_key("size", format!("a volume holds one block to {MAX_VOLUME}")))
        }
        _ => Ok(()),
    }
}

impl Shared {
    pub(super) async fn export(self: &Rc<Self>, export: Export) -> Setup<Store> {
        check(&export)?;
        let _turn = self.catalog.turn.acquire(1).await;
        let origin = origin(&export)?;
        let name = match &origin {
            Some(snapshot) if export.read_only => snapshot.clone(),
            _ => Name::new(&export.name, None).map_err(SetupError::new)?,
        };
        let existing = self.catalog.get(&name);
        if existing.is_none() && self.catalog.is_damaged.get() {
            // A blank volume must not take its place. As an outage, it keeps no other from starting.
            let problem = format!("{name} is not known, and {DAMAGED_CATALOG}");
            return Err(SetupError::new(problem).outage());
        }
        let source = match (existing, &origin) {
            (None, Some(snapshot)) => {
                Some(self.catalog.find(snapshot).map_err(|error| error.at("from"))?)
            }
            _ => existing,
        };
        let old_size = match source {
            Some(source) => self.map.get(source.size()).await?,
            None => 0,
        };
        let size = export.size.unwrap_or(old_size);
        if size < old_size {
            let (was, is) = (Size(old_size), Size(size));
            let problem = format!("{name} would shrink from {was} to {is}, and lose its end");
            return Err(SetupError::in_key("size", problem).help(format!("give it {old_size}")));
        }
        let record = match existing {
            Some(record) if name.is_snapshot() => record,
            Some(record) => {
                self.check_origin(&name, record, origin.as_ref()).await?;
                self.grow(record, old_size, size).await.map(|()| record)?
            }
            None => self.create(&name, size, source, origin.as_ref()).await?,
        };
        let volume = self.open(record, name, size);
        // Damage near the root shows at once. It is this volume's alone, so it opens all the same.
        let _ = volume.next_mapped(0..1).await;
        self.context.store(&export.name, volume)
    }

    async fn check_origin(&self, name: &Name, record: Record, origin: Option<&Name>) -> Setup {
        match origin {
            Some(origin) if self.map.get(record.origin()).await? != origin.digest() => {
                let problem = format!("{name} exists, and was not made from {origin}");
                let help = "remove `from` to use it, or `leap volume delete` it to start afresh";
                Err(SetupError::in_key("from", problem).help(help))
            }
            _ => Ok(()),
        }
    }

    async fn grow(self: &Rc<Self>, record: Record, old_size: u64, size: u64) -> Setup {
        if size > old_size {
            let pool = self.clone();
            self.context.on_failure(async move { _ = pool.resize(record, old_size).await });
            self.resize(record, size).await?;
        }
        Ok(())
    }

    async fn resize(&self, record: Record, size: u64) -> Result {
        self.map.update(|change| change.set(record.size(), size)).await?;
        self.map.flush().await
    }

    async fn create(
        self: &Rc<Self>,
        name: &Name,
        size: u64,
        source: Option<Record>,
        origin: Option<&Name>,
    ) -> Setup<Record> {
        let describe = |record: Record| {
            [(record.size(), size), (record.origin(), origin.map_or(0, Name::digest))]
        };
        let record = self.add_record(name, source, describe).await?;
        let (pool, name) = (self.clone(), name.clone());
        self.context.on_failure(async move {
            let _ = pool.retire(&name, record).await.and(pool.map.flush().await);
        });
        self.map.flush().await?;
        Ok(record)
    }

    fn open(self: &Rc<Self>, record: Record, name: Name, size: u64) -> Volume {
        let (mut geometry, batch) = (self.data.geometry(), (BATCH as u32) << self.chunk_shift);
        geometry.size = size.next_multiple_of(geometry.block_size.into());
        (geometry.max_transfer, geometry.boundary) = (batch.min(1 << 20), Some(batch));
        geometry.write_unit = self.data.on.geometry().write_unit.min(1 << self.chunk_shift);
        geometry.read_only |= name.is_snapshot();
        // Trimmed blocks need not read as zero: a part of a shared chunk is left as it is.
        geometry.unwritten_zero = true;
        let user = self.users.join(record, name);
        Volume {
            pool: self.clone(),
            record,
            lock: user.lock.clone(),
            is_damaged: false.into(),
            growing: Semaphore::new(1),
            geometry,
            user: Some(user).into(),
        }
    }
}
