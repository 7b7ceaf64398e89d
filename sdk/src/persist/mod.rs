//! State that survives crashes, for services with an on-disk format.
//!
//! After [`crate::label::Labels`] has claimed a store, a [`Map`] keeps the service's own tables
//! in a part of it, and an [`Allocator`] shares out the rest. [`Slots`] hold written data that
//! has yet to reach a store. `docs/formats.md` describes the bytes.
//!
//! A service that writes each block to a new place keeps the durability rule like this:
//!
//! ```
//! use leap_sdk::persist::{Allocator, Map};
//! use leap_sdk::prelude::*;
//!
//! struct Thin { data: Store, first_block: u64, map: Map, space: Allocator }
//!
//! impl Thin {
//!     async fn write_block(&self, block: u64, from: Source, request: Request) -> Result {
//!         let new = self.space.reserve(1).await?;
//!         let place = (self.first_block + new.start()) * 4096;
//!         self.data.write(place, from, request.with_fua(false)).await?;
//!         self.map.update(|change| {
//!             self.space.claim(change, &new)?;
//!             match change.set(block, new.start() + 1)? {
//!                 0 => Ok(()),
//!                 old => self.space.free(change, old - 1..old),
//!             }
//!         }).await?;
//!         self.map.finish(request).await
//!     }
//! }
//! ```

mod allocator;
mod map;
pub(crate) mod memory;
mod slots;

pub use allocator::{Allocator, Reservation};
pub use map::{Change, Interruption, Map, Place};
pub use memory::Memory;
pub use slots::Slots;
