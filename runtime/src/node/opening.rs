//! Opening layers, from the bottom up.

use super::blame::STRIKES;
use super::changes::{reblocking, shrinking};
use super::graph::{Front, Graph, Kind, Layer, Names};
use super::instances::{self, Order};
use super::platform::World;
use super::turns::Patience;
use super::{Node, Opened};
use crate::manifest::find_type;
use crate::rack::RECORD;
use futures_util::future::join_all;
use leap_sdk::{Geometry, Setup, SetupError, Size, Store};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a store that is slow to open can keep other changes waiting.
pub const GRACE: Duration = Duration::from_secs(10);

/// How to open one layer.
#[derive(Clone)]
pub struct Opening {
    pub home: usize,
    /// It inherits no records and no memory.
    pub afresh: bool,
    pub must_format: bool,
    /// It is the store that the operator named to be formatted.
    pub wipe: bool,
    /// Hosts may know it, so it must not turn out smaller than it was.
    pub is_known: bool,
    pub patience: Patience,
}

impl Opening {
    pub fn again(home: usize, patience: Patience) -> Self {
        Self { home, afresh: false, must_format: false, wipe: false, is_known: true, patience }
    }
}

impl Node {
    /// Opens a layer on each of its cores. What it records stays staged, and what it did can be
    /// undone, until it is committed. An error leaves nothing behind.
    pub(super) async fn open_layer(
        &self,
        graph: &Graph,
        layer: &Arc<Layer>,
        how: Opening,
    ) -> Setup {
        self.state.stage(layer, how.afresh);
        let mut open = Opened::at(how.home, Geometry::new(0, 512));
        let outcome = async {
            if layer.is_borrowed() {
                self.stage_lease(graph, layer, &how).await?;
            }
            self.open_instances(layer, &how, &mut open).await
        };
        let outcome = outcome.await;
        if outcome.is_ok() {
            self.state.stage_geometry(&layer.name, open.geometry);
            self.open.borrow_mut().insert(layer.name.clone(), open);
        } else {
            self.close_instances(&layer.name, &open).await;
            self.undo(&layer.name).await;
        }
        outcome
    }

    /// Formatting a `rack` store gives it a new volume, so that it works with the lender gone.
    async fn stage_lease(&self, graph: &Graph, layer: &Layer, how: &Opening) -> Setup {
        let borrow = Box::pin(self.borrow(graph, layer, how.must_format));
        let lease = how.patience.clone().on_control_thread(borrow).await;
        let lease = lease.ok_or_else(|| SetupError::new("finding a lender took too long"))??;
        Ok(self.state.save_record(&layer.name, RECORD, serde_json::to_value(lease)?).await?)
    }

    async fn open_instances(&self, layer: &Arc<Layer>, how: &Opening, open: &mut Opened) -> Setup {
        if self.blame.is_some_and(|ledger| ledger.is_barred(&layer.name)) {
            let error = SetupError::new(format!("it crashed or hung the runtime {STRIKES} times"));
            return Err(error.help("`leap apply` gives it another try"));
        }
        let below = layer.below.first().and_then(|below| self.opened(below));
        let kind = layer.store().map(|it| find_type(&self.types, it.type_name)).transpose()?;
        let mut shown = None;
        let places = match (&layer.kind, below) {
            (Kind::Export(_), Some(Opened { failure: Some(_), .. })) => {
                return Err(SetupError::new(format!("`{}` has failed", layer.below[0])));
            }
            (Kind::Export(_), Some(holder)) => holder.places,
            (Kind::Front(front), Some(below)) => {
                let geometry = *shown.insert(fit(front, below.geometry)?);
                let needs_adapter = geometry.block_size < below.geometry.block_size;
                Vec::from_iter(needs_adapter.then_some(below.home))
            }
            _ if kind.is_some_and(|kind| kind.per_core) => self.everywhere(how.home),
            _ => vec![how.home],
        };
        open.home = places.first().copied().unwrap_or(how.home);
        let world = Arc::new(World {
            name: layer.name.clone(),
            state: self.state.clone(),
            glue: self.glue.clone(),
            memory_prefix: self.state.memory_prefix(&layer.name).unwrap_or_default(),
            must_format: how.must_format,
            knows_formats: false.into(),
            instances: places.len(),
            shared: Default::default(),
        });
        let order = Order { layer: layer.clone(), kind, world, patience: how.patience.clone() };
        for core in places {
            for below in &layer.below {
                self.reach(below, core).await;
            }
            let (order, is_home, mut door) = (order.clone(), core == open.home, None);
            if !is_home {
                let order = order.clone();
                door = self.cores.run(open.home, async move || instances::serve_door(order)).await;
            }
            let geometry =
                self.cores.run(core, move || instances::open(order, is_home, door)).await?;
            open.places.push(core);
            shown.get_or_insert(geometry);
        }
        open.geometry = shown.unwrap_or(open.geometry);
        // A store with a format of its own has just been made afresh. Others show what they did.
        let is_new = !layer.below.is_empty() && order.world.knows_formats.load(Relaxed);
        if how.wipe && !is_new && !layer.is_borrowed() {
            self.cores.run(open.home, move || instances::wipe(order)).await?;
        }
        match (self.state.geometry(&layer.name).filter(|_| how.is_known), open.geometry) {
            (Some(was), is) if is.size < was.size => {
                Err(SetupError::new(shrinking(layer, was.size, is.size)))
            }
            (Some(was), is) if is.block_size != was.block_size && layer.front().is_some() => {
                Err(SetupError::new(reblocking(layer, was.block_size, is.block_size)))
            }
            _ => Ok(()),
        }
    }

    /// Takes back what opening a layer did. The layer is closed, and those below it are not.
    pub(super) async fn undo(&self, layer: &str) {
        let name = layer.to_owned();
        let patience = self.turns.patience(GRACE, GRACE);
        self.on_every_core(async move || patience.with(instances::undo(&name)).await).await;
        self.forget(self.state.unstage(layer)).await;
    }

    /// Has the glue let go of the kept memory whose names start so.
    pub(super) async fn forget(&self, prefixes: impl IntoIterator<Item = String>) {
        for (glue, prefix) in std::iter::repeat(&self.glue).map_while(Option::as_ref).zip(prefixes)
        {
            // Only a lost link fails it, and that ends the process.
            let _ = glue.forget(&prefix).await;
        }
    }

    /// Stands in for a layer that cannot open, so that it fails alone.
    pub(super) async fn stand_in(&self, layer: &Layer, home: usize, error: &SetupError) {
        let (name, reason) = (layer.name.clone(), error.to_string());
        let empty = Geometry::new(0, layer.front().and_then(|it| it.block_size).unwrap_or(512));
        let mut open = Opened::at(home, self.state.geometry(&name).unwrap_or(empty));
        (open.places, open.failure) = (self.everywhere(home), Some(reason.clone()));
        let geometry = open.geometry;
        self.state.note_failure(&name);
        let earlier = self.open.borrow_mut().insert(name.clone(), open);
        if earlier.is_none_or(|earlier| earlier.failure.as_ref() != Some(&reason)) {
            tracing::error!(layer = layer.to_string(), reason, "cannot open; its I/O will fail");
        }
        let absent =
            async move || instances::insert(&name, Store::absent(&name, geometry, &reason), None);
        self.on_every_core(absent).await;
    }

    /// Opens whatever the applied graph lacks, and resumes the drives that waited for it. A layer
    /// that cannot open fails alone, and one that is slow delays only what is connected to it.
    pub(super) async fn restore(&self) {
        let graph = self.graph();
        let homes = &self.homes(&graph);
        let restore = async |component: Vec<&Arc<Layer>>| {
            let mut opened = Names::new();
            for layer in component.into_iter().filter(|layer| self.opened(&layer.name).is_none()) {
                let (home, patience) =
                    (homes[&layer.name], self.turns.patience(GRACE, Duration::MAX));
                if let Err(error) =
                    self.open_layer(&graph, layer, Opening::again(home, patience)).await
                {
                    self.stand_in(layer, home, &error).await;
                }
                opened.insert(layer.name.clone());
            }
            if !opened.is_empty() {
                self.commit_layers(&opened).await;
                self.resume(&graph, &opened).await;
            }
        };
        join_all(graph.components().into_iter().map(restore)).await;
    }

    /// Makes the opening of these layers final.
    pub(super) async fn commit_layers(&self, layers: &Names) {
        if let Err(error) = self.state.commit_layers(layers.clone()).await {
            tracing::warn!(%error, "the stores' records are not saved yet");
        }
        self.settle(layers);
    }

    pub(super) fn settle(&self, layers: &Names) {
        let layers = layers.clone();
        self.tell_every_core(move || instances::settle(&layers));
    }

    /// The layers that could not open, or whose service has panicked or given up.
    pub(super) async fn failed(&self, graph: &Graph) -> Names {
        let names = graph.names();
        let has_failed = |name: &String| {
            instances::find(name).is_some_and(|store| store.context().failure().is_some())
        };
        let failed =
            self.on_every_core(async move || Vec::from_iter(names.into_iter().filter(has_failed)));
        let mut failed = Names::from_iter(failed.await.into_iter().flatten());
        let open = self.open.borrow();
        failed.extend(
            open.iter().filter(|(_, it)| it.failure.is_some()).map(|(name, _)| name.clone()),
        );
        failed
    }
}

/// The store's geometry, with the size and the block size that the drive's hosts see.
fn fit(front: &Front, mut geometry: Geometry) -> Setup<Geometry> {
    let (room, own) = (geometry.size, geometry.block_size);
    geometry.block_size = match (front.block_size, geometry.zones) {
        (Some(asked), Some(_)) if asked != own => {
            let error = format!("a zoned store keeps its own blocks, of {own} bytes");
            return Err(SetupError::in_key("block_size", error).help("remove `block_size`"));
        }
        (_, Some(_)) => own,
        (asked, None) => asked.unwrap_or(512),
    };
    let geometry = geometry.with_size(front.size.unwrap_or(room));
    if geometry.size > room {
        let error = format!("{} does not fit in {}", Size(geometry.size), Size(room));
        let help = "make the store larger, or remove `size` to use all of it";
        return Err(SetupError::in_key("size", error).help(help));
    }
    if geometry.size == 0 {
        return Err(SetupError::new("the drive is smaller than one block or zone"));
    }
    Ok(geometry)
}
