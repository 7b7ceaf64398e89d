//! The `file` type: a raw image or a block device.

mod drive;
mod facts;
mod health;
mod image;
pub(super) mod lock;
mod operation;
mod queue;
mod record;
mod ring;
mod virtual_disk;

pub use image::Wanted;
pub use virtual_disk::{HostImage, ImageQuestion};

use super::helper::unblock;
use drive::FileDrive;
use health::Shared;
use image::Image;
use leap_sdk::prelude::*;
use record::Record;
use std::path::PathBuf;
use std::sync::Arc;

/// The words of the store's kept memory. This one is set once a sync has lost writes.
const WRITES_LOST: u64 = 0;
/// A random number that tells this store's locks from those of the file's other readers.
const READER_MARK: u64 = 8;

/// A raw image or a block device.
#[derive(Deserialize, JsonSchema)]
pub struct File {
    /// The image or device.
    path: PathBuf,
    /// Creates a sparse image of this size on first use, or grows one. It never shrinks one.
    size: Option<Size>,
    /// Whether to bypass the host's page cache. By default, wherever the file system allows it.
    direct: Option<bool>,
}

impl Service for File {
    const NAME: &str = "file";
    const PER_CORE: bool = true;
    type Drive = FileDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        if self.path.file_name().is_none() || self.path.is_dir() {
            let message = format!("{:?} is not the name of an image or a block device", self.path);
            return Err(SetupError::in_key("path", message));
        }
        plan.adjustable = &["direct"];
        let found = || self.path.metadata().ok().map(|found| found.len() - found.len() % 512);
        plan.size = match self.size {
            Some(size) => Some(size.whole_blocks("size")?),
            None => found().filter(|&len| len > 0),
        };
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<FileDrive> {
        let shared = context.shared(async || self.open_once(&context).await).await?;
        if context.is_home() {
            context.spawn(health::watch(Arc::clone(&shared), context.clone()));
        }
        Ok(FileDrive::new(Arc::clone(&shared), context))
    }
}

impl File {
    async fn open_once(self, context: &Context) -> Setup<Arc<Shared>> {
        let kept = context.keep("state", 16).await?;
        if kept.is_new() {
            kept.store(READER_MARK, context.random());
        }
        let known = Record::find(context, &self.path)?.filter(|_| !context.must_format());
        if known.is_none() {
            kept.store(WRITES_LOST, 0);
        }
        let wanted = Wanted {
            store: context.name().into(),
            path: self.path,
            size: self.size.map(|size| size.whole_blocks("size")).transpose()?,
            direct: self.direct,
            is_restart: known.is_some() && !kept.is_new(),
            known,
            reader_mark: kept.load(READER_MARK),
        };
        let (image, change) = unblock(move || Image::open(wanted)).await?;
        if let Some(change) = change {
            context.on_failure(unblock(move || change.undo()));
        }
        let shared = Arc::new(Shared::new(image, kept));
        shared.save_record(context).await?;
        Ok(shared)
    }
}
