//! From a manifest's table to an open drive.

use crate::host::Counters;
use crate::{Context, Drive, Export, Interval, Setup, SetupError, Store};
use leap_executor::Frame;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::ops::Range;
use std::rc::Rc;

/// A `type` of the manifest. The struct's fields are its keys, and their doc comments its manual.
///
/// A field of type [`Store`] (or a list or option of them) names a store below, and arrives
/// open. One called `on` lets the type stand in a `chain`. Relative paths start at the
/// manifest's folder, which is the current one.
///
/// ```
/// use leap_sdk::{ServiceType, prelude::*, testing::Simulation};
///
/// /// Refuses a store that is too small.
/// #[derive(Deserialize, JsonSchema)]
/// struct AtLeast { on: Store, size: Size }
///
/// impl Service for AtLeast {
///     const NAME: &str = "at-least";
///     type Drive = Self;
///
///     async fn open(self, _: Context) -> Setup<Self> {
///         if self.on.size() < self.size.0 {
///             return Err(SetupError::in_key("size", "the store is smaller").help("grow it"));
///         }
///         Ok(self)
///     }
/// }
/// # impl Filter for AtLeast { fn below(&self) -> &Store { &self.on } }
///
/// let stack = "store.a = { type = 'disk', size = '1MiB' }
///              store.b = { type = 'at-least', on = 'a', size = '2MiB' }";
/// let node = Simulation::new(&[ServiceType::of::<AtLeast>()], stack, 0);
/// assert_eq!(node.start().unwrap_err().key.unwrap(), "size");
/// ```
#[allow(unused_variables)]
pub trait Service: DeserializeOwned + JsonSchema + 'static {
    /// What users write after `type =`.
    const NAME: &str;
    /// Other spellings of the name.
    const ALIASES: &[&str] = &[];
    /// Opens an instance on every core, the store's home core first, instead of carrying other
    /// cores' requests to the only one. Instances share state through [`Context::shared`].
    const PER_CORE: bool = false;

    /// What it opens.
    type Drive: Drive;

    /// Checks the settings and says what they will give, touching nothing. The stores are not
    /// open: only their names and [`Store::planned_size`] mean anything.
    fn plan(&self, plan: &mut Plan) -> Setup {
        Ok(())
    }

    /// If the plan [`exports`](Plan::exports): checks a drive's keys, beside the drives that come
    /// before it in the manifest. The key of an error is the drive's.
    fn plan_export(&self, export: &Export, earlier: &[Export]) -> Setup {
        Ok(())
    }

    /// Opens the drive, recovering from any crash.
    async fn open(self, context: Context) -> Setup<Self::Drive>;

    /// Gives an open drive these new settings, over the same stores, while requests are in
    /// flight. On `false`, the default, the drive is drained, closed and opened again instead.
    fn update(&self, drive: &Self::Drive) -> bool {
        false
    }

    /// A store through which the home instance takes messages and requests from those on other
    /// cores, which find it in [`Context::home`]. Hosts cannot reach it.
    fn door(drive: &Self::Drive) -> Option<Store> {
        None
    }
}

/// Implements [`Service`] for a struct of settings that is its own [`Drive`], under a name.
/// See the [crate's example](crate).
#[macro_export]
macro_rules! service {
    ($settings:ty, $name:expr) => {
        impl $crate::Service for $settings {
            const NAME: &str = $name;
            type Drive = Self;

            async fn open(self, _: $crate::Context) -> $crate::Setup<Self> {
                Ok(self)
            }
        }
    };
}

/// What a store will be, as far as the manifest tells.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// Its size. A transparent store has that of its `on` unless it says otherwise.
    pub size: Option<u64>,
    /// It shows its `on` with the same addresses and contents, as every filter does.
    ///
    /// If `on` is a list, they are copies, known by name. A new store shows the first. Its answer
    /// to the command `current` lists those that are whole, to which alone it may leave a drive.
    pub transparent: bool,
    /// It can do without some of the stores below. So one of those that has been in use, and now
    /// cannot open, does not keep the node from starting.
    pub redundant: bool,
    /// It uses only this part of its `on`, so others may use the rest.
    pub claim: Option<Claim>,
    /// Any number of drives may stand on it, and each gets its own from [`Drive::export`].
    pub exports: bool,
    /// It has no contents but those that it exports, so no store can stand on it.
    pub only_exports: bool,
    /// The keys that do not bear on its contents, such as a time-out. Under a live drive, a store
    /// that is not transparent can change only these, its `size`, and the stores that it names.
    pub adjustable: &'static [&'static str],
    /// The least that a read takes on a device, if that is known. No deadline may be shorter.
    pub read_latency: Option<Interval>,
}

/// A part of a store. Claims of one unit that do not overlap can share it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Claim {
    /// What the ranges count, in the plural: `bytes`, `channels`.
    pub unit: &'static str,
    /// The part.
    pub ranges: Vec<Range<u64>>,
}

/// A [`Service`] with its type erased, for the list that a `leap` program is built with.
#[derive(Clone, Copy)]
pub struct ServiceType {
    #[doc(hidden)]
    pub name: &'static str,
    #[doc(hidden)]
    pub aliases: &'static [&'static str],
    #[doc(hidden)]
    pub per_core: bool,
    #[doc(hidden)]
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    #[doc(hidden)]
    pub door: fn(&Store) -> Option<Store>,
    parse: fn(&Value) -> Setup<Box<dyn Settings>>,
}

impl ServiceType {
    /// The entry for `S`.
    pub const fn of<S: Service>() -> Self {
        let (name, aliases, per_core) = (S::NAME, S::ALIASES, S::PER_CORE);
        let door = |home: &Store| S::door(home.drive()?);
        Self { name, aliases, per_core, door, schema: S::json_schema, parse: parse::<S> }
    }

    /// Reads a table of keys, without its `type`. `find` supplies each store that it names.
    #[doc(hidden)]
    pub fn parse(
        &self,
        keys: &Value,
        find: impl Fn(&str) -> Result<Store, String> + 'static,
    ) -> Setup<Box<dyn Settings>> {
        crate::settings::with_stores(Box::new(find), || (self.parse)(keys))
    }
}

fn parse<S: Service>(keys: &Value) -> Setup<Box<dyn Settings>> {
    match serde_path_to_error::deserialize::<_, S>(keys) {
        Ok(settings) => Ok(Box::new(settings)),
        Err(error) => {
            let key = error.path().iter().next().map(ToString::to_string);
            Err(SetupError { key, ..SetupError::new(error.inner().to_string()) })
        }
    }
}

/// A service's settings, with their type erased.
pub trait Settings {
    /// See [`Service::plan`].
    fn plan(&self) -> Setup<Plan>;
    /// See [`Service::plan_export`].
    fn plan_export(&self, export: &Export, earlier: &[Export]) -> Setup;
    /// See [`Service::open`]. The counters may be those of an earlier opening.
    fn open(
        self: Box<Self>,
        context: Context,
        counters: Rc<Counters>,
    ) -> Frame<'static, Setup<Store>>;
    /// See [`Service::update`].
    fn update(&self, store: &Store) -> bool;
}

impl<S: Service> Settings for S {
    fn plan(&self) -> Setup<Plan> {
        let mut plan = Plan { transparent: S::Drive::IS_FILTER, ..Plan::default() };
        Service::plan(self, &mut plan).map(|()| plan)
    }

    fn plan_export(&self, export: &Export, earlier: &[Export]) -> Setup {
        Service::plan_export(self, export, earlier)
    }

    fn open(
        self: Box<Self>,
        context: Context,
        counters: Rc<Counters>,
    ) -> Frame<'static, Setup<Store>> {
        Frame::new(|| async move {
            let opened = context.guard(Service::open(*self, context.clone())).await;
            let store = opened
                .unwrap_or_else(|| Err(SetupError::new(context.failure().unwrap_or_default())))
                .and_then(|drive| Store::open(context.clone(), counters, drive));
            store.inspect_err(|_| context.stop_tasks())
        })
    }

    fn update(&self, store: &Store) -> bool {
        let update = || store.drive().is_some_and(|drive| Service::update(self, drive));
        store.context().contain(update).unwrap_or(false)
    }
}
