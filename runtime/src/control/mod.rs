//! The control API: gRPC on a private socket in the state folder.

mod client;
mod server;

pub use client::{Client, connect, upgrade};
pub(crate) use server::{Door, incoming, serve};

/// The messages and stubs that `proto/control.proto` describes.
pub mod api {
    tonic::include_proto!("leap.v1");
}

/// The socket's name in the state folder.
pub(crate) const SOCKET: &str = "control.sock";
