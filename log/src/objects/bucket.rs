//! What a drive needs of a bucket.

use bytes::Bytes;
use leap_sdk::Error;
use std::fmt;
use std::ops::Range;
use std::pin::Pin;

/// Objects under plain names. Every call sees all that ended before it began.
pub trait Bucket {
    /// Makes one attempt. One that fails, or is dropped, may take effect at any later time.
    fn call(&self, call: Call) -> Pin<Box<dyn Future<Output = Result<Reply, Fault>> + '_>>;
}

#[derive(Clone, Debug)]
pub enum Call {
    /// Gives a part of an object, or all of it and its version.
    Get(String, Option<Range<u64>>),
    /// Stores an object durably. No name is ever put with other bytes.
    Put(String, Bytes),
    /// Replaces that version of an object, or makes one where there is none. Gives its version.
    Swap(String, Bytes, Option<String>),
    /// Up to 256 objects, which need not exist.
    Delete(Vec<String>),
    /// Gives some names, and if there may be more, the token that asks for those.
    List(Option<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub bytes: Bytes,
    pub names: Vec<String>,
    /// A version, or a listing's token.
    pub tag: Option<String>,
}

/// Its text goes to logs and status, so it must hold no secret.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// There is no such object, or it is shorter.
    Missing,
    /// The object is not at that version.
    Conflict,
    Full,
    /// It will be refused again, until an operator mends something.
    Refused(String),
    /// It may well not happen again.
    Passing(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Missing => "an object is missing",
            Self::Conflict => "another writer is using it",
            Self::Full => "the bucket is full",
            Self::Refused(text) | Self::Passing(text) => text,
        })
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::Corrupt,
            Fault::Full => Self::Full,
            _ => Self::Unavailable,
        }
    }
}
