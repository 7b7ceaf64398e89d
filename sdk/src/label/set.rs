//! The labels of a set whose members are all needed.

use super::survey::{new_uuid, newest, replace, survey, unreachable};
use super::{Format, Found, Label};
use crate::{Context, Result, Setup, SetupError, Size, Store};
use serde::Serialize;

/// One store, or several, all present and at the same generation.
#[derive(Debug)]
pub struct Labels {
    /// By role: the place in the list that was given, the store and its label.
    members: Vec<(usize, Store, Label)>,
}

impl Labels {
    /// Opens the set, or formats it with the payload `if_new` if all its stores are blank.
    ///
    /// Beyond what [`survey`] refuses, it refuses a member that is missing, blank, stale or has
    /// shrunk. A set that turns up under another name gets a new [`Label::uuid`], so that a
    /// clone's members cannot be mixed with the original's.
    pub async fn open(
        context: &Context,
        format: Format,
        stores: &[Store],
        if_new: &impl Serialize,
    ) -> Setup<Self> {
        let found = survey(context, format, stores, if_new).await?;
        let newest = newest(&found).expect("a survey finds a label").1.clone();
        let mut members = Vec::new();
        for (place, (store, found)) in stores.iter().zip(found).enumerate() {
            let label = match found {
                Found::Label(label) => label,
                Found::Unreachable(error) => return Err(unreachable(store, error)),
                Found::Blank => return Err(store.refusal("is blank, but the others are in use")),
            };
            // A crash leaves a member one change behind at most.
            if label.generation + 1 < newest.generation {
                return Err(store.refusal("is an old copy of a member"));
            }
            if store.size() < label.size {
                let (was, is) = (Size(label.size), Size(store.size()));
                return Err(store.refusal(format_args!("has shrunk from {was} to {is}")));
            }
            members.push((place, store.clone(), label));
        }
        members.sort_by_key(|(_, _, label)| label.role);
        if !members.iter().map(|(_, _, label)| label.role).eq(0..newest.members) {
            let (made, named) = (newest.members, stores.len());
            let problem = format!("it has {made} members, and these {named} stores are not they");
            return Err(SetupError::new(problem).help("name each member once, in any order"));
        }
        let mut labels = Self { members };
        labels.bring_up_to_date(context, newest).await.map(|()| labels)
    }

    async fn bring_up_to_date(&mut self, context: &Context, mut label: Label) -> Setup {
        self.spread(context, &label).await?;
        if self.stores().any(|store| store.geometry().read_only) {
            return Ok(());
        }
        if label.owner != context.name() {
            (label.former, label.uuid) = (Some(label.uuid), new_uuid(context));
            (label.owner, label.generation) = (context.name().into(), label.generation + 1);
            self.spread(context, &label).await?;
        }
        if label.former.take().is_some() {
            label.generation += 1;
            self.spread(context, &label).await?;
        }
        Ok(())
    }

    /// Gives every member this label, with its own role and size.
    async fn spread(&mut self, context: &Context, label: &Label) -> Setup {
        for (_, store, old) in &mut self.members {
            let new = Label { role: old.role, size: store.size(), ..label.clone() };
            if new != *old && !store.geometry().read_only {
                replace(context, store, old.clone(), &new).await?;
            }
            *old = new;
        }
        Ok(())
    }

    /// The first member's label. The others' differ only in their role.
    pub fn label(&self) -> &Label {
        &self.members[0].2
    }

    /// The stores, in order of role.
    pub fn stores(&self) -> impl Iterator<Item = &Store> {
        self.members.iter().map(|(_, store, _)| store)
    }

    /// For each role, the place of its store in the list that [`Labels::open`] was given.
    pub fn order(&self) -> impl Iterator<Item = usize> {
        self.members.iter().map(|(place, _, _)| *place)
    }

    /// Changes the payload durably. After a crash or an error the set has it or the one before.
    pub async fn save(&mut self, payload: &impl Serialize) -> Result {
        // An earlier attempt that failed half way is finished first, so that no member falls
        // two changes behind.
        self.copy_from_first().await?;
        let (_, store, old) = &mut self.members[0];
        let mut label = Label { generation: old.generation + 1, ..old.clone() };
        label.set_payload(payload).map_err(|_| crate::Error::Invalid)?;
        label.write(store).await?;
        *old = label;
        self.copy_from_first().await
    }

    async fn copy_from_first(&mut self) -> Result {
        let first = self.label().clone();
        for (_, store, old) in &mut self.members {
            if old.generation != first.generation {
                let label = Label { role: old.role, ..first.clone() };
                label.write(store).await?;
                *old = label;
            }
        }
        Ok(())
    }
}
