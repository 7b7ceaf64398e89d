//! Queue entries, and the descriptors that commands point to.

use super::Status;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, transmute};

/// A submission queue entry (4.2).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Command {
    pub opcode: u8,
    /// FUSE in bits 1:0, PSDT in bits 7:6.
    pub flags: u8,
    /// The host's name for the command. It is opaque: never index by it.
    pub id: u16,
    pub namespace: u32,
    pub cdw2: u32,
    pub cdw3: u32,
    /// MPTR.
    pub metadata: u64,
    /// With `prp2`, the data pointer: two PRP entries (4.3) or one SGL descriptor (4.4).
    pub prp1: u64,
    pub prp2: u64,
    pub cdw10: u32,
    pub cdw11: u32,
    pub cdw12: u32,
    pub cdw13: u32,
    pub cdw14: u32,
    pub cdw15: u32,
}

impl Command {
    /// In `flags`: the command is half of a fused pair.
    pub const FUSED_MASK: u8 = 0b11;
    /// In `flags`: zero for PRPs, anything else for SGLs.
    pub const PSDT_MASK: u8 = 0b11 << 6;
    /// In `flags`: the data pointer is an SGL, and `metadata` a plain address.
    pub const PSDT_SGL: u8 = 0b01 << 6;
    /// In `cdw12` of a read, write or write zeroes: force unit access.
    pub const FUA: u32 = 1 << 30;
    /// In `cdw11` of dataset management: deallocate the ranges (6.7).
    pub const DATASET_DEALLOCATE: u32 = 1 << 2;
    /// In `cdw11` of queue creation: the queue is physically contiguous (5.3, 5.4).
    pub const QUEUE_CONTIGUOUS: u32 = 1;
    /// In `cdw11` of completion queue creation: interrupts are enabled (5.3).
    pub const QUEUE_INTERRUPTS: u32 = 1 << 1;

    /// A command on `blocks` blocks (1 to 65,536) from `first_block`, with no data pointer yet.
    #[inline]
    pub fn on_blocks(opcode: u8, namespace: u32, first_block: u64, blocks: u32) -> Self {
        let (cdw10, cdw11) = (first_block as u32, (first_block >> 32) as u32);
        Self { opcode, namespace, cdw10, cdw11, cdw12: blocks - 1, ..Self::default() }
    }

    /// SLBA, of a command on blocks.
    #[inline]
    pub fn first_block(&self) -> u64 {
        u64::from(self.cdw11) << 32 | u64::from(self.cdw10)
    }

    /// NLB as a true count, from 1 to 65,536.
    #[inline]
    pub fn blocks(&self) -> u32 {
        (self.cdw12 & 0xFFFF) + 1
    }

    #[inline]
    pub fn uses_sgl(&self) -> bool {
        self.flags & Self::PSDT_MASK != 0
    }

    /// The data pointer, read as an SGL descriptor.
    #[inline]
    pub fn sgl(&self) -> SglDescriptor {
        transmute!([self.prp1, self.prp2])
    }

    /// Makes `descriptor` the data pointer.
    #[inline]
    pub fn set_sgl(&mut self, descriptor: SglDescriptor) {
        let [prp1, prp2]: [u64; 2] = transmute!(descriptor);
        (self.prp1, self.prp2) = (prp1, prp2);
        self.flags = self.flags & !Self::PSDT_MASK | Self::PSDT_SGL;
    }
}

/// A completion queue entry (4.6).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Completion {
    /// Dwords 0 and 1, whose meaning depends on the command.
    pub result: u64,
    pub submission_head: u16,
    pub submission_queue: u16,
    pub id: u16,
    /// The phase tag in bit 0, and the status above it.
    pub status_and_phase: u16,
}

impl Completion {
    #[inline]
    pub fn status(&self) -> Status {
        Status(self.status_and_phase >> 1)
    }

    #[inline]
    pub fn phase(&self) -> bool {
        self.status_and_phase & 1 != 0
    }
}

/// One entry of a scatter gather list (4.4).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct SglDescriptor {
    pub address: u64,
    /// In a keyed descriptor the length has 24 bits, and the key starts in this field's top byte.
    pub length: u32,
    pub reserved: [u8; 3],
    /// The type in the high half, the sub type in the low.
    pub kind: u8,
}

impl SglDescriptor {
    pub const DATA_BLOCK: u8 = 0x00;
    /// Fabrics: `address` is an offset into the capsule's data.
    pub const IN_CAPSULE: u8 = 0x01;
    pub const SEGMENT: u8 = 0x20;
    pub const LAST_SEGMENT: u8 = 0x30;
    /// RDMA: a remote address, length and key.
    pub const KEYED: u8 = 0x40;
    /// RDMA: as `KEYED`, and the host asks for the key to be invalidated.
    pub const KEYED_INVALIDATE: u8 = 0x4F;
    /// TCP: the data travels in PDUs of its own.
    pub const TRANSPORT: u8 = 0x5A;

    #[inline]
    pub fn new(kind: u8, address: u64, length: u32) -> Self {
        Self { address, length, reserved: [0; 3], kind }
    }
}

/// One range of a dataset management command (6.7).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct DatasetRange {
    pub attributes: u32,
    /// A true count, not one less.
    pub blocks: u32,
    pub first_block: u64,
}

const _: () = {
    assert!(size_of::<Command>() == 64 && align_of::<Command>() == 8);
    assert!(size_of::<Completion>() == 16 && align_of::<Completion>() == 8);
    assert!(size_of::<SglDescriptor>() == 16 && size_of::<DatasetRange>() == 16);
};
