//! The stores that this loop has open.

use super::graph::{Kind, Layer, Names};
use super::platform::{Here, World};
use super::proxy::{self, NearEnd};
use super::turns::Patience;
use leap_executor::Frame;
use leap_sdk::host::{Counters, Settings, Traffic, small_blocks};
use leap_sdk::{
    Context, Error, Geometry, Request, ServiceType, Setup, SetupError, Store, ZoneAction,
};
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

type Table<T> = RefCell<HashMap<String, T>>;

thread_local! {
    static STORES: Table<(Store, Option<Rc<Here>>)> = Table::default();
    /// They go on counting when a store is reopened.
    static COUNTERS: Table<Rc<Counters>> = Table::default();
    /// What to run for each layer if the change that opened it fails.
    static UNDO: Table<Vec<Frame<'static, ()>>> = Table::default();
}

pub fn find(layer: &str) -> Option<Store> {
    STORES.with_borrow(|stores| stores.get(layer).map(|(store, _)| store.clone()))
}

/// One that the control thread knows to be here.
pub fn store(layer: &str) -> Store {
    find(layer).unwrap_or_else(|| Store::absent(layer, Geometry::new(0, 512), "it is not open"))
}

pub fn insert(layer: &str, store: Store, platform: Option<Rc<Here>>) {
    drop(STORES.with_borrow_mut(|stores| stores.insert(layer.into(), (store, platform))));
}

pub fn remove(layer: &str) -> Option<Store> {
    STORES.with_borrow_mut(|stores| stores.remove(layer)).map(|(store, _)| store)
}

/// What a store has been asked for on this loop.
pub fn traffic(store: &str) -> Traffic {
    COUNTERS.with_borrow(|all| all.get(store).map(|it| it.traffic())).unwrap_or_default()
}

/// A store's settings, over this loop's instances of the layers below it.
pub fn settings(kind: ServiceType, layer: &Arc<Layer>) -> Setup<Box<dyn Settings>> {
    let (keys, layer) = (layer.store().map(|store| store.keys.clone()), layer.clone());
    kind.parse(&keys.unwrap_or_default(), move |named| {
        layer.layer_for(named).and_then(|below| find(below)).ok_or(format!("`{named}` is not open"))
    })
}

/// What one core needs to open a layer.
#[derive(Clone)]
pub struct Order {
    pub layer: Arc<Layer>,
    /// Set for a store.
    pub kind: Option<ServiceType>,
    pub world: Arc<World>,
    pub patience: Patience,
}

/// On a store's home core: serves its door, if it has one, to one other core.
pub fn serve_door(Order { layer, kind, .. }: Order) -> Option<(NearEnd, Geometry)> {
    let door = (kind?.door)(&store(&layer.name))?;
    let ((near, far), geometry) = (proxy::link(), *door.geometry());
    far.serve(door);
    Some((near, geometry))
}

/// Opens this loop's instance of a layer.
pub async fn open(
    order: Order,
    is_home: bool,
    door: Option<(NearEnd, Geometry)>,
) -> Setup<Geometry> {
    let home = door.map(|(near, geometry)| near.store(&order.layer.name, geometry));
    let outcome = open_beside(order, is_home, home.clone()).await;
    if let (Err(_), Some(home)) = (&outcome, home) {
        let _ = home.close().await;
    }
    outcome
}

async fn open_beside(order: Order, is_home: bool, home: Option<Store>) -> Setup<Geometry> {
    let Order { layer, kind, world, patience } = order;
    let too_slow = || Err(SetupError::new("it took too long to open"));
    let (store, platform) = match (&layer.kind, kind) {
        (_, Some(kind)) => {
            let here = Rc::new(Here::new(world, is_home, home));
            let context = Context::new(&layer.name, here.clone());
            let counters =
                COUNTERS.with_borrow_mut(|all| all.entry(layer.name.clone()).or_default().clone());
            let opening = settings(kind, &layer)?.open(context.clone(), counters);
            let opened = patience.with(opening).await.unwrap_or_else(|| {
                context.fail("it took too long to open");
                too_slow()
            });
            (opened, Some(here))
        }
        (Kind::Export(export), _) => {
            let (holder, here) = STORES.with_borrow(|stores| stores[&layer.below[0]].clone());
            // What the holder asked for earlier is no part of this change.
            here.as_ref().map(|here| here.undo.take());
            (patience.with(holder.export(export.clone())).await.unwrap_or_else(too_slow), here)
        }
        _ => (small_blocks(store(&layer.below[0])), None),
    };
    let undo = platform.as_ref().map(|here| here.undo.take()).unwrap_or_default();
    UNDO.with_borrow_mut(|all| all.insert(layer.name.clone(), undo));
    let store = store?;
    let geometry = *store.geometry();
    insert(&layer.name, store, platform);
    Ok(geometry)
}

/// Makes all of a store that has just opened blank.
pub async fn wipe(Order { layer, patience, .. }: Order) -> Setup {
    let (store, request) = (store(&layer.name), Request::new());
    let wipe = async {
        match *store.geometry() {
            Geometry { zones: Some(zones), size, .. } => {
                for zone in (0..size).step_by(zones.size as usize) {
                    match store.manage_zone(zone, ZoneAction::Reset, request).await {
                        Err(Error::ZoneOffline | Error::ZoneReadOnly) => {}
                        outcome => outcome?,
                    }
                }
            }
            Geometry { discarded_zero: true, size, .. } => store.discard(0, size, request).await?,
            Geometry { size, .. } => store.write_zeroes(0, size, request).await?,
        }
        store.flush(request).await
    };
    let wiped = patience.with(wipe).await.ok_or_else(|| SetupError::new("wiping took too long"))?;
    wiped.map_err(|error| SetupError::new(format!("cannot wipe it: {error}")))
}

/// Takes back what opening a layer did.
pub async fn undo(layer: &str) {
    for step in UNDO.with_borrow_mut(|all| all.remove(layer)).into_iter().flatten().rev() {
        step.await;
    }
}

/// These layers have opened for good.
pub fn settle(layers: &Names) {
    drop(UNDO.with_borrow_mut(|all| Vec::from_iter(layers.iter().map(|name| all.remove(name)))));
}

/// Forgets the counters of layers that are gone.
pub fn keep_counters_of(layers: &Names) {
    COUNTERS.with_borrow_mut(|all| all.retain(|name, _| layers.contains(name)));
}
