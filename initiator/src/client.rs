//! The hypervisor's end of a vfio-user connection.

use crate::Memory;
use leap_os::{Mapping, lock};
use leap_proto::nvme::{PAGE_BYTES, register};
use leap_proto::vfio_user::{
    Capabilities, DmaMap, DmaUnmap, HEADER_BYTES, Header, RegionAccess, RegionInfo, SetIrqs,
    Version, command, region,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;
use zerocopy::{FromBytes, IntoBytes};

/// Far more than any reply that we ask for.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// Whose greeting to send. Leap picks the kind of doorbells by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Greeting {
    /// Version 0.0 with capabilities. Gets trapped doorbells.
    Qemu,
    /// Version 0.1 with none. Gets mapped doorbells.
    Spdk,
}

/// A message from the server.
#[derive(Debug)]
pub struct Reply {
    pub header: Header,
    pub payload: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

/// A connection, which threads may share.
#[derive(Debug)]
pub struct Client {
    socket: UnixStream,
    /// Held from a command until its reply.
    next_id: Mutex<u16>,
    timeout: Duration,
}

impl Drop for Client {
    fn drop(&mut self) {
        // A child that another thread is starting holds the socket open until its `exec`.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

impl Client {
    /// Connects to a socket, or to `cntrl` in a folder, and says nothing yet.
    /// Every later wait fails after `timeout`.
    pub fn connect(path: &Path, timeout: Duration) -> io::Result<Self> {
        let path = if path.is_dir() { &path.join("cntrl") } else { path };
        let socket = leap_os::connect(path).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot connect to {}: {error}", path.display()))
        })?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Self { socket, next_id: Mutex::new(0), timeout })
    }

    /// Sends any bytes, well-formed or not.
    pub fn send(&self, mut bytes: &[u8], mut descriptors: &[BorrowedFd]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[leap_os::send(&self.socket, bytes, descriptors)?..];
            descriptors = &[];
        }
        Ok(())
    }

    /// Receives the next message, whatever it says.
    pub fn receive(&self) -> io::Result<Reply> {
        let (mut header, mut descriptors) = (Header::default(), Vec::new());
        self.fill(header.as_mut_bytes(), &mut descriptors)?;
        let size = header.size as usize;
        if !(HEADER_BYTES..=MAX_REPLY_BYTES).contains(&size) {
            return Err(malformed());
        }
        let mut payload = vec![0; size - HEADER_BYTES];
        self.fill(&mut payload, &mut descriptors)?;
        Ok(Reply { header, payload, descriptors })
    }

    fn fill(&self, mut bytes: &mut [u8], descriptors: &mut Vec<OwnedFd>) -> io::Result<()> {
        while !bytes.is_empty() {
            match leap_os::receive(&self.socket, bytes, descriptors) {
                Ok(0) => return Err(hung_up()),
                Ok(count) => bytes = &mut bytes[count..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let message = "the target did not answer; another client may be attached";
                    return Err(io::Error::new(ErrorKind::TimedOut, message));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Sends a command and waits for its reply. A refusal becomes an error with its errno.
    pub fn request(
        &self,
        command: u16,
        payload: &[u8],
        descriptors: &[BorrowedFd],
    ) -> io::Result<Reply> {
        let mut id = lock(&self.next_id);
        *id = id.wrapping_add(1);
        self.send(&Header::command(*id, command).message(payload), descriptors)?;
        let reply = self.receive()?;
        let header = reply.header;
        if (header.id, header.command, header.flags & Header::TYPE) != (*id, command, Header::REPLY)
        {
            return Err(malformed());
        }
        if header.flags & Header::ERROR != 0 {
            return Err(io::Error::from_raw_os_error(header.error as i32));
        }
        Ok(reply)
    }

    /// Agrees on a version. It must be the first request.
    pub fn greet(&self, greeting: Greeting) -> io::Result<Version> {
        let limits = Capabilities {
            max_msg_fds: Some(leap_os::MAX_DESCRIPTORS as u64),
            max_data_xfer_size: Some(1 << 20),
            max_dma_maps: Some(65535),
        };
        let version = match greeting {
            Greeting::Qemu => Version { major: 0, minor: 0, capabilities: Some(limits) },
            Greeting::Spdk => Version { major: 0, minor: 1, capabilities: None },
        };
        let reply = self.request(command::VERSION, &version.encode(), &[])?;
        Version::decode(&reply.payload).ok_or_else(malformed)
    }

    /// Reads a `T` from a BAR or from configuration space.
    pub fn read<T: FromBytes>(&self, region: u32, offset: u64) -> io::Result<T> {
        let access = RegionAccess { offset, region, count: size_of::<T>() as u32 };
        let reply = self.request(command::REGION_READ, access.as_bytes(), &[])?;
        let bytes = reply.payload.get(size_of::<RegionAccess>()..).unwrap_or_default();
        T::read_from_bytes(bytes).map_err(|_| malformed())
    }

    /// Writes to a BAR or to configuration space.
    pub fn write(&self, region: u32, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.request(command::REGION_WRITE, &write_payload(region, offset, bytes), &[]).map(drop)
    }

    /// As [`Client::write`], but wants no reply, like QEMU's writes to doorbells.
    pub fn post(&self, region: u32, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let id = lock(&self.next_id);
        let mut header = Header::command(*id, command::REGION_WRITE);
        header.flags |= Header::NO_REPLY;
        self.send(&header.message(&write_payload(region, offset, bytes)), &[])
    }

    /// Describes a region. Also gives the file that backs it, if it can be mapped.
    pub fn region(&self, index: u32) -> io::Result<(RegionInfo, Option<OwnedFd>)> {
        let question = RegionInfo { argsz: 1024, index, ..RegionInfo::default() };
        let mut reply = self.request(command::DEVICE_GET_REGION_INFO, question.as_bytes(), &[])?;
        let (info, _) = RegionInfo::read_from_prefix(&reply.payload).map_err(|_| malformed())?;
        Ok((info, reply.descriptors.pop()))
    }

    /// Maps the first page of doorbells, if the server allows that.
    pub(crate) fn map_doorbells(&self) -> io::Result<Option<Mapping>> {
        let (info, file) = self.region(region::BAR0)?;
        let file = file.filter(|_| info.flags & RegionInfo::MMAP != 0);
        let offset = info.offset.wrapping_add(register::DOORBELLS);
        file.map(|file| Mapping::new(file, offset, PAGE_BYTES, true)).transpose()
    }

    /// Lets the device read and write `memory`.
    pub fn map(&self, memory: &Memory) -> io::Result<()> {
        let map = DmaMap {
            argsz: size_of::<DmaMap>() as u32,
            flags: DmaMap::READ | DmaMap::WRITE,
            offset: 0,
            address: memory.address(),
            size: memory.size(),
        };
        self.request(command::DMA_MAP, map.as_bytes(), &[memory.file().as_fd()]).map(drop)
    }

    /// Takes `memory` back. The server answers once it no longer touches it.
    pub fn unmap(&self, memory: &Memory) -> io::Result<()> {
        let argsz = size_of::<DmaUnmap>() as u32;
        let unmap = DmaUnmap { argsz, flags: 0, address: memory.address(), size: memory.size() };
        self.request(command::DMA_UNMAP, unmap.as_bytes(), &[]).map(drop)
    }

    /// Has interrupts of one kind (`irq::INTX` or `irq::MSIX`) signal `eventfds`, from vector `start`.
    pub fn set_interrupts(
        &self,
        index: u32,
        start: u32,
        eventfds: &[BorrowedFd],
    ) -> io::Result<()> {
        let (argsz, count) = (size_of::<SetIrqs>() as u32, eventfds.len() as u32);
        let flags = SetIrqs::DATA_EVENTFD | SetIrqs::ACTION_TRIGGER;
        let set = SetIrqs { argsz, flags, index, start, count };
        self.request(command::DEVICE_SET_IRQS, set.as_bytes(), eventfds).map(drop)
    }

    /// Resets the PCI function, as a hypervisor does when its guest reboots.
    pub fn reset(&self) -> io::Result<()> {
        self.request(command::DEVICE_RESET, &[], &[]).map(drop)
    }

    /// Fails if the server has hung up.
    pub fn check_connected(&self) -> io::Result<()> {
        let mut socket = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        match rustix::io::retry_on_intr(|| poll(&mut socket, Some(&Timespec::default())))? {
            0 => Ok(()),
            _ => Err(hung_up()),
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }
}

fn write_payload(region: u32, offset: u64, bytes: &[u8]) -> Vec<u8> {
    [RegionAccess { offset, region, count: bytes.len() as u32 }.as_bytes(), bytes].concat()
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the target sent a malformed vfio-user reply")
}

fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the target closed the connection")
}
