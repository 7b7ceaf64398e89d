//! Mappings that survive their file being cut short.
//!
//! A client can truncate its memory file at any time, and the next access would kill the runtime
//! with SIGBUS. The handler puts blank memory in the mapping's place, which harms only that client.

use leap_os::{Mapping, lock};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, OnceLock};

/// The length of each shielded mapping, by its first page. Guest memory is never touched under
/// this lock, so the handler, which runs on the faulting thread, can take it.
static SHIELDED: Mutex<BTreeMap<usize, usize>> = Mutex::new(BTreeMap::new());
static EARLIER_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

fn shielded() -> MutexGuard<'static, BTreeMap<usize, usize>> {
    lock(&SHIELDED)
}

pub struct Shielded {
    mapping: Mapping,
    first_page: usize,
}

impl Shielded {
    pub fn new(file: &OwnedFd, offset: u64, len: usize, writable: bool) -> io::Result<Self> {
        EARLIER_HANDLER.get_or_init(install);
        let mapping = Mapping::new(file, offset, len, writable)?;
        let start = mapping.start().addr().get();
        let first_page = start - start % rustix::param::page_size();
        shielded().insert(first_page, start + len - first_page);
        // SAFETY: this only keeps the guest's memory out of core dumps.
        unsafe { libc::madvise(first_page as _, start + len - first_page, libc::MADV_DONTDUMP) };
        Ok(Self { mapping, first_page })
    }

    pub fn start(&self) -> *mut u8 {
        self.mapping.start().as_ptr()
    }
}

impl Drop for Shielded {
    fn drop(&mut self) {
        shielded().remove(&self.first_page);
    }
}

fn install() -> libc::sigaction {
    // SAFETY: all zeroes is a valid `sigaction`, and the handler has the SA_SIGINFO signature.
    unsafe {
        let [mut action, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, &mut earlier);
        earlier
    }
}

extern "C" fn on_fault(_: libc::c_int, fault: &libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: every SIGBUS carries an address.
    let address = unsafe { fault.si_addr() }.addr();
    let all = shielded();
    let found = all.range(..=address).next_back().filter(|&(start, len)| address - start < *len);
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the range is a live mapping of ours, whose contents may change at any time anyway.
    let replaced = found.is_some_and(|(&start, &len)| unsafe {
        libc::mmap(start as _, len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
            != libc::MAP_FAILED
    });
    if let (false, Some(earlier)) = (replaced, EARLIER_HANDLER.get()) {
        // SAFETY: this restores what was there. The access faults again, and goes to it.
        unsafe { libc::sigaction(libc::SIGBUS, earlier, null_mut()) };
    }
}
