//! Finding a set's members by their labels, or formatting them.

use super::copies::check_room;
use super::{Format, Found, Label, Uuid, blank};
use crate::{Context, Durability, Error, Request, Setup, SetupError, Store};
use serde::Serialize;

/// Says what each store holds, for a service that can run with members missing. Others use
/// [`super::Labels::open`], which builds on this.
///
/// If all are blank they are formatted, with roles in their order and the payload `if_new`.
/// It refuses what [`Label::find`] does, members of another set, the same member twice at one
/// generation, and a set other than the one that this node knows. It repairs a damaged copy.
/// At least one result is a label. Which generations to believe is the caller's to judge.
pub async fn survey(
    context: &Context,
    format: Format,
    stores: &[Store],
    if_new: &impl Serialize,
) -> Setup<Vec<Found>> {
    let key = format!("label.{}", format.service);
    let known: Option<Uuid> = context.record(&key)?;
    let mut found = Vec::new();
    for store in stores.iter().filter(|_| !context.must_format()) {
        found.push(Label::find(store, format).await?);
    }
    let erase =
        "check that its stores are the right ones, and mounted; `leap format` starts afresh";
    if newest(&found).is_none() {
        for (store, found) in stores.iter().zip(&found) {
            match found {
                Found::Unreachable(error) => return Err(unreachable(store, *error)),
                _ if known.is_some() => {
                    return Err(store.refusal("is blank, but has been in use").help(erase));
                }
                _ => {}
            }
        }
        found = format_all(context, format, stores, if_new).await?;
    }
    let (reference, newest) = newest(&found).ok_or(SetupError::in_key("on", "name a store"))?;
    let (reference, newest) = (&stores[reference], newest.clone());
    if known.is_some_and(|known| known != newest.origin) && !context.must_format() {
        let problem = format_args!("belongs to {:?}, not to the set in use here", newest.owner);
        return Err(reference.refusal(problem).help(erase));
    }
    check_members(stores, &found, reference, &newest)?;
    for (store, found) in stores.iter().zip(&mut found) {
        if let Found::Label(label) = found
            && let Err(error) = settle(store, label).await
        {
            *found = Found::Unreachable(error);
        }
    }
    if let Some(Found::Unreachable(error)) = found.iter().find(|found| **found != Found::Blank)
        && found.iter().all(|found| found.label().is_none())
    {
        return Err(unreachable(reference, *error));
    }
    // Stores that do not outlive the node are rightly blank at its next start.
    let lasts = stores.iter().any(|store| store.geometry().durability == Durability::PowerCut);
    if lasts && known != Some(newest.origin) {
        context.save_record(&key, &newest.origin).await?;
    }
    Ok(found)
}

pub(super) fn unreachable(store: &Store, error: Error) -> SetupError {
    store.refusal(format_args!("cannot be used: {error}"))
}

/// The label of the highest generation, if formatting got as far as one, and where it is.
pub(super) fn newest(found: &[Found]) -> Option<(usize, &Label)> {
    let labels = found.iter().enumerate().filter_map(|(at, found)| Some((at, found.label()?)));
    labels.rev().filter(|(_, label)| label.generation > 0).max_by_key(|(_, label)| label.generation)
}

fn check_members(stores: &[Store], found: &[Found], reference: &Store, newest: &Label) -> Setup {
    let labels =
        stores.iter().zip(found).filter_map(|(store, found)| Some((store, found.label()?)));
    for (index, (store, label)) in labels.clone().enumerate() {
        if label.uuid != newest.uuid && Some(label.uuid) != newest.former {
            let (owner, reference) = (&label.owner, reference.name());
            let problem = format_args!("is of another set ({owner:?}) than store {reference:?}");
            return Err(store.refusal(problem));
        }
        let same = |other: &Label| (other.role, other.generation) == (label.role, label.generation);
        if let Some((twin, _)) = labels.clone().take(index).find(|(_, other)| same(other)) {
            let problem = format_args!("is the same disk as store {:?}, or a copy", twin.name());
            return Err(store.refusal(problem));
        }
    }
    Ok(())
}

/// Finishes what a crash cut short, and repairs a damaged copy.
async fn settle(store: &Store, label: &mut Label) -> crate::Result {
    if store.geometry().read_only {
        return Ok(());
    }
    if label.generation == 0 || !label.intact {
        (label.generation, label.intact) = (label.generation.max(1), true);
        label.restore(store).await?;
    }
    // What a dead runtime wrote may be in a volatile cache still.
    store.flush(Request::new()).await
}

/// Every member is claimed, at generation 0, before any says that the set exists. So a crash
/// leaves a set that can be finished, or one that can be begun again.
async fn format_all(
    context: &Context,
    format: Format,
    stores: &[Store],
    if_new: &impl Serialize,
) -> Setup<Vec<Found>> {
    stores.iter().try_for_each(check_room)?;
    let (uuid, payload) = (new_uuid(context), serde_json::to_value(if_new)?);
    let label_of = |role: usize, generation| Label {
        service: format.service.into(),
        version: format.version,
        uuid,
        origin: uuid,
        role: role as u32,
        members: stores.len() as u32,
        generation,
        former: None,
        owner: context.name().into(),
        size: stores[role].size(),
        payload: payload.clone(),
        intact: true,
    };
    for (role, store) in stores.iter().enumerate() {
        let claim = async {
            if context.must_format() {
                if store.geometry().zones.is_none() {
                    store.discard(0, store.size(), Request::new()).await?;
                }
                blank::wipe(store).await?;
            }
            let to_wipe = store.clone();
            context.on_failure(async move { warn(&to_wipe, blank::wipe(&to_wipe).await) });
            label_of(role, 0).write(store).await
        };
        claim.await.map_err(|error| unreachable(store, error))?;
    }
    for (role, store) in stores.iter().enumerate() {
        if let Found::Label(label) = Label::find(store, format).await?
            && let Some(twin) =
                stores.get(label.role as usize).filter(|_| label.role != role as u32)
        {
            return Err(store.refusal(format_args!("is the same disk as store {:?}", twin.name())));
        }
    }
    for (role, store) in stores.iter().enumerate() {
        replace(context, store, label_of(role, 0), &label_of(role, 1)).await?;
    }
    Ok((0..stores.len()).map(|role| Found::Label(label_of(role, 1))).collect())
}

/// Changes a label while the node is opening, and has that undone if opening fails.
pub(super) async fn replace(context: &Context, store: &Store, old: Label, new: &Label) -> Setup {
    let to_restore = store.clone();
    context.on_failure(async move { warn(&to_restore, old.restore(&to_restore).await) });
    new.write(store).await.map_err(|error| unreachable(store, error))
}

fn warn(store: &Store, undone: crate::Result) {
    if let Err(error) = undone {
        tracing::warn!(store = store.name(), %error, "a change to its label could not be undone");
    }
}

pub(super) fn new_uuid(context: &Context) -> Uuid {
    let bits = u128::from(context.random()) << 64 | u128::from(context.random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}
