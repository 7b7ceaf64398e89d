//! Each block is compressed by itself, and packed into a log.

mod layout;
mod segments;

use crate::layout::check_blocks;
use layout::Layout;
use leap_log::{Codec, Log, drive_size};
use leap_sdk::prelude::*;
use segments::Segments;

/// Compresses blocks as they are written, and gives the space that it saves back to its store.
#[derive(Deserialize, JsonSchema)]
pub struct Compress {
    /// The store that holds the data. It is formatted on first use.
    on: Store,
    /// The drive's size. By default it is what fits even if nothing shrinks.
    size: Option<Size>,
    /// How new data is compressed. What was written earlier stays readable.
    #[serde(default)]
    codec: Codec,
    /// RAM for the map: 16MiB by default. Each MiB covers 512 MiB of data in frequent use.
    cache_size: Option<Size>,
}

impl Service for Compress {
    const NAME: &str = "compress";
    type Drive = Log<Segments>;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["codec", "cache_size"];
        plan.size = self.size.map(drive_size).transpose()?;
        let fits = |room| Layout::new(&self.on, room, plan.size).map(drop);
        self.on.planned_size().map_or(Ok(()), fits)
    }

    async fn open(self, context: Context) -> Setup<Self::Drive> {
        let (on, size) = (self.on, self.size.map(drive_size).transpose()?);
        check_blocks(&on)?;
        let (layout, origin) = Layout::open(&context, &on, size).await?;
        let size = size.unwrap_or(layout.safe_size());
        let segments = Segments::open(&context, on, layout, origin, size, self.cache_size).await?;
        Log::start(&context, segments, Some(self.codec)).await
    }
}
