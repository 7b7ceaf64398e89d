//! The manifest's keys, and opening.

use super::drive::Raid;
use super::journal::Journal;
use super::layout::Layout;
use super::record::BLOCK;
use super::turns::LONGEST_TURN;
use super::{Stripes, repair};
use crate::erasure::Code;
use leap_sdk::Interval;
use leap_sdk::label::Format;
use leap_sdk::members::{Members, Shape};
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

const DEFAULT_CHUNK: u64 = 64 << 10;
/// How much of each member has its parity put right after a crash, before the array serves.
const RESYNC_AT_OPEN: u64 = 16 << 20;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Journaled {
    All,
    #[default]
    Partial,
    Degraded,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WhenBusy {
    Wait,
    Reconstruct,
    #[default]
    Shortest,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum GcTurns {
    #[default]
    Off,
    Static,
    Dynamic,
}

/// The keys that do not bear on what the members hold.
#[derive(Clone, Copy)]
pub struct Policy {
    pub journal: Journaled,
    pub busy: WhenBusy,
    pub gc_turns: GcTurns,
    pub gc_window: Option<Duration>,
}

impl Policy {
    fn check(&self) -> Setup {
        let problem = match self.gc_window {
            Some(_) if self.gc_turns == GcTurns::Off => "it needs `gc_turns`",
            Some(turn) if !(Duration::from_millis(1)..=LONGEST_TURN).contains(&turn) => {
                "it must be from 1ms to 10s"
            }
            _ => return Ok(()),
        };
        Err(SetupError::in_key("gc_window", problem))
    }
}

/// What the labels hold.
#[derive(serde::Serialize, Deserialize)]
struct Payload {
    journal_bytes: u64,
    /// Tells this array's records from whatever else a journal's space may hold.
    salt: u64,
}

macro_rules! level {
    ($(#[$manual:meta])* $type:ident, $name:literal, $parities:literal) => {
        $(#[$manual])*
        #[derive(Deserialize, JsonSchema)]
        pub struct $type {
            /// The members, in any order, 32 at most. Each gives as much space as the smallest.
            on: Vec<Store>,
            /// How much goes to one member before the next: a power of two from 4KiB to 1MiB. It is
            /// 64KiB by default, and fixed once the members are formatted.
            chunk: Option<Size>,
            /// Blank stores that take the place of members that are lost.
            #[serde(default)]
            spares: Vec<Store>,
            /// Which writes are recorded before they are made: `all`; `partial`, the default, which
            /// spares whole stripes while every member is there; or `degraded`, which spares every
            /// write then, and so does not cover a member that is lost together with the power.
            #[serde(default)]
            journal: Journaled,
            /// What a read does if its member says that it is collecting garbage: `wait`;
            /// `reconstruct` from the others; or `shortest`, the default, which also chooses the
            /// shortest wait when too many are busy.
            #[serde(default)]
            busy: WhenBusy,
            /// Has members that can do so take turns to collect garbage: `off`, the default;
            /// `static`, for as long as they advise; or `dynamic`, for as long as the load allows.
            #[serde(default)]
            gc_turns: GcTurns,
            /// The length of a static turn, or of the first dynamic one: 1ms to 10s.
            gc_window: Option<Interval>,
            /// Opens from the members that are here, though a missing one may have newer writes or
            /// the journal cannot be read. Take it out again afterwards.
            #[serde(default)]
            force: bool,
        }

        impl $type {
            fn shape(&self) -> Setup<Shape> {
                let mut shape = shape(Format::new($name, 1), &self.on, $parities, self.chunk)?;
                (shape.spares, shape.force) = (self.spares.clone(), self.force);
                Ok(shape)
            }

            fn policy(&self) -> Policy {
                let Self { journal, busy, gc_turns, .. } = *self;
                Policy { journal, busy, gc_turns, gc_window: self.gc_window.map(|it| it.0) }
            }
        }

        impl Service for $type {
            const NAME: &str = $name;
            type Drive = Raid;

            fn plan(&self, plan: &mut Plan) -> Setup {
                let shape = self.shape()?;
                plan.size = shape.plan()?.map(|each| each.saturating_mul(shape.needed as u64));
                plan.redundant = true;
                plan.adjustable = &["spares", "journal", "busy", "gc_turns", "gc_window", "force"];
                self.policy().check()
            }

            async fn open(self, context: Context) -> Setup<Raid> {
                open(context, self.shape()?, self.chunk, self.policy()).await
            }
        }
    };
}

level! {
    /// Stripes data over three or more stores with rotating parity. Any one of them can be lost.
    Raid5, "raid5", 1
}
level! {
    /// Stripes data over four or more stores with two rotating parities. Any two of them can be lost.
    Raid6, "raid6", 2
}

fn shape(format: Format, on: &[Store], parities: usize, chunk: Option<Size>) -> Setup<Shape> {
    if on.len() < parities + 2 {
        let problem = format!("it needs at least {} members", parities + 2);
        return Err(SetupError::in_key("on", problem).help("for fewer, use a `mirror`"));
    }
    let mut shape = Shape::new(format, on.into(), on.len() - parities);
    shape.unit = chunk.map_or(DEFAULT_CHUNK, |chunk| chunk.0);
    if !shape.unit.is_power_of_two() || !(4 << 10..=1 << 20).contains(&shape.unit) {
        return Err(SetupError::in_key("chunk", "it must be a power of two, 4KiB to 1MiB"));
    }
    let smallest = on.iter().filter_map(Store::planned_size).min().unwrap_or(0);
    shape.own_bytes = 1 << (smallest / 64).clamp(256 << 10, 8 << 20).ilog2();
    Ok(shape)
}

async fn open(context: Context, shape: Shape, chunk: Option<Size>, policy: Policy) -> Setup<Raid> {
    let is_coarse = |store: &&Store| store.geometry().block_size as usize > BLOCK;
    if let Some(store) = shape.on.iter().chain(&shape.spares).find(is_coarse) {
        return Err(store.refusal("has blocks above 4 KiB").at("on"));
    }
    let if_new = Payload { journal_bytes: shape.own_bytes, salt: context.random() };
    let (count, data, force) = (shape.on.len(), shape.needed, shape.force);
    let members = Members::open(&context, shape, &if_new).await?;
    if chunk.is_some_and(|chunk| chunk.0 != members.unit()) {
        let problem = format!("its members were formatted with {}", Size(members.unit()));
        return Err(SetupError::in_key("chunk", problem).help("leave `chunk` out"));
    }
    let Payload { journal_bytes, salt } = members.payload()?;
    let stripes = Rc::new(Stripes {
        layout: Layout { count, data, chunk: members.unit() },
        code: Code::new(data, count - data),
        journal: Journal::new(&members, journal_bytes, salt),
        policy,
        refusals: Cell::new(0),
        clashes: Cell::new(0),
        turn: Cell::new(None),
        is_closed: Cell::new(false),
        members,
        context,
    });
    if let Err(error) = stripes.replay().await
        && !force
    {
        let help = "`force = true` goes on, though the stripes last written may be damaged";
        let problem = format!("its journal cannot be replayed: {error}");
        return Err(SetupError::new(problem).help(help).outage());
    }
    stripes.members.start(repair::Repairs(stripes.clone()));
    stripes.members.resync_now(RESYNC_AT_OPEN).await;
    if policy.gc_turns != GcTurns::Off {
        let own = stripes.clone();
        stripes.context.spawn(async move { own.take_turns().await });
    }
    Ok(Raid(stripes))
}
