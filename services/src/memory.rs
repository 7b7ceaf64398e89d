use leap_sdk::prelude::*;
use leap_sdk::{Durability, Kept, is_zero, pieces};
use std::sync::atomic::{AtomicU64, Ordering};

/// RAM is taken in pieces of this size, which is that of a huge page.
const CHUNK: u64 = 2 << 20;
/// The whole store is mapped, and a process has little more address space than this.
const MAX_SIZE: Size = Size(16 << 40);

/// RAM. Its contents survive a crash or an upgrade of the runtime, but not a stop of the node.
#[derive(Deserialize, JsonSchema)]
pub struct Memory {
    /// How much it holds. Only what is written takes RAM.
    pub(crate) size: Size,
}

pub struct MemoryDrive {
    size: u64,
    data: Kept,
    /// A bit for each chunk that may hold something. The others are never touched, since even
    /// reading shared memory allocates it.
    in_use: Kept,
    context: Context,
}

impl Service for Memory {
    const NAME: &str = "memory";
    const PER_CORE: bool = true;
    type Drive = MemoryDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        if self.size > MAX_SIZE {
            return Err(SetupError::in_key("size", format!("the most it can be is {MAX_SIZE}")));
        }
        plan.size = Some(self.size.whole_blocks("size")?);
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<MemoryDrive> {
        let chunks = self.size.0.div_ceil(CHUNK);
        let keep = async || {
            let data = context.keep("data", chunks * CHUNK).await?;
            Ok((data, context.keep("in-use", chunks.div_ceil(64) * 8).await?))
        };
        let (data, in_use) = (*context.shared(keep).await?).clone();
        Ok(MemoryDrive { size: self.size.0, data, in_use, context })
    }
}

impl MemoryDrive {
    #[inline]
    fn bit(&self, offset: u64) -> (&AtomicU64, u64) {
        let chunk = offset / CHUNK;
        (self.in_use.word(chunk / 64 * 8), 1 << (chunk % 64))
    }

    #[inline]
    fn is_in_use(&self, offset: u64) -> bool {
        let (word, bit) = self.bit(offset);
        word.load(Ordering::Acquire) & bit != 0
    }

    #[inline]
    fn take_chunk(&self, offset: u64) -> Result {
        if !self.is_in_use(offset) {
            self.data.reserve(offset - offset % CHUNK, CHUNK)?;
            let (word, bit) = self.bit(offset);
            word.fetch_or(bit, Ordering::SeqCst);
        }
        Ok(())
    }

    async fn free(&self, range: std::ops::Range<u64>) {
        for piece in pieces(range, CHUNK).filter(|piece| self.is_in_use(piece.start)) {
            self.data.zero(piece.start, piece.end - piece.start);
            let to_the_end = piece.end % CHUNK == 0 || self.size - piece.end < 512;
            if piece.start % CHUNK == 0 && to_the_end {
                let (word, bit) = self.bit(piece.start);
                word.fetch_and(!bit, Ordering::SeqCst);
                // For a write on another core that ended before the bit was cleared.
                self.data.zero(piece.start, CHUNK);
            }
            self.context.yield_now().await;
        }
    }
}

impl Drive for MemoryDrive {
    fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::new(self.size, 512);
        geometry.boundary = Some(CHUNK as u32);
        geometry.volatile_cache = false;
        geometry.durability = Durability::Restart;
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        if self.is_in_use(offset) {
            self.data.read_to(offset, &into);
        } else {
            into.zero();
        }
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, _: Request) -> Result {
        self.take_chunk(offset)?;
        self.data.write_from(offset, &from)?;
        // Another core may have freed the chunk meanwhile, and a free chunk must hold nothing.
        self.take_chunk(offset)
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.data.prefetch(offset);
        true
    }

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }

    async fn discard(&self, offset: u64, len: u64, _: Request) -> Result {
        // A word of the bitmap at a time, since the drive may be vast and empty.
        for span in pieces(offset..offset + len, 64 * CHUNK) {
            if self.bit(span.start).0.load(Ordering::Acquire) != 0 {
                self.free(span).await;
            } else if span.end % (4096 * CHUNK) == 0 {
                self.context.yield_now().await;
            }
        }
        Ok(())
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        let used = pieces(offset..offset + len, CHUNK).filter(|piece| self.is_in_use(piece.start));
        for piece in used {
            let mut bytes = self.context.buffer((piece.end - piece.start) as usize).await;
            self.data.read(piece.start, &mut bytes);
            if !is_zero(&bytes) {
                return Ok(false);
            }
            self.context.yield_now().await;
        }
        Ok(true)
    }

    fn status(&self, status: &mut Status) {
        if self.context.is_home() {
            let words = (0..self.in_use.size() / 8).map(|word| self.in_use.load(word * 8));
            let chunks: u64 = words.map(|word| u64::from(word.count_ones())).sum();
            status.used_bytes = Some((chunks * CHUNK).min(self.size));
        }
    }
}
