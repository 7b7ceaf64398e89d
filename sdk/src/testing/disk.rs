//! A simulated disk, as a test handles it.

mod drive;
mod zoned;

use super::medium::{Image, Medium, PAGE, within_page};
use super::stack::Keys;
use crate::task::Signal;
use crate::{Geometry, Interval, Size, pieces};
pub(super) use drive::DiskDrive;
use fastrand::Rng;
use serde::Deserialize;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;
pub(super) use zoned::ZonedDrive;
use zoned::{Platter, ZoneKeys};

/// A store of type `disk`. It completes requests out of order, tears writes, and loses what was
/// not flushed at a power cut. It outlives crashes. Clones are the same disk.
///
/// It needs a `size`, and takes RAM only for what is written. The seed chooses those of these
/// keys that are left out: `block_size`, `volatile_cache`, `atomic_size`, `boundary`,
/// `max_transfer`, `discarded_zero` and the typical `latency`. Seed 0 chooses the plainest.
/// It also takes `metadata_size` and `read_only`.
///
/// The table `zones` makes it zoned. That needs a `size`, and takes `capacity`, `max_open`,
/// `channels`, `chips_per_channel`, the numbers of the zones that are `offline`, and the
/// `endurance` in resets after which a zone wears out.
#[derive(Clone)]
pub struct Disk(Rc<Device>);

struct Device {
    medium: RefCell<Medium>,
    random: RefCell<Rng>,
    latency: Cell<Duration>,
    error_rate: Cell<f64>,
    is_away: Cell<bool>,
    is_stalled: Cell<bool>,
    unstalled: Signal,
    /// Blocks that cannot be read until they are written.
    unreadable: RefCell<BTreeSet<u64>>,
    commands: Cell<u64>,
    running: RefCell<Vec<u64>>,
    platter: Option<Rc<Platter>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DiskKeys {
    size: Size,
    block_size: Option<u32>,
    volatile_cache: Option<bool>,
    atomic_size: Option<Size>,
    boundary: Option<Size>,
    max_transfer: Option<Size>,
    discarded_zero: Option<bool>,
    latency: Option<Interval>,
    #[serde(default)]
    metadata_size: u32,
    #[serde(default)]
    read_only: bool,
    zones: Option<ZoneKeys>,
}

impl Disk {
    /// Makes a disk, or gives `old` new keys. The same name and seed choose the same.
    pub(super) fn configure(old: Option<Self>, name: &str, keys: &Keys, seed: u64) -> Self {
        let keys = DiskKeys::deserialize(keys).unwrap_or_else(|error| panic!("{name}: {error}"));
        let mut random = Rng::with_seed(seed << 32 ^ crc_fast::crc32_iscsi(name.as_bytes()) as u64);
        let mut choose = |choices: [u32; 4]| choices[if seed == 0 { 0 } else { random.usize(..4) }];
        let bytes = |size: Option<Size>, chosen: u32| size.map_or(chosen, |size| size.0 as u32);
        // Disks that are used together mostly have one block size.
        let block_size = keys.block_size.unwrap_or([512, 4096][seed as usize % 2]);
        let mut geometry = Geometry::new(keys.size.0, block_size);
        geometry.volatile_cache = keys.volatile_cache.unwrap_or(choose([1, 1, 1, 0]) == 1);
        geometry.discarded_zero = keys.discarded_zero.unwrap_or(choose([1, 1, 1, 0]) == 1);
        geometry.atomic_size = bytes(keys.atomic_size, choose([512, 512, block_size, 16 << 10]));
        geometry.max_transfer = bytes(keys.max_transfer, choose([1024, 1024, 128, 20]) << 10);
        geometry.boundary =
            Some(bytes(keys.boundary, choose([0, 0, 128, 32]) << 10)).filter(|&at| at > 0);
        (geometry.metadata_size, geometry.read_only) = (keys.metadata_size, keys.read_only);
        geometry.unwritten_zero = true;
        keys.zones.as_ref().inspect(|zones| zones.shape(&mut geometry));
        let latency = Duration::from_micros(choose([50, 5, 50, 500]).into());
        let disk = old.unwrap_or_else(|| {
            Self(Rc::new(Device {
                medium: Medium::new(geometry).into(),
                random: random.into(),
                latency: Cell::default(),
                error_rate: Cell::default(),
                is_away: Cell::default(),
                is_stalled: Cell::default(),
                unstalled: Signal::default(),
                unreadable: RefCell::default(),
                commands: Cell::default(),
                running: RefCell::default(),
                platter: keys.zones.map(|zones| zones.make(&geometry).into()),
            }))
        });
        disk.0.medium.borrow_mut().geometry = geometry;
        disk.set_latency(keys.latency.map_or(latency, |latency| latency.0));
        disk
    }

    pub(super) fn cut_power(&self) {
        let random = &mut *self.0.random.borrow_mut();
        self.0.medium.borrow_mut().cut_power(random);
        self.0.platter.as_ref().inspect(|platter| platter.cut_power(&self.geometry(), random));
    }

    /// Its shape, as the keys and the seed made it.
    pub fn geometry(&self) -> Geometry {
        self.0.medium.borrow().geometry
    }

    /// Sets the typical time of a request. With zero, requests complete without waiting.
    pub fn set_latency(&self, latency: Duration) {
        self.0.latency.set(latency);
    }

    /// Fails this share of requests with [`crate::Error::Io`]. A write that fails may land in part.
    pub fn set_error_rate(&self, rate: f64) {
        self.0.error_rate.set(rate);
    }

    /// While it is away, requests end with [`crate::Error::Unavailable`]. It loses nothing.
    pub fn set_away(&self, is_away: bool) {
        self.0.is_away.set(is_away);
    }

    /// While it is stalled, requests wait.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.0.is_stalled.set(is_stalled);
        self.0.unstalled.notify();
    }

    /// Fails reads of the block around `offset` until it is written.
    pub fn make_unreadable(&self, offset: u64) {
        self.0
            .unreadable
            .borrow_mut()
            .insert(offset - offset % u64::from(self.geometry().block_size));
    }

    /// Silently inverts one byte.
    pub fn corrupt(&self, offset: u64) {
        self.poke(offset, &[!self.peek(offset, 1)[0]]);
    }

    /// Reads any bytes, behind the stack's back.
    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let medium = self.0.medium.borrow();
        let parts = pieces(offset..offset + len as u64, PAGE);
        parts.flat_map(|part| medium.page(part.start)[within_page(&part)].to_vec()).collect()
    }

    /// Writes any bytes durably, behind the stack's back.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        let mut medium = self.0.medium.borrow_mut();
        for part in pieces(offset..offset + bytes.len() as u64, PAGE) {
            let (mut page, within) = (medium.page(part.start), within_page(&part));
            let from = &bytes[(part.start - offset) as usize..][..within.len()];
            page[within].copy_from_slice(from);
            medium.change(u64::MAX, part, Some(page), true);
        }
        medium.make_durable(|command| command == u64::MAX);
    }

    /// The space that it takes, as a sparse file would.
    pub fn used_bytes(&self) -> u64 {
        self.0.medium.borrow().image.0.len() as u64 * PAGE
    }

    /// A copy of all that it holds.
    pub fn image(&self) -> Image {
        self.0.medium.borrow().image.clone()
    }

    /// Replaces all that it holds. `Image::default()` makes it blank.
    pub fn set_image(&self, image: Image) {
        let mut medium = self.0.medium.borrow_mut();
        medium.make_durable(|_| true);
        medium.image = image;
    }
}
