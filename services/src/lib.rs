//! Leap's built-in services, written with the public SDK alone.

#![forbid(unsafe_code)]

mod afa;
mod cache;
mod channels;
mod checksum;
mod compress;
mod csal;
mod deadline;
mod dedup;
mod encrypt;
#[doc(hidden)]
pub mod erasure;
mod fault;
pub mod flash;
mod ftl;
mod layout;
mod limit;
mod log;
mod memory;
mod mirror;
mod null;
mod parity;
mod pass;
mod pool;
mod priority;
mod raid;
mod raid0;
mod slice;
mod spill;
mod versioned;

use leap_sdk::ServiceType;
use leap_sdk::testing::Recipes;

/// Every type in this crate.
// A static, so that the I/O paths are compiled here, where the drives can be inlined.
pub static TYPES: &[ServiceType] = &[
    // One a line, in order.
    ServiceType::of::<afa::Afa>(),
    ServiceType::of::<cache::Cache>(),
    ServiceType::of::<channels::Channels>(),
    ServiceType::of::<checksum::Checksum>(),
    ServiceType::of::<compress::Compress>(),
    ServiceType::of::<csal::Csal>(),
    ServiceType::of::<deadline::Deadline>(),
    ServiceType::of::<dedup::Dedup>(),
    ServiceType::of::<encrypt::Encrypt>(),
    ServiceType::of::<fault::Fault>(),
    ServiceType::of::<flash::Flash>(),
    ServiceType::of::<ftl::Ftl>(),
    ServiceType::of::<limit::Limit>(),
    ServiceType::of::<memory::Memory>(),
    ServiceType::of::<mirror::Mirror>(),
    ServiceType::of::<null::Null>(),
    ServiceType::of::<parity::Parity>(),
    ServiceType::of::<pass::Pass>(),
    ServiceType::of::<pool::Pool>(),
    ServiceType::of::<priority::Priority>(),
    ServiceType::of::<raid0::Raid0>(),
    ServiceType::of::<raid::Raid5>(),
    ServiceType::of::<raid::Raid6>(),
    ServiceType::of::<slice::Slice>(),
    ServiceType::of::<spill::Spill>(),
    ServiceType::of::<versioned::Versioned>(),
];

macro_rules! sample_key {
    () => {
        concat!("'''", env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/sample.key'''")
    };
}

/// How each type is put through the conformance kit: alone, and in random stacks.
pub const RECIPES: Recipes = Recipes {
    types: TYPES,
    lines: &[
        // At least one for each type, in order.
        "type = 'afa', on = [BELOW, BELOW, BELOW], chunk = '16k'",
        "type = 'afa', on = [BELOW, BELOW, BELOW, BELOW, BELOW], parity = 3, chunk = '4k'",
        "type = 'cache', on = BELOW, size = '256k'",
        "type = 'cache', on = BELOW, size = '256k', mode = 'write-back'",
        "type = 'cache', on = BELOW, cache = BELOW, mode = 'write-back'",
        "type = 'channels', on = ZONED, channels = [2, 0]",
        "type = 'checksum', on = BELOW",
        "type = 'compress', on = BELOW, size = SIZE",
        "type = 'csal', on = BELOW, cache = BELOW",
        "type = 'deadline', on = BELOW",
        "type = 'deadline', on = ZONED",
        "type = 'dedup', on = BELOW",
        concat!("type = 'encrypt', on = BELOW, key_file = ", sample_key!()),
        concat!("type = 'encrypt', on = BELOW, sector_size = 4096, key_file = ", sample_key!()),
        "type = 'fault', on = BELOW, delay = '20us'",
        "type = 'flash', size = SIZE, ttflash = true, buffer = '128k', aged = true",
        "type = 'flash', on = BELOW, size = SIZE, preset = 'qlc', channels = 2",
        "type = 'ftl', on = ZONED",
        "type = 'limit', on = BELOW, iops = 20000, bandwidth = '200M'",
        "type = 'memory', size = SIZE",
        "type = 'mirror', on = [BELOW, BELOW]",
        "type = 'mirror', on = [BELOW, BELOW, BELOW], quorum = 2",
        "type = 'mirror', on = [BELOW, BELOW], metadata = BELOW",
        "type = 'parity', on = BELOW",
        "type = 'pass', on = BELOW",
        "type = 'pool', on = BELOW; size = SIZE",
        "type = 'priority', on = BELOW",
        "type = 'priority', on = ZONED",
        "type = 'raid0', on = [BELOW, BELOW]",
        "type = 'raid0', on = [BELOW, BELOW, BELOW], chunk = '8k'",
        "type = 'raid5', on = [BELOW, BELOW, BELOW], chunk = '16k'",
        "type = 'raid6', on = [BELOW, BELOW, BELOW, BELOW], chunk = '4k'",
        "type = 'slice', on = BELOW, offset = '80k', size = SIZE",
        "type = 'spill', on = [BELOW, BELOW], size = SIZE, extent = '64k'",
        "type = 'versioned', on = BELOW",
    ],
};
