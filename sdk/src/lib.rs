//! Write storage services for Leap.
//!
//! Every back end and every service is a [`Drive`] over zero or more [`Store`]s. A [`Service`]
//! is the struct of settings that a manifest fills in, and opens the drive. A [`Filter`] is the
//! short way to write a drive that leaves addresses and contents alone:
//!
//! ```
//! use leap_sdk::prelude::*;
//!
//! /// Forwards everything.
//! #[derive(Deserialize, JsonSchema)]
//! struct Pass { on: Store }
//!
//! leap_sdk::service!(Pass, "pass");
//!
//! impl Filter for Pass {
//!     fn below(&self) -> &Store { &self.on }
//! }
//! ```
//!
//! One rule binds every service: **a completed write survives the death of the runtime process,
//! flushed or not. A flushed or FUA write also survives a power cut.** Guests never learn of a
//! restart, and commands that were in flight are run again. The [`tutorial`] goes on from here.

#![deny(missing_docs)]
#![allow(async_fn_in_trait, reason = "a drive's futures never leave their core")]

mod buffer;
mod bytes;
mod context;
mod drive;
mod error;
mod filter;
mod geometry;
#[doc(hidden)]
pub mod host;
mod kept;
pub mod label;
mod look_ahead;
pub mod members;
pub mod persist;
mod range_lock;
mod request;
mod service;
mod settings;
mod small_blocks;
mod status;
mod store;
pub mod task;
pub mod testing;
mod transform;
#[cfg(any(doc, doctest))]
#[doc = include_str!("../../docs/sdk.md")]
#[allow(clippy::needless_doctest_main, reason = "the page shows whole programs")]
pub mod tutorial {}
mod zones;

pub use buffer::{Buffer, Sink, Source, Stable};
pub use bytes::{edges, is_zero, pieces};
pub use context::Context;
pub use drive::{Drive, Export};
pub use error::{Error, Result, Setup, SetupError};
pub use filter::Filter;
pub use geometry::{Durability, Geometry, Zone, ZoneAction, ZoneState, Zones};
pub use kept::Kept;
pub use leap_executor::Time;
pub use range_lock::{RangeGuard, RangeLock};
pub use request::{Command, Data, Lifetime, Priority, Request};
pub use service::{Claim, Plan, Service, ServiceType};
pub use settings::{Interval, Size};
pub use status::{Metric, State, Status};
pub use store::{Call, Store};
pub use transform::{Sector, Transform, Transformed};
pub use zones::ZoneTable;

/// What nearly every service needs.
pub mod prelude {
    pub use crate::task::join_all;
    pub use crate::{
        Buffer, Context, Drive, Error, Filter, Geometry, Interval, Plan, Request, Result, Service,
        Setup, SetupError, Sink, Size, Source, Status, Store,
    };
    pub use schemars::JsonSchema;
    pub use serde::Deserialize;
}
