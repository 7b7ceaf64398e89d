//! Opening and closing a simulation's stores, as a node does.

use super::Simulation;
use super::disk::{DiskDrive, ZonedDrive};
use super::platform::Instance;
use super::stack::{Keys, Layer};
use crate::host::{Counters, Shared};
use crate::{Context, Error, Geometry, Request, Result, Setup, SetupError, Store};
use leap_executor::Frame;
use serde_json::Value;
use std::cell::RefCell;
use std::rc::Rc;

/// Two instances of each per-core service take turns on the one thread.
const CORES: usize = 2;

#[derive(Clone)]
pub(super) struct Opened {
    pub name: String,
    /// One, or one for each core.
    pub instances: Vec<Store>,
    exports: bool,
    /// It is only another name for a store.
    is_alias: bool,
}

impl Simulation {
    /// Opens every store. If one fails, all that was done is undone, as in a node.
    pub async fn open(&self) -> Setup {
        assert!(self.opened.borrow().is_empty(), "the stack is open already");
        self.world.is_opening.set(true);
        let layers = self.stack.borrow().layers.clone();
        let mut outcome = Ok(());
        for (name, _) in &layers {
            outcome = self.open_layer(name, &layers).await.map(drop);
            if outcome.is_err() {
                break;
            }
        }
        self.world.is_opening.set(false);
        self.world.to_format.take();
        let (undo, records) = (self.world.undo.take(), self.world.unsaved_records.take());
        if outcome.is_ok() {
            self.world.records.borrow_mut().extend(records);
        } else {
            for step in undo.into_iter().rev() {
                step.await;
            }
            let _ = self.close().await;
        }
        outcome
    }

    /// Closes every store, from the top down, as for a reopening: nothing is flushed for them.
    pub async fn close(&self) -> Result {
        let mut outcome = Ok(());
        for store in self.top_down() {
            outcome = outcome.and(store.close().await);
        }
        self.opened.take();
        outcome
    }

    /// Flushes every store, from the top down.
    pub async fn flush(&self) -> Result {
        for store in self.top_down() {
            let outcome = store.flush(Request::new()).await;
            // Whatever stands on a disk that is away has said whether it can do without it.
            let is_top = self.stack.borrow().tops.iter().any(|(name, _)| name == store.name());
            if is_top || outcome != Err(Error::Unavailable) {
                outcome?;
            }
        }
        Ok(())
    }

    /// Quiesces every store, from the top down. No request may be in flight.
    pub async fn quiesce(&self) -> Result {
        for store in self.top_down() {
            store.quiesce().await?;
        }
        Ok(())
    }

    /// Undoes [`Simulation::quiesce`].
    pub fn resume(&self) {
        self.top_down().iter().rev().for_each(Store::resume);
    }

    pub(super) fn top_down(&self) -> Vec<Store> {
        let opened = self.opened.borrow();
        let layers = opened.iter().filter(|layer| !layer.is_alias);
        layers.flat_map(|layer| layer.instances.clone()).rev().collect()
    }

    pub(super) fn find(&self, name: &str) -> Option<Opened> {
        self.opened.borrow().iter().find(|layer| layer.name == name).cloned()
    }

    fn open_layer<'a>(
        &'a self,
        name: &'a str,
        all: &'a [(String, Layer)],
    ) -> Frame<'a, Setup<Opened>> {
        Frame::new(|| async move {
            if let Some(opened) = self.find(name) {
                return Ok(opened);
            }
            let layer = all.iter().find(|(other, _)| other == name);
            let mut opened = Opened {
                name: name.into(),
                instances: Vec::new(),
                exports: false,
                is_alias: false,
            };
            match &layer.unwrap_or_else(|| panic!("there is no store {name:?}")).1 {
                Layer::Service { kind, .. } if kind == "disk" => {
                    let (context, counters) = self.surroundings(name, 0, 1, None, &Rc::default());
                    opened.instances.push(match ZonedDrive::new(&self.disk(name)) {
                        Some(zoned) => Store::open(context, counters, zoned)?,
                        None => Store::open(context, counters, DiskDrive(self.disk(name)))?,
                    });
                }
                Layer::Service { kind, keys } => {
                    self.open_service(&mut opened, kind, keys, all).await?
                }
                Layer::Base { on, export } => {
                    let Opened { instances, exports, .. } = self.open_layer(on, all).await?;
                    opened.is_alias = !exports;
                    for store in instances {
                        let store =
                            if exports { store.export(export.clone()).await? } else { store };
                        opened.instances.push(store);
                    }
                }
            }
            self.opened.borrow_mut().push(opened.clone());
            Ok(opened)
        })
    }

    async fn open_service(
        &self,
        opened: &mut Opened,
        kind: &str,
        keys: &Keys,
        all: &[(String, Layer)],
    ) -> Setup {
        let service = self.types.iter().find(|it| it.name == kind || it.aliases.contains(&kind));
        let service = service.unwrap_or_else(|| panic!("there is no type {kind:?}"));
        let (keys, named) = (Value::Object(keys.clone()), Rc::new(RefCell::new(Vec::new())));
        let note = named.clone();
        service.parse(&keys, move |name| {
            note.borrow_mut().push(name.to_owned());
            Ok(Store::absent(name, Geometry::new(0, 512), "it is not open yet"))
        })?;
        let mut below = Vec::new();
        for name in named.take() {
            below.push(self.open_layer(&name, all).await?);
        }
        let shared = Rc::default();
        let cores = if service.per_core { CORES } else { 1 };
        for core in 0..cores {
            let below = below.clone();
            let settings = service.parse(&keys, move |name| {
                let stores = &below.iter().find(|layer| layer.name == name).ok_or(name)?.instances;
                Ok(stores[core % stores.len()].clone())
            })?;
            let home = opened.instances.first().and_then(service.door);
            let (context, counters) = self.surroundings(&opened.name, core, cores, home, &shared);
            let named = |error: SetupError| SetupError {
                message: format!("{}: {}", opened.name, error.message),
                ..error
            };
            opened.exports = settings.plan().map_err(named)?.exports;
            opened.instances.push(settings.open(context, counters).await.map_err(named)?);
        }
        Ok(())
    }

    fn surroundings(
        &self,
        name: &str,
        core: usize,
        instances: usize,
        home: Option<Store>,
        shared: &Rc<Shared>,
    ) -> (Context, Rc<Counters>) {
        let (world, shared) = (self.world.clone(), shared.clone());
        let instance =
            Instance { world, store: name.into(), is_home: core == 0, home, instances, shared };
        let counters = self.counters.borrow_mut().entry(name.into()).or_default().clone();
        (Context::new(name, Rc::new(instance)), counters)
    }
}
