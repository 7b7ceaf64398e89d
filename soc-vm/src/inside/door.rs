//! Listeners that stand in for the host's, and the door by which their connections come in.

use crate::splice::splice;
use crate::wire::{self, Caller, DOOR, VM_ADDRESS};
use leap_os::lock;
use leap_runtime::soc::LoanId;
use rustix::net::{self, AddressFamily, SocketAddrAny, SocketFlags, SocketType};
use std::collections::HashMap;
use std::io::{self, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Mutex;

const BACKLOG: i32 = 4096;

#[derive(Default)]
pub struct Door {
    /// The address and inode of each stand-in. Only the runtime holds them open.
    listeners: Mutex<HashMap<LoanId, (SocketAddrAny, u64)>>,
    /// What the host saw of each open connection, by the address that it has here.
    ends: Mutex<HashMap<SocketAddr, (SocketAddr, SocketAddr)>>,
}

fn socket(family: AddressFamily) -> io::Result<OwnedFd> {
    Ok(net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?)
}

fn bound(address: &SocketAddrAny) -> io::Result<OwnedFd> {
    let socket = socket(address.address_family())?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, address)?;
    Ok(socket)
}

fn any_port() -> SocketAddrAny {
    SocketAddr::from((VM_ADDRESS, 0)).into()
}

impl Door {
    pub fn open(&'static self) -> io::Result<impl FnOnce() -> io::Result<()>> {
        let door = TcpListener::bind((VM_ADDRESS, DOOR))?;
        Ok(move || {
            for connection in door.incoming().flatten() {
                let _ = std::thread::Builder::new().spawn(|| self.carry(connection));
            }
            Ok(())
        })
    }

    pub fn stand_in(&self, loan: LoanId, is_tcp: bool) -> io::Result<OwnedFd> {
        let name = net::SocketAddrUnix::new_abstract_name(loan.to_string().as_bytes())?;
        let listener = bound(&if is_tcp { any_port() } else { name.into() })?;
        net::listen(&listener, BACKLOG)?;
        rustix::io::ioctl_fionbio(&listener, true)?;
        let known = (net::getsockname(&listener)?, rustix::fs::fstat(&listener)?.st_ino);
        lock(&self.listeners).insert(loan, known);
        Ok(listener)
    }

    /// The loan for which a descriptor stands, if it is one of these listeners.
    pub fn loan_of(&self, descriptor: &OwnedFd) -> Option<LoanId> {
        net::getsockname(descriptor).ok()?;
        let inode = rustix::fs::fstat(descriptor).ok()?.st_ino;
        lock(&self.listeners).iter().find(|(_, known)| known.1 == inode).map(|(&loan, _)| loan)
    }

    /// Forgets the listeners that the runtime has closed, whose addresses are free again.
    pub fn take_closed(&self) -> Vec<LoanId> {
        let mut listeners = lock(&self.listeners);
        let closed = listeners.extract_if(|_, (address, _)| bound(address).is_ok());
        closed.map(|(loan, _)| loan).collect()
    }

    pub fn ends(&self, peer: SocketAddr) -> Option<(SocketAddr, SocketAddr)> {
        lock(&self.ends).get(&peer).copied()
    }

    fn carry(&self, connection: TcpStream) -> io::Result<()> {
        // With no room to read ahead, all that follows the line is left for the runtime.
        let caller = wire::receive(&mut BufReader::with_capacity(1, &connection))?;
        let Caller { listener, ends } = caller.ok_or(io::ErrorKind::UnexpectedEof)?;
        let known = lock(&self.listeners).get(&listener).cloned();
        let (address, _) = known.ok_or(io::ErrorKind::ConnectionRefused)?;
        let inner = socket(address.address_family())?;
        let mut own = None;
        if let Some(ends) = ends {
            net::bind(&inner, &any_port())?;
            let address = net::getsockname(&inner)?.try_into()?;
            lock(&self.ends).insert(address, ends);
            own = Some(address);
        }
        net::connect(&inner, &address)
            .map_err(io::Error::from)
            // The port stays ours until its entry has gone.
            .and_then(|()| splice(connection, inner.try_clone()?))
            .inspect_err(|error| tracing::debug!(%error, "cannot pass a connection on"))
            .ok();
        own.map(|own| lock(&self.ends).remove(&own));
        Ok(())
    }
}
