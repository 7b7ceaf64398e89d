//! Labels say which service owns a store, and which member of a set it is.
//!
//! A service with an on-disk format starts with [`Labels::open`], and keeps its own data from
//! [`reserved`] on. `docs/formats.md` describes the bytes.
//!
//! ```
//! use leap_sdk::label::{Format, Labels};
//! use leap_sdk::prelude::*;
//!
//! #[derive(serde::Serialize, Deserialize)]
//! struct Layout { extent_bytes: u64 }
//!
//! async fn layout(context: &Context, on: Store) -> Setup<Layout> {
//!     let (format, if_new) = (Format::new("extents", 1), Layout { extent_bytes: 65536 });
//!     Labels::open(context, format, &[on], &if_new).await?.label().payload()
//! }
//! ```

mod blank;
mod copies;
mod set;
mod survey;

#[doc(hidden)]
pub use blank::recognise;
pub(crate) use blank::{contents, differ, wipe};
pub use copies::reserved;
pub use set::Labels;
pub use survey::survey;
pub use uuid::Uuid;

use crate::{Error, Setup};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A service's on-disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    service: &'static str,
    version: u32,
}

impl Format {
    /// New stores get `version`. Those of a later one are refused.
    pub const fn new(service: &'static str, version: u32) -> Self {
        Self { service, version }
    }
}

/// One store's label.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Label {
    /// The type that owns the store.
    pub service: String,
    /// The version of that type's format.
    pub version: u32,
    /// Names the set. A clone gets a new one.
    pub uuid: Uuid,
    /// The set's first `uuid`, which never changes. Salt checksums with it, and nothing that an
    /// earlier owner left behind will pass for yours.
    pub origin: Uuid,
    /// Which member this is, from 0.
    pub role: u32,
    /// How many members the set has.
    pub members: u32,
    /// Rises with every change, from 1. It is 0 while the set is being formatted.
    pub generation: u64,
    /// The `uuid` that other members may still have, while a clone gets its own.
    former: Option<Uuid>,
    /// The name of the store that wrote it. Another name shows a clone.
    owner: String,
    /// This member's size when the label was written.
    size: u64,
    payload: Value,
    /// Both copies say the same.
    #[serde(skip)]
    intact: bool,
}

impl Label {
    /// What the service keeps in it.
    pub fn payload<P: DeserializeOwned>(&self) -> Setup<P> {
        Ok(P::deserialize(&self.payload)?)
    }

    /// Replaces the payload, which has room for 3 KiB of JSON.
    pub fn set_payload(&mut self, payload: &impl Serialize) -> Setup {
        self.payload = serde_json::to_value(payload)?;
        Ok(())
    }
}

/// What a store holds, short of anything that is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// Nothing.
    Blank,
    /// It could not be read.
    Unreachable(Error),
    /// A label of the format that was asked for.
    Label(Label),
}

impl Found {
    /// The label, if there is one.
    pub fn label(&self) -> Option<&Label> {
        if let Self::Label(label) = self { Some(label) } else { None }
    }
}
