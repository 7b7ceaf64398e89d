//! Ordering the stores, and working their sizes out from the bottom up.

use super::problem::{Fault, Place, suggest};
use super::stores::Draft;
use super::{DriveSpec, Earlier, MAX_DEPTH, StoreSpec};
use leap_sdk::{Plan, Size};
use std::collections::HashMap;

/// Puts each store after those below it. Refuses missing stores, cycles and deep stacks.
pub(super) fn bottom_up(stores: Vec<Draft>, drives: &[DriveSpec]) -> Result<Vec<Draft>, Fault> {
    let mut walk = Walk {
        stores: stores.iter().map(|store| (store.name.as_str(), store)).collect(),
        path: Vec::new(),
        heights: HashMap::new(),
    };
    let missing = |place: Place, name: &str| {
        let named = stores.iter().map(|store| store.name.as_str()).filter(|it| !it.contains('/'));
        let help = if drives.iter().any(|drive| drive.name == name) {
            format!("`{name}` is a drive: name a store, or add a [store.{name}] table")
        } else {
            suggest(name, "stores", named)
        };
        Err(place.fault(format!("there is no store `{name}`")).help(help))
    };
    // Only a chain may name its own entries.
    let is_named = |name: &str| !name.contains('/') && walk.stores.contains_key(name);
    if let Some(drive) = drives.iter().find(|drive| !is_named(&drive.on)) {
        return missing(drive.place().join("on"), &drive.on);
    }
    for store in &stores {
        let is_next_entry = |name: &str| store.name.contains('/') && store.keys["on"] == name;
        if let Some(name) = store.below.iter().find(|it| !is_named(it) && !is_next_entry(it)) {
            return missing(store.place_of(name), name);
        }
    }
    for store in &stores {
        walk.height(store)?;
    }
    let heights: Vec<_> = stores.iter().map(|store| walk.heights[store.name.as_str()]).collect();
    let mut ordered: Vec<_> = heights.into_iter().zip(stores).collect();
    ordered.sort_by_key(|&(height, _)| height);
    Ok(ordered.into_iter().map(|(_, store)| store).collect())
}

struct Walk<'a> {
    stores: HashMap<&'a str, &'a Draft>,
    /// The stores above the one being visited.
    path: Vec<&'a str>,
    heights: HashMap<&'a str, usize>,
}

impl<'a> Walk<'a> {
    fn height(&mut self, store: &'a Draft) -> Result<usize, Fault> {
        if let Some(&height) = self.heights.get(store.name.as_str()) {
            return Ok(height);
        }
        self.path.push(&store.name);
        let mut height = 1;
        for below in &store.below {
            if let Some(start) = self.path.iter().position(|name| name == below) {
                let message = format!("a cycle: {} -> {below}", self.path[start..].join(" -> "));
                let help = "a store cannot be on itself: each stack must end at a back end";
                return Err(store.place_of(below).fault(message).help(help));
            }
            if self.path.len() < MAX_DEPTH {
                height = height.max(self.height(self.stores[below.as_str()])? + 1);
            }
            if self.path.len() >= MAX_DEPTH || height > MAX_DEPTH {
                return Err(store
                    .place
                    .fault(format!("a stack is at most {MAX_DEPTH} stores deep")));
            }
        }
        self.path.pop();
        self.heights.insert(&store.name, height);
        Ok(height)
    }
}

/// Asks each store, in order, what it will be, and checks that the drives fit.
pub(super) fn plan(
    drafts: &[Draft],
    drives: &mut [DriveSpec],
    earlier: Earlier,
) -> Result<Vec<StoreSpec>, Fault> {
    let mut stores = Vec::new();
    let mut plans: HashMap<&str, Plan> = HashMap::new();
    let chain_ends: HashMap<_, _> =
        drives.iter().filter_map(|drive| Some((drive.chain.last()?, drive))).collect();
    for draft in drafts {
        let mut sizes: HashMap<_, _> =
            draft.below.iter().map(|name| (name.clone(), plans[name.as_str()].size)).collect();
        let exported = chain_ends.get(&draft.name).filter(|drive| plans[drive.on.as_str()].exports);
        if let Some(drive) = exported {
            sizes.insert(drive.on.clone(), drive.size);
        }
        let size_of_on = draft.keys["on"].as_str().and_then(|on| *sizes.get(on)?);
        let settings = draft.settings(sizes).map_err(|error| draft.place.blame(error))?;
        let planned = settings.plan().or_else(|it| earlier.map(|plan| plan(&draft.name)).ok_or(it));
        let mut plan = planned.map_err(|error| draft.place.blame(error))?;
        if plan.exports && earlier.is_none() {
            let mut earlier = Vec::new();
            for drive in drives.iter().filter(|drive| drive.on == draft.name) {
                let export = drive.export();
                settings.plan_export(&export, &earlier).map_err(|it| drive.place().blame(it))?;
                earlier.push(export);
            }
        }
        plan.size = plan.size.or(size_of_on.filter(|_| plan.transparent));
        let below = draft.below.iter().map(|name| plans[name.as_str()].read_latency);
        plan.read_latency = plan.read_latency.or(below.min().flatten());
        plans.insert(&draft.name, plan.clone());
        stores.push(draft.planned(plan, exported.map(|drive| drive.name.clone())));
    }
    for drive in drives {
        drive.exported = plans[drive.on.as_str()].exports;
        let latency = plans[drive.top.as_str()].read_latency;
        if let Some((deadline, least)) =
            drive.deadline.zip(latency).filter(|(it, least)| it < least)
        {
            let message =
                format!("no read can take {:?}: an idle device needs {:?}", deadline.0, least.0);
            let help = "a good deadline is what 95% of reads take";
            return Err(drive.place().join("deadline").fault(message).help(help));
        }
        fit(drive, plans[drive.top.as_str()].size.filter(|_| earlier.is_none()))?;
    }
    Ok(stores)
}

/// Checks a drive against the store that gets its requests.
fn fit(drive: &mut DriveSpec, top_size: Option<u64>) -> Result<(), Fault> {
    if drive.exported {
        let size = if drive.chain.is_empty() { drive.size } else { top_size };
        drive.planned_size = size.map(|size| drive.whole_blocks(size)).transpose()?;
        return Ok(());
    }
    for (key, value) in [("from", &drive.from), ("version", &drive.version)] {
        if value.is_some() {
            let message = format!("store `{}` keeps no snapshots or versions", drive.on);
            let help = format!("remove `{key}`, or put the drive directly on a store that does");
            return Err(drive.place().join(key).fault(message).help(help).in_key());
        }
    }
    if let Some((size, room)) = drive.size.zip(top_size).filter(|(size, room)| size > room) {
        let (top, excess) = (&drive.top, Size(size - room));
        let message =
            format!("{} does not fit: `{top}` holds {}, {excess} less", Size(size), Size(room));
        let help = "make the store larger, or remove `size` to use all of it";
        return Err(drive.place().join("size").fault(message).help(help));
    }
    drive.planned_size =
        drive.size.or(top_size).map(|size| drive.whole_blocks(size)).transpose()?;
    Ok(())
}
