//! An adapter, and what it can do.

use crate::sys::*;
use crate::{done, made};
use rustix::io::Errno;
use std::io;
use std::sync::{Mutex, PoisonError};

static OPEN: Mutex<Vec<&'static Device>> = Mutex::new(Vec::new());

/// An adapter, with the protection domain that this process's connections on it share.
pub struct Device {
    pub(crate) context: *mut ibv_context,
    pub(crate) domain: *mut ibv_pd,
    pub(crate) limits: ibv_device_attr,
}

// SAFETY: verbs may be called from any thread, and these objects are never destroyed.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    /// `context` must be that of a live identifier of the connection manager.
    pub(crate) unsafe fn of(context: *mut ibv_context) -> io::Result<&'static Self> {
        let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = open.iter().find(|device| device.context == context) {
            return Ok(known);
        }
        // SAFETY: the context is open, and zeroes are valid attributes. The list of devices is
        // never freed, which keeps it open for good.
        let device = unsafe {
            if (*(*context).device).transport_type != ibv_transport_type::IBV_TRANSPORT_IB {
                // There the destination of a read must be open to writes by every peer.
                return Err(io::Error::other("iWARP is not supported: use InfiniBand or RoCE"));
            }
            made(rdma_get_devices(&mut 0))?;
            let mut limits = std::mem::zeroed();
            done(ibv_query_device(context, &mut limits))?;
            Self { context, domain: made(ibv_alloc_pd(context))?, limits }
        };
        let device = &*Box::leak(Box::new(device));
        open.push(device);
        Ok(device)
    }

    fn has_any(&self, flags: ibv_device_cap_flags) -> bool {
        self.limits.device_cap_flags & flags.0 != 0
    }

    /// Whether it can send a message that invalidates a key.
    pub(crate) fn can_invalidate(&self) -> bool {
        self.has_any(ibv_device_cap_flags::IBV_DEVICE_MEM_MGT_EXTENSIONS)
    }

    /// Whether it has memory windows of type 2, whose keys are made without a system call.
    pub(crate) fn has_windows(&self) -> bool {
        use ibv_device_cap_flags as Flags;
        self.has_any(Flags::IBV_DEVICE_MEM_WINDOW_TYPE_2A | Flags::IBV_DEVICE_MEM_WINDOW_TYPE_2B)
    }
}

/// Says what to do about a machine on which the connection manager does not open.
pub(crate) fn explain_absence(error: io::Error) -> io::Error {
    io::Error::other(match Errno::from_io_error(&error) {
        Some(Errno::NODEV | Errno::NOENT | Errno::NOSYS) => {
            "this machine has no RDMA device: `ibv_devices` must list one, and the module \
             rdma_ucm must be loaded"
        }
        Some(Errno::ACCESS | Errno::PERM) => "this user may not open /dev/infiniband/rdma_cm",
        _ => return error,
    })
}

/// Devices lock their queues and buffers in memory, and that is the limit that users meet.
pub(crate) fn explain_shortage(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::OutOfMemory => io::Error::other(
            "no more memory can be locked for RDMA: raise `ulimit -l`, or systemd's LimitMEMLOCK",
        ),
        _ => error,
    }
}
