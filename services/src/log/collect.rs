//! Emptying segments: garbage collection, and for `csal` compaction too.

use super::lanes::{PATIENCE, backoff, is_worn};
use super::{Area, BLOCK, Frame, Log, Tag};
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use leap_sdk::{Durability, ZoneAction};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

/// How long work that is due, but has found nothing to do, waits to look again.
const IDLE: Duration = Duration::from_millis(10);
/// Segments that could not be emptied are tried again after this many passes.
const PARDON: u32 = 32;
/// How many blocks are fetched towards the processor at a time.
const HINTS: usize = 16;

/// A block, and where it is now.
#[derive(Clone, Copy)]
pub struct Move {
    pub from: u64,
    pub tag: Tag,
}

/// The service whose map points into a log.
pub trait Owner: 'static {
    /// Whether its counts of valid blocks are exact. If not, they only guide the choice of victims.
    const COUNTS_EXACTLY: bool;

    /// Says that the map is about to be asked about these blocks.
    fn prefetch(&self, blocks: impl Iterator<Item = u64>);

    /// Whether the map still points at this block.
    async fn is_valid(&self, block: Move) -> Result<bool>;

    /// A frame has copies of these blocks. Points the map at each whose old place it still has.
    async fn moved(&self, blocks: &[Option<Move>], frame: &Frame) -> Result;

    /// Makes sure that no power cut brings back a need for these segments.
    async fn settle(&self, area: &Area, segments: &[usize]) -> Result;

    /// The lanes for a tenant's blocks.
    fn lanes(&self, tenant: u16, is_collection: bool) -> Range<usize>;
}

/// The emptying of a few segments.
struct Pass<O> {
    owner: Rc<O>,
    from: Area,
    /// Those that are still expected to end up empty.
    victims: RefCell<Vec<usize>>,
    error: Cell<Option<Error>>,
    moved: Cell<u64>,
    frames: Cell<usize>,
    ended: Signal,
}

impl<O: Owner> Pass<O> {
    fn spare(&self, segment: usize, error: Error) {
        self.victims.borrow_mut().retain(|&victim| victim != segment);
        self.from.space.suspect(segment);
        self.error.set(Some(error));
    }

    /// Copies blocks into a frame. One that cannot be read stays where it is.
    async fn carry(&self, blocks: &[Move], frame: &Frame) -> Result {
        let (Area { store, space }, mut buffer) = (&self.from, frame.buffer());
        let (into, copied) =
            (buffer.sink(), RefCell::new(Vec::from_iter(blocks.iter().copied().map(Some))));
        let (mut next, hinted) = (0, Cell::new(0));
        let runs = blocks.chunk_by(|a, b| a.from + 1 == b.from).map(|run| {
            next += run.len();
            next - run.len()..next
        });
        let read = async |run: Range<usize>| {
            let part = into.slice(run.start * BLOCK as usize..run.end * BLOCK as usize);
            if run.start >= hinted.get() {
                hinted.set(blocks.len().min(run.start + HINTS));
                let next = &blocks[run.start..hinted.get()];
                store.prefetch_all(next.iter().map(|block| space.offset(block.from)));
            }
            store.read(space.offset(blocks[run.start].from), part, Request::new()).await
        };
        let copy = async |run: Range<usize>| {
            if read(run.clone()).await.is_err() {
                for index in run {
                    if let Err(error) = read(index..index + 1).await {
                        self.spare(space.segment(blocks[index].from), error);
                        copied.borrow_mut()[index] = None;
                    }
                }
            }
            Result::<()>::Ok(())
        };
        join_all(runs.map(copy)).await?;
        drop(into);
        let copied = copied.take();
        frame.write(buffer, &copied).await?;
        self.moved.update(|count| count + blocks.len() as u64);
        self.owner.moved(&copied, frame).await
    }

    fn abort(&self, error: Option<Error>) {
        self.victims.take();
        self.error.update(|earlier| earlier.or(error));
    }
}

impl Log {
    /// Moves the valid blocks of some segments into this log, and frees those. `tags` lists a
    /// segment's blocks. Returns how many were moved.
    pub async fn empty<O: Owner>(
        self: &Rc<Self>,
        owner: &Rc<O>,
        from: &Area,
        victims: Vec<usize>,
        tags: impl AsyncFn(usize) -> Result<Vec<Move>>,
    ) -> Result<u64> {
        let (error, moved, frames, ended) = Default::default();
        let (owner, list) = (owner.clone(), victims.clone().into());
        let pass =
            Rc::new(Pass { owner, from: from.clone(), victims: list, error, moved, frames, ended });
        let (space, is_collection) = (&from.space, std::ptr::eq(from, &self.area));

        let streams = RefCell::new(BTreeMap::<_, Vec<Move>>::new());
        let sort = async |blocks: &[Move]| {
            pass.owner.prefetch(blocks.iter().map(|block| block.tag.block));
            for &block in blocks {
                if pass.owner.is_valid(block).await? {
                    let lanes = pass.owner.lanes(block.tag.tenant, is_collection);
                    streams.borrow_mut().entry((lanes.start, lanes.end)).or_default().push(block);
                }
            }
            Result::<()>::Ok(())
        };
        let survey = async |segment| {
            let look = async {
                for blocks in tags(segment).await?.chunks(1024) {
                    join_all(blocks.chunks(64).map(sort)).await?;
                    self.context.yield_now().await;
                }
                Ok(())
            };
            if !(O::COUNTS_EXACTLY && space.valid(segment) == 0) {
                look.await.unwrap_or_else(|error| pass.spare(segment, error));
            }
            Result::<()>::Ok(())
        };
        join_all(victims.into_iter().map(survey)).await?;
        let send = |((start, end), blocks)| self.send(&pass, start..end, blocks);
        join_all(streams.take().into_iter().map(send))
            .await
            .unwrap_or_else(|it| pass.abort(Some(it)));
        pass.ended.until(|| pass.frames.get() == 0).await;

        for segment in pass.victims.take() {
            match O::COUNTS_EXACTLY && space.valid(segment) != 0 {
                // Its reverse map is damaged, but the map still finds its blocks.
                true => pass.spare(segment, Error::Corrupt),
                false => pass.victims.borrow_mut().push(segment),
            }
        }
        let emptied = pass.victims.take();
        if emptied.is_empty() {
            return pass.error.get().map_or(Ok(pass.moved.get()), Err);
        }
        pass.owner.settle(from, &emptied).await?;
        // All at once, since their erases take long and are on different chips.
        let recycle =
            |some: &[usize]| join_all(Vec::from(some).into_iter().map(|it| self.recycle(from, it)));
        join_all(emptied.chunks(16).map(recycle)).await.map(|()| pass.moved.get())
    }

    /// Starts a task for each frame of one stream.
    async fn send<O: Owner>(
        self: &Rc<Self>,
        pass: &Rc<Pass<O>>,
        lanes: Range<usize>,
        mut blocks: Vec<Move>,
    ) -> Result {
        blocks.sort_unstable_by_key(|block| block.from);
        let (blocks, mut done) = (Rc::new(blocks), 0);
        while done < blocks.len() {
            if self.is_paused.get() || pass.victims.borrow().is_empty() {
                pass.abort(None);
                break;
            }
            let frame = self.reserve(lanes.clone(), (blocks.len() - done) as u64).await?;
            let (pass, blocks, part) = (pass.clone(), blocks.clone(), done..done + frame.room);
            done = part.end;
            pass.frames.update(|count| count + 1);
            self.context.spawn(async move {
                pass.carry(&blocks[part], &frame).await.unwrap_or_else(|it| pass.abort(Some(it)));
                pass.frames.update(|count| count - 1);
                pass.ended.notify();
            });
        }
        Ok(())
    }

    async fn recycle(&self, area: &Area, segment: usize) -> Result {
        let Area { store, space } = area;
        // No more reads can start, since the map has left it.
        while space.is_being_read(segment) {
            self.context.sleep(Duration::from_micros(50)).await;
        }
        space.close(segment, 0);
        let (geometry, start, request) =
            (store.geometry(), space.extent.offset(segment, 0), Request::new());
        // RAM and a write buffer are about to be written again, and gain nothing from a discard.
        let is_device =
            geometry.durability == Durability::PowerCut || u64::from(geometry.write_unit) > BLOCK;
        let outcome = match geometry.zones {
            Some(_) => store.manage_zone(start, ZoneAction::Reset, request).await,
            None if is_device && std::ptr::eq(area, &self.area) => {
                store.discard(start, space.extent.blocks * BLOCK, request).await?;
                // Or a power cut could let the discard land on what is written next.
                store.flush(request).await
            }
            None => Ok(()),
        };
        match outcome {
            Err(error) if !is_worn(error) => return Err(error),
            _ => space.release(segment, outcome.is_ok()),
        }
        Ok(())
    }

    /// Does passes over an area whenever they are due. A pass says whether it found any work.
    pub async fn tend(
        &self,
        area: &Area,
        is_due: impl Fn() -> bool,
        pass: impl AsyncFn() -> Result<bool>,
    ) {
        let (progress, mut failures) = (self.progress(), 0);
        for count in (0..PARDON).cycle() {
            progress.bell.until(|| (!self.is_paused.get() && is_due()).then_some(())).await;
            if count == 0 {
                area.space.pardon();
            }
            self.working.update(|count| count + 1);
            let outcome = pass().await;
            self.working.update(|count| count - 1);
            progress.bell.ring();
            match outcome {
                Ok(has_worked) => {
                    if std::mem::take(&mut failures) > PATIENCE {
                        progress.recover();
                    }
                    if has_worked {
                        self.context.yield_now().await
                    } else {
                        self.context.sleep(IDLE).await
                    }
                }
                Err(error) => {
                    failures += 1;
                    if failures > PATIENCE {
                        progress.report(error);
                    }
                    self.context.sleep(backoff(failures)).await;
                }
            }
        }
    }

    /// Collects garbage until the drive is closed. It also levels wear, if asked.
    pub async fn collect<O: Owner>(self: Rc<Self>, owner: Rc<O>, levels_wear: bool) {
        let (space, limits, has_levelled) =
            (&self.area.space, self.shared.limits, Cell::new(false));
        let pass = async || {
            let mut victims = space.victims(limits.batch as usize, limits.usable);
            if victims.is_empty() {
                return if self.shared.has_room() { Ok(false) } else { Err(Error::Full) };
            }
            let mut room = space.free().saturating_sub(limits.inflow) * limits.usable / 2;
            // Levelling frees nothing, so it takes no more than every other pass.
            if levels_wear && room >= limits.usable && !has_levelled.take() {
                let laggard = space.laggard().filter(|it| !victims.contains(it));
                has_levelled.set(laggard.inspect(|&it| victims.insert(0, it)).is_some());
            }
            let fits =
                |&&it: &&usize| room.checked_sub(space.valid(it)).map(|left| room = left).is_some();
            victims.truncate(victims.iter().take_while(fits).count().max(1));
            let moved =
                self.empty(&owner, &self.area, victims, async |it| self.tags(it).await).await?;
            self.collected_blocks.update(|count| count + moved);
            Ok(true)
        };
        self.tend(&self.area, || space.free() < limits.ceiling, pass).await;
    }

    /// Stops the background work that [`Log::tend`] does on this core.
    pub async fn pause(&self) -> Result {
        self.is_paused.set(true);
        self.progress().wait(|| (self.working.get() == 0).then_some(())).await
    }

    pub fn resume(&self) {
        self.is_paused.set(false);
        self.progress().bell.ring();
    }
}
