//! Memory that a device may touch.

use crate::device::explain_shortage;
use crate::sys::{ibv_access_flags as Flags, *};
use crate::{Device, made};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use std::io;
use std::ops::Range;
use std::rc::Rc;

/// What a key lets a peer do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Both,
}

impl Access {
    pub(crate) fn flags(self) -> Flags {
        match self {
            Self::Read => Flags::IBV_ACCESS_REMOTE_READ,
            Self::Write => Flags::IBV_ACCESS_REMOTE_WRITE,
            Self::Both => Flags::IBV_ACCESS_REMOTE_READ | Flags::IBV_ACCESS_REMOTE_WRITE,
        }
    }
}

/// A place in the memory of one end, as the other end names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    pub address: u64,
    pub key: u32,
}

/// Memory that is registered with a device, and so locked.
pub struct Region(*mut ibv_mr);

// SAFETY: verbs may be called from any thread.
unsafe impl Send for Region {}

impl Region {
    /// Registers memory. Peers get no access, and the device touches only what it is [`Lent`].
    pub fn new(device: &Device, address: usize, len: usize) -> io::Result<Self> {
        // SAFETY: it gives no access.
        unsafe { Self::open_to(device, std::ptr::with_exposed_provenance_mut(address), len, None) }
    }

    /// # Safety
    /// Until this is dropped the memory must stay allocated, and unborrowed if peers may write.
    pub(crate) unsafe fn open_to(
        device: &Device,
        start: *mut u8,
        len: usize,
        access: Option<Access>,
    ) -> io::Result<Self> {
        let flags = match access {
            Some(access) => access.flags(),
            None if device.has_windows() => Flags::IBV_ACCESS_MW_BIND,
            None => Flags(0),
        } | Flags::IBV_ACCESS_LOCAL_WRITE;
        // SAFETY: the domain is never freed, and the kernel checks the range.
        let region = unsafe { ibv_reg_mr(device.domain, start.cast(), len, flags.0 as _) };
        made(region).map(Self).map_err(explain_shortage)
    }

    /// Registers memory for peers alone, which need not be writable if they only read it.
    ///
    /// # Safety
    /// Until this is dropped the memory must stay allocated and unborrowed. Every peer of this
    /// process on the device can use the key.
    pub unsafe fn shared(
        device: &Device,
        start: *mut u8,
        len: usize,
        access: Access,
    ) -> io::Result<Self> {
        let local = if access == Access::Read { Flags(0) } else { Flags::IBV_ACCESS_LOCAL_WRITE };
        let flags = access.flags() | local;
        // SAFETY: the domain is never freed, and the kernel checks the range.
        let region = unsafe { ibv_reg_mr(device.domain, start.cast(), len, flags.0 as _) };
        made(region).map(Self).map_err(explain_shortage)
    }

    pub(crate) fn raw(&self) -> *mut ibv_mr {
        self.0
    }

    fn description(&self) -> &ibv_mr {
        // SAFETY: it lives until `drop`, and nothing changes it.
        unsafe { &*self.0 }
    }

    /// How a peer names an offset, if the region gives it access.
    pub fn remote(&self, offset: usize) -> Remote {
        let ibv_mr { addr, rkey, .. } = *self.description();
        Remote { address: (addr.addr() + offset) as u64, key: rkey }
    }

    pub(crate) fn element(&self, start: *mut u8, len: usize) -> ibv_sge {
        ibv_sge { addr: start.addr() as u64, length: len as u32, lkey: self.description().lkey }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: it is ours, and all work and windows that name it held it.
        unsafe { ibv_dereg_mr(self.0) };
    }
}

/// A part of a region.
#[derive(Clone)]
pub(crate) struct Span {
    pub region: Rc<Region>,
    pub start: *mut u8,
    pub len: usize,
}

/// Memory for a connection to work on, with whatever keeps it allocated.
pub struct Lent<H> {
    pub(crate) span: Span,
    pub(crate) holder: H,
}

impl<H> Lent<H> {
    /// Lends a part of `region`. The holder comes back as [`crate::Event::Returned`].
    ///
    /// # Safety
    /// While `holder` lives the memory must stay allocated. It may be lent to be written only if
    /// nothing borrows it for that long.
    pub unsafe fn new(region: Rc<Region>, start: *mut u8, len: usize, holder: H) -> Self {
        Self { span: Span { region, start, len }, holder }
    }
}

/// Zeroed pages.
struct Pages {
    start: *mut u8,
    len: usize,
}

// SAFETY: it owns its memory.
unsafe impl Send for Pages {}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this is the whole of our own mapping.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

/// Registered memory of its own, which is reached by copying. Ranges outside it panic.
pub struct Block {
    /// First, so that it is dropped before the pages.
    region: Rc<Region>,
    pages: Pages,
}

impl Block {
    /// With `access`, any peer of this process on the device can use its key while it lives.
    pub fn new(device: &Device, len: usize, access: Option<Access>) -> io::Result<Self> {
        let rights = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address.
        let start = unsafe { mmap_anonymous(std::ptr::null_mut(), len, rights, MapFlags::PRIVATE) };
        let pages = Pages { start: start?.cast(), len };
        // SAFETY: whatever shares the region holds the block too, which is only ever copied.
        let region = unsafe { Region::open_to(device, pages.start, len, access) }?;
        Ok(Self { region: Rc::new(region), pages })
    }

    pub(crate) fn start_of(&self, range: &Range<usize>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= self.pages.len, "outside the block");
        self.pages.start.wrapping_add(range.start)
    }

    pub(crate) fn element(&self, range: Range<usize>) -> ibv_sge {
        self.region.element(self.start_of(&range), range.len())
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let from = self.start_of(&(offset..offset + into.len()));
        // SAFETY: the range is ours. A device's racing write changes only which bytes are copied.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
    }

    pub fn write(&self, offset: usize, from: &[u8]) {
        let into = self.start_of(&(offset..offset + from.len()));
        // SAFETY: the range is ours, and not borrowed.
        unsafe { into.copy_from_nonoverlapping(from.as_ptr(), from.len()) }
    }

    /// How a peer names an offset, if the block gives it access.
    pub fn remote(&self, offset: usize) -> Remote {
        self.region.remote(offset)
    }

    pub fn lend(self: &Rc<Self>, range: Range<usize>) -> Lent<Rc<Self>> {
        // SAFETY: the holder is the block itself, which is only ever copied.
        unsafe { Lent::new(self.region.clone(), self.start_of(&range), range.len(), self.clone()) }
    }
}
