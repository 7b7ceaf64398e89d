//! The addresses at which the SSD sees guests' memory and this core's buffers.

use crate::backends::helper::unblock;
use leap_os::lock;
use leap_sdk::host::{Pinned, Region, Segment};
use leap_sdk::prelude::*;
use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use vfio_ioctls::VfioContainer;

/// Above the ranges that platforms reserve for interrupts and firmware.
pub const QUEUES_ADDRESS: u64 = 4 << 30;
/// Every IOMMU has at least 39 bits.
const WINDOW_ADDRESSES: Range<u64> = 5 << 30..1 << 39;
/// Windows start at multiples of this, so that the IOMMU can use huge pages.
const ALIGNMENT: u64 = 2 << 20;
/// Mapping pins memory, which takes time. A release waits for one such step at most.
const STEP_BYTES: usize = 64 << 20;

pub fn map(container: &VfioContainer, bus_address: u64, address: usize, len: usize) -> Setup {
    let start = std::ptr::with_exposed_provenance_mut(address);
    // SAFETY: Linux pins the pages until they are unmapped, and the SSD is only ever pointed at
    // those that a command holds.
    unsafe { container.vfio_dma_map(bus_address, len, start) }.map_err(|error| {
        SetupError::new(error.to_string()).help("raise the limit on locked memory, `ulimit -l`")
    })
}

/// A range of this process's addresses, and its place on the bus.
struct Window {
    addresses: Range<usize>,
    bus_address: u64,
    container: Weak<VfioContainer>,
    mapped_bytes: Mutex<usize>,
    is_ready: AtomicBool,
    is_closing: AtomicBool,
    /// Both its ranges may be used again.
    is_closed: AtomicBool,
}

impl Window {
    fn open(&self) -> Setup {
        for done in (0..self.addresses.len()).step_by(STEP_BYTES) {
            let mut mapped = lock(&self.mapped_bytes);
            let container = self.container.upgrade().filter(|_| !self.is_closing.load(SeqCst));
            let Some(container) = container else { return Ok(()) };
            let len = STEP_BYTES.min(self.addresses.len() - done);
            let step =
                map(&container, self.bus_address + done as u64, self.addresses.start + done, len);
            step.inspect_err(|_| self.unmap(&mut mapped))?;
            *mapped += len;
        }
        self.is_ready.store(true, SeqCst);
        Ok(())
    }

    fn unmap(&self, mapped: &mut usize) {
        if let Some(container) = self.container.upgrade().filter(|_| *mapped > 0) {
            let _ = container.vfio_dma_unmap(self.bus_address, std::mem::take(mapped));
        }
    }

    fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.unmap(&mut lock(&self.mapped_bytes));
        self.is_closed.store(true, SeqCst);
    }

    #[inline]
    fn holds(&self, segment: Segment) -> bool {
        let start = segment.start.addr();
        self.addresses.start <= start
            && start + segment.len <= self.addresses.end
            && !self.is_closed.load(SeqCst)
    }
}

pub struct Iommu {
    container: Weak<VfioContainer>,
    /// In order of their addresses in this process. They do not overlap, but for a shared page.
    windows: RefCell<Vec<Arc<Window>>>,
    /// Held while a window on buffers is opened.
    opening: leap_sdk::task::Semaphore,
}

impl Iommu {
    pub fn new(container: &Arc<VfioContainer>) -> Self {
        let opening = leap_sdk::task::Semaphore::new(1);
        Self { container: Arc::downgrade(container), windows: RefCell::default(), opening }
    }

    #[inline]
    fn find<T>(&self, segment: Segment, action: impl FnOnce(&Window) -> Option<T>) -> Option<T> {
        let windows = self.windows.borrow();
        let after =
            windows.partition_point(|window| window.addresses.start <= segment.start.addr());
        // Windows are rounded out to pages, so the one before may be the one.
        action(windows[..after].iter().rev().take(2).find(|window| window.holds(segment))?)
    }

    /// Where the SSD sees a segment, if it does.
    #[inline]
    pub fn translate(&self, segment: Segment) -> Option<u64> {
        self.find(segment, |window| {
            let offset = (segment.start.addr() - window.addresses.start) as u64;
            window.is_ready.load(SeqCst).then_some(window.bus_address + offset)
        })
    }

    fn add(&self, addresses: Range<usize>) -> Option<Arc<Window>> {
        let page = rustix::param::page_size();
        let addresses = addresses.start / page * page..addresses.end.next_multiple_of(page);
        let mut windows = self.windows.borrow_mut();
        windows.retain(|window| !window.is_closed.load(SeqCst));
        let mut taken = Vec::from_iter(
            windows.iter().map(|window| (window.bus_address, window.addresses.len() as u64)),
        );
        taken.sort_unstable();
        let (mut bus_address, len) = (WINDOW_ADDRESSES.start, addresses.len() as u64);
        for (start, taken_len) in taken {
            if bus_address + len > start {
                bus_address = (start + taken_len).next_multiple_of(ALIGNMENT);
            }
        }
        if bus_address + len > WINDOW_ADDRESSES.end {
            return None;
        }
        let place = windows.partition_point(|window| window.addresses.start <= addresses.start);
        let (container, (mapped_bytes, is_ready, is_closing, is_closed)) =
            (self.container.clone(), Default::default());
        let window = Window {
            addresses,
            bus_address,
            container,
            mapped_bytes,
            is_ready,
            is_closing,
            is_closed,
        };
        windows.insert(place, Arc::new(window));
        Some(windows[place].clone())
    }

    /// Starts to map the regions that a guest's data lies in, for later requests.
    pub fn show_guest(&self, data: &Pinned, context: &Context) {
        for segment in data.segments() {
            let first_byte = Segment { len: 1, ..segment };
            if self.find(first_byte, |_| Some(())).is_none() {
                let region = data.lease().and_then(|lease| lease.region_at(segment.start.addr()));
                region.inspect(|region| self.show_region(region, context));
            }
        }
    }

    fn show_region(&self, region: &Region, context: &Context) {
        let Some(window) = self.add(region.addresses()) else { return };
        let (closer, store) = (window.clone(), context.name().to_owned());
        region.on_release(move || closer.close());
        context.spawn(async move {
            if let Err(error) = unblock(move || window.open()).await {
                tracing::warn!(store, %error, "the SSD cannot reach a guest's memory, so data is copied");
            }
        });
    }

    /// Maps one of this core's arenas of buffers, for as long as the store is open.
    pub async fn show_arena(&self, arena: Segment) -> Setup {
        let _turn = self.opening.acquire(1).await;
        if self.translate(arena).is_some() {
            return Ok(());
        }
        let start = arena.start.expose_provenance();
        let window = self.add(start..start + arena.len);
        let window = window.ok_or(SetupError::new("the IOMMU has no addresses left"))?;
        unblock(move || window.open().inspect_err(|_| window.close())).await
    }
}
