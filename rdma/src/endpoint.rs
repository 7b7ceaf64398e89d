//! An identifier of the connection manager, with a channel of its own for its events.

use crate::device::explain_absence;
use crate::{Device, done, made, never_block, unless_empty};

use crate::sys::{rdma_cm_event_type as kind, *};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::SocketAddrAny;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// The reason in a rejection that the peer's program made, rather than its kernel.
const REJECTED_BY_CONSUMER: i32 = 28;

/// The cause of an error, when the peer turned a connection down.
#[derive(Debug)]
pub struct Rejection(Vec<u8>);

impl Rejection {
    /// What the peer said, if that is the cause of `error`.
    pub fn within(error: &io::Error) -> Option<&[u8]> {
        error.get_ref()?.downcast_ref().map(|Self(answer)| &answer[..])
    }
}

impl std::fmt::Display for Rejection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the other end rejected the connection")
    }
}

impl std::error::Error for Rejection {}

/// An event, copied out so that it can be acknowledged at once.
pub(crate) struct Notice {
    pub kind: kind::Type,
    /// Of a connection request: an identifier that the taker must destroy.
    pub id: *mut rdma_cm_id,
    status: i32,
    pub greeting: Vec<u8>,
    /// How many reads the peer serves at once.
    pub reads: u8,
}

impl Notice {
    pub fn into_error(self) -> io::Error {
        let (kind, message) = match self.kind {
            kind::RDMA_CM_EVENT_REJECTED if self.status == REJECTED_BY_CONSUMER => {
                return io::Error::other(Rejection(self.greeting));
            }
            kind::RDMA_CM_EVENT_REJECTED => (ErrorKind::ConnectionRefused, "connection refused"),
            kind::RDMA_CM_EVENT_DISCONNECTED => (ErrorKind::UnexpectedEof, "the other end hung up"),
            kind::RDMA_CM_EVENT_ADDR_ERROR | kind::RDMA_CM_EVENT_ROUTE_ERROR => {
                (ErrorKind::HostUnreachable, "no RDMA device reaches that address")
            }
            kind::RDMA_CM_EVENT_UNREACHABLE => (ErrorKind::TimedOut, "the other end is silent"),
            kind::RDMA_CM_EVENT_DEVICE_REMOVAL | kind::RDMA_CM_EVENT_ADDR_CHANGE => {
                (ErrorKind::NetworkDown, "the RDMA device or its address has gone")
            }
            _ => (ErrorKind::ConnectionAborted, "the connection could not be made"),
        };
        io::Error::new(kind, message)
    }
}

/// One end of a connection. It becomes readable when [`Endpoint::check`] has news.
pub struct Endpoint {
    /// Taking an event can touch the identifier's queue pair, so nothing else may meanwhile.
    id: Mutex<*mut rdma_cm_id>,
    channel: *mut rdma_event_channel,
}

// SAFETY: the connection manager may be called from any thread.
unsafe impl Send for Endpoint {}
// SAFETY: the identifier is behind a lock, and the channel does not change.
unsafe impl Sync for Endpoint {}

impl Endpoint {
    fn without_id() -> io::Result<Self> {
        if !are_loaded() {
            return Err(io::Error::other(
                "RDMA's libraries are missing: install librdmacm and libibverbs with its providers \
                 (on Debian, librdmacm1 and ibverbs-providers), and start Leap again",
            ));
        }
        // SAFETY: it takes no arguments.
        let channel = made(unsafe { rdma_create_event_channel() }).map_err(explain_absence)?;
        let endpoint = Self { id: Mutex::new(null_mut()), channel };
        never_block(endpoint.as_fd()).map(|()| endpoint)
    }

    pub(crate) fn new() -> io::Result<Self> {
        let (endpoint, space) = (Self::without_id()?, rdma_port_space::RDMA_PS_TCP);
        // SAFETY: the channel is ours, and outlives the identifier.
        done(unsafe { rdma_create_id(endpoint.channel, &mut *endpoint.id(), null_mut(), space) })?;
        Ok(endpoint)
    }

    /// # Safety
    /// `id` must come from a connection request, and is given up.
    pub(crate) unsafe fn adopt(id: *mut rdma_cm_id) -> io::Result<Self> {
        // SAFETY: the identifier is ours, and its one event has been acknowledged.
        unsafe {
            let endpoint = Self::without_id().inspect_err(|_| _ = rdma_destroy_id(id))?;
            *endpoint.id() = id;
            done(rdma_migrate_id(id, endpoint.channel)).map(|()| endpoint)
        }
    }

    pub(crate) fn id(&self) -> MutexGuard<'_, *mut rdma_cm_id> {
        self.id.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn device(&self) -> io::Result<&'static Device> {
        let id = self.id();
        // SAFETY: the identifier is live, and so is its context, if it has one.
        unsafe {
            let context = (**id).verbs;
            if context.is_null() { Err(Errno::NODEV.into()) } else { Device::of(context) }
        }
    }

    /// Ours and the peer's.
    pub(crate) fn addresses(&self) -> io::Result<[SocketAddr; 2]> {
        let id = self.id();
        // SAFETY: the identifier is live, and each place is a whole `sockaddr_storage`.
        let [ours, theirs] = unsafe {
            let both = &(**id).route.addr;
            [&both.src_addr_union.src_storage, &both.dst_addr_union.dst_storage].map(|place| {
                SocketAddrAny::read(std::ptr::from_ref(place).cast(), size_of_val(place) as _)
            })
        };
        Ok([ours.try_into()?, theirs.try_into()?])
    }

    pub(crate) fn next_notice(&self) -> io::Result<Option<Notice>> {
        let (_lock, mut event) = (self.id(), null_mut());
        // SAFETY: the channel is ours. An event and its data are valid until it is acknowledged,
        // and on a connected port space its parameters are those of a connection, or zeroes.
        unsafe {
            Ok(unless_empty(rdma_get_cm_event(self.channel, &mut event))?.map(|()| {
                let rdma_conn_param { private_data, private_data_len, initiator_depth, .. } =
                    (*event).param.conn;
                let greeting = match private_data.cast::<u8>() {
                    start if start.is_null() => Vec::new(),
                    start => std::slice::from_raw_parts(start, private_data_len.into()).to_vec(),
                };
                let rdma_cm_event { id, event: kind, status, .. } = *event;
                rdma_ack_cm_event(event);
                Notice { kind, id, status, greeting, reads: initiator_depth }
            }))
        }
    }

    /// Blocks until the next event, which must be the one that is wanted.
    pub(crate) fn expect(&self, wanted: kind::Type, deadline: Instant) -> io::Result<Notice> {
        loop {
            match self.next_notice()? {
                Some(notice) if notice.kind == wanted => return Ok(notice),
                Some(notice) => return Err(notice.into_error()),
                None => {}
            }
            let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now()));
            if poll(&mut [PollFd::new(self, PollFlags::IN)], left.ok().as_ref()) == Ok(0) {
                return Err(io::Error::new(ErrorKind::TimedOut, "the other end did not answer"));
            }
        }
    }

    /// Takes the events that have come, and fails if one has ended the connection.
    pub fn check(&self) -> io::Result<()> {
        while let Some(notice) = self.next_notice()? {
            if notice.kind != kind::RDMA_CM_EVENT_ESTABLISHED {
                return Err(notice.into_error());
            }
        }
        Ok(())
    }
}

impl AsFd for Endpoint {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel and its descriptor last until `drop`.
        unsafe { BorrowedFd::borrow_raw((*self.channel).fd) }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let id = *self.id();
        // SAFETY: both are ours, every event is acknowledged, and any queue pair held `self`.
        unsafe {
            if !id.is_null() {
                rdma_destroy_id(id);
            }
            rdma_destroy_event_channel(self.channel);
        }
    }
}
