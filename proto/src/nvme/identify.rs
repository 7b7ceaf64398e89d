//! What Identify returns (5.15). Fields keep the specification's short names, as nvme-cli does.
//!
//! Start each structure from `zerocopy::FromZeros::new_zeroed()`.

use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// CNS, the low byte of `cdw10`: what to identify.
pub mod cns {
    pub const NAMESPACE: u8 = 0x00;
    pub const CONTROLLER: u8 = 0x01;
    pub const ACTIVE_NAMESPACES: u8 = 0x02;
    pub const NAMESPACE_DESCRIPTORS: u8 = 0x03;
    pub const COMMAND_SET_NAMESPACE: u8 = 0x05;
    pub const COMMAND_SET_CONTROLLER: u8 = 0x06;
    pub const COMMAND_SET_ACTIVE_NAMESPACES: u8 = 0x07;
    pub const COMMAND_SETS: u8 = 0x1C;
}

/// CSI, the top byte of `cdw11`: an I/O command set.
pub mod command_set {
    pub const NVM: u8 = 0;
    pub const ZONED: u8 = 2;
}

/// NIDT. A namespace descriptor is its type, its length, two zero bytes and its value (5.15.2.4).
pub mod descriptor {
    pub const NGUID: u8 = 2;
    pub const UUID: u8 = 3;
    pub const COMMAND_SET: u8 = 4;

    /// The value of the descriptor of type `wanted`.
    pub fn find(mut list: &[u8], wanted: u8) -> Option<&[u8]> {
        loop {
            let (&[kind, len, ..], rest) = list.split_first_chunk::<4>()?;
            let value;
            (value, list) = rest.split_at_checked(len.into()).filter(|_| kind != 0)?;
            if kind == wanted {
                return Some(value);
            }
        }
    }
}

/// Identify Controller (5.15.2.2).
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Controller {
    pub vid: u16,
    pub ssvid: u16,
    /// Serial number, model number and firmware revision, in ASCII.
    pub sn: [u8; 20],
    pub mn: [u8; 40],
    pub fr: [u8; 8],
    /// Recommended arbitration burst.
    pub rab: u8,
    pub ieee: [u8; 3],
    /// Bit 1: the subsystem may have several controllers.
    pub cmic: u8,
    /// The largest transfer is `4096 << mdts` bytes. Zero means no limit.
    pub mdts: u8,
    pub cntlid: u16,
    pub ver: u32,
    pub rtd3r: u32,
    pub rtd3e: u32,
    /// The optional events that it can send.
    pub oaes: u32,
    /// Bit 0: 128-bit host identifiers. Bit 6: any command counts as a keep-alive.
    pub ctratt: u32,
    pub reserved_100: [u8; 11],
    /// 1 for I/O, 2 for discovery.
    pub cntrltype: u8,
    pub reserved_112: [u8; 144],
    /// The optional admin commands.
    pub oacs: u16,
    /// The most Aborts, and event requests, at a time, each less one.
    pub acl: u8,
    pub aerl: u8,
    /// Bit 0: slot 1 is read-only. Bits 3:1: the number of firmware slots.
    pub frmw: u8,
    /// Log page attributes.
    pub lpa: u8,
    /// Error log entries, and power states, each less one.
    pub elpe: u8,
    pub npss: u8,
    pub avscc: u8,
    pub apsta: u8,
    /// The warning and critical temperatures, in kelvins.
    pub wctemp: u16,
    pub cctemp: u16,
    pub reserved_270: [u8; 50],
    /// The keep-alive timer's granularity, in units of 100 ms.
    pub kas: u16,
    pub reserved_322: [u8; 190],
    /// The greatest and least entry sizes as powers of two, one in each half: 0x66 and 0x44.
    pub sqes: u8,
    pub cqes: u8,
    /// The most commands outstanding on one queue.
    pub maxcmd: u16,
    /// The highest namespace id.
    pub nn: u32,
    /// The optional NVM commands.
    pub oncs: u16,
    pub fuses: u16,
    pub fna: u8,
    /// Bit 0: there is a volatile write cache. Bits 2:1: whether Flush takes `ALL_NAMESPACES`.
    pub vwc: u8,
    /// The atomic write in blocks, less one: normally, and over a power failure.
    pub awun: u16,
    pub awupf: u16,
    pub reserved_530: [u8; 6],
    /// SGL support.
    pub sgls: u32,
    pub mnan: u32,
    pub reserved_544: [u8; 224],
    pub subnqn: [u8; 256],
    pub reserved_1024: [u8; 768],
    /// Fabrics: the sizes of I/O command and response capsules, in units of 16 bytes.
    pub ioccsz: u32,
    pub iorcsz: u32,
    /// Fabrics: where in-capsule data starts.
    pub icdoff: u16,
    pub fcatt: u8,
    /// Fabrics: the most SGL data blocks in a capsule.
    pub msdbd: u8,
    pub ofcs: u16,
    pub reserved_1806: [u8; 242],
    /// Power state descriptors. Each starts with its greatest power, in centiwatts.
    pub psd: [[u8; 32]; 32],
    pub vendor: [u8; 1024],
}

impl Controller {
    pub const OACS_DOORBELL_BUFFER: u16 = 1 << 8;
    pub const LPA_NAMESPACE_HEALTH: u8 = 1;
    pub const LPA_EFFECTS: u8 = 1 << 1;
    pub const LPA_OFFSETS: u8 = 1 << 2;
    pub const ONCS_DATASET_MANAGEMENT: u16 = 1 << 2;
    pub const ONCS_WRITE_ZEROES: u16 = 1 << 3;
    pub const ONCS_FEATURE_SELECT: u16 = 1 << 4;
    pub const VWC_PRESENT: u8 = 1;
    pub const VWC_FLUSH_ALL: u8 = 0b11 << 1;
    pub const SGLS_BYTE_ALIGNED: u32 = 0b01;
    pub const SGLS_DWORD_ALIGNED: u32 = 0b10;
    pub const SGLS_KEYED: u32 = 1 << 2;
    pub const SGLS_LONGER_THAN_DATA: u32 = 1 << 18;
    pub const SGLS_OFFSETS: u32 = 1 << 20;
    pub const SGLS_TRANSPORT: u32 = 1 << 21;
}

/// Identify Namespace (5.15.2.1).
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Namespace {
    /// Size, capacity and use, in blocks.
    pub nsze: u64,
    pub ncap: u64,
    pub nuse: u64,
    pub nsfeat: u8,
    /// The number of block formats, less one.
    pub nlbaf: u8,
    /// Bits 3:0: the format in use.
    pub flbas: u8,
    /// Metadata capabilities; protection capabilities and settings.
    pub mc: u8,
    pub dpc: u8,
    pub dps: u8,
    /// Bit 0: several controllers may share it.
    pub nmic: u8,
    pub rescap: u8,
    pub fpi: u8,
    /// What deallocated blocks read as.
    pub dlfeat: u8,
    /// Atomic sizes and boundaries in blocks; the sizes are one less.
    pub nawun: u16,
    pub nawupf: u16,
    pub nacwu: u16,
    pub nabsn: u16,
    pub nabo: u16,
    pub nabspf: u16,
    /// The best I/O boundary, in blocks.
    pub noiob: u16,
    /// The capacity in bytes, low half first.
    pub nvmcap: [u64; 2],
    /// Preferred granularity and alignment of writes and of deallocation, and the best write
    /// size: in blocks, each less one.
    pub npwg: u16,
    pub npwa: u16,
    pub npdg: u16,
    pub npda: u16,
    pub nows: u16,
    pub reserved_74: [u8; 25],
    pub nsattr: u8,
    pub nvmsetid: u16,
    pub endgid: u16,
    pub nguid: [u8; 16],
    pub eui64: [u8; 8],
    pub lbaf: [BlockFormat; 16],
    pub reserved_192: [u8; 3904],
}

impl Namespace {
    pub const NSFEAT_ATOMICS: u8 = 1 << 1;
    pub const NSFEAT_PREFERRED_SIZES: u8 = 1 << 4;
    pub const DLFEAT_READS_ZERO: u8 = 1;
    pub const DLFEAT_ZEROES_DEALLOCATE: u8 = 1 << 3;
    pub const NSATTR_WRITE_PROTECTED: u8 = 1;

    /// The block format in use.
    pub fn format(&self) -> BlockFormat {
        self.lbaf[usize::from(self.flbas & 0xF)]
    }
}

/// An LBA format.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct BlockFormat {
    /// MS.
    pub metadata_bytes: u16,
    /// LBADS: a block holds `1 << block_shift` bytes.
    pub block_shift: u8,
    /// RP.
    pub relative_performance: u8,
}

const _: () = {
    assert!(size_of::<Controller>() == 4096 && size_of::<Namespace>() == 4096);
    assert!(offset_of!(Controller, cntrltype) == 111 && offset_of!(Controller, oacs) == 256);
    assert!(offset_of!(Controller, kas) == 320 && offset_of!(Controller, sqes) == 512);
    assert!(offset_of!(Controller, sgls) == 536 && offset_of!(Controller, subnqn) == 768);
    assert!(offset_of!(Controller, ioccsz) == 1792 && offset_of!(Controller, psd) == 2048);
    assert!(offset_of!(Namespace, npwg) == 64 && offset_of!(Namespace, nsattr) == 99);
    assert!(offset_of!(Namespace, nguid) == 104 && offset_of!(Namespace, lbaf) == 128);
};
