//! The manifest's keys.

use super::design::Design;
use super::drive::FlashDrive;
use super::presets::Preset;
use leap_sdk::prelude::*;

/// A modelled SSD. It stores real data, and takes as long as its channels and planes would.
#[derive(Deserialize, JsonSchema)]
pub struct Flash {
    /// How much it holds. Spare flash, parity and the SLC buffer come on top.
    pub size: Size,
    /// Who manages the flash: the drive (`block`, the default), or its user.
    #[serde(default)]
    pub mode: Mode,
    /// The drive that supplies every key that is left out; `teafa` by default.
    #[serde(default)]
    pub preset: Preset,
    /// The store that holds the data. By default it is in RAM, and lasts until the node stops.
    pub on: Option<Store>,
    /// With `false`, the flash takes no time.
    pub delays: Option<bool>,
    /// Bytes of metadata beside each block of 4 KiB, up to 256. None by default.
    #[serde(default)]
    pub metadata_size: u32,

    /// How many buses lead to the chips.
    pub channels: Option<u32>,
    /// How many chips share each channel.
    pub chips_per_channel: Option<u32>,
    /// How many planes each chip has. A plane does one thing at a time.
    pub planes_per_chip: Option<u32>,
    /// 1 or 2 in each plane. With 2, one page moves while the next is read or programmed.
    pub registers: Option<u32>,
    /// What is read or programmed at once: a power of two from 4 KiB to 64 KiB.
    pub page_size: Option<Size>,
    /// How many pages are erased at once. A small drive has fewer than its preset by default.
    pub pages_per_block: Option<u32>,
    /// From a plane's cells to its register.
    pub read_time: Option<Interval>,
    /// From a plane's register to its cells.
    pub program_time: Option<Interval>,
    /// For a whole page to cross a channel.
    pub transfer_time: Option<Interval>,
    /// To erase a block.
    pub erase_time: Option<Interval>,
    /// Capacitor-backed RAM that takes writes before the flash does.
    pub buffer: Option<Size>,
    /// How many erases a block lasts. By default there is no limit.
    pub endurance: Option<u32>,

    /// Block mode: the percentage of `size` that is added as room for garbage.
    pub over_provisioning: Option<u32>,
    /// Block mode: what one entry of the map covers, up to 64 KiB. Smaller writes rewrite it all.
    pub indirection_unit: Option<Size>,
    /// Block mode: fast flash that takes writes first, and holds on to those marked transient.
    pub slc: Option<Size>,
    /// Block mode: from a plane's register to its SLC cells.
    pub slc_program_time: Option<Interval>,
    /// Block mode: what garbage collection holds up while it runs.
    pub gc: Option<Blocking>,
    /// Block mode: start as if long filled with random writes. The contents are unaffected.
    pub aged: Option<bool>,
    /// Block mode: each chip holds one run of addresses, so that `dedup` can choose among them.
    pub partitioned: Option<bool>,
    /// Block mode: makes `gc = "plane"` and the next four keys the default.
    pub ttflash: Option<bool>,
    /// Block mode: keep parity across the channels. It needs a `buffer`.
    pub parity: Option<bool>,
    /// With `parity`: rebuild a page rather than wait for its plane's garbage collection.
    pub tolerant_read: Option<bool>,
    /// With `parity`: of the planes that share stripes, one collects garbage at a time.
    pub rotating_gc: Option<bool>,
    /// With `parity`: empty the buffer around the planes that are collecting garbage.
    pub tolerant_flush: Option<bool>,

    /// Zoned modes: a power of two. By default, a block of each plane that a zone lies on.
    pub zone_size: Option<Size>,
    /// Zoned modes: how many zones can be partly written at once. By default, all.
    pub max_open_zones: Option<u32>,
    /// Zoned modes: the numbers of zones that are offline from the start.
    pub bad_zones: Option<Vec<u64>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Block,
    Zoned,
    OpenChannel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Blocking {
    None,
    Plane,
    Channel,
    Controller,
}

impl Service for Flash {
    const NAME: &str = "flash";
    type Drive = FlashDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let Design { size, hardware, .. } = Design::new(self)?;
        let least = hardware.read[0] + hardware.transfer * 4096 / hardware.page_size;
        plan.size = Some(size);
        plan.read_latency = Some(Interval(std::time::Duration::from_nanos(least)));
        plan.adjustable = &[
            "delays",
            "registers",
            "read_time",
            "program_time",
            "transfer_time",
            "erase_time",
            "buffer",
            "endurance",
            "over_provisioning",
            "slc",
            "slc_program_time",
            "gc",
            "aged",
            "partitioned",
            "ttflash",
            "parity",
            "tolerant_read",
            "rotating_gc",
            "tolerant_flush",
        ];
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<FlashDrive> {
        FlashDrive::open(Design::new(&self)?, self.on, context).await
    }
}
