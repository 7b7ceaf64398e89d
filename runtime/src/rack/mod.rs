//! Space that nodes lend to each other. Each posts what it can spare on a [`Billboard`] in etcd. A
//! borrower reads that, agrees a volume with a lender directly, and then needs neither again.

mod billboard;
mod channel;
mod lease;
mod peer;
mod placement;
#[cfg(test)]
mod tests;

pub use billboard::Billboard;
pub use lease::{Lease, Loan, Secret, Stage, Terms};
pub(crate) use peer::{Lender, serve};
pub(crate) use placement::place;

/// The messages and stubs that `proto/rack.proto` describes.
pub(crate) mod api {
    tonic::include_proto!("leap.rack.v1");
}

pub(crate) const STORE_TYPE: &str = "rack";
/// The record in which the node gives such a store its [`Lease`].
pub(crate) const RECORD: &str = "lease";
