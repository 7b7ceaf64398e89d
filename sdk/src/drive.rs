//! The one interface of every back end and service.

use crate::{
    Command, Error, Geometry, Request, Result, Setup, SetupError, Sink, Source, Status, Store,
    Zone, ZoneAction,
};
use serde_json::Value;

/// A drive that may move or transform data. Nothing is forwarded for it, since a forwarded
/// write-zeroes under encryption would be corruption. See [`crate::Filter`] for the other kind.
///
/// Requests arrive checked against the [`Geometry`]: aligned, in range, not empty, and split to
/// fit. Any number run at once, on one core, and they may overlap. When a method returns it must
/// have let go of its [`Sink`] or [`Source`].
///
/// ```
/// use leap_sdk::prelude::*;
///
/// /// Hides the first MiB of a store.
/// #[derive(Deserialize, JsonSchema)]
/// struct Skip { on: Store }
/// leap_sdk::service!(Skip, "skip");
/// const HIDDEN: u64 = 1 << 20;
///
/// impl Drive for Skip {
///     fn geometry(&self) -> Geometry {
///         let below = self.on.geometry();
///         let mut geometry = Geometry::new(below.size.saturating_sub(HIDDEN), below.block_size);
///         geometry.durability = below.durability;
///         geometry
///     }
///     async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
///         self.on.read(HIDDEN + offset, into, request).await
///     }
///     async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
///         self.on.write(HIDDEN + offset, from, request).await
///     }
///     async fn flush(&self, request: Request) -> Result {
///         self.on.flush(request).await
///     }
/// }
///
/// leap_sdk::testing::check::<Skip>("");
/// ```
#[allow(unused_variables)]
pub trait Drive: 'static {
    #[doc(hidden)]
    const IS_FILTER: bool = false;

    /// Asked once, when the drive has opened.
    fn geometry(&self) -> Geometry;

    /// Fills `into` with the bytes at `offset`.
    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result;

    /// Stores `from` at `offset`.
    async fn write(&self, offset: u64, from: Source, request: Request) -> Result;

    /// Makes every write that has completed, on any core, survive a power cut.
    async fn flush(&self, request: Request) -> Result;

    /// Says that a read or write at `offset` is about to come, among others. A drive whose data
    /// or map is in RAM starts to fetch it into the processor's cache, so that their misses
    /// overlap. It changes nothing, and returns whether such hints are of any use to it.
    fn prefetch(&self, offset: u64) -> bool {
        false
    }

    /// Says that a range's contents are no longer needed. By default nothing happens.
    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        Ok(())
    }

    /// Makes a range read as zero. On [`Error::Unsupported`], the default, zeroes go through
    /// [`Drive::write`].
    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        Err(Error::Unsupported)
    }

    /// Whether a range holds nothing. On [`Error::Unsupported`], the default, it is read and
    /// compared with zero. A drive that transforms data asks the store below instead.
    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        Err(Error::Unsupported)
    }

    /// Writes at the write pointer of the zone that starts at `zone`, and says where that was.
    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        Err(Error::Unsupported)
    }

    /// Changes the state of the zone that starts at `zone`.
    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        Err(Error::Unsupported)
    }

    /// Describes `into.len()` zones, from the one that starts at `zone`.
    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        Err(Error::Unsupported)
    }

    /// Carries out an operation that a service defined.
    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        Err(Error::Unsupported)
    }

    /// Puts every completed write into the stores below, and stops background writes until
    /// [`Drive::resume`]. No request is in flight. It runs from the guest's side down, before a
    /// snapshot beneath this drive and before the drive is taken out of a chain.
    async fn quiesce(&self) -> Result {
        Ok(())
    }

    /// Undoes [`Drive::quiesce`].
    fn resume(&self) {}

    /// The last call before a clean stop or a reopening, as for a new size or new settings.
    /// No request is in flight. A crash skips it, so it can only make the next opening faster.
    async fn close(&self) -> Result {
        Ok(())
    }

    /// Opens one of the drives that this one holds. See [`crate::Plan::exports`].
    async fn export(&self, export: Export) -> Setup<Store> {
        Err(SetupError::new("this store holds no drives of its own"))
    }

    /// Carries out an operator's command, such as a scrub.
    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        Err(unknown_verb(verb))
    }

    /// Adds this drive's health and figures to `leap status` and the metrics.
    fn status(&self, status: &mut Status) {}
}

pub(crate) fn unknown_verb(verb: &str) -> SetupError {
    SetupError::new(format!("this store has no command {verb:?}"))
}

/// What a manifest's drive asks of a store that holds drives of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// The drive's name.
    pub name: String,
    /// Its `size`.
    pub size: Option<u64>,
    /// Its `from`.
    pub from: Option<String>,
    /// Its `version`.
    pub version: Option<String>,
    /// Its `read_only`.
    pub read_only: bool,
}
