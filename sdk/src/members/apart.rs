//! Members that hold data alone, with the label and the records on a store apart.

use super::joining::outage;
use super::open::{erase, first_record};
use super::record::{self, Record, Slots, Witness};
use super::shape::Layout;
use super::{Roles, Shape};
use crate::Store;
use crate::label::{self, Label};
use crate::{Context, Setup};

/// The newest record on `store`, or the first.
pub async fn record(
    context: &Context,
    shape: &Shape,
    store: &Store,
    label: &Label,
    witness: Option<Witness>,
) -> Setup<(Record, Slots)> {
    let layout: Layout = label.payload()?;
    let slots = record::read(store, label.origin, layout.unit).await;
    let mut slots = slots.map_err(|error| outage(store, error))?;
    let newest = slots.newest.take();
    let generation = newest.as_ref().map_or(0, |record| record.header.generation);
    if witness.as_ref().is_some_and(|witness| generation < witness.generation) && !shape.force {
        let help = "`force = true` copies the first member that it calls current over the others";
        return Err(store.refusal("holds old records of the array").help(help));
    }
    let Some(mut record) = newest else {
        return Ok((adopt(context, shape, &layout).await?, slots));
    };
    // Any member may have been used without the array since this was written, so one is chosen.
    let is_unknown = witness.is_none();
    if slots.is_doubtful || witness.is_none_or(|witness| generation < witness.generation) {
        let Record { header, regions } = &mut record;
        let is_whole = |&role: &usize| {
            header.seats[role].in_service && regions.all.iter().all(|it| !it.stale.contains(role))
        };
        let role_of = |store: &Store| header.seats.iter().position(|it| it.name == store.name());
        // These may be an earlier mirror's records, while the drive's data is in the first store.
        if is_unknown && !role_of(&shape.on[0]).is_some_and(|role| is_whole(&role)) {
            let problem = format!("holds records by which {:?} is not current", shape.on[0].name());
            let help = "put a current member first, or erase the records with `leap format`";
            return Err(store.refusal(problem).help(help));
        }
        if let Some(source) = shape.stores().filter_map(role_of).find(is_whole) {
            let others = Roles::all(header.seats.len()).without(source);
            regions.all.iter_mut().for_each(|it| (it.is_written, it.stale) = (true, others));
        }
    }
    Ok((record, slots))
}

/// The record of an array whose only member is the first store, with whatever that holds.
async fn adopt(context: &Context, shape: &Shape, layout: &Layout) -> Setup<Record> {
    let first = &shape.on[0];
    for store in shape.stores().filter(|_| context.must_format()) {
        erase(store).await?;
    }
    label::contents(first).await.map_err(|error| outage(first, error))?;
    let mut record = first_record(context, shape, layout, &[first]);
    if record.header.size != first.size() {
        return Err(first.refusal("is not a whole number of the other members' blocks"));
    }
    record.regions.all.iter_mut().for_each(|region| region.is_written = true);
    Ok(record)
}
