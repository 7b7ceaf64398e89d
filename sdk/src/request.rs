//! What travels with every operation.

use crate::{Sink, Source, Time};

/// A ticket has the bits below this, and the one above.
const TICKETED: u64 = 1 << 62;

/// Who wants an operation, and how. Pass it on to the operations that serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// When a read stops being useful; [`Time::NEVER`] if it does not. A late read is refused
    /// only if it is also `fail_fast`.
    pub deadline: Time,
    /// Tells the node's drives apart. 0 is a service's own work.
    pub tenant: u16,
    /// The write must survive a power cut once it completes.
    pub fua: bool,
    /// The caller has another way to the data, and prefers [`crate::Error::Busy`] to a wait.
    pub fail_fast: bool,
    /// An earlier attempt may have taken effect, in part or whole. Only an operation that
    /// cannot be run twice, such as a write to a zone, needs to look.
    pub repeated: bool,
    /// Who goes first.
    pub priority: Priority,
    /// How long the written data is likely to live.
    pub lifetime: Lifetime,
    /// Each layer records this request's latency. Only a sample does, to spare the clock.
    pub(crate) timed: bool,
}

impl Request {
    /// A plain foreground request of no tenant.
    pub const fn new() -> Self {
        Self {
            deadline: Time::NEVER,
            tenant: 0,
            fua: false,
            fail_fast: false,
            repeated: false,
            priority: Priority::Foreground,
            lifetime: Lifetime::Unknown,
            timed: false,
        }
    }

    /// A request for work that no guest waits for.
    pub const fn background() -> Self {
        Self { priority: Priority::Background, ..Self::new() }
    }

    /// The same request, with or without FUA.
    #[must_use]
    pub const fn with_fua(self, fua: bool) -> Self {
        Self { fua, ..self }
    }

    /// The same request, made to wait for a busy drive: for the last copy of some data, and for
    /// what a write must read first.
    #[must_use]
    pub const fn patient(self) -> Self {
        Self { deadline: Time::NEVER, fail_fast: false, ..self }
    }

    /// An append, with a random number by which a drive knows it if it is [`Request::repeated`].
    /// One without a ticket is stored again. The ticket travels as a deadline centuries away.
    #[must_use]
    pub const fn with_ticket(self, ticket: u64) -> Self {
        Self { deadline: Time::from_nanos(ticket & (TICKETED - 1) | TICKETED << 1), ..self }
    }

    /// What tells this append from others, if [`Request::with_ticket`] made it. It is never 0.
    pub fn ticket(&self) -> Option<u64> {
        Some(self.deadline.as_nanos()).filter(|nanos| nanos / TICKETED == 2)
    }
}

/// A request as two words, which go from layer to layer in registers.
#[derive(Clone, Copy)]
pub(crate) struct Packed(u64, u64);

impl Packed {
    #[inline(always)]
    pub fn new(request: Request) -> Self {
        // SAFETY: the sizes are equal, and the fields' own add up to them: there is no padding.
        let [first, second]: [u64; 2] = unsafe { std::mem::transmute(request) };
        Self(first, second)
    }

    #[inline(always)]
    pub fn unpack(self) -> Request {
        // SAFETY: these are the bytes of a request.
        unsafe { std::mem::transmute([self.0, self.1]) }
    }
}

impl Default for Request {
    fn default() -> Self {
        Self::new()
    }
}

/// A request's class.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    serde::Serialize,
    serde::Deserialize,
    schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Priority {
    /// Someone is waiting.
    #[default]
    Foreground,
    /// Takes what is left.
    Background,
}

/// A hint for placing written data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lifetime {
    /// No hint.
    #[default]
    Unknown,
    /// It will soon be discarded.
    Transient,
    /// It will stay.
    Long,
}

/// An operation that a service defines. Guests, remote hosts and other nodes send it as a vendor
/// opcode.
///
/// After a crash or a reconnection it comes again, with [`Request::repeated`] set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Command {
    /// Names the operation. Four ASCII letters make a good one.
    pub code: [u8; 4],
    /// The service's to interpret, and to check: they may come from a guest.
    pub arguments: [u64; 2],
    /// What moves with it.
    pub data: Data,
}

impl Command {
    /// Makes one.
    pub fn new(code: [u8; 4], arguments: [u64; 2], data: Data) -> Self {
        Self { code, arguments, data }
    }
}

/// The data of a [`Command`].
#[derive(Clone, Debug)]
pub enum Data {
    /// It has none.
    None,
    /// It goes to the drive.
    ToDrive(Source),
    /// It comes from the drive.
    FromDrive(Sink),
}
