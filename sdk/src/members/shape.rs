//! What an array asks of its set, and where things lie on a member.

use super::{Roles, record};
use crate::label::Format;
use crate::{Geometry, Setup, SetupError, Size, Store};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Data starts at a multiple of this, so that it stays aligned to whatever is below.
const ALIGNMENT: u64 = 1 << 20;

/// What an array asks of its [`super::Members`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shape {
    /// The array's on-disk format.
    pub format: Format,
    /// The manifest's `on`, in any order.
    pub on: Vec<Store>,
    /// Stores that take the place of a member that has failed.
    pub spares: Vec<Store>,
    /// How many current members it takes to read everything: 1 for a mirror.
    pub needed: usize,
    /// How many members must take a write. It is `needed` by default.
    pub quorum: usize,
    /// A power of two. The size, and every range given to the [`super::Array`], is a multiple of
    /// it. It is fixed at formatting.
    pub unit: u64,
    /// Room on each member for the array's own metadata. It is fixed at formatting.
    pub own_bytes: u64,
    /// For members that are plain copies: a store apart for the label and the records. Members are
    /// then known by name, and the first one's contents become the array's.
    pub metadata: Option<Store>,
    /// For members that are plain copies: their number follows `on`.
    pub is_elastic: bool,
    /// Believes the newest member that is here, though a newer one may be missing.
    pub force: bool,
}

/// What the labels hold.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Layout {
    pub unit: u64,
    pub own_bytes: u64,
    /// Where the data starts on each member. It is 0 if the records are kept apart.
    pub start: u64,
    pub array: Value,
}

impl Layout {
    /// How much data a store of this size holds.
    pub fn room(&self, size: u64) -> u64 {
        size.saturating_sub(self.start) / self.unit * self.unit
    }

    pub fn check_room(&self, store: &Store, data: u64) -> Setup {
        let (Some(size), needed) = (store.planned_size(), self.start + data) else { return Ok(()) };
        if size >= needed {
            return Ok(());
        }
        let (lack, needed) = (Size(needed - size), Size(needed));
        Err(store.refusal(format!("is too small by {lack}: it needs {needed}")).at("on"))
    }
}

impl Shape {
    /// An array that can be read from any `needed` of the stores `on`.
    pub fn new(format: Format, on: Vec<Store>, needed: usize) -> Self {
        Self {
            format,
            on,
            spares: Vec::new(),
            needed,
            quorum: needed,
            unit: 4096,
            own_bytes: 0,
            metadata: None,
            is_elastic: false,
            force: false,
        }
    }

    /// For [`crate::Service::plan`]: checks counts and sizes, and says how much data each member
    /// of a new array would hold, if that is known.
    pub fn plan(&self) -> Setup<Option<u64>> {
        let (count, most) = (self.on.len(), Roles::MOST);
        if !(self.needed.max(1)..=most).contains(&count) {
            let problem = format!("it takes {} to {most} members", self.needed.max(1));
            return Err(SetupError::in_key("on", problem));
        }
        if !(self.needed..=count).contains(&self.quorum) {
            let problem =
                format!("it must be from {} to {count}, the members in `on`", self.needed);
            return Err(SetupError::in_key("quorum", problem));
        }
        let layout = self.layout(Value::Null);
        self.stores().try_for_each(|store| layout.check_room(store, layout.unit))?;
        if let Some(store) = &self.metadata {
            let records = Layout { start: record::END, ..layout.clone() };
            records.check_room(store, 0).map_err(|error| error.at("metadata"))?;
        }
        let sizes: Option<Vec<u64>> = self.on.iter().map(Store::planned_size).collect();
        Ok(sizes.and_then(|sizes| sizes.into_iter().min()).map(|size| layout.room(size)))
    }

    pub(super) fn layout(&self, array: Value) -> Layout {
        let start = match self.metadata {
            Some(_) => 0,
            None => (record::END + self.own_bytes).next_multiple_of(ALIGNMENT.max(self.unit)),
        };
        Layout { unit: self.unit, own_bytes: self.own_bytes, start, array }
    }

    pub(super) fn stores(&self) -> impl Iterator<Item = &Store> + Clone {
        self.on.iter().chain(&self.spares)
    }

    /// What all the stores can do, of those whose geometry is known.
    pub(super) fn geometry(&self) -> Setup<Geometry> {
        let known = self.stores().filter(|store| store.planned_size().is_some());
        let misfits = |store: &&Store| {
            store.geometry().zones.is_some() || store.geometry().block_size > 64 << 10
        };
        if let Some(store) = known.clone().chain(&self.metadata).find(misfits) {
            return Err(store.refusal("has zones, or blocks above 64 KiB").at("on"));
        }
        let mut each = known.map(Store::geometry);
        let first = each.next().map_or(Geometry::new(0, 512), |first| first.weakest(first));
        let mut all = each.fold(first, Geometry::weakest);
        if let Some(store) = &self.metadata {
            all.durability = all.durability.min(store.geometry().durability);
            all.read_only |= store.geometry().read_only;
        }
        all.boundary = all.boundary.map(|boundary| boundary.min(ALIGNMENT as u32));
        // A rebuild copies data alone.
        all.metadata_size = 0;
        Ok(all)
    }
}
