//! What stands in for a guest's RAM, and the lists that describe buffers in it.

use crate::invalid_input;
use leap_os::Mapping;
use leap_proto::nvme::{Command, PAGE_BYTES, SglDescriptor};
use rustix::fs::{MemfdFlags, memfd_create};
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use zerocopy::IntoBytes;

const PAGE: u64 = PAGE_BYTES as u64;

/// Zeroed, sparse memory at a guest address. An access outside it panics.
#[derive(Debug)]
pub struct Memory {
    file: File,
    mapping: Mapping,
    address: u64,
    allocated: AtomicU64,
}

impl Memory {
    /// Makes `size` bytes at the page-aligned guest address `address`.
    pub fn new(address: u64, size: u64) -> io::Result<Self> {
        assert!(address.is_multiple_of(PAGE));
        let file = File::from(memfd_create("leap-initiator", MemfdFlags::CLOEXEC)?);
        // A SoC VM is shown only whole pages, and the host's may be 64 KiB.
        file.set_len(size.next_multiple_of(rustix::param::page_size() as u64))?;
        let mapping = Mapping::new(&file, 0, size as usize, true)?;
        Ok(Self { file, mapping, address, allocated: AtomicU64::new(0) })
    }

    /// The guest address of the first byte.
    pub fn address(&self) -> u64 {
        self.address
    }

    pub fn size(&self) -> u64 {
        self.mapping.size() as u64
    }

    /// The file behind it, which is not sealed. Whoever shrinks it must leave the lost part alone.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Sets aside whole pages for `bytes`, for good, and returns their guest address.
    pub fn allocate(&self, bytes: usize) -> io::Result<u64> {
        let len = (bytes as u64).next_multiple_of(PAGE);
        let start = self.allocated.fetch_add(len, Ordering::Relaxed);
        if start + len > self.size() {
            return Err(invalid_input("the host's memory is used up"));
        }
        Ok(self.address + start)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        let target = self.pointer(address, bytes.len());
        // SAFETY: `pointer` checked the range, and no slice ever points into the mapping.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    #[inline]
    pub fn read_into(&self, address: u64, bytes: &mut [u8]) {
        let source = self.pointer(address, bytes.len());
        // SAFETY: as in `write`. Whatever the target stores meanwhile is still valid as bytes.
        unsafe { source.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) }
    }

    pub fn read(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.read_into(address, &mut bytes);
        bytes
    }

    /// A dword that the target reads or writes at the same time.
    #[inline]
    pub fn dword(&self, address: u64) -> &AtomicU32 {
        assert!(address.is_multiple_of(4));
        // SAFETY: it is in range and aligned, and the mapping lives as long as `self`.
        unsafe { AtomicU32::from_ptr(self.pointer(address, 4).cast()) }
    }

    #[inline]
    fn pointer(&self, address: u64, len: usize) -> *mut u8 {
        let offset = address.wrapping_sub(self.address);
        let inside = offset <= self.size() && len as u64 <= self.size() - offset;
        assert!(inside, "{len} bytes at {address:#x} are outside the host's memory");
        self.mapping.start().as_ptr().wrapping_add(offset as usize)
    }

    /// Points `command` at `len` contiguous bytes by PRPs. Any list is newly allocated.
    pub fn point_at(&self, command: &mut Command, address: u64, len: usize) -> io::Result<()> {
        let further =
            ((address + 1).next_multiple_of(PAGE)..address + len as u64).step_by(PAGE_BYTES);
        let pages: Vec<u64> = [address].into_iter().chain(further).collect();
        self.point_at_pages(command, &pages, 0)
    }

    /// Points `command` at `pages` by PRPs. A list, if one is needed, is newly allocated. It
    /// starts `list_offset` bytes into a page, and is chained wherever a page ends.
    pub fn point_at_pages(
        &self,
        command: &mut Command,
        pages: &[u64],
        list_offset: u64,
    ) -> io::Result<()> {
        command.prp1 = pages[0];
        let mut rest = &pages[1..];
        if rest.len() <= 1 {
            command.prp2 = rest.first().copied().unwrap_or(0);
            return Ok(());
        }
        let mut list = self.allocate(PAGE_BYTES)? + list_offset;
        command.prp2 = list;
        loop {
            let room = (PAGE - list % PAGE) as usize / size_of::<u64>();
            if rest.len() <= room {
                self.write(list, rest.as_bytes());
                return Ok(());
            }
            let next = self.allocate(PAGE_BYTES)?;
            self.write(list, [&rest[..room - 1], &[next]].concat().as_bytes());
            (list, rest) = (next, &rest[room - 1..]);
        }
    }

    /// Points `command` at `pieces`, each an address and a length, by an SGL. Its segments are
    /// newly allocated, with up to `per_segment` pieces each.
    pub fn point_at_pieces(
        &self,
        command: &mut Command,
        pieces: &[(u64, u32)],
        per_segment: usize,
    ) -> io::Result<()> {
        let block =
            |&(address, len): &_| SglDescriptor::new(SglDescriptor::DATA_BLOCK, address, len);
        let mut first = None;
        if let [piece] = pieces {
            first = Some(block(piece));
        } else {
            // Backwards, since a segment ends with the descriptor of the next.
            for pieces in pieces.chunks(per_segment).rev() {
                let segment: Vec<_> = pieces.iter().map(block).chain(first).collect();
                let bytes = segment.as_bytes();
                let address = self.allocate(bytes.len())?;
                self.write(address, bytes);
                let kind = first.map_or(SglDescriptor::LAST_SEGMENT, |_| SglDescriptor::SEGMENT);
                first = Some(SglDescriptor::new(kind, address, bytes.len() as u32));
            }
        }
        command.set_sgl(first.unwrap_or_default());
        Ok(())
    }
}
