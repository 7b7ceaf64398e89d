//! Loopback ports for servers that tests start.

use crate::wait::PATIENCE;
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// A TCP port that nothing listens on, and that no other test will be given.
///
/// It lies below the range from which Linux picks ports for outgoing connections, so it stays free
/// while a test restarts its server.
pub fn free_port() -> u16 {
    (20_000..32_000).find(|&port| claim(port).is_ok()).expect("no free port")
}

/// The claim is an abstract socket, which other test processes see and which ends with ours.
fn claim(port: u16) -> std::io::Result<()> {
    let name = SocketAddr::from_abstract_name(format!("leap-test-port-{port}"))?;
    let claim = UnixDatagram::bind_addr(&name)?;
    std::mem::forget(claim);
    // A trial that never listens does not block the real server, even if a concurrent fork holds it.
    let trial = socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    sockopt::set_socket_reuseaddr(&trial, true)?;
    Ok(bind(&trial, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port))?)
}

/// The whole reply of a loopback server to a request such as `GET /metrics`.
pub fn http(port: u16, request: &str) -> String {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}
