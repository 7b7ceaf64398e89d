//! Predicting on an open-channel drive, where each chip and each channel has a queue of its own.

use super::{Job, Kind, SIZE_CLASSES, size_class};
use leap_sdk::{Geometry, pieces};
use std::ops::Range;

/// A page's program time depends on its place in its block. So many places are told apart.
const PLACES: u64 = 4096;
/// A drive that claims more is treated as one that does not say.
const MOST_CHIPS: u64 = 1 << 16;

/// A running average of nanoseconds, or 0 until there is a sample.
#[derive(Clone, Copy, Default)]
struct Estimate(u64);

impl Estimate {
    /// One sample that met something unseen must not make every read look late.
    fn learn(&mut self, sample: u64) {
        self.0 = if self.0 == 0 { sample } else { (7 * self.0 + sample.min(2 * self.0 + 8)) / 8 };
    }
}

#[derive(Clone, Copy, Default)]
struct Chip {
    jobs: u32,
    /// What they were each predicted to take, added up.
    backlog: u64,
    /// When the first of them had the chip.
    since: u64,
}

pub struct Booking {
    chip: usize,
    cost: u64,
    /// If it found its chip idle, how long it was to wait for the channel.
    channel_wait: Option<u64>,
}

pub struct Chips {
    zone_size: u64,
    page_size: u64,
    /// Chip `c` is on channel `c % channels`.
    chips: Vec<Chip>,
    /// When each is next free.
    channels: Vec<u64>,
    /// For each 4 KiB of a read.
    reads: [Estimate; SIZE_CLASSES],
    /// How many 256ths of a read's time it has the channel for.
    channel_part: u64,
    programs: Vec<Estimate>,
    any_program: Estimate,
    erase: Estimate,
}

impl Chips {
    pub fn new(geometry: &Geometry) -> Option<Self> {
        let zones = geometry.zones?;
        let chips = u64::from(zones.channels) * u64::from(zones.chips_per_channel);
        (1..=MOST_CHIPS).contains(&chips).then(|| Self {
            zone_size: zones.size,
            page_size: geometry.write_unit.max(geometry.block_size).into(),
            chips: vec![Chip::default(); chips as usize],
            channels: vec![0; zones.channels as usize],
            reads: Default::default(),
            channel_part: 128,
            programs: vec![Estimate::default(); PLACES as usize],
            any_program: Estimate::default(),
            erase: Estimate::default(),
        })
    }

    fn chip_of(&self, offset: u64) -> usize {
        (offset / self.zone_size % self.chips.len() as u64) as usize
    }

    /// The pages that a write completes, numbered within their zone.
    fn pages(&self, job: &Job) -> Range<u64> {
        let start = job.offset % self.zone_size;
        start / self.page_size..(start + job.len) / self.page_size
    }

    fn read_cost(&self, len: u64) -> u64 {
        self.reads[size_class(len)].0 * len.div_ceil(4096)
    }

    fn program_cost(&self, page: u64) -> u64 {
        match self.programs[(page % PLACES) as usize] {
            Estimate(0) => self.any_program.0,
            Estimate(known) => known,
        }
    }

    /// How long a new job would wait for its chip, and for its channel.
    fn waits(&self, chip: usize, now: u64) -> (u64, u64) {
        let Chip { jobs, backlog, since } = self.chips[chip];
        // A chip that is overdue is taken to be half way.
        let for_chip = if jobs == 0 { 0 } else { now.abs_diff(since + backlog) };
        (for_chip, self.channels[chip % self.channels.len()].saturating_sub(now))
    }

    /// How long a read would take. It is as late as its latest part.
    pub fn predict(&self, job: &Job) -> u64 {
        let time = |part: Range<u64>| {
            let (for_chip, for_channel) = self.waits(self.chip_of(part.start), job.began);
            for_chip.max(for_channel) + self.read_cost(part.end - part.start)
        };
        pieces(job.offset..job.offset + job.len, self.zone_size).map(time).fold(0, u64::max)
    }

    pub fn begin(&mut self, job: &Job) -> Booking {
        let cost = match job.kind {
            Kind::Read => self.read_cost(job.len),
            Kind::Write => self.pages(job).map(|page| self.program_cost(page)).sum(),
            Kind::Append => self.any_program.0 * job.len / self.page_size,
            Kind::Erase => self.erase.0,
        };
        let chip = self.chip_of(job.offset);
        let channel_wait = (self.chips[chip].jobs == 0).then(|| self.waits(chip, job.began).1);
        if let Some(wait) = channel_wait {
            self.chips[chip].since = job.began + wait;
            // A write's later pages cross the channel only as the earlier ones are programmed.
            let moved = if job.kind == Kind::Read { job.len } else { job.len.min(self.page_size) };
            let (busy, channel) = (self.read_cost(moved), chip % self.channels.len());
            self.channels[channel] = job.began + wait + busy * self.channel_part / 256;
        }
        self.chips[chip].jobs += 1;
        self.chips[chip].backlog += cost;
        Booking { chip, cost, channel_wait }
    }

    pub fn end(&mut self, job: &Job, booking: &Booking, now: u64, learns: bool) {
        let chip = &mut self.chips[booking.chip];
        let took = now.saturating_sub(chip.since.max(job.began));
        *chip = Chip { jobs: chip.jobs - 1, backlog: chip.backlog - booking.cost, since: now };
        match (job.kind, booking.channel_wait) {
            _ if !learns => {}
            (Kind::Read, Some(0)) => {
                self.reads[size_class(job.len)].learn(took / job.len.div_ceil(4096));
            }
            (Kind::Read, Some(1..)) => {
                let step = if took > booking.cost { 1 } else { -1 };
                self.channel_part = self.channel_part.saturating_add_signed(step).clamp(16, 256);
            }
            (Kind::Read, _) => {}
            (Kind::Write | Kind::Append, _) => self.learn_programs(self.pages(job), took),
            (Kind::Erase, _) => self.erase.learn(took),
        }
    }

    /// Shares a write's time among its pages, in proportion to what is known of them.
    fn learn_programs(&mut self, pages: Range<u64>, took: u64) {
        let Some(each) = took.checked_div(pages.end - pages.start) else { return };
        self.any_program.learn(each);
        let expected: u64 = pages.clone().map(|page| self.program_cost(page)).sum();
        for page in pages {
            let share = self.program_cost(page) as f64 / expected.max(1) as f64;
            self.programs[(page % PLACES) as usize].learn((took as f64 * share) as u64);
        }
    }
}
