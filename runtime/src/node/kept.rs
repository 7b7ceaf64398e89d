//! Memory that the glue holds for us, so that it outlives this process.

use crate::link::Glue;
use crate::soc::{self, Ask, LoanId};
use leap_sdk::host::{KeptMemory, Segment};
use leap_sdk::{Error, Result};
use rustix::fs::{FallocateFlags, fallocate, fstat, ftruncate};
use rustix::io::retry_on_intr;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use std::ffi::c_void;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

const HUGE_PAGE: u64 = 2 << 20;
/// From Linux 6.1. Older kernels refuse it, and small pages serve as well.
const MADV_COLLAPSE: libc::c_int = 25;
/// The kernel gives up on a page that a loop is just faulting in, as is likely for a new one.
const COLLAPSE_TRIES: u32 = 8;

pub struct Memory {
    file: OwnedFd,
    /// Address space with room to start on a huge page.
    reserved: Arc<Reserved>,
    segment: Segment,
    /// In a SoC VM, where `file` is a PCI BAR and only the host can give or take pages.
    loan: Option<LoanId>,
}

// SAFETY: it only hands out a raw pointer, and may be unmapped from any thread.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    /// The memory of that name, made or grown to `len` bytes, and whether it was made.
    pub async fn find(glue: Option<&Glue>, name: &str, len: u64) -> io::Result<(Self, bool)> {
        if let Some(host) = soc::host() {
            let ask = Ask::Memory { name: name.into(), len };
            let ((loan, len, is_new), file) = crate::backends::unblock(|| host.borrow(ask)).await?;
            let mut memory = Self::map(file, len)?;
            memory.loan = Some(loan);
            return Ok((memory, is_new));
        }
        if let Some(glue) = glue
            && let Some(file) = glue.fetch(name).await?
        {
            let found = fstat(&file)?.st_size as u64;
            if found < len {
                ftruncate(&file, len)?;
            }
            return Ok((Self::map(file, len.max(found))?, false));
        }
        let memory = Self::map(leap_os::sealed_memory("leap-kept", len)?, len)?;
        if let Some(glue) = glue {
            glue.keep(name, memory.file.as_fd()).await?;
        }
        Ok((memory, true))
    }

    fn map(file: OwnedFd, len: u64) -> io::Result<Self> {
        let room = len.checked_add(2 * HUGE_PAGE).ok_or(io::ErrorKind::OutOfMemory)? as usize;
        let unbacked = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so nothing that exists is replaced.
        let base =
            unsafe { mmap_anonymous(std::ptr::null_mut(), room, ProtFlags::empty(), unbacked)? };
        let start = base.map_addr(|address| address.next_multiple_of(HUGE_PAGE as usize));
        let segment = Segment { start: start.cast(), len: len as usize };
        let memory = Self {
            file,
            reserved: Arc::new(Reserved { base: base as usize, len: room }),
            segment,
            loan: None,
        };
        let origin = soc::origin(&memory.file)?;
        let (access, len) = (ProtFlags::READ | ProtFlags::WRITE, segment.len.max(1));
        // SAFETY: the range lies in what was just reserved, which nothing else uses.
        unsafe {
            mmap(start, len, access, MapFlags::SHARED | MapFlags::FIXED, &memory.file, origin)?;
            // Guests wait while a crash writes its core dump.
            let _ = madvise(start, len, Advice::LinuxDontDump);
        }
        Ok(memory)
    }

    fn allocate(&self, mode: FallocateFlags, offset: u64, len: u64) -> rustix::io::Result<()> {
        if let Some((host, memory)) = soc::host().zip(self.loan) {
            let ask = Ask::Allocate { memory, free: !mode.is_empty(), offset, len };
            return host.value(ask).map_err(|_| rustix::io::Errno::NOMEM);
        }
        if len == 0 { Ok(()) } else { retry_on_intr(|| fallocate(&self.file, mode, offset, len)) }
    }
}

// SAFETY: the segment starts on a page, is mapped until the drop, and its file cannot shrink.
unsafe impl KeptMemory for Memory {
    fn segment(&self) -> Segment {
        self.segment
    }

    fn reserve(&self, offset: u64, len: u64) -> Result {
        for page in offset.div_ceil(HUGE_PAGE)..(offset + len) / HUGE_PAGE {
            // Collapsing needs one small page to start from, and copies all that there are.
            self.allocate(FallocateFlags::empty(), page * HUGE_PAGE, 1).map_err(|_| Error::Full)?;
            let start = self.segment.start.addr() + (page * HUGE_PAGE) as usize;
            let _ = COLLAPSER.try_send((Arc::downgrade(&self.reserved), start));
        }
        Ok(())
    }

    fn zero(&self, offset: u64, len: u64) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if self.allocate(punch, offset, len).is_err() {
            // SAFETY: the range arrives checked, and kept memory is never borrowed.
            unsafe { self.segment.start.add(offset as usize).write_bytes(0, len as usize) };
        }
    }
}

/// Address space, and all that is mapped in it.
struct Reserved {
    base: usize,
    len: usize,
}

impl Drop for Reserved {
    fn drop(&mut self) {
        // SAFETY: this is the range that `map` reserved, and no `Kept` is left to use it.
        let _ = unsafe { munmap(self.base as *mut c_void, self.len) };
    }
}

/// Turns the 2 MiB at each address into a huge page. The kernel may have to compact memory for
/// that, which takes far too long for a loop. What does not fit in the queue stays in small pages.
static COLLAPSER: LazyLock<SyncSender<(Weak<Reserved>, usize)>> = LazyLock::new(|| {
    let (sender, pages) = sync_channel::<(Weak<Reserved>, usize)>(4096);
    let _ = std::thread::Builder::new().name("huge pages".into()).spawn(|| {
        crate::backends::unpin();
        for (reserved, start) in pages {
            let Some(_mapped) = reserved.upgrade() else { continue };
            for _ in 0..COLLAPSE_TRIES {
                // SAFETY: the range is inside the mapping, and its contents stay as they are.
                let outcome = unsafe {
                    libc::madvise(start as *mut c_void, HUGE_PAGE as usize, MADV_COLLAPSE)
                };
                if outcome == 0 || io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock {
                    break;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    });
    sender
});
