//! Descriptors and shared memory that can be handed over. They serialise as their numbers.

use leap_os::{Mapping, sealed_memory};
use rustix::event::{EventfdFlags, eventfd};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::rc::Rc;

/// A shared, open descriptor.
#[derive(Clone, Debug)]
pub struct Descriptor(Rc<OwnedFd>);

/// Descriptors by number.
pub type Table = BTreeMap<RawFd, Descriptor>;

thread_local! {
    static TABLE: RefCell<Table> = RefCell::default();
}

/// Runs `work`, in which descriptors are serialised into `table`, and deserialised from it.
pub fn with_table<T>(table: &mut Table, work: impl FnOnce() -> T) -> T {
    TABLE.set(std::mem::take(table));
    let result = work();
    *table = TABLE.take();
    result
}

impl Descriptor {
    pub fn new(descriptor: impl Into<OwnedFd>) -> Self {
        Self(Rc::new(descriptor.into()))
    }

    pub fn eventfd() -> io::Result<Self> {
        Ok(Self::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn number(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Names the open file, whatever has become of its path.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.number())
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Serialize for Descriptor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        TABLE.with_borrow_mut(|table| table.insert(self.number(), self.clone()));
        self.number().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Descriptor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = RawFd::deserialize(deserializer)?;
        let found = TABLE.with_borrow(|table| table.get(&number).cloned());
        found.ok_or_else(|| D::Error::custom(format!("descriptor {number} was not handed over")))
    }
}

/// A sealed memory file whose first `MAPPED_BYTES` are mapped here.
#[derive(Deserialize)]
#[serde(try_from = "Descriptor")]
pub struct SharedMemory<const MAPPED_BYTES: usize> {
    pub file: Descriptor,
    pub mapping: Mapping,
}

impl<const MAPPED_BYTES: usize> SharedMemory<MAPPED_BYTES> {
    pub fn new(name: &str, file_bytes: usize) -> io::Result<Self> {
        // A SoC VM is shown only whole pages, and the host's may be 64 KiB.
        let len = file_bytes.max(MAPPED_BYTES).next_multiple_of(rustix::param::page_size());
        Descriptor::new(sealed_memory(name, len as u64)?).try_into()
    }
}

impl<const MAPPED_BYTES: usize> TryFrom<Descriptor> for SharedMemory<MAPPED_BYTES> {
    type Error = io::Error;

    fn try_from(file: Descriptor) -> io::Result<Self> {
        Ok(Self { mapping: Mapping::new(&file, 0, MAPPED_BYTES, true)?, file })
    }
}

impl<const MAPPED_BYTES: usize> Serialize for SharedMemory<MAPPED_BYTES> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.file.serialize(serializer)
    }
}
