//! When garbage is collected.
//!
//! A plane that is short of free blocks collects one victim at a time, as soon as its window
//! (TeaFA) and its group (ttFlash) allow. One that has run out does so at once.

use super::ftl::{Cells, Freed};
use super::{Controller, Event, aging};
use crate::flash::commands::{Advice, Window};
use crate::flash::design::RESERVE_BLOCKS;
use crate::flash::presets::Hardware;
use crate::flash::tally::Count;
use std::ops::Range;

const LONGEST_WINDOW: f64 = 10e9;

pub struct Collector {
    /// For each plane, the time of the one `Collect` event that counts.
    due: Vec<Option<u64>>,
    /// For each group of planes, when its last collection ends.
    busy_until: Vec<u64>,
    windows: Option<Windows>,
}

#[derive(Clone, Copy)]
struct Windows {
    length: u64,
    period: u64,
    /// They open at this time, modulo the period.
    phase: u64,
}

impl Windows {
    /// The window that is open at `time`, or else the last that was.
    fn latest(self, time: u64) -> Range<u64> {
        let age = (time + self.period - self.phase) % self.period;
        time.saturating_sub(age)..(time + self.length).saturating_sub(age)
    }
}

impl Collector {
    pub fn new(hardware: &Hardware) -> Self {
        let (planes, channels) = (hardware.planes() as usize, hardware.channels as usize);
        Self { due: vec![None; planes], busy_until: vec![0; planes / channels], windows: None }
    }
}

impl Controller {
    fn free_blocks(&self, plane: u32) -> u32 {
        self.ftl.free_blocks(plane, Cells::Dense)
    }

    /// Has a plane that is short of free blocks try to collect.
    pub(super) fn want_turn(&mut self, plane: u32) {
        if self.collector.due[plane as usize].is_none() {
            self.try_at(plane, self.nand.now);
        }
    }

    fn try_at(&mut self, plane: u32, time: u64) {
        let is_short = self.free_blocks(plane) < self.layout.free_blocks;
        self.collector.due[plane as usize] = is_short.then_some(time);
        if is_short {
            self.schedule(time, Event::Collect { plane });
        }
    }

    pub(super) fn take_turn(&mut self, plane: u32, due: u64) {
        if self.collector.due[plane as usize] != Some(due) {
            return;
        }
        let (now, channels) = (self.nand.now, self.nand.hardware.channels);
        let mut chosen = plane;
        if self.layout.rotating_gc {
            let busy_until = self.collector.busy_until[(plane / channels) as usize];
            if busy_until > now {
                return self.try_at(plane, busy_until);
            }
            let group = plane - plane % channels..plane - plane % channels + channels;
            chosen = group.min_by_key(|&it| self.free_blocks(it)).unwrap_or(plane);
        }
        if self.free_blocks(plane) >= self.layout.free_blocks {
            return self.try_at(plane, now);
        }
        let next = self.next_window(chosen).unwrap_or_else(|| self.collect(chosen));
        self.try_at(plane, next);
    }

    /// When the next window opens, if a plane must wait for it.
    fn next_window(&self, plane: u32) -> Option<u64> {
        let windows = self.collector.windows?;
        let (window, start) = (windows.latest(self.nand.now), self.nand.idle_at(plane));
        let span = self.collection_time(self.ftl.victim(plane, Cells::Dense).1);
        let fits =
            start + span <= window.end || span > windows.length && self.nand.now < window.end;
        (!fits).then(|| window.end + windows.period - windows.length)
    }

    fn collection_time(&self, units: u32) -> u64 {
        let Hardware { read, program, erase, .. } = self.nand.hardware;
        let pages = u64::from(units * self.pages_per_unit());
        pages * (read[0] + read[1] + program[0] + program[1]) / 2 + erase
    }

    fn free_victim(&mut self, plane: u32, cells: Cells, count: Count) -> u64 {
        let Freed { block, moved } = self.ftl.free_victim(plane, cells);
        self.tally.add(count, u64::from(moved) * self.layout.unit);
        self.tally.erase(block.into());
        self.nand.collect(plane, self.collection_time(moved), self.layout.gc)
    }

    fn collect(&mut self, plane: u32) -> u64 {
        self.tally.add(Count::Collections, 1);
        let end = self.free_victim(plane, Cells::Dense, Count::CollectedBytes);
        let group = &mut self.collector.busy_until[(plane / self.nand.hardware.channels) as usize];
        *group = end.max(*group);
        end
    }

    /// Makes sure that a plane can take one more unit, whosever turn it is.
    pub(super) fn make_room(&mut self, plane: u32, cells: Cells) {
        if cells == Cells::Slc && !self.ftl.is_slc_full(plane) {
            return;
        }
        while self.free_blocks(plane) < RESERVE_BLOCKS {
            self.tally.add(Count::ForcedCollections, 1);
            self.collect(plane);
        }
        if cells == Cells::Slc {
            self.free_victim(plane, Cells::Slc, Count::EvictedBytes);
        }
    }

    pub fn set_window(&mut self, window: Window) {
        let [length, period, delay] =
            [window.length_micros, window.period_micros, window.delay_micros]
                .map(|micros| u64::from(micros) * 1000);
        let now = self.nand.now;
        self.collector.windows =
            (length > 0).then(|| Windows { length, period, phase: (now + delay) % period });
        for plane in 0..self.nand.hardware.planes() {
            self.try_at(plane, now + self.nand.collection_wait(plane));
        }
    }

    /// The dissertation's 3.2.4: the window is at most `room / (turns * load - collected)`.
    pub fn advise(&self, turns: u32, written_bytes_per_second: u64) -> Advice {
        let (layout, hardware) = (&self.layout, &self.nand.hardware);
        let (planes, per_block) = (f64::from(hardware.planes()), f64::from(layout.units_per_block));
        // Rates are in units a nanosecond, on one plane.
        let valid = aging::victim_share(layout, hardware.planes()) * per_block;
        let freed = (per_block - valid).max(1.0);
        let collection = self.collection_time(valid as u32).max(1) as f64;
        let program = u64::from(self.pages_per_unit()) * (hardware.program[0] + hardware.transfer);
        let load = match written_bytes_per_second {
            0 => freed / (collection + freed * program as f64),
            bytes => bytes as f64 / 1e9 / layout.unit as f64 / planes,
        };
        let room = f64::from(layout.free_blocks - RESERVE_BLOCKS) * per_block;
        // Whatever a window could collect, the room must last through the others' turns.
        let drain = (f64::from(turns) * load - freed / collection).max(f64::from(turns - 1) * load);
        let longest = self.collection_time(layout.units_per_block) as f64;
        let micros = |nanos: f64| (nanos / 1000.0).ceil().max(1.0) as u32;
        Advice {
            window_micros: micros((room / drain).min(LONGEST_WINDOW).max(longest)),
            collection_micros: micros(longest),
        }
    }
}
