//! The polling loops, one a core. A loop with no runnable task sleeps.

mod reactor;
mod spin;
mod watchdog;

pub use reactor::Watch;
pub use spin::Spin;

use leap_executor::{Executor, Group, Time, spawn};
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};
use rustix::time::{ClockId, clock_gettime};
use std::cell::OnceCell;
use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use watchdog::Pulse;

/// How often a busy loop asks the kernel about descriptors. Each time costs a system call.
const DESCRIPTOR_PERIOD: Duration = Duration::from_micros(30);
/// Going to sleep and waking again takes about this long.
const SHORTEST_SLEEP: Duration = Duration::from_micros(30);

type Job = Box<dyn FnOnce() + Send>;

thread_local! {
    static HERE: OnceCell<Cores> = const { OnceCell::new() };
}

/// Reaches the loops, by message. They run until the process ends.
#[derive(Clone)]
pub struct Cores(Arc<[mpsc::UnboundedSender<Job>]>);

impl Cores {
    /// Starts a loop pinned to each of `cpus`, or one unpinned loop if there are none.
    pub fn start(cpus: &[usize]) -> io::Result<Self> {
        // The harness holds a panic's message back, and the abort that follows would lose it.
        #[cfg(test)]
        std::panic::set_hook(Box::new(|it| {
            _ = io::Write::write_fmt(&mut io::stderr(), format_args!("{it}\n"))
        }));
        let (senders, receivers): (Vec<_>, Vec<_>) =
            (0..cpus.len().max(1)).map(|_| mpsc::unbounded_channel()).unzip();
        let (cores, mut pulses) = (Self(senders.into()), Vec::new());
        for (index, jobs) in receivers.into_iter().enumerate() {
            let (report, started) = std::sync::mpsc::channel();
            let (cores, cpu, pulse) = (cores.clone(), cpus.get(index).copied(), Arc::default());
            let own = Arc::clone(&pulse);
            let thread =
                std::thread::Builder::new().name(format!("loop {index}")).spawn(move || {
                    HERE.with(|here| here.set(cores).ok());
                    match prepare(cpu, jobs) {
                        Ok(executor) => report.send(Ok(())).map(|()| turn(&executor, &own)),
                        Err(error) => report.send(Err(error)),
                    }
                })?;
            started.recv().map_err(io::Error::other)??;
            pulses.push((thread, pulse));
        }
        watchdog::start(pulses)?;
        Ok(cores)
    }

    /// The loops of which this thread is one.
    pub fn here() -> Self {
        HERE.with(|here| here.get().cloned()).expect("this thread is a loop")
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Runs a task on a loop. It starts even if the result is never awaited.
    pub fn run<T, F, S>(&self, index: usize, start: S) -> impl Future<Output = T> + use<T, F, S>
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
        S: FnOnce() -> F + Send + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let task = async_job(move || async move { drop(answer.send(start().await)) });
        self.0[index].send(task).expect("a loop never ends");
        async { answered.await.expect("a loop finishes its tasks") }
    }

    /// Waits until every loop has come to the end of whatever it is doing now.
    pub async fn barrier(&self) {
        for turn in Vec::from_iter((0..self.count()).map(|index| self.run(index, || async {}))) {
            turn.await;
        }
    }
}

fn async_job<F: Future<Output = ()> + 'static>(start: impl FnOnce() -> F + Send + 'static) -> Job {
    Box::new(|| spawn(Group::default(), start()))
}

#[inline]
fn clock() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

fn prepare(cpu: Option<usize>, mut jobs: mpsc::UnboundedReceiver<Job>) -> io::Result<Executor> {
    if let Some(cpu) = cpu {
        let mut only = CpuSet::new();
        (cpu < CpuSet::MAX_CPU).then(|| only.set(cpu));
        sched_setaffinity(None, &only)
            .map_err(|error| io::Error::other(format!("cannot run on CPU {cpu}: {error}")))?;
    }
    set_current_timer_slack(NonZero::new(1_000))?;
    let executor = Executor::new(clock, reactor::open()?);
    spawn(Group::default(), async move {
        while let Some(job) = jobs.recv().await {
            job();
        }
    });
    Ok(executor)
}

fn turn(executor: &Executor, pulse: &Pulse) -> ! {
    // The other loops would wait for this one for ever. The glue starts a whole runtime.
    struct AbortOnPanic;
    impl Drop for AbortOnPanic {
        fn drop(&mut self) {
            std::process::abort();
        }
    }
    let _guard = AbortOnPanic;
    let mut next_look = Time::default();
    loop {
        let now = clock();
        let wait = match executor.step(now) {
            true => Some(Duration::ZERO),
            false => executor.next_timer().map(|end| end - clock()),
        };
        if wait.is_none_or(|wait| wait >= SHORTEST_SLEEP) {
            pulse.asleep(|| reactor::sleep(wait));
        } else if now < next_look {
            continue;
        }
        pulse.beat();
        reactor::look();
        next_look = now + DESCRIPTOR_PERIOD;
    }
}
