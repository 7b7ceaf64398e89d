//! Where the bytes really are.

use super::design::Design;
use crate::memory::Memory;
use leap_sdk::prelude::*;
use leap_sdk::{Durability, Kept};

/// The block that metadata comes with, and that zones are written in.
pub const BLOCK: u64 = 4096;

pub struct Medium {
    pub store: Store,
    /// Where on the store the drive begins.
    pub start: u64,
    metadata_size: u32,
    /// For a store that outlasts no more than kept memory does. Any other holds its own.
    metadata: Option<Kept>,
}

impl Medium {
    pub async fn open(design: &Design, on: Option<Store>, context: &Context) -> Setup<Self> {
        let store = match on {
            Some(store) => store,
            None => {
                let memory = Memory { size: Size(design.size) }.open(context.clone()).await?;
                context.store(context.name(), memory)?
            }
        };
        let (below, metadata_size) = (*store.geometry(), design.metadata_size);
        if below.zones.is_some() || u64::from(below.block_size) > BLOCK {
            return Err(SetupError::in_key("on", "it cannot have zones, or blocks above 4 KiB"));
        }
        let mut medium = Self { store, start: 0, metadata_size, metadata: None };
        medium.check_room(design.size)?;
        if metadata_size > 0 && !medium.is_durable() {
            let len = design.size / BLOCK * u64::from(metadata_size);
            medium.metadata = Some(context.keep("metadata", len).await?);
        } else if metadata_size > 0
            && (below.block_size.into(), below.metadata_size) != (BLOCK, metadata_size)
        {
            let problem = "the store in `on` does not have that much beside each block of 4 KiB";
            return Err(SetupError::in_key("metadata_size", problem).help("leave `on` out"));
        }
        Ok(medium)
    }

    pub fn check_room(&self, size: u64) -> Setup {
        let (needed, has) = (self.start + size, self.store.size());
        let problem = format!("it needs {needed} bytes of the store in `on`, which has {has}");
        if needed > has { Err(SetupError::in_key("size", problem)) } else { Ok(()) }
    }

    pub fn is_durable(&self) -> bool {
        self.store.geometry().durability == Durability::PowerCut
    }

    pub fn geometry(&self, size: u64) -> Geometry {
        let mut geometry = self.store.geometry().without_boundary().with_size(size);
        // The store splits for itself. The model must see a request whole.
        geometry.max_transfer = geometry.max_transfer.max(1 << 20) / BLOCK as u32 * BLOCK as u32;
        geometry.metadata_size = self.metadata_size;
        if self.metadata_size > 0 {
            geometry.block_size = BLOCK as u32;
        }
        geometry
    }

    fn metadata_at(&self, offset: u64) -> u64 {
        offset / BLOCK * u64::from(self.metadata_size)
    }

    #[inline]
    pub async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let Some(kept) = &self.metadata else {
            return self.store.read(self.start + offset, into, request).await;
        };
        self.store.read(self.start + offset, into.clone(), request).await?;
        match into.metadata() {
            Some(bytes) if bytes.len() as u64 != self.metadata_at(into.len() as u64) => {
                return Err(Error::Invalid);
            }
            Some(mut bytes) => kept.read(self.metadata_at(offset), &mut bytes),
            None => {}
        }
        Ok(())
    }

    #[inline]
    pub async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let Some(kept) = &self.metadata else {
            return self.store.write(self.start + offset, from, request).await;
        };
        let (at, len) = (self.metadata_at(offset), self.metadata_at(from.len() as u64));
        if from.metadata().is_some_and(|bytes| bytes.len() as u64 != len) {
            return Err(Error::Invalid);
        }
        self.store.write(self.start + offset, from.clone(), request).await?;
        match from.metadata() {
            Some(bytes) => kept.write(at, &bytes),
            None => kept.zero(at, len),
        }
        Ok(())
    }

    pub fn zero_metadata(&self, offset: u64, len: u64) {
        if let Some(kept) = &self.metadata {
            kept.zero(self.metadata_at(offset), self.metadata_at(len));
        }
    }
}
