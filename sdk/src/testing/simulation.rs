//! Virtual time, and crashes.

use super::Disk;
use super::node::Opened;
use super::platform::World;
use super::stack::{Layer, Stack};
use crate::host::{Counters, Traffic};
use crate::{Buffer, Request, Result, ServiceType, Setup, Store, Time};
use leap_executor::Executor;
use serde_json::Value;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

/// What a turn of the loop takes, so that time passes for tasks that only yield.
const STEP: Duration = Duration::from_nanos(100);
/// A run is stuck after this much virtual time, or this many turns, with no request completed.
const PATIENCE: (Duration, u64) = (Duration::from_secs(3600), 50_000_000);

thread_local! {
    static NOW: Cell<Time> = const { Cell::new(Time::from_nanos(0)) };
    /// Set when a guest's request completes.
    pub(super) static PROGRESS: Cell<bool> = const { Cell::new(false) };
}

/// How a runtime ends without warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Crash {
    /// Its process dies. Kept memory and the disks' caches stay as they are at that instant.
    Kill,
    /// Kept memory is lost, and so is any part of what the disks had not made durable.
    PowerCut,
}

/// A node on virtual time. A thread can have one at a time.
///
/// ```
/// use leap_sdk::testing::{Crash, Simulation};
///
/// let node = Simulation::new(&[], "store.a = { type = 'disk', size = '1MiB' }", 7);
/// node.start().unwrap();
/// node.write("a", 8192, &[1; 4096]).unwrap();
/// node.run(node.flush()).unwrap();
/// node.crash(Crash::PowerCut);
/// node.start().unwrap();
/// assert_eq!(node.read("a", 8192, 4096).unwrap(), [1; 4096]);
/// ```
pub struct Simulation {
    seed: u64,
    pub(super) types: Vec<ServiceType>,
    pub(super) stack: RefCell<Stack>,
    pub(super) world: Rc<World>,
    /// From the bottom up.
    pub(super) opened: RefCell<Vec<Opened>>,
    pub(super) counters: RefCell<BTreeMap<String, Rc<Counters>>>,
    pub(super) disks: RefCell<BTreeMap<String, Disk>>,
    turns: Cell<u64>,
    executor: RefCell<Option<Executor>>,
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl Simulation {
    /// A stopped node with blank disks. `stack` has `store` and `drive` tables as a manifest does;
    /// a drive takes `on`, `chain`, `size`, `from`, `version` and `read_only`.
    pub fn new(types: &[ServiceType], stack: &str, seed: u64) -> Self {
        NOW.set(Time::from_nanos(1_000_000_000));
        let random = fastrand::Rng::with_seed(seed).into();
        let simulation = Self {
            seed,
            types: types.into(),
            stack: Stack::parse(stack).into(),
            world: Rc::new(World { random, ..World::default() }),
            opened: RefCell::default(),
            counters: RefCell::default(),
            disks: RefCell::default(),
            turns: Cell::new(0),
            executor: Some(Executor::new(|| NOW.get(), || ())).into(),
        };
        simulation.set_stack(stack);
        simulation
    }

    /// Changes the stack for the next start. Disks keep their contents, by name.
    pub fn set_stack(&self, stack: &str) {
        self.stack.replace(Stack::parse(stack));
        let mut disks = self.disks.borrow_mut();
        for (name, layer) in &self.stack.borrow().layers {
            if let Layer::Service { kind, keys } = layer
                && kind == "disk"
            {
                let disk = Disk::configure(disks.remove(name), name, keys, self.seed);
                disks.insert(name.clone(), disk);
            }
        }
    }

    /// Runs [`Simulation::open`].
    pub fn start(&self) -> Setup {
        self.run(self.open())
    }

    /// Stops the node cleanly: flushes, closes, and lets go of kept memory.
    pub fn stop(&self) -> Result {
        let outcome = self.run(self.flush()).and(self.run(self.close()));
        self.crash(Crash::Kill);
        self.lose_kept_memory();
        outcome
    }

    /// Runs the node until `work` ends.
    ///
    /// # Panics
    /// If it never can, or an hour of virtual time passes with no [`super::Guest`] being served.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let mut output = None;
        self.drive(pin!(async { output = Some(work.await) }), u64::MAX);
        output.expect("the work has ended")
    }

    /// Lets virtual time pass, for background work.
    pub fn pass(&self, span: Duration) {
        let end = NOW.get() + span;
        while NOW.get() < end {
            self.run(leap_executor::sleep_until(end.min(NOW.get() + PATIENCE.0 / 2)));
        }
    }

    /// Waits for `span`, inside work that is being run.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<> {
        leap_executor::sleep(span)
    }

    /// Ends the runtime now. [`Simulation::start`] starts the next.
    pub fn crash(&self, crash: Crash) {
        self.crash_during(crash, 0, async {});
    }

    /// Runs `work` until it ends or tasks have had `turns` turns, and ends the runtime there.
    /// Trying each number in order, until there is an output, crashes it at every wait.
    pub fn crash_during<T>(
        &self,
        crash: Crash,
        turns: u64,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut output = None;
        {
            let work = pin!(async { output = Some(work.await) });
            self.drive(work, turns);
            // Destructors are about to run, as they would not in a process that died.
            let mut kept = self.world.kept.borrow_mut();
            match crash {
                Crash::Kill => kept.values_mut().for_each(|memory| *memory = memory.copy(0)),
                Crash::PowerCut => {
                    kept.clear();
                    self.disks.borrow().values().for_each(Disk::cut_power);
                }
            }
        }
        self.end_runtime();
        self.executor.replace(Some(Executor::new(|| NOW.get(), || ())));
        output
    }

    fn end_runtime(&self) {
        self.world.is_opening.set(false);
        drop((self.world.undo.take(), self.world.unsaved_records.take(), self.opened.take()));
        self.executor.take();
    }

    fn drive(&self, mut work: Pin<&mut dyn Future<Output = ()>>, turns: u64) {
        let executor = self.executor.borrow();
        let executor = executor.as_ref().expect("a simulation has an executor");
        let woken = Arc::new(Woken(true.into()));
        let waker = Waker::from(woken.clone());
        let last_turn = self.turns.get().saturating_add(turns);
        let take_turn = || {
            let has_turn = self.turns.get() < last_turn;
            self.turns.set(self.turns.get() + u64::from(has_turn));
            has_turn
        };
        let mut served = (NOW.get(), self.turns.get());
        loop {
            let runnable = executor.advance(NOW.get());
            let is_woken = woken.0.swap(false, Relaxed);
            if is_woken
                && (!take_turn()
                    || work.as_mut().poll(&mut Context::from_waker(&waker)) == Poll::Ready(()))
            {
                return;
            }
            for _ in 0..runnable {
                if !take_turn() {
                    return;
                }
                executor.run_one();
            }
            if PROGRESS.take() {
                served = (NOW.get(), self.turns.get());
            }
            if is_woken || runnable > 0 {
                NOW.set(NOW.get() + STEP);
            } else {
                NOW.set(executor.next_timer().expect("deadlock: every task waits for another"));
            }
            let (waited, turns) = (NOW.get() - served.0, self.turns.get() - served.1);
            assert!(
                waited < PATIENCE.0 && turns < PATIENCE.1,
                "stuck for {waited:?} and {turns} turns"
            );
        }
    }

    /// How many turns tasks have had.
    pub fn turns(&self) -> u64 {
        self.turns.get()
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        NOW.get()
    }

    /// A number below `limit`, from the seed.
    pub fn random(&self, limit: u64) -> u64 {
        self.world.random.borrow_mut().u64(..limit)
    }

    /// An open store or drive, on its home core. Do not hold it across a crash.
    pub fn store(&self, name: &str) -> Store {
        self.instances(name).swap_remove(0)
    }

    /// An open store or drive, on each core that has an instance of it.
    pub fn instances(&self, name: &str) -> Vec<Store> {
        self.find(name).unwrap_or_else(|| panic!("no store {name:?} is open")).instances
    }

    /// A store of type `disk`, whether or not the node is running.
    pub fn disk(&self, name: &str) -> Disk {
        self.disks.borrow().get(name).unwrap_or_else(|| panic!("there is no disk {name:?}")).clone()
    }

    /// What a store has been asked for, over all restarts.
    pub fn traffic(&self, name: &str) -> Traffic {
        self.counters.borrow().get(name).map(|counters| counters.traffic()).unwrap_or_default()
    }

    /// Runs one read.
    pub fn read(&self, store: &str, offset: u64, len: usize) -> Result<Vec<u8>> {
        let (store, mut bytes) = (self.store(store), Buffer::new(len));
        self.run(store.read(offset, bytes.sink(), Request::new())).map(|()| bytes.to_vec())
    }

    /// Runs one write.
    pub fn write(&self, store: &str, offset: u64, bytes: &[u8]) -> Result {
        let (store, mut copy) = (self.store(store), Buffer::new(bytes.len()));
        copy.copy_from_slice(bytes);
        self.run(store.write(offset, copy.source(), Request::new()))
    }

    /// Carries out an operator's command. See [`crate::Drive::control`].
    pub async fn control(&self, store: &str, verb: &str, arguments: Value) -> Setup<Value> {
        self.store(store).control(verb, arguments).await
    }

    /// Has the next start format a store, as `leap format` does.
    pub fn format(&self, store: &str) {
        self.world.to_format.borrow_mut().insert(store.into());
    }

    /// Deletes the node's state folder.
    pub fn lose_records(&self) {
        self.world.records.take();
    }

    /// Loses kept memory, though the power stays on. Crash the runtime first.
    pub fn lose_kept_memory(&self) {
        self.world.kept.take();
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (seed, stack) = (self.seed, self.stack.borrow());
            eprintln!("The simulation failed at {:?}, on:\n{}", NOW.get(), stack.text.trim());
            for layer in self.opened.borrow().iter() {
                let store = &layer.instances[0];
                let message = store.status().message.unwrap_or_default();
                eprintln!("{}: {:?} {message}", layer.name, store.geometry());
            }
            eprintln!("To replay seed {seed}, run the same command with LEAP_SEED={seed}");
        }
        self.end_runtime();
    }
}
