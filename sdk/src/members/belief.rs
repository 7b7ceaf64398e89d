//! Deciding which of the members' records to go on from.

use super::Shape;
use super::open::{first_record, list};
use super::record::{self, Record, Seat, Witness};
use super::regions::Agreement;
use super::shape::Layout;
use crate::label::{Found, Label};
use crate::{Context, Setup, SetupError};

/// The newest record, if it is certain that no missing member has a newer one.
pub async fn believe(
    context: &Context,
    shape: &Shape,
    label: &Label,
    witness: Option<Witness>,
) -> Setup<Record> {
    let (layout, mut found, mut absent_spares) = (label.payload::<Layout>()?, Vec::new(), 0);
    for (place, store) in shape.stores().enumerate() {
        match Label::find(store, shape.format).await? {
            Found::Label(own) => {
                let slots = record::read(store, label.origin, layout.unit).await;
                found.extend(slots.map(|slots| (store, own.role, slots)));
            }
            Found::Unreachable(_) if place >= shape.on.len() => absent_spares += 1,
            _ => {}
        }
    }
    let doubt = |problem: String| {
        let help = "bring the others back; `force = true` goes on without their writes";
        Err(SetupError::new(problem).help(help).outage())
    };
    let here = list(found.iter().map(|(store, ..)| store.name()));
    let records = found.iter().filter_map(|(_, member, slots)| {
        Some((*member, slots.newest.as_ref()?, slots.is_doubtful))
    });
    let is_ours = |record: &Record| record.header.owner == context.name();
    let has_ours = records.clone().any(|(_, record, _)| is_ours(record));
    let is_vouched_for = |member, record: &Record| {
        let vouches = |it: &Witness| {
            it.in_service.contains(&member) && record.header.generation >= it.generation
        };
        (is_ours(record) || !has_ours) && witness.as_ref().is_none_or(vouches)
    };
    let vouched = records.clone().filter(|(member, record, _)| is_vouched_for(*member, record));
    let age = |record: &Record| (record.header.generation, record.header.sequence);
    let forced = || records.clone().max_by_key(|found| age(found.1)).filter(|_| shape.force);
    let Some((_, mut newest, _)) = vouched.max_by_key(|found| age(found.1)).or_else(forced) else {
        if witness.is_some() {
            return doubt(format!("the members that are here ({here}) are stale"));
        }
        // Nothing has been recorded yet, so nothing has been written.
        let with_role = |role| Some(found.iter().find(|it| it.1 == role && !it.2.is_doubtful)?.0);
        return match (0..label.members).map(with_role).collect::<Option<Vec<_>>>() {
            Some(members) => Ok(first_record(context, shape, &layout, &members)),
            None => doubt(format!("the members that are here ({here}) have no records")),
        };
    };
    // The node forgets what it was told during an opening that did not end. So a record vouches
    // in turn for those who were in service under it.
    let is_in_service = |member: u32, under: &Record| {
        under.header.seats.iter().any(|seat| seat.in_service && seat.member == Some(member))
    };
    while let Some((_, newer, _)) = records.clone().find(|&(member, record, _)| {
        is_in_service(member, newest)
            && record.header.owner == newest.header.owner
            && age(record) > age(newest)
    }) {
        newest = newer;
    }
    let is_missing = |seat: &&Seat| seat.member.is_some_and(|it| found.iter().all(|f| f.1 != it));
    let missing = Vec::from_iter(newest.header.seats.iter().filter(is_missing));
    if witness.is_none() && !shape.force && missing.len() + absent_spares >= newest.header.quorum {
        let missing = list(
            missing.iter().map(|seat| &*seat.name).chain((absent_spares > 0).then_some("a spare")),
        );
        return doubt(format!(
            "this node has no record of the array, and the members that are missing ({missing}) \
             may be newer than those that are here ({here})"
        ));
    }
    // Only a member that was in service, and shows both its slots, proves that none came later.
    let is_proven = records.clone().any(|(member, record, is_doubtful)| {
        let is_up_to_date = is_vouched_for(member, record) || age(record) == age(newest);
        !is_doubtful && is_up_to_date && is_in_service(member, newest)
    });
    let mut newest = newest.clone();
    if !is_proven {
        for region in &mut newest.regions.all {
            (region.is_written, region.agreement) = (true, Agreement::Doubtful);
        }
    }
    Ok(newest)
}
