//! Tables that have a `type`: stores, and the entries of chains.

use super::problem::{Fault, Place, suggest};
use super::schema::{self, Manual};
use super::table;
use leap_sdk::host::Settings;
use leap_sdk::{Geometry, Plan, ServiceType, Setup, SetupError, Store};
use serde::Serialize;
use serde_json::Value;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

/// A store, or an entry of a drive's chain.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct StoreSpec {
    /// A chain's entry is `DRIVE/TYPE`, or `DRIVE/TYPE.2` for the second of its type from the
    /// store's side. So it keeps its name when entries of other types come and go.
    pub name: String,
    /// The type's main name, for [`find_type`].
    #[serde(rename = "type")]
    pub type_name: &'static str,
    /// Its table without `type`, for [`ServiceType::parse`]. A chain's entry has its `on` too.
    pub keys: Value,
    /// The stores that its keys name.
    pub below: Vec<String>,
    /// For the last entry of a chain over a store that exports: the drive whose export takes the
    /// place of its `on`.
    pub on_export_of: Option<String>,
    pub plan: Plan,
}

/// Finds a type by any of its names, in any letter case.
pub fn find_type(types: &[ServiceType], name: &str) -> Setup<ServiceType> {
    let names = |kind: &ServiceType| std::iter::once(kind.name).chain(kind.aliases.iter().copied());
    let found =
        types.iter().find(|kind| names(kind).any(|it| it.eq_ignore_ascii_case(name.trim())));
    found.copied().ok_or_else(|| {
        SetupError::in_key("type", format!("there is no type `{name}`")).help(suggest(
            name,
            "types",
            types.iter().flat_map(names),
        ))
    })
}

/// A store whose own table is right, before it has its place in the graph.
pub(super) struct Draft {
    pub place: Place,
    pub name: String,
    pub kind: ServiceType,
    pub keys: Value,
    pub below: Vec<String>,
}

impl Draft {
    pub fn read(
        place: Place,
        name: String,
        mut keys: Value,
        types: &[ServiceType],
    ) -> Result<Self, Fault> {
        let kind = take_type(&place, &mut keys, types)?;
        Self { place, name, kind, keys, below: Vec::new() }.checked()
    }

    /// An entry of a chain, over the store `on`. `name` makes its name from that of its type.
    pub fn read_entry(
        place: Place,
        name: impl FnOnce(&'static str) -> String,
        mut keys: Value,
        on: &str,
        types: &[ServiceType],
    ) -> Result<Self, Fault> {
        let kind = take_type(&place, &mut keys, types)?;
        if !Manual::of(&kind).chains {
            let message =
                format!("`{}` is not on one store, so it cannot be in a chain", kind.name);
            let help = "give it a [store.NAME] table, and name that in the drive's `on`";
            return Err(place.join("type").fault(message).help(help));
        }
        if keys.get("on").is_some() {
            let fault = place.join("on").fault("an entry of a chain has no `on`").in_key();
            return Err(
                fault.help("remove it: each entry is on the next, and the last on the store")
            );
        }
        keys["on"] = on.into();
        Self { place, name: name(kind.name), kind, keys, below: Vec::new() }.checked()
    }

    fn checked(mut self) -> Result<Self, Fault> {
        let keys = schema::keys(self.kind.schema);
        table::check(&self.place, &mut self.keys, &keys, &format!("type `{}`", self.kind.name))?;
        let below = Rc::new(RefCell::new(Vec::new()));
        let named = below.clone();
        let note = move |name: &str| {
            named.borrow_mut().push(name.to_string());
            Ok(planned(name, None))
        };
        let parsed = self.kind.parse(&self.keys, note);
        parsed.map_err(|error| table::explain(self.place.blame(error), &keys))?;
        Ok(Self { below: below.take(), ..self })
    }

    /// Its settings, over stores of which only these sizes are known.
    pub fn settings(&self, sizes: HashMap<String, Option<u64>>) -> Setup<Box<dyn Settings>> {
        self.kind
            .parse(&self.keys, move |name| Ok(planned(name, sizes.get(name).copied().flatten())))
    }

    pub fn planned(&self, plan: Plan, on_export_of: Option<String>) -> StoreSpec {
        let (name, keys, below) = (self.name.clone(), self.keys.clone(), self.below.clone());
        StoreSpec { name, type_name: self.kind.name, keys, below, on_export_of, plan }
    }

    /// Where it names the store `below`: the last time, if it does so twice.
    pub fn place_of(&self, below: &str) -> Place {
        let keys = schema::keys(self.kind.schema);
        let mut naming = keys.iter().rev().filter(|key| key.takes.contains("store"));
        let found = naming.find_map(|key| {
            let value = &self.keys[&key.name];
            let index = schema::items(value).iter().rposition(|name| name == below)?;
            let place = self.place.join(&key.name);
            Some(if value.is_array() { place.join(index) } else { place })
        });
        match found {
            // The user wrote the `on` of a chain's last entry in the drive's table.
            Some(place) if self.name.contains('/') && self.keys["on"] == below => {
                Place(place.0[..2].into()).join("on")
            }
            found => found.unwrap_or_else(|| self.place.clone()),
        }
    }
}

fn planned(name: &str, size: Option<u64>) -> Store {
    Store::absent(name, Geometry::new(size.unwrap_or(0), 512), "it is only planned")
}

fn take_type(place: &Place, keys: &mut Value, types: &[ServiceType]) -> Result<ServiceType, Fault> {
    let Some(keys) = keys.as_object_mut() else {
        return Err(place.fault("expected a table").help("write it like { type = \"pass\" }"));
    };
    match keys.shift_remove("type") {
        Some(Value::String(name)) => find_type(types, &name).map_err(|error| place.blame(error)),
        other => {
            let message =
                if other.is_some() { "expected a name in quotes" } else { "it has no `type`" };
            let help = "write it like type = \"file\"; `leap types` lists them all";
            Err(place.join("type").fault(message).help(help))
        }
    }
}
