//! Planes and channels, and the queues in front of them. Times are in nanoseconds.
//!
//! An operation is booked when it arrives, behind what is booked already, and so its end is known
//! at once. A plane serves in order of arrival. A channel is taken only once there is a page to
//! move, so a later transfer may use the gap before an earlier one.

use super::presets::Hardware;
use super::settings::Blocking;
use leap_sdk::Error;
use std::collections::VecDeque;
use std::ops::Range;

/// Plane `p` is on channel `p % channels`.
pub struct Nand {
    pub hardware: Hardware,
    /// When operations arrive. It never goes back.
    pub now: u64,
    planes: Vec<Plane>,
    channels: Vec<Channel>,
}

/// When each part is next free.
#[derive(Clone, Default)]
struct Plane {
    cells: u64,
    /// The register that faces the channel.
    register: u64,
    collecting_until: u64,
}

#[derive(Clone, Default)]
struct Channel {
    /// In order, and apart.
    booked: VecDeque<Range<u64>>,
    collecting_until: u64,
}

impl Channel {
    /// Takes the first gap of `span` from `earliest` on, and says when it ends.
    fn book(&mut self, now: u64, earliest: u64, span: u64) -> u64 {
        while self.booked.front().is_some_and(|first| first.end <= now) {
            self.booked.pop_front();
        }
        let mut next = self.booked.partition_point(|taken| taken.end <= earliest);
        let mut start = earliest;
        while let Some(taken) = self.booked.get(next).filter(|taken| taken.start < start + span) {
            (start, next) = (taken.end, next + 1);
        }
        match next.checked_sub(1).map(|before| &mut self.booked[before]) {
            Some(before) if before.end == start => before.end += span,
            _ if span > 0 => self.booked.insert(next, start..start + span),
            _ => {}
        }
        start + span
    }

    fn end(&self) -> u64 {
        self.booked.back().map_or(0, |last| last.end)
    }
}

/// 1 if this page of a block is in the slow upper bits of its cells, as profiled for FEMU.
fn level(page: u32) -> usize {
    usize::from(page == 7 || page == 10 || page >= 11 && (page - 11) % 4 >= 2)
}

impl Nand {
    pub fn new(hardware: Hardware) -> Self {
        let planes = vec![Plane::default(); hardware.planes() as usize];
        let channels = vec![Channel::default(); hardware.channels as usize];
        Self { hardware, now: 0, planes, channels }
    }

    fn channel(&self, plane: u32) -> &Channel {
        &self.channels[(plane % self.hardware.channels) as usize]
    }

    fn parts(&mut self, plane: u32) -> (&mut Plane, &mut Channel) {
        let channel = plane % self.hardware.channels;
        (&mut self.planes[plane as usize], &mut self.channels[channel as usize])
    }

    /// Reads a page, and moves `bytes` of it to the controller.
    pub fn read(&mut self, plane: u32, page: u32, bytes: u64) -> u64 {
        let Hardware { read, transfer, page_size, registers, .. } = self.hardware;
        let now = self.now;
        let (plane, channel) = self.parts(plane);
        let ready = (now.max(plane.cells) + read[level(page)]).max(plane.register);
        plane.register = channel.book(now, ready, transfer * bytes / page_size);
        plane.cells = if registers == 1 { plane.register } else { ready };
        plane.register
    }

    /// How long a page takes to program, outside the SLC buffer.
    pub fn program_time(&self, page: u32) -> u64 {
        self.hardware.program[level(page)]
    }

    /// Moves a page from the controller, and programs it, which takes `span`.
    pub fn program(&mut self, plane: u32, span: u64) -> u64 {
        let (Hardware { transfer, registers, .. }, now) = (self.hardware, self.now);
        let (plane, channel) = self.parts(plane);
        let start = channel.book(now, now.max(plane.register), transfer).max(plane.cells);
        plane.cells = start + span;
        plane.register = if registers == 1 { plane.cells } else { start };
        plane.cells
    }

    /// Keeps a plane busy inside itself for `span`, as an erase does.
    pub fn occupy(&mut self, plane: u32, span: u64) -> u64 {
        let end = self.idle_at(plane) + span;
        let plane = self.parts(plane).0;
        (plane.cells, plane.register) = (end, end);
        end
    }

    /// Collects garbage on a plane for `span`. Pages are copied without leaving it.
    pub fn collect(&mut self, plane: u32, span: u64, blocking: Blocking) -> u64 {
        let (now, mut start) = (self.now, self.idle_at(plane));
        let own = (plane % self.hardware.channels) as usize;
        let held = match blocking {
            Blocking::None => return now,
            Blocking::Plane => &mut [],
            Blocking::Channel => &mut self.channels[own..=own],
            Blocking::Controller => &mut self.channels[..],
        };
        start = held.iter().map(Channel::end).fold(start, u64::max);
        for channel in held {
            channel.collecting_until = channel.book(now, start, span);
        }
        let end = start + span;
        self.planes[plane as usize] = Plane { cells: end, register: end, collecting_until: end };
        end
    }

    /// When a plane will have done all that it has been given.
    pub fn idle_at(&self, plane: u32) -> u64 {
        let plane = &self.planes[plane as usize];
        self.now.max(plane.cells).max(plane.register)
    }

    /// When a plane can take another page from its channel.
    pub fn ready_at(&self, plane: u32) -> u64 {
        self.now.max(self.planes[plane as usize].register)
    }

    pub fn is_channel_busy(&self, plane: u32) -> bool {
        let booked = &self.channel(plane).booked;
        let next = booked.partition_point(|taken| taken.end <= self.now);
        booked.get(next).is_some_and(|taken| taken.start <= self.now + self.hardware.read[0])
    }

    /// How long a new operation would wait, if garbage collection is in its way. Otherwise 0.
    pub fn collection_wait(&self, plane: u32) -> u64 {
        let own = self.planes[plane as usize].collecting_until;
        let until = own.max(self.channel(plane).collecting_until);
        if until > self.now { until.max(self.idle_at(plane)) - self.now } else { 0 }
    }
}

/// The refusal of a read that would wait this long.
pub fn busy(wait: u64) -> Error {
    Error::Busy { micros: wait.div_ceil(1000).try_into().unwrap_or(u32::MAX) }
}
