//! Making the next version.

use super::MAX_BYTES;
use super::chain::{self, Fate, LOGGED, TAGS, VERSION};
use super::log::Log;
use super::pins::PUBLISHED;
use super::read::blocks_of;
use crate::layout::BLOCK;
use leap_sdk::persist::{Change, Interruption, Reservation};
use leap_sdk::prelude::*;
use leap_sdk::{edges, is_zero};
use smallvec::SmallVec;
use std::ops::Range;

/// So many commits' tags are remembered, each in the slot that it gives modulo this.
const TAG_SLOTS: u64 = 256;

/// Bytes of the drive and their new contents: data, or zeroes.
pub struct Extent {
    pub range: Range<u64>,
    pub data: Option<Source>,
}

/// What else happens at the instant that a version is made.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Unless it is 0, a version that was made with this tag is not made again.
    pub tag: u64,
    pub publishes: bool,
    pub pins: bool,
}

/// Whole blocks, and the places that they go to, unless they are zeroes.
struct Run {
    blocks: Range<u64>,
    places: Option<(Reservation, Source)>,
}

type Runs = SmallVec<[Run; 2]>;

/// What a transaction did, for the copies in memory.
struct Made {
    version: u64,
    logged: u64,
    pin_slot: Option<u64>,
}

fn is_whole(range: &Range<u64>) -> bool {
    (range.start | range.end).is_multiple_of(BLOCK)
}

impl Log {
    /// Writes extents, which are in order and apart, as one version. Returns its number.
    pub async fn write(
        &self,
        extents: &[Extent],
        options: Options,
        request: Request,
    ) -> Result<u64> {
        let hull = extents.first().zip(extents.last());
        let hull =
            hull.map_or(0..0, |(first, last)| blocks_of(&(first.range.start..last.range.end)));
        let blocks = extents.iter().map(|extent| blocks_of(&extent.range).count()).sum();
        let _room = self.transit.acquire(blocks).await;
        // Only a block that is patched must stay as it is while the data is written.
        let mut held = None;
        if !extents.iter().all(|extent| is_whole(&extent.range)) {
            held = Some(self.lock.exclusive(hull.clone()).await);
        }
        let runs = self.find_places(extents, request).await?;
        let writes = runs.iter().flat_map(|run| &run.places).flat_map(|(places, data)| {
            let mut done = 0;
            self.layout.spans(places.units()).map(move |span| {
                let part = done..done + (span.end - span.start) as usize;
                done = part.end;
                self.on.write(span.start, data.slice(part), request.with_fua(false))
            })
        });
        join_all(writes).await?;
        let _held = match held {
            Some(held) => held,
            None => self.lock.exclusive(hull).await,
        };
        loop {
            match self.map.update(|change| self.advance(change, &runs, options)).await {
                Err(Error::Full) if self.is_checkpoint_due() => self.checkpoint().await?,
                Err(error) => return Err(error),
                Ok(Err(earlier)) => return Ok(earlier),
                Ok(Ok(made)) => return Ok(self.note(made, options)),
            }
        }
    }

    /// Turns extents into whole blocks, and reserves places for those.
    async fn find_places(&self, extents: &[Extent], request: Request) -> Result<Runs> {
        let (mut runs, mut patched) = (Runs::new(), SmallVec::<[(u64, Buffer); 2]>::new());
        for Extent { range, data } in extents {
            for part in edges(range.clone(), BLOCK).into_iter().filter(|part| !part.is_empty()) {
                let blocks = blocks_of(&part);
                let data = data.as_ref().map(|data| data.piece(range.start, &part));
                if is_whole(&part) {
                    match data {
                        Some(data) => self.reserve(&mut runs, blocks, data).await?,
                        None => runs.push(Run { blocks, places: None }),
                    }
                    continue;
                }
                if patched.last().is_none_or(|(block, _)| *block != blocks.start) {
                    let (mut bytes, read) =
                        (Buffer::new(BLOCK as usize), request.patient().with_fua(false));
                    self.gather(None, blocks.start * BLOCK, bytes.sink(), read).await?;
                    patched.push((blocks.start, bytes));
                }
                let (_, bytes) = patched.last_mut().expect("the block has been read");
                let bytes = &mut bytes[(part.start % BLOCK) as usize..][..part.count()];
                match data {
                    Some(data) => data.copy_to(bytes)?,
                    None => bytes.fill(0),
                }
            }
        }
        for (block, bytes) in patched {
            if is_zero(&bytes) {
                runs.push(Run { blocks: block..block + 1, places: None });
            } else {
                self.reserve(&mut runs, block..block + 1, bytes.freeze().source()).await?;
            }
        }
        Ok(runs)
    }

    async fn reserve(&self, runs: &mut Runs, blocks: Range<u64>, data: Source) -> Result {
        let mut first = blocks.start;
        while first < blocks.end {
            match self.space.reserve(blocks.end - first).await {
                // `transit` promises a place, but other writes can take each one that is found.
                Err(Error::Full) => self.context.yield_now().await,
                Err(error) => return Err(error),
                Ok(places) => {
                    let end = first + places.units().count() as u64;
                    let data = data.piece(blocks.start * BLOCK, &(first * BLOCK..end * BLOCK));
                    runs.push(Run { blocks: first..end, places: Some((places, data)) });
                    first = end;
                }
            }
        }
        Ok(())
    }

    /// The transaction. Its inner error is the version that the same tag has made already.
    fn advance(
        &self,
        change: &mut Change,
        runs: &[Run],
        options: Options,
    ) -> Result<Result<Made, u64>, Interruption> {
        let tag_key = TAGS + 2 * (options.tag % TAG_SLOTS);
        if options.tag != 0 && change.set(tag_key, options.tag)? == options.tag {
            return change.get(tag_key + 1).map(Err);
        }
        let version = change.add(VERSION, 1)?;
        if options.tag != 0 {
            change.set(tag_key + 1, version)?;
        }
        let (versions, mut growth, mut logged) = ([self.pins.kept.newest(), version], 0, 0);
        for Run { blocks, places } in runs {
            let mut units = 0..0;
            if let Some((places, _)) = places {
                self.space.claim(change, places)?;
                units = places.units();
            }
            growth += (units.end - units.start) as i64;
            for block in blocks.clone() {
                match chain::replace(change, &self.space, block, units.next(), versions)? {
                    Fate::HadNone => {}
                    Fate::Freed => growth -= 1,
                    Fate::Logged => logged += 1,
                }
            }
        }
        if growth > self.free() as i64 {
            return Err(Error::Full.into());
        }
        if options.publishes {
            self.pins.set(change, PUBLISHED, version)?;
        }
        let pin_slot = options.pins.then(|| self.pins.set(change, &version.to_string(), version));
        Ok(Ok(Made {
            version,
            pin_slot: pin_slot.transpose()?,
            logged: change.add(LOGGED, logged)?,
        }))
    }

    fn note(&self, Made { version, logged, pin_slot }: Made, options: Options) -> u64 {
        self.latest.set(version);
        self.logged.set(logged);
        if options.publishes {
            self.pins.note(PUBLISHED, 0, version);
        }
        pin_slot.inspect(|&slot| self.pins.note(&version.to_string(), slot, version));
        self.warn_if_filling();
        version
    }

    /// Zeroes a range: as one version if a write of its size would be, and else piece by piece.
    pub async fn zero(&self, mut range: Range<u64>, request: Request) -> Result {
        let most = u64::from(MAX_BYTES);
        let mut is_long = range.end - range.start > most;
        loop {
            let mut end = range.end;
            if is_long {
                let blocks = blocks_of(&range);
                let keys = chain::head(blocks.start)..chain::head(blocks.end);
                let Some((key, _)) = self.map.next(keys).await? else { return Ok(()) };
                let block = (key - chain::HEADS) / 2;
                (range.start, end) =
                    (range.start.max(block * BLOCK), end.min(block * BLOCK + most));
            }
            let extent = Extent { range: range.start..end, data: None };
            self.write(&[extent], Options::default(), request).await?;
            (range.start, is_long) = (end, end < range.end);
            if !is_long {
                return Ok(());
            }
            self.context.yield_now().await;
        }
    }
}
