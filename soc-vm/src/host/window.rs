//! The window: one large PCI BAR of the VM, in which QEMU maps the memory files that we give it.
//!
//! It is the shared memory region of a vhost-user device (QEMU's `docs/interop/vhost-user.rst`),
//! so a file appears at once, at any size, and with no PCI hot-plug.

use leap_os::lock;
use rustix::fs::{OFlags, fcntl_getfl, fstat};
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, OnceLock, Weak};

/// With the VM's other devices, this fits the smallest address space that KVM gives: 39 bits.
const WINDOW_BYTES: u64 = 128 << 30;
/// Lets the host back the window with huge pages.
const ALIGNMENT: u64 = 2 << 20;
/// QEMU counts each file as one of the device's memory slots, and aborts if they run out.
const MEMORY_SLOTS: u64 = 512;
const MAX_PANES: usize = 500;

const GET_FEATURES: u32 = 1;
const GET_VRING_BASE: u32 = 11;
const GET_PROTOCOL_FEATURES: u32 = 15;
const SET_BACKEND_CHANNEL: u32 = 21;
const GET_MAX_MEM_SLOTS: u32 = 36;
const GET_SHMEM_CONFIG: u32 = 44;
const SHMEM_MAP: u32 = 9;
const SHMEM_UNMAP: u32 = 10;
/// Protocol features, and virtio 1.0.
const FEATURES: u64 = 1 << 30 | 1 << 32;
/// Acknowledgements, a channel back, descriptors on it, memory slots, and shared memory.
const PROTOCOL_FEATURES: u64 = 1 << 3 | 1 << 5 | 1 << 10 | 1 << 15 | 1 << 22;
const VERSION: u32 = 1;
const IS_REPLY: u32 = 4;
const NEEDS_REPLY: u32 = 8;

/// A file's device, inode, length and whether it can be written.
type Identity = (u64, u64, u64, bool);

#[derive(Default)]
pub struct Window {
    to_qemu: OnceLock<UnixStream>,
    /// By origin.
    panes: Mutex<BTreeMap<u64, (Identity, Weak<Pane>)>>,
}

/// A file that the window shows, for as long as this lives.
pub struct Pane {
    pub origin: u64,
    pub file: OwnedFd,
    len: u64,
    window: &'static Window,
}

fn message(request: u32, flags: u32, words: &[u64]) -> Vec<u8> {
    let header = [request, VERSION | flags, size_of_val(words) as u32].map(u32::to_ne_bytes);
    let words = words.iter().flat_map(|word| word.to_ne_bytes());
    header.into_iter().flatten().chain(words).collect()
}

impl Window {
    /// Plays the device's back end on `socket`, until QEMU ends.
    pub fn serve(socket: UnixStream) -> &'static Self {
        let window = &*Box::leak(Box::<Self>::default());
        std::thread::spawn(move || while window.answer(&socket).is_ok() {});
        window
    }

    /// Takes one of QEMU's requests. Most concern the device's queues, which carry nothing.
    fn answer(&self, mut socket: &UnixStream) -> io::Result<()> {
        let (mut header, mut descriptors) = ([[0; 4]; 3], Vec::new());
        let len = leap_os::receive(socket, header.as_flattened_mut(), &mut descriptors)?;
        socket.read_exact(&mut header.as_flattened_mut()[len..])?;
        let [request, flags, len] = header.map(u32::from_ne_bytes);
        let mut payload = vec![0; len as usize];
        socket.read_exact(&mut payload)?;
        if let (SET_BACKEND_CHANNEL, Some(channel)) = (request, descriptors.pop()) {
            rustix::io::ioctl_fionbio(&channel, false)?;
            self.to_qemu.get_or_init(|| channel.into());
        }
        let reply = match request {
            GET_FEATURES => vec![FEATURES],
            GET_PROTOCOL_FEATURES => vec![PROTOCOL_FEATURES],
            GET_MAX_MEM_SLOTS => vec![MEMORY_SLOTS],
            // A count, and then the sizes of 256 regions.
            GET_SHMEM_CONFIG => [&[1, WINDOW_BYTES][..], &[0; 255]].concat(),
            GET_VRING_BASE => vec![payload.first().copied().unwrap_or(0).into()],
            _ if flags & NEEDS_REPLY != 0 => vec![0],
            _ => return Ok(()),
        };
        socket.write_all(&message(request, IS_REPLY, &reply))
    }

    /// The caller holds the lock on `panes`, so that one request is open at a time.
    fn ask(&self, request: u32, words: [u64; 5], file: Option<BorrowedFd>) -> io::Result<()> {
        let mut channel = self.to_qemu.get().ok_or(io::ErrorKind::NotConnected)?;
        leap_os::send(channel, &message(request, NEEDS_REPLY, &words), file.as_slice())?;
        let mut reply = [0; 20];
        channel.read_exact(&mut reply)?;
        if reply[12..] == [0; 8] { Ok(()) } else { Err(io::Error::other("QEMU cannot map it")) }
    }

    /// Shows all the whole pages of a file, unless they are shown already.
    pub fn show(&'static self, file: OwnedFd) -> io::Result<Arc<Pane>> {
        let (found, page) = (fstat(&file)?, rustix::param::page_size() as u64);
        let len = found.st_size as u64 / page * page;
        let is_writable = fcntl_getfl(&file)? & OFlags::RWMODE == OFlags::RDWR;
        let identity = (found.st_dev, found.st_ino, len, is_writable);
        let mut panes = lock(&self.panes);
        let mut same = panes.values().filter(|(other, _)| *other == identity);
        if let Some(pane) = same.find_map(|(_, pane)| pane.upgrade()) {
            return Ok(pane);
        }
        let mut origin = 0;
        for (&start, &((_, _, other_len, _), _)) in panes.iter() {
            if origin + len > start {
                origin = (start + other_len).next_multiple_of(ALIGNMENT);
            }
        }
        if panes.len() >= MAX_PANES || origin + len > WINDOW_BYTES {
            let gib = WINDOW_BYTES >> 30;
            let limit = format!("a SoC VM reaches at most {gib} GiB, in {MAX_PANES} memory files");
            return Err(io::Error::other(limit));
        }
        self.ask(SHMEM_MAP, [0, 0, origin, len, is_writable.into()], Some(file.as_fd()))?;
        let pane = Arc::new(Pane { origin, file, len, window: self });
        panes.insert(origin, (identity, Arc::downgrade(&pane)));
        Ok(pane)
    }
}

impl Drop for Pane {
    fn drop(&mut self) {
        let mut panes = lock(&self.window.panes);
        if self.window.ask(SHMEM_UNMAP, [0, 0, self.origin, self.len, 0], None).is_ok() {
            panes.remove(&self.origin);
        }
    }
}
