//! A service that holds written data in kept memory, and works in the background.
//!
//! Nothing that has been flushed is ever in the cache alone, and every opening starts with no
//! lines but the dirty ones that a dead runtime left. So there is no index on disk to go stale.

mod dirty;
mod drive;
mod index;
mod medium;
mod write_back;

use crate::layout::check_blocks;
use dirty::Dirty;
use drive::{CacheDrive, Lines};
use index::Index;
use leap_sdk::RangeLock;
use leap_sdk::prelude::*;
use leap_sdk::task::Semaphore;
use medium::Medium;
use std::rc::Rc;

/// What is cached as one. Line `n` is the bytes from `n * LINE` of the store below.
const LINE: u64 = 4096;
const MIN_SIZE: Size = Size(64 << 10);
/// The index is in RAM, and takes about 1% of the cache's size.
const MAX_SIZE: Size = Size(256 << 30);
/// A flush waits for this many lines at most, and so does taking the cache out of a chain.
const MAX_DIRTY_LINES: usize = 16 << 10;

/// Keeps the blocks that are used most in RAM, or on a faster store.
#[derive(Deserialize, JsonSchema)]
pub struct Cache {
    /// The slow store. It keeps its addresses and contents, and can be used without the cache.
    on: Store,
    /// How much RAM holds the blocks, from 64KiB to 256GiB. Give this or `cache`.
    size: Option<Size>,
    /// A fast store that holds the blocks. It is formatted on first use.
    cache: Option<Store>,
    /// When a write completes. `write-through` is the default.
    #[serde(default)]
    mode: Mode,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Mode {
    #[default]
    WriteThrough,
    WriteBack,
}

impl Service for Cache {
    const NAME: &str = "cache";
    type Drive = CacheDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.transparent = true;
        plan.adjustable = &["size", "cache", "mode"];
        match (self.size, &self.cache) {
            (None, None) | (Some(_), Some(_)) => {
                Err(SetupError::in_key("size", "it needs either `size` or `cache`"))
            }
            (Some(size), None) if size < MIN_SIZE || size > MAX_SIZE => {
                Err(SetupError::in_key("size", format!("it must be {MIN_SIZE} to {MAX_SIZE}")))
            }
            _ => Ok(()),
        }
    }

    async fn open(self, context: Context) -> Setup<CacheDrive> {
        check_blocks(&self.on)?;
        let medium = match self.cache {
            Some(store) => Medium::on_store(&context, store).await?,
            None => Medium::in_ram(&context, self.size.unwrap_or_default().0).await?,
        };
        let dirty_limit = (medium.slots() / 2).min(MAX_DIRTY_LINES);
        let (dirty, left_behind) = Dirty::open(&context, self.mode, &medium, dirty_limit).await?;
        let lines = Rc::new(Lines {
            on: self.on,
            mode: self.mode,
            index: Index::new(medium.slots(), left_behind),
            lock: RangeLock::new(16),
            draining: Semaphore::new(1),
            figures: Default::default(),
            medium,
            dirty,
            context: context.clone(),
        });
        context.spawn(lines.clone().drain_in_background());
        Ok(CacheDrive(lines))
    }
}
