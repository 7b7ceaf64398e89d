//! Appending frames to the open segments.
//!
//! A zone takes its writes in order, and two cores cannot agree on one. So a lane belongs to a core
//! for as long as that has frames in flight on it.

use super::tags::COVER;
use super::{BLOCK, Limits, Log, Move, Tag, has_metadata, lock};
use leap_sdk::ZoneAction;
use leap_sdk::prelude::*;
use std::ops::Range;
use std::rc::Rc;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// After this many failures in a row, those who wait are told.
pub(super) const PATIENCE: u32 = 3;
/// After this many, a segment is given up if there are others.
const ATTEMPTS: u32 = 6;

pub(super) fn backoff(failures: u32) -> Duration {
    Duration::from_millis(1 << failures.min(7))
}

pub(super) fn is_worn(error: Error) -> bool {
    matches!(error, Error::ZoneOffline | Error::ZoneReadOnly)
}

#[derive(Default)]
pub(super) struct Lane {
    segment: Option<usize>,
    /// How far the segment has been given out, sent, seen through, and surely written.
    reserved: u64,
    sent: u64,
    ended: u64,
    written: u64,
    is_broken: bool,
    in_flight: u32,
    core: usize,
    frames: usize,
    /// How many of the blocks that were given out the next trailer can cover.
    uncovered: u64,
    /// The tags of those that have been sent.
    recent: Vec<Option<Tag>>,
}

/// Room at the end of a segment. It must be written, and kept until the map has been told.
pub struct Frame {
    log: Rc<Log>,
    lane: usize,
    pub segment: usize,
    /// Within the segment: the data, padding and any trailer.
    pub blocks: Range<u64>,
    /// How many blocks of data it takes. It may be none.
    pub room: usize,
    /// How many tags its trailer has, if it has one.
    cover: Option<u64>,
}

enum Refusal {
    Busy,
    NoSegment,
}

/// Tells the other cores to leave this one its share of the lanes.
struct Waiting<'a>(&'a Log);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.shared.waiting[self.0.core].fetch_sub(1, SeqCst);
        self.0.progress().bell.ring();
    }
}

impl Lane {
    /// Gives out the next frame: its blocks, its room and its cover.
    fn cut(&mut self, wanted: u64, limits: &Limits, size: u64) -> (Range<u64>, u64, Option<u64>) {
        let start = self.reserved;
        let is_due = limits.always_has_trailer || self.uncovered + 3 * limits.frame > COVER;
        let room = wanted.min(limits.payload());
        let end = (start + room + u64::from(is_due)).next_multiple_of(limits.unit).min(size);
        let (len, has_trailer) = (end - start, is_due || end == size);
        // Trailers that each reach back as far as they can make fewer reads of them.
        self.uncovered = len + if self.uncovered + len - 1 > COVER { 0 } else { self.uncovered };
        let cover = has_trailer.then(|| self.uncovered - 1);
        if has_trailer && !limits.always_has_trailer {
            self.uncovered = 0;
        }
        self.reserved = end;
        (start..end, room.min(len - u64::from(has_trailer)), cover)
    }
}

impl Log {
    /// Waits for a frame of up to `wanted` blocks on one of these lanes, or on any if they can
    /// open no segment.
    pub async fn reserve(self: &Rc<Self>, lanes: Range<usize>, wanted: u64) -> Result<Frame> {
        let mut waiting = None;
        let attempt = || {
            let found = match self.try_lanes(lanes.clone(), wanted) {
                Err(Refusal::NoSegment) => self.try_lanes(0..self.shared.lanes.len(), wanted),
                found => found,
            };
            match found {
                Ok(frame) => return Some(Ok(frame)),
                Err(Refusal::NoSegment) => return Some(Err(Error::Full)),
                Err(Refusal::Busy) => {}
            }
            if waiting.is_none() && self.shared.waiting.len() > 1 {
                self.shared.waiting[self.core].fetch_add(1, SeqCst);
                waiting = Some(Waiting(self));
            }
            None
        };
        self.progress().bell.until(attempt).await
    }

    fn try_lanes(self: &Rc<Self>, lanes: Range<usize>, wanted: u64) -> Result<Frame, Refusal> {
        let mut refusal = Refusal::NoSegment;
        for turn in self.cursor.get()..self.cursor.get() + lanes.len() {
            match self.try_lane(lanes.start + turn % lanes.len(), wanted) {
                Ok(frame) => {
                    self.cursor.set(turn + 1);
                    return Ok(frame);
                }
                Err(Refusal::Busy) => refusal = Refusal::Busy,
                Err(Refusal::NoSegment) => {}
            }
        }
        Err(refusal)
    }

    fn try_lane(self: &Rc<Self>, index: usize, wanted: u64) -> Result<Frame, Refusal> {
        let (shared, space) = (&*self.shared, &self.area.space);
        let lane = &mut *lock(&shared.lanes[index]);
        // The next segment waits for this one's end, so that few zones are open.
        let is_spent = lane.is_broken || lane.reserved == space.extent.blocks;
        let is_full = is_spent || lane.core != self.core || lane.in_flight == shared.limits.depth;
        // Each lane favours a core, and not always the same, since there may be more cores.
        let favoured = (index + lane.frames / 64) % shared.waiting.len();
        let is_wanted = favoured != self.core && shared.waiting[favoured].load(SeqCst) > 0;
        if lane.in_flight > 0 && is_full || is_wanted {
            return Err(Refusal::Busy);
        }
        let segment = match lane.segment {
            Some(segment) => segment,
            None => {
                let segment =
                    space.open(|it| self.distance(index, it)).ok_or(Refusal::NoSegment)?;
                let written = space.written(segment);
                (lane.reserved, lane.sent, lane.ended, lane.written) = [written; 4].into();
                *lane.segment.insert(segment)
            }
        };
        let (blocks, room, cover) = lane.cut(wanted, &shared.limits, space.extent.blocks);
        (lane.core, lane.in_flight, lane.frames) = (self.core, lane.in_flight + 1, lane.frames + 1);
        Ok(Frame { log: self.clone(), lane: index, segment, blocks, room: room as usize, cover })
    }

    /// A lane keeps to chips of its own, or failing that to its channel.
    fn distance(&self, lane: usize, segment: usize) -> u8 {
        let zones = self.area.store.geometry().zones;
        let Some(zones) = zones.filter(|it| it.channels > 0 && self.shared.limits.by_channel)
        else {
            return 0;
        };
        let (channels, chips) = (zones.channels as usize, zones.chips_per_channel.max(1) as usize);
        let chip =
            (self.area.space.extent.offset(segment, 0) / zones.size) as usize % (channels * chips);
        let lanes = self.shared.lanes.len().min(channels * chips);
        2 * u8::from(chip % lanes != lane % lanes) + u8::from(chip % channels != lane % channels)
    }
}

impl Frame {
    fn lane(&self) -> MutexGuard<'_, Lane> {
        lock(&self.log.shared.lanes[self.lane])
    }

    /// The place of its first block.
    pub fn place(&self) -> u64 {
        self.log.area.space.place(self.segment, self.blocks.start)
    }

    /// Its data goes at the start of this.
    pub fn buffer(&self) -> Buffer {
        Buffer::new(((self.blocks.end - self.blocks.start) * BLOCK) as usize)
    }

    /// Writes these blocks, after the frames before it. It fails only if the segment has
    /// been given up.
    pub async fn write(&self, mut buffer: Buffer, blocks: &[Option<Move>]) -> Result {
        let (log, store, start) = (&*self.log, &self.log.area.store, self.blocks.start);
        buffer[blocks.len() * BLOCK as usize..].fill(0);
        let tags = blocks.iter().map(|block| block.map(|it| it.tag));
        if has_metadata(store) {
            Tag::attach(tags.clone(), log.shared.salt, store, &mut buffer);
        }
        log.turn.until(|| self.lane().sent == start).await;
        self.add_trailer(&mut buffer, tags);
        log.turn.notify();
        let (data, offset) = (buffer.freeze(), log.area.space.offset(self.place()));
        let mut outcome = store.write(offset, data.source(), Request::new()).await;
        log.turn.until(|| self.lane().ended == start).await;

        let (mut again, mut failures) = (Request::new(), 0);
        again.repeated = true;
        while let Err(error) = outcome
            && !self.lane().is_broken
        {
            // A zone that is given up must stop counting as open.
            if is_worn(error)
                || failures >= ATTEMPTS && log.shared.has_room() && self.finish().await
            {
                tracing::warn!(store = store.name(), offset, %error, "a segment cannot be written");
                self.lane().is_broken = true;
                break;
            }
            if failures >= PATIENCE {
                log.progress().report(error);
            }
            // The first failure may be only that of the frame before.
            if failures > 0 {
                log.context.sleep(backoff(failures)).await;
            }
            failures += 1;
            outcome = store.write(offset, data.source(), again).await;
        }
        let mut lane = self.lane();
        lane.ended = self.blocks.end;
        log.turn.notify();
        if lane.is_broken {
            return Err(Error::Io);
        }
        lane.written = self.blocks.end;
        log.shared.written_blocks.fetch_add(self.blocks.end - start, Relaxed);
        if failures > PATIENCE {
            log.progress().recover();
        }
        Ok(())
    }

    fn add_trailer(&self, buffer: &mut Buffer, tags: impl Iterator<Item = Option<Tag>>) {
        let (lane, len) = (&mut *self.lane(), (self.blocks.end - self.blocks.start) as usize);
        lane.recent.drain(..lane.recent.len().saturating_sub(COVER as usize));
        lane.recent.extend(tags.chain(std::iter::repeat(None)).take(len));
        if let Some(cover) = self.cover {
            let (last, into) = (lane.recent.len() - 1, &mut buffer[(len - 1) * BLOCK as usize..]);
            let place = self.place() + len as u64 - 1;
            self.log.seal(place, &lane.recent[last - cover as usize..last], into);
        }
        lane.sent = self.blocks.end;
    }

    async fn finish(&self) -> bool {
        let (store, extent) = (&self.log.area.store, self.log.area.space.extent);
        let zone = extent.offset(self.segment, 0);
        match store.manage_zone(zone, ZoneAction::Finish, Request::new()).await {
            Ok(()) => true,
            // With no zones, a flush shows whether it is the whole store that fails.
            Err(Error::Unsupported) => store.flush(Request::new()).await.is_ok(),
            Err(error) => is_worn(error),
        }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let (space, mut lane) = (&self.log.area.space, self.lane());
        lane.in_flight -= 1;
        if lane.in_flight == 0 && (lane.is_broken || lane.reserved == space.extent.blocks) {
            space.close(self.segment, lane.written);
            (lane.segment, lane.is_broken, lane.uncovered) = (None, false, 0);
        }
        drop(lane);
        space.progress.bell.ring();
    }
}
