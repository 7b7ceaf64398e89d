//! Small errors for the I/O path, and rich ones for setting up.

use std::fmt;

/// The outcome of a request.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Why a request failed. Each maps to an NVMe status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The medium could not be read or written.
    Io,
    /// The data is known to be wrong.
    Corrupt,
    /// The store has failed, or cannot be reached.
    Unavailable,
    /// No room is left.
    Full,
    /// The drive takes no writes.
    ReadOnly,
    /// The range lies outside the drive.
    OutOfRange,
    /// The request is misaligned or makes no sense.
    Invalid,
    /// The drive has no such operation.
    Unsupported,
    /// The requester took its memory back. This says nothing about the store's health.
    Aborted,
    /// A read with [`crate::Request::fail_fast`] was refused. No other request ever is, whatever
    /// its deadline.
    Busy {
        /// How long the drive expects to stay busy.
        micros: u32,
    },
    /// The request crosses the end of a zone.
    ZoneBoundary,
    /// The zone is full.
    ZoneFull,
    /// The write is not at the zone's write pointer.
    ZoneOrder,
    /// The zone's state does not allow that.
    ZoneState,
    /// Too many zones are open.
    TooManyZones,
    /// The zone is worn out, and can only be read.
    ZoneReadOnly,
    /// The zone is worn out, and holds nothing.
    ZoneOffline,
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Io => "input/output error",
            Self::Corrupt => "the data is corrupt",
            Self::Unavailable => "the store is unavailable",
            Self::Full => "no space is left",
            Self::ReadOnly => "the store is read-only",
            Self::OutOfRange => "the range is outside the store",
            Self::Invalid => "the request is invalid",
            Self::Unsupported => "the operation is not supported",
            Self::Aborted => "the request was aborted",
            Self::Busy { .. } => "the store is busy",
            Self::ZoneBoundary => "the request crosses the end of a zone",
            Self::ZoneFull => "the zone is full",
            Self::ZoneOrder => "the write is not at the zone's write pointer",
            Self::ZoneState => "the zone's state does not allow that",
            Self::TooManyZones => "too many zones are open",
            Self::ZoneReadOnly => "the zone is read-only",
            Self::ZoneOffline => "the zone is offline",
        })
    }
}

impl std::error::Error for Error {}

/// The outcome of planning, opening or controlling a store.
pub type Setup<T = ()> = std::result::Result<T, SetupError>;

/// A problem for a person to read. The runtime adds the store's name and its manifest line.
///
/// Any standard error converts to one with `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetupError {
    /// What is wrong.
    pub message: String,
    /// The manifest key at fault, if the manifest is.
    pub key: Option<String>,
    /// The likely fix.
    pub help: Option<String>,
    /// Something that the store needs is down. The node starts without it, and tries again.
    pub is_outage: bool,
}

impl SetupError {
    /// A problem with the world: a missing file, foreign data.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), key: None, help: None, is_outage: false }
    }

    /// A problem with the value of `key` in the manifest.
    pub fn in_key(key: &str, message: impl Into<String>) -> Self {
        Self::new(message).at(key)
    }

    /// Lays the fault at `key` in the manifest.
    #[must_use]
    pub fn at(self, key: &str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Says that it may pass by itself. See [`SetupError::is_outage`].
    #[must_use]
    pub fn outage(self) -> Self {
        Self { is_outage: true, ..self }
    }

    /// Adds the likely fix.
    #[must_use]
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        self.help.iter().try_for_each(|help| write!(formatter, " ({help})"))
    }
}

impl<E: std::error::Error> From<E> for SetupError {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}
