//! NVMe over Fabrics: drives served to the network, and the `remote` store.
//!
//! `target` and `host` hold all that transports share. A transport only moves commands, data and
//! completions. For the target it listens, hands each connection to `Port::accept`, and is the
//! `Carrier` of its commands. For the host it is one future for each queue, which works through
//! that queue's `Commands`. [`Transport`] lists them.

mod auth;
mod borrowed;
mod host;
#[cfg(feature = "rdma")]
mod rdma;
mod remote;
mod target;
mod tcp;
#[cfg(test)]
mod tests;

pub use borrowed::Borrowed;
pub use remote::Remote;
pub use target::{Prepared, Target};
pub use tcp::target::bind as bind_tcp;

use crate::backends::unblock;
use crate::link::Glue;
use crate::manifest::Attach;
use leap_proto::fabrics::discovery;
use leap_proto::nvme::identify;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Transport {
    Tcp,
    #[cfg(feature = "rdma")]
    Rdma,
}

impl Transport {
    /// The transport and `HOST:PORT` of a fabric's URL.
    fn of(attach: &Attach) -> io::Result<(Self, &str)> {
        match attach {
            Attach::Tcp(address) => Ok((Self::Tcp, address)),
            #[cfg(feature = "rdma")]
            Attach::Rdma(address) => Ok((Self::Rdma, address)),
            _ => Err(io::Error::other(leap_proto::fabrics::rdma::LEFT_OUT)),
        }
    }

    /// TRTYPE.
    fn code(self) -> u8 {
        match self {
            Self::Tcp => discovery::TCP,
            #[cfg(feature = "rdma")]
            Self::Rdma => discovery::RDMA,
        }
    }

    /// The SGLS bits of the descriptors that its target takes.
    fn descriptors(self) -> u32 {
        use identify::Controller as Page;
        match self {
            Self::Tcp => Page::SGLS_BYTE_ALIGNED | Page::SGLS_OFFSETS | Page::SGLS_TRANSPORT,
            #[cfg(feature = "rdma")]
            Self::Rdma => Page::SGLS_BYTE_ALIGNED | Page::SGLS_OFFSETS | Page::SGLS_KEYED,
        }
    }

    /// Whether its host works on a request's own memory, under [`host::Commands::borrowing`].
    fn borrows_memory(self) -> bool {
        self != Self::Tcp
    }

    /// Opens a port, and returns what will accept its connections. On the control thread.
    async fn listen(self, glue: &Glue, port: Arc<target::Port>) -> io::Result<target::Listener> {
        match self {
            Self::Tcp => tcp::listen(glue, port).await,
            #[cfg(feature = "rdma")]
            Self::Rdma => rdma::listen(port).await,
        }
    }

    /// Connects one of a host's queues, and moves its commands until the connection fails.
    /// Dropping the future cuts the connection, and discards whatever is unsent.
    async fn carry(self, route: host::Route, commands: &host::Commands) -> io::Error {
        // Each race around this doubles its size, and a session would overflow the stack.
        match self {
            Self::Tcp => Box::pin(tcp::carry(route, commands)).await,
            #[cfg(feature = "rdma")]
            Self::Rdma => Box::pin(rdma::carry(route, commands)).await,
        }
    }
}

/// The addresses of `HOST:PORT`, IPv4 first. There is at least one.
async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(numeric) = address.parse() {
        return Ok(vec![numeric]);
    }
    let name = address.to_owned();
    let mut found = unblock(move || name.to_socket_addrs().map(Vec::from_iter)).await?;
    found.sort_by_key(SocketAddr::is_ipv6);
    if found.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(found) }
}
