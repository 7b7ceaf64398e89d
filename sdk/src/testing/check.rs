//! The conformance kit: rounds of load, each ended by a crash or a reopening.

mod load;
mod trial;

use super::Simulation;
use crate::{Error, Service, ServiceType, Setup};
use leap_executor::Frame;
use std::ops::{AddAssign, Range};
use std::rc::Rc;

/// Checks a service that stands `on` one store. `keys` are its other keys, as lines of TOML.
pub fn check<S: Service>(keys: &str) -> Report {
    let disk = "store.below = { type = 'disk', size = '8MiB' }";
    let stack = format!("{disk}\n[store.tested]\ntype = '{}'\non = 'below'\n{keys}", S::NAME);
    Check::new(&[ServiceType::of::<S>()], &stack).run()
}

/// The seeds for a test that would try `count`, unless `LEAP_SEED` or `LEAP_SEEDS` says otherwise.
pub fn seeds(count: u64) -> Range<u64> {
    let variable = |name| {
        let text = std::env::var(name).ok()?;
        Some(text.parse::<u64>().unwrap_or_else(|_| panic!("{name} must be a number")))
    };
    variable("LEAP_SEED").map_or(0..variable("LEAP_SEEDS").unwrap_or(count), |seed| seed..seed + 1)
}

/// What a check has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Seeds that passed.
    pub seeds: u64,
    /// Guests' requests that completed.
    pub operations: u64,
    /// Deaths of the runtime.
    pub kills: u64,
    /// Power cuts.
    pub power_cuts: u64,
}

impl AddAssign for Report {
    fn add_assign(&mut self, other: Self) {
        self.seeds += other.seeds;
        self.operations += other.operations;
        self.kills += other.kills;
        self.power_cuts += other.power_cuts;
    }
}

type Disturbance = Box<dyn Fn(&Simulation) -> Frame<'_, ()>>;

/// Puts a [`super::Guest`] on each drive of a stack, or on each store that nothing stands on.
/// Rounds of load end in a kill, a power cut, a reopening or a quiescing, and recovery is
/// crashed too. Power is cut only if every drive's geometry says that it survives that.
///
/// ```
/// use leap_sdk::testing::Check;
/// use std::time::Duration;
///
/// Check::new(&[], "store.a = { type = 'disk', size = '1MiB' }")
///     .meanwhile(async |node| {
///         node.disk("a").set_stalled(true);
///         node.sleep(Duration::from_millis(node.random(5))).await;
///         node.disk("a").set_stalled(false);
///     })
///     .after_crash(|node| node.disk("a").set_stalled(false))
///     .run();
/// ```
#[must_use = "a check does nothing until it is run"]
pub struct Check {
    types: Vec<ServiceType>,
    stack: String,
    seeds: u64,
    rounds: u64,
    operations: u64,
    span: u64,
    has_disk_errors: bool,
    tolerated: Vec<Error>,
    meanwhile: Disturbance,
    after_crash: Box<dyn Fn(&Simulation)>,
    inspect: Box<dyn Fn(&Simulation)>,
}

impl Check {
    /// See [`Simulation::new`].
    pub fn new(types: &[ServiceType], stack: &str) -> Self {
        Self {
            types: types.into(),
            stack: stack.into(),
            seeds: 12,
            rounds: 12,
            operations: 200,
            span: 1 << 20,
            has_disk_errors: true,
            tolerated: Vec::new(),
            meanwhile: Box::new(|_| Frame::new(|| async {})),
            after_crash: Box::new(|_| ()),
            inspect: Box::new(|_| ()),
        }
    }

    /// How many seeds to try; 12 by default.
    pub fn seeds(self, seeds: u64) -> Self {
        Self { seeds, ..self }
    }

    /// How many rounds a seed has, and the most requests in each; 12 and 200 by default.
    pub fn rounds(self, rounds: u64, operations: u64) -> Self {
        Self { rounds, operations, ..self }
    }

    /// How many bytes of each drive are used; 1 MiB by default.
    pub fn span(self, span: u64) -> Self {
        Self { span, ..self }
    }

    /// By default some rounds have disks fail at random, and then any request may fail until the
    /// next start. Turn that off to inject faults that the stack must hide.
    pub fn without_disk_errors(self) -> Self {
        Self { has_disk_errors: false, ..self }
    }

    /// Lets requests end with this error at any time, such as [`Error::Full`].
    pub fn tolerate(mut self, error: Error) -> Self {
        self.tolerated.push(error);
        self
    }

    /// Runs `disturb` beside each round's load. A crash drops it wherever it is.
    pub fn meanwhile(self, disturb: impl AsyncFn(&Simulation) + 'static) -> Self {
        let disturb = Rc::new(disturb);
        let meanwhile: Disturbance = Box::new(move |node| {
            let disturb = disturb.clone();
            Frame::new(|| async move { disturb(node).await })
        });
        Self { meanwhile, ..self }
    }

    /// Calls `prepare` whenever the node is down, before it is started again.
    pub fn after_crash(self, prepare: impl Fn(&Simulation) + 'static) -> Self {
        Self { after_crash: Box::new(prepare), ..self }
    }

    /// Calls `inspect` after each round's data has been verified, with no request in flight.
    pub fn inspect(self, inspect: impl Fn(&Simulation) + 'static) -> Self {
        Self { inspect: Box::new(inspect), ..self }
    }

    /// Tries every seed, and panics at the first failure.
    pub fn run(self) -> Report {
        let mut total = Report::default();
        for seed in seeds(self.seeds) {
            total +=
                self.run_seed(seed).unwrap_or_else(|error| panic!("LEAP_SEED={seed}: {error}"));
        }
        total
    }

    /// Tries one seed. It is an error, not a panic, if the stack refuses its settings.
    pub fn run_seed(&self, seed: u64) -> Setup<Report> {
        trial::run(self, seed)
    }
}
