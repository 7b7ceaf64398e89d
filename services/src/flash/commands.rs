//! What a service can ask of `flash` with [`leap_sdk::Store::command`], from any node.
//! Other drives answer [`leap_sdk::Error::Unsupported`].
//!
//! These are the device's half of TeaFA, with one more thing: a read with
//! [`leap_sdk::Request::fail_fast`] that would wait behind garbage collection is refused at once
//! with [`leap_sdk::Error::Busy`], which says how long it would have waited.
//!
//! ```
//! use leap_sdk::prelude::*;
//! use leap_services::flash::commands::{Advice, Window};
//!
//! /// Has the members collect garbage in turn, in windows of a length that the first one chooses.
//! async fn take_turns(members: &[Store]) -> Result {
//!     let turns = members.len() as u32;
//!     let answer = members[0].command(Advice::ask(turns, None), Request::new()).await?;
//!     let length = Advice::from(answer).window_micros;
//!     for (turn, member) in (0..).zip(members) {
//!         let window = Window {
//!             length_micros: length,
//!             period_micros: length * turns,
//!             delay_micros: length * turn,
//!         };
//!         member.command(window.set(), Request::new()).await?;
//!     }
//!     Ok(())
//! }
//! ```

use leap_sdk::{Command, Data};

pub(super) const SET_WINDOW: [u8; 4] = *b"GCWN";
pub(super) const ADVISE: [u8; 4] = *b"GCAD";
pub(super) const CHIPS: [u8; 4] = *b"CHIP";
pub(super) const WEAR: [u8; 4] = *b"WEAR";

/// When a drive in block mode may collect garbage. At other times it does so only on a plane that
/// has run out of room. The default, of no length, lets it collect at any time.
///
/// For a dynamic window, set another whenever it should change. A drive forgets its window when it
/// is opened again, and two nodes' clocks drift, so set a static one again now and then too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Window {
    /// How long each window lasts. No collection starts that would outlast it, unless it is
    /// longer than a whole window.
    pub length_micros: u32,
    /// From the start of one to the start of the next, and so no less than the length.
    pub period_micros: u32,
    /// From the command's arrival to the start of the next. The one before it may still be open.
    pub delay_micros: u32,
}

impl Window {
    /// The command that sets it. The answer is how many collections have been forced so far: if
    /// that rises, the windows are too far apart for the load.
    pub fn set(self) -> Command {
        let first = u64::from(self.period_micros) << 32 | u64::from(self.length_micros);
        Command::new(SET_WINDOW, [first, self.delay_micros.into()], Data::None)
    }

    pub(super) fn from_arguments([first, second]: [u64; 2]) -> Option<Self> {
        let (length_micros, period_micros) = (first as u32, (first >> 32) as u32);
        let delay_micros = second.try_into().ok()?;
        let window = Self { length_micros, period_micros, delay_micros };
        (length_micros <= period_micros).then_some(window)
    }
}

/// What a drive in block mode makes of its own insides, for those who choose its windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advice {
    /// The static window: the longest with which the free blocks last a whole round of turns.
    /// It is no shorter than a collection, and otherwise 10 s at most.
    pub window_micros: u32,
    /// The longest that a block takes to collect, and so the shortest useful window. At least 1.
    pub collection_micros: u32,
}

impl Advice {
    /// The command that asks, for a drive that gets one of `turns` turns. Its load is
    /// `written_bytes_per_second`, or else the most that it could take for good with no windows.
    pub fn ask(turns: u32, written_bytes_per_second: Option<u64>) -> Command {
        Command::new(ADVISE, [turns.into(), written_bytes_per_second.unwrap_or(0)], Data::None)
    }

    pub(super) fn answer(self) -> u64 {
        u64::from(self.collection_micros) << 32 | u64::from(self.window_micros)
    }
}

impl From<u64> for Advice {
    fn from(answer: u64) -> Self {
        Self { window_micros: answer as u32, collection_micros: (answer >> 32) as u32 }
    }
}

/// Where a `partitioned` drive in block mode keeps each address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chips {
    /// Each chip holds a run of so many bytes.
    pub bytes: u64,
    /// Within a chip, units go round so many planes.
    pub planes: u8,
    /// The logarithm of a unit's bytes.
    pub unit_shift: u32,
}

impl Chips {
    /// The command that asks.
    pub fn ask() -> Command {
        Command::new(CHIPS, [0, 0], Data::None)
    }

    pub(super) fn answer(self) -> u64 {
        self.bytes >> self.unit_shift << 16
            | u64::from(self.planes) << 8
            | u64::from(self.unit_shift)
    }

    /// What an answer says, unless that is impossible.
    pub fn from_answer(answer: u64) -> Option<Self> {
        let (units, planes, unit_shift) = (answer >> 16, (answer >> 8) as u8, answer as u8 as u32);
        let is_sound = units > 0 && planes > 0 && (12..=16).contains(&unit_shift);
        is_sound.then(|| Self { bytes: units << unit_shift, planes, unit_shift })
    }
}

/// The command that asks how often the flash at a byte has been erased: its zone, or in block mode
/// the mean block, of its chip if the drive is `partitioned`.
pub fn wear(offset: u64) -> Command {
    Command::new(WEAR, [offset, 0], Data::None)
}
