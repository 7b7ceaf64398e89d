//! A preset and the manifest's keys, checked and made into one drive.

use super::presets::Hardware;
use super::settings::{Blocking, Flash, Mode};
use leap_sdk::prelude::*;
use std::ops::RangeInclusive;

const MAX_SIZE: Size = Size(16 << 40);
const MAX_PLANES: u32 = 4096;
const MAX_ZONES: u64 = 1 << 22;
/// A small drive gets smaller blocks, until each plane has this many for data and for SLC.
const FEWEST_BLOCKS: (u64, u64) = (32, 8);
/// Likewise smaller zones, until a drive has this many, and each chip of an open-channel one.
const FEWEST_ZONES: (u64, u64) = (64, 16);
/// The fewest free blocks with which a plane can take a write, and still collect afterwards.
pub const RESERVE_BLOCKS: u32 = 2;

pub struct Design {
    pub size: u64,
    pub metadata_size: u32,
    pub hardware: Hardware,
    pub has_delays: bool,
    pub buffer: u64,
    pub endurance: u64,
    pub layout: Layout,
}

pub enum Layout {
    Block(BlockLayout),
    Zoned(ZoneLayout),
}

#[derive(Clone, Copy)]
pub struct BlockLayout {
    /// The bytes that one entry of the map covers.
    pub unit: u64,
    /// The map's entries: the drive's units, and their parity.
    pub slots: u32,
    pub units_per_block: u32,
    /// These four count the blocks of one plane. It collects while it has too few free.
    pub data_blocks: u32,
    pub garbage_blocks: u32,
    pub free_blocks: u32,
    pub slc_blocks: u32,
    pub gc: Blocking,
    pub is_aged: bool,
    /// If it is partitioned: how many units each chip holds.
    pub chip_units: Option<u32>,
    pub has_parity: bool,
    pub tolerant_read: bool,
    pub rotating_gc: bool,
    pub tolerant_flush: bool,
}

impl BlockLayout {
    pub fn blocks_per_plane(&self) -> u32 {
        self.data_blocks + self.garbage_blocks + self.free_blocks + self.slc_blocks
    }
}

#[derive(Clone)]
pub struct ZoneLayout {
    pub zone_size: u64,
    pub max_open: u32,
    pub is_open_channel: bool,
    pub bad_zones: Vec<u64>,
}

fn within(key: &str, given: Option<u32>, preset: u32, range: RangeInclusive<u32>) -> Setup<u32> {
    let problem = || format!("it must be from {} to {}", range.start(), range.end());
    let value = given.unwrap_or(preset);
    if range.contains(&value) { Ok(value) } else { Err(SetupError::in_key(key, problem())) }
}

fn power_of_two(key: &str, given: Option<Size>, preset: u64, range: [u64; 2]) -> Setup<u64> {
    let (value, [least, most]) = (given.unwrap_or(Size(preset)), range.map(Size));
    if value.0.is_power_of_two() && (least..=most).contains(&value) {
        return Ok(value.0);
    }
    Err(SetupError::in_key(key, format!("it must be a power of two from {least} to {most}")))
}

fn nanos(key: &str, given: Option<Interval>) -> Setup<Option<u64>> {
    match given.map(|time| time.0.as_nanos()) {
        Some(1_000_000_001..) => Err(SetupError::in_key(key, "the most it can be is 1s")),
        time => Ok(time.map(|time| time as u64)),
    }
}

/// Refuses the first of these keys that is set.
fn refuse(keys: &[(&str, bool)], problem: &str) -> Setup {
    let found = keys.iter().find(|(_, is_set)| *is_set);
    found.map_or(Ok(()), |(key, _)| Err(SetupError::in_key(key, problem)))
}

impl Design {
    /// To put a request's data into the controller's RAM, or take it out.
    pub fn access_time(&self) -> u64 {
        if self.has_delays { 5000 } else { 0 }
    }

    pub fn new(keys: &Flash) -> Setup<Self> {
        refuse(&[("size", keys.size > MAX_SIZE)], &format!("the most it can be is {MAX_SIZE}"))?;
        refuse(&[("size", keys.size.0 < 4096)], "it must be at least 4 KiB")?;
        refuse(&[("buffer", keys.buffer > Some(Size(4 << 30)))], "the most it can be is 4 GiB")?;
        let mut size = keys.size.0 - keys.size.0 % 4096;
        let mut hardware = hardware(keys)?;
        // A preset's buffer would hold much of a small drive.
        let buffer = keys.buffer.map_or(keys.preset.firmware().buffer.min(size / 16), |it| it.0);
        let layout = if keys.mode == Mode::Block {
            Layout::Block(block_layout(keys, size, buffer, &mut hardware)?)
        } else {
            let layout = zone_layout(keys, size, &hardware)?;
            size -= size % layout.zone_size;
            Layout::Zoned(layout)
        };
        let has_delays = keys.delays != Some(false);
        if !has_delays {
            let (read, program, slc_program, transfer, erase) = Default::default();
            hardware = Hardware { read, program, slc_program, transfer, erase, ..hardware };
        }
        let metadata_size = within("metadata_size", None, keys.metadata_size, 0..=256)?;
        let endurance = within("endurance", keys.endurance, u32::MAX, 1..=u32::MAX)?.into();
        Ok(Self { size, metadata_size, hardware, has_delays, buffer, endurance, layout })
    }
}

fn hardware(keys: &Flash) -> Setup<Hardware> {
    let preset = keys.preset.hardware();
    let (chips, planes) = (keys.chips_per_channel, keys.planes_per_chip);
    let pages = keys.pages_per_block;
    let hardware = Hardware {
        channels: within("channels", keys.channels, preset.channels, 1..=64)?,
        chips_per_channel: within("chips_per_channel", chips, preset.chips_per_channel, 1..=256)?,
        planes_per_chip: within("planes_per_chip", planes, preset.planes_per_chip, 1..=16)?,
        registers: within("registers", keys.registers, preset.registers, 1..=2)?,
        page_size: power_of_two("page_size", keys.page_size, preset.page_size, [4096, 64 << 10])?,
        pages_per_block: within("pages_per_block", pages, preset.pages_per_block, 1..=16384)?,
        read: nanos("read_time", keys.read_time)?.map_or(preset.read, |it| [it; 2]),
        program: nanos("program_time", keys.program_time)?.map_or(preset.program, |it| [it; 2]),
        slc_program: nanos("slc_program_time", keys.slc_program_time)?
            .unwrap_or(preset.slc_program),
        transfer: nanos("transfer_time", keys.transfer_time)?.unwrap_or(preset.transfer),
        erase: nanos("erase_time", keys.erase_time)?.unwrap_or(preset.erase),
    };
    let problem = format!("that makes {} planes, and the most is {MAX_PLANES}", hardware.planes());
    refuse(&[("chips_per_channel", hardware.planes() > MAX_PLANES)], &problem)?;
    Ok(hardware)
}

fn block_layout(keys: &Flash, size: u64, buffer: u64, flash: &mut Hardware) -> Setup<BlockLayout> {
    let zone_keys = [
        ("zone_size", keys.zone_size.is_some()),
        ("max_open_zones", keys.max_open_zones.is_some()),
        ("bad_zones", keys.bad_zones.is_some()),
    ];
    refuse(&zone_keys, "it needs `mode` to be `zoned` or `open-channel`")?;
    let (preset, ttflash) = (keys.preset.firmware(), keys.ttflash == Some(true));
    let unit = preset.indirection_unit.max(flash.page_size);
    let limits = [flash.page_size, 64 << 10];
    let unit = power_of_two("indirection_unit", keys.indirection_unit, unit, limits)?;

    let has_parity = keys.parity.unwrap_or(ttflash);
    let [tolerant_read, rotating_gc, tolerant_flush] =
        [keys.tolerant_read, keys.rotating_gc, keys.tolerant_flush]
            .map(|key| key.unwrap_or(ttflash && has_parity));
    let mut slots = size.div_ceil(unit);
    if has_parity {
        refuse(&[("channels", flash.channels < 2)], "parity needs at least 2")?;
        let stripe = Size(u64::from(flash.channels) * unit);
        let problem = format!("parity needs a buffer of at least one stripe, {stripe}");
        refuse(&[("buffer", buffer < stripe.0)], &problem)?;
        slots = slots.div_ceil(u64::from(flash.channels) - 1) * u64::from(flash.channels);
    } else {
        let techniques = [
            ("tolerant_read", tolerant_read),
            ("rotating_gc", rotating_gc),
            ("tolerant_flush", tolerant_flush),
        ];
        refuse(&techniques, "it needs `parity = true`")?;
    }

    let slc = keys.slc.map_or(size / 16 * preset.slc_sixteenths, |slc| slc.0);
    refuse(&[("slc", slc > size)], "it cannot be larger than `size`")?;
    let (planes, pages_per_unit) = (u64::from(flash.planes()), (unit / flash.page_size) as u32);
    let (data_units, slc_units) = (slots.div_ceil(planes), slc.div_ceil(unit * planes));
    let is_partitioned = keys.partitioned == Some(true);
    refuse(&[("partitioned", is_partitioned && has_parity)], "parity fixes each unit's plane")?;
    if is_partitioned {
        slots = data_units * planes;
    }
    let problem = format!("a block must hold whole indirection units of {pages_per_unit} pages");
    refuse(
        &[("pages_per_block", !flash.pages_per_block.is_multiple_of(pages_per_unit))],
        &problem,
    )?;
    let mut per_block = u64::from(flash.pages_per_block / pages_per_unit);
    let is_too_large = |per_block: u64| {
        data_units < FEWEST_BLOCKS.0 * per_block
            || (1..FEWEST_BLOCKS.1 * per_block).contains(&slc_units)
    };
    while keys.pages_per_block.is_none() && per_block > 1 && is_too_large(per_block) {
        per_block /= 2;
        flash.pages_per_block /= 2;
        // Erasing then takes the same share of a plane's time.
        flash.erase /= if keys.erase_time.is_none() { 2 } else { 1 };
    }
    let problem = "`size` is too small to give each plane one such block";
    refuse(&[("pages_per_block", data_units < per_block)], problem)?;

    let spare = keys.over_provisioning;
    let spare = within("over_provisioning", spare, preset.over_provisioning, 1..=400)?;
    let data_blocks = data_units.div_ceil(per_block);
    let garbage_blocks = (data_blocks * u64::from(spare)).div_ceil(100);
    let free_blocks = u64::from(RESERVE_BLOCKS) + (data_blocks / 32).max(2);
    let slc_blocks = slc_units.div_ceil(per_block);
    let places = (data_blocks + garbage_blocks + free_blocks + slc_blocks) * per_block * planes;
    let problem = "the map can address 2^31 units of flash; use a larger `indirection_unit`";
    refuse(&[("size", places >= 1 << 31)], problem)?;
    Ok(BlockLayout {
        unit,
        slots: slots as u32,
        units_per_block: per_block as u32,
        data_blocks: data_blocks as u32,
        garbage_blocks: garbage_blocks as u32,
        free_blocks: free_blocks as u32,
        slc_blocks: slc_blocks as u32,
        gc: keys.gc.unwrap_or(if ttflash { Blocking::Plane } else { preset.gc }),
        is_aged: keys.aged == Some(true),
        chip_units: is_partitioned.then(|| data_units as u32 * flash.planes_per_chip),
        has_parity,
        tolerant_read,
        rotating_gc,
        tolerant_flush,
    })
}

fn zone_layout(keys: &Flash, size: u64, flash: &Hardware) -> Setup<ZoneLayout> {
    let block_keys = [
        ("over_provisioning", keys.over_provisioning.is_some()),
        ("indirection_unit", keys.indirection_unit.is_some()),
        ("slc", keys.slc.is_some()),
        ("slc_program_time", keys.slc_program_time.is_some()),
        ("gc", keys.gc.is_some()),
        ("aged", keys.aged.is_some()),
        ("partitioned", keys.partitioned.is_some()),
        ("ttflash", keys.ttflash.is_some()),
        ("parity", keys.parity.is_some()),
        ("tolerant_read", keys.tolerant_read.is_some()),
        ("rotating_gc", keys.rotating_gc.is_some()),
        ("tolerant_flush", keys.tolerant_flush.is_some()),
    ];
    refuse(&block_keys, "only `mode = \"block\"` has a map, and garbage to collect")?;
    let is_open_channel = keys.mode == Mode::OpenChannel;
    let chips = u64::from(flash.channels * flash.chips_per_channel);
    let (planes, wanted, needed) = match is_open_channel {
        true => (flash.planes_per_chip, FEWEST_ZONES.1 * chips, chips),
        false => (flash.planes(), FEWEST_ZONES.0, 1),
    };
    let whole_blocks = u64::from(planes * flash.pages_per_block) * flash.page_size;
    let limits = [flash.page_size, 4 << 30];
    let usual = whole_blocks.min(size / wanted).max(size.div_ceil(MAX_ZONES).next_power_of_two());
    let usual = 1 << usual.clamp(limits[0], limits[1]).ilog2();
    let zone_size = power_of_two("zone_size", keys.zone_size, usual, limits)?;
    let zones = size / zone_size;
    let problem = format!("it must be at least {}, for {needed} zones", Size(needed * zone_size));
    refuse(&[("size", zones < needed)], &problem)?;
    refuse(&[("zone_size", zones > MAX_ZONES)], &format!("that makes over {MAX_ZONES} zones"))?;
    let bad_zones = keys.bad_zones.clone().unwrap_or_default();
    let problem = format!("the zones are numbered from 0 to {}", zones - 1);
    refuse(&[("bad_zones", bad_zones.iter().any(|&zone| zone >= zones))], &problem)?;
    let max_open = within("max_open_zones", keys.max_open_zones, u32::MAX, 1..=u32::MAX)?;
    Ok(ZoneLayout { zone_size, max_open, is_open_channel, bad_zones })
}
