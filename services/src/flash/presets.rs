//! The drives of the papers. `docs/flash.md` says where each figure comes from.

use super::settings::Blocking;
use leap_sdk::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    #[default]
    Teafa,
    Ttflash,
    Femu,
    Ocssd,
    Qblk,
    Qlc,
    Scalaafa,
    RrSsd,
}

/// The flash itself. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub channels: u32,
    pub chips_per_channel: u32,
    pub planes_per_chip: u32,
    pub registers: u32,
    pub page_size: u64,
    pub pages_per_block: u32,
    /// For a lower page, and for an upper one.
    pub read: [u64; 2],
    pub program: [u64; 2],
    pub slc_program: u64,
    pub transfer: u64,
    pub erase: u64,
}

impl Hardware {
    pub fn planes(&self) -> u32 {
        self.channels * self.chips_per_channel * self.planes_per_chip
    }
}

/// The firmware's choices.
pub struct Firmware {
    pub over_provisioning: u32,
    pub indirection_unit: u64,
    pub buffer: u64,
    /// In sixteenths of the drive's size.
    pub slc_sixteenths: u64,
    pub gc: Blocking,
}

const US: u64 = 1000;

const TEAFA: Hardware = Hardware {
    channels: 8,
    chips_per_channel: 8,
    planes_per_chip: 1,
    registers: 1,
    page_size: 4096,
    pages_per_block: 256,
    read: [40 * US; 2],
    program: [200 * US; 2],
    slc_program: 80 * US,
    transfer: 15 * US,
    erase: 2000 * US,
};

const FEMU: Hardware = Hardware {
    channels: 2,
    chips_per_channel: 4,
    planes_per_chip: 2,
    registers: 2,
    page_size: 16 << 10,
    pages_per_block: 512,
    read: [48 * US, 64 * US],
    program: [900 * US, 2400 * US],
    slc_program: 300 * US,
    transfer: 60 * US,
    erase: 6000 * US,
};

impl Preset {
    pub fn hardware(self) -> Hardware {
        match self {
            Self::Teafa => TEAFA,
            Self::Ttflash => Hardware { program: [800 * US; 2], transfer: 100 * US, ..TEAFA },
            Self::Femu => FEMU,
            Self::Ocssd => {
                Hardware { channels: 16, chips_per_channel: 8, planes_per_chip: 1, ..FEMU }
            }
            Self::Qblk => Hardware { channels: 32, ..FEMU },
            Self::Qlc => Hardware {
                channels: 16,
                read: [160 * US; 2],
                program: [839 * US; 2],
                transfer: 43_700,
                ..FEMU
            },
            Self::Scalaafa => Hardware {
                chips_per_channel: 12,
                registers: 2,
                pages_per_block: 512,
                transfer: 4370,
                ..TEAFA
            },
            Self::RrSsd => Hardware {
                planes_per_chip: 8,
                read: [75 * US; 2],
                program: [400 * US; 2],
                transfer: 7685,
                erase: 3800 * US,
                ..TEAFA
            },
        }
    }

    pub fn firmware(self) -> Firmware {
        let plain = Firmware {
            over_provisioning: 25,
            indirection_unit: 0,
            buffer: 0,
            slc_sixteenths: 0,
            gc: Blocking::Plane,
        };
        match self {
            // With this much room, random writes leave a victim a quarter valid, as in the paper.
            Self::Ttflash => {
                Firmware { over_provisioning: 85, buffer: 64 << 20, gc: Blocking::Channel, ..plain }
            }
            Self::Qlc => Firmware {
                over_provisioning: 7,
                indirection_unit: 64 << 10,
                buffer: 64 << 20,
                ..plain
            },
            Self::Scalaafa => Firmware { slc_sixteenths: 1, ..plain },
            _ => plain,
        }
    }
}
