//! The controller's registers (3.1): byte offsets into BAR0, and their bits.

pub const CAP: u64 = 0x00;
pub const VS: u64 = 0x08;
pub const INTMS: u64 = 0x0C;
pub const INTMC: u64 = 0x10;
pub const CC: u64 = 0x14;
pub const CSTS: u64 = 0x1C;
pub const AQA: u64 = 0x24;
pub const ASQ: u64 = 0x28;
pub const ACQ: u64 = 0x30;
pub const DOORBELLS: u64 = 0x1000;

/// VS, and VER in Identify.
pub const VERSION_1_4: u32 = 0x0001_0400;

/// Which 32-bit doorbell, or shadow doorbell, is a submission queue's tail, when CAP.DSTRD is 0.
pub const fn submission_doorbell(queue: u16) -> usize {
    2 * queue as usize
}

/// Which doorbell is a completion queue's head.
pub const fn completion_doorbell(queue: u16) -> usize {
    2 * queue as usize + 1
}

/// Controller Capabilities (3.1.1).
pub mod cap {
    /// MQES: the most entries in a queue, less one.
    pub const QUEUE_ENTRIES_MASK: u64 = 0xFFFF;
    /// CQR: queues must be physically contiguous.
    pub const CONTIGUOUS_QUEUES: u64 = 1 << 16;
    /// TO, 8 bits: how long CSTS.RDY may take to change, in units of 500 ms.
    pub const TIMEOUT_SHIFT: u32 = 24;
    /// DSTRD, 4 bits: doorbells lie `4 << DSTRD` bytes apart.
    pub const DOORBELL_STRIDE_SHIFT: u32 = 32;
    /// CSS: the NVM command set.
    pub const NVM_COMMAND_SET: u64 = 1 << 37;
    /// CSS: further I/O command sets, such as the zoned one.
    pub const IO_COMMAND_SETS: u64 = 1 << 43;
}

/// Controller Configuration (3.1.5).
pub mod cc {
    pub const ENABLE: u32 = 1;
    /// CSS. Zero selects the NVM command set alone.
    pub const COMMAND_SET_MASK: u32 = 0b111 << 4;
    pub const ALL_COMMAND_SETS: u32 = 0b110 << 4;
    /// MPS. Zero selects 4 KiB.
    pub const PAGE_SIZE_MASK: u32 = 0xF << 7;
    /// AMS. Zero selects round robin.
    pub const ARBITRATION_MASK: u32 = 0b111 << 11;
    /// SHN.
    pub const SHUTDOWN_MASK: u32 = 0b11 << 14;
    pub const SHUTDOWN_NORMAL: u32 = 0b01 << 14;
    /// Commands of 64 bytes and completions of 16.
    pub const ENTRY_SIZES: u32 = 6 << 16 | 4 << 20;

    /// What a host that knows zones writes, but for [`ENABLE`], given CAP.
    pub const fn for_host(capabilities: u64) -> u32 {
        let has_more = capabilities & super::cap::IO_COMMAND_SETS != 0;
        ENTRY_SIZES | if has_more { ALL_COMMAND_SETS } else { 0 }
    }
}

/// Controller Status (3.1.6).
pub mod csts {
    pub const READY: u32 = 1;
    /// CFS.
    pub const FATAL: u32 = 1 << 1;
    /// SHST.
    pub const SHUTDOWN_MASK: u32 = 0b11 << 2;
    pub const SHUTDOWN_OCCURRING: u32 = 0b01 << 2;
    pub const SHUTDOWN_COMPLETE: u32 = 0b10 << 2;
}
