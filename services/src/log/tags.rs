//! The reverse map: tags in the blocks' metadata, and in trailers.
//!
//! A trailer is a block with the tags of those before it. Reading from a segment's end finds them
//! all, and steps over a frame that a power cut left without its trailer.

use super::{BLOCK, Log, Move};
use leap_sdk::prelude::*;
use std::sync::atomic::Ordering::Relaxed;

const BYTES: usize = 16;
/// The most tags in a trailer. Its header is as long as one.
pub(super) const COVER: u64 = BLOCK / BYTES as u64 - 1;

/// What a block of a log is.
#[derive(Clone, Copy)]
pub struct Tag {
    /// Its address on the drive.
    pub block: u64,
    pub tenant: u16,
    /// Higher for a later write.
    pub sequence: u64,
}

pub fn has_metadata(store: &Store) -> bool {
    let geometry = store.geometry();
    u64::from(geometry.block_size) == BLOCK && geometry.metadata_size as usize >= BYTES
}

fn words(bytes: &[u8]) -> [u64; 2] {
    [0, 1].map(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

fn put(words: [u64; 2], into: &mut [u8]) {
    into[..BYTES].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
}

impl Tag {
    /// Every address is below this.
    pub const BLOCKS: u64 = 1 << 40;

    /// Its address and tenant. It is never 0.
    #[inline]
    pub fn word(self) -> u64 {
        1 << 56 | u64::from(self.tenant) << 40 | self.block
    }

    #[inline]
    pub fn from_words([word, sequence]: [u64; 2]) -> Option<Self> {
        let (block, tenant) = (word % Self::BLOCKS, (word >> 40) as u16);
        (word >> 56 == 1).then_some(Self { block, tenant, sequence })
    }

    /// The salt makes nonsense of what another owner left in a store's metadata.
    fn encode(tag: Option<Self>, salt: u64, into: &mut [u8]) {
        put(tag.map_or([0; 2], |tag| [tag.word() ^ salt, tag.sequence]), into);
    }

    pub fn decode(bytes: &[u8], salt: u64) -> Option<Self> {
        let [word, sequence] = words(bytes);
        Self::from_words([word ^ salt, sequence]).filter(|_| word != 0)
    }

    /// Puts tags in a buffer's metadata, for a store that [`has_metadata`].
    pub fn attach(
        tags: impl Iterator<Item = Option<Self>>,
        salt: u64,
        store: &Store,
        to: &mut Buffer,
    ) {
        let size = store.geometry().metadata_size as usize;
        let mut metadata = to.attach_metadata(BLOCK as usize, size);
        tags.zip(metadata.chunks_mut(size)).for_each(|(tag, into)| Self::encode(tag, salt, into));
    }
}

impl Log {
    /// Fills the trailer at `place`.
    pub(super) fn seal(&self, place: u64, tags: &[Option<Tag>], into: &mut [u8]) {
        let (salt, space) = (self.shared.salt, &self.area.space);
        for (&tag, into) in tags.iter().zip(into.chunks_mut(BYTES).skip(1)) {
            Tag::encode(tag, salt, into);
        }
        let erases = space.erases(space.segment(place)).load(Relaxed).min(0xff_ffff);
        put([salt ^ place, erases << 8 | tags.len() as u64], into);
        let sum = crc_fast::crc32_iscsi(into);
        into[12..BYTES].copy_from_slice(&sum.to_le_bytes());
    }

    /// How many tags the trailer at `place` has, and its segment's erases, if it is one.
    fn unseal(&self, place: u64, block: &mut [u8]) -> Option<(u64, u64)> {
        let [mark, rest] = words(block);
        block[12..BYTES].fill(0);
        (mark == self.shared.salt ^ place && u64::from(crc_fast::crc32_iscsi(block)) == rest >> 32)
            .then_some((rest & 0xff, rest >> 8 & 0xff_ffff))
    }

    /// Every block of a segment that has a tag, in order. It also learns the segment's erases.
    pub async fn tags(&self, segment: usize) -> Result<Vec<Move>> {
        let (store, space, salt) = (&self.area.store, &self.area.space, self.shared.salt);
        let (first, mut found) = (space.place(segment, 0), Vec::new());
        let (mut place, mut block) = (first + space.written(segment), Buffer::new(BLOCK as usize));
        if has_metadata(store) {
            Tag::attach(std::iter::empty(), salt, store, &mut block);
        }
        while place > first {
            place -= 1;
            store.read(space.offset(place), block.sink(), Request::new()).await?;
            let Some((count, erases)) = self.unseal(place, &mut block) else {
                let tag = block.metadata().and_then(|bytes| Tag::decode(&bytes, salt));
                found.extend(tag.map(|tag| Move { from: place, tag }));
                continue;
            };
            space.erases(segment).fetch_max(erases, Relaxed);
            let count = count.min(place - first) as usize;
            for bytes in block.chunks(BYTES).skip(1).take(count).rev() {
                place -= 1;
                found.extend(Tag::decode(bytes, salt).map(|tag| Move { from: place, tag }));
            }
        }
        found.reverse();
        Ok(found)
    }
}
