//! Taking connections.

use crate::sys::*;
use crate::{Endpoint, QueuePair, Shape, done};
use rustix::io::Errno;
use rustix::net::SocketAddrAny;
use std::ffi::c_int;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

const BACKLOG: c_int = 1024;
/// `RDMA_OPTION_ID` and `RDMA_OPTION_ID_AFONLY`, which the bindings leave out.
const OWN_FAMILY_ONLY: (c_int, c_int) = (0, 2);

/// An open port. It becomes readable when a request comes.
pub struct Listener(Endpoint);

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let endpoint = Endpoint::new()?;
        if address.ip().to_canonical().is_loopback() {
            return Err(io::Error::other(
                "RDMA has no loopback, and Linux would open the port on every device: \
                 give the address of an RDMA interface",
            ));
        }
        let (id, (level, option)) = (*endpoint.id(), OWN_FAMILY_ONLY);
        let (mut address, mut yes) = (SocketAddrAny::from(address), 1 as c_int);
        // SAFETY: the identifier is ours alone, and the arguments outlive the calls.
        unsafe {
            done(rdma_set_option(id, level, option, (&raw mut yes).cast(), size_of::<c_int>()))?;
            done(rdma_bind_addr(id, address.as_mut_ptr().cast())).map_err(|error| {
                match Errno::from_io_error(&error) {
                    Some(Errno::NODEV | Errno::ADDRNOTAVAIL) => {
                        io::Error::other("no RDMA device has that address: see `rdma link`")
                    }
                    _ => error,
                }
            })?;
            done(rdma_listen(id, BACKLOG))?;
        }
        Ok(Self(endpoint))
    }

    /// The next request, if one has come. After an error the port must be opened anew.
    pub fn next_request(&self) -> io::Result<Option<Request>> {
        while let Some(notice) = self.0.next_notice()? {
            if notice.kind != rdma_cm_event_type::RDMA_CM_EVENT_CONNECT_REQUEST {
                return Err(notice.into_error());
            }
            // SAFETY: the identifier is this request's, and nothing else knows of it.
            let endpoint = unsafe { Endpoint::adopt(notice.id) };
            // Without the means to serve it, dropping it rejects it.
            if let Ok(endpoint) = endpoint
                && let Ok([local, peer]) = endpoint.addresses()
            {
                let (greeting, reads) = (notice.greeting, notice.reads);
                return Ok(Some(Request {
                    local,
                    peer,
                    greeting,
                    reads,
                    endpoint: endpoint.into(),
                }));
            }
        }
        Ok(None)
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

/// A peer that wants to connect.
pub struct Request {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// Its private data, which the transport may have padded.
    pub greeting: Vec<u8>,
    /// How many of our reads it serves at once.
    pub reads: u8,
    endpoint: Arc<Endpoint>,
}

impl Request {
    /// Blocks while the queues are made. After an error it can still be rejected.
    pub fn accept(&self, shape: Shape, answer: &[u8]) -> io::Result<QueuePair> {
        let mut pair = QueuePair::new(self.endpoint.clone(), shape)?;
        pair.reads = pair.reads.min(self.reads);
        let mut parameters = pair.parameters(answer);
        // SAFETY: the identifier is live, and `answer` outlives the call.
        done(unsafe { rdma_accept(*self.endpoint.id(), &mut parameters) })?;
        Ok(pair)
    }

    pub fn reject(self, answer: &[u8]) {
        // SAFETY: as for `accept`.
        unsafe { rdma_reject(*self.endpoint.id(), answer.as_ptr().cast(), answer.len() as u8) };
    }
}
