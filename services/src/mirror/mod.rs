//! Replication: every member holds all the data.

mod copies;

pub use copies::Copies;
use leap_sdk::label::Format;
use leap_sdk::members::{Members, Shape};
use leap_sdk::prelude::*;
use leap_sdk::task::join;
use leap_sdk::{Time, pieces};
use serde_json::Value;
use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

const FORMAT: Format = Format::new(Mirror::NAME, 1);
/// The most that one discard or zeroing keeps locked.
const LONGEST_CLEARING: u64 = 256 << 20;

/// Keeps a whole copy on each of several stores, local or remote.
#[derive(Deserialize, JsonSchema)]
pub struct Mirror {
    /// The members, in any order. Add, remove or replace one, and apply.
    on: Vec<Store>,
    /// How many members must take a write: 1 by default. With fewer, writes are refused.
    quorum: Option<usize>,
    /// Blank stores, each ready to take the place of a member that fails.
    #[serde(default)]
    spares: Vec<Store>,
    /// A store of 1MiB for the mirror's records. The members then hold nothing but the data, and
    /// a new mirror copies the first of them to the others.
    metadata: Option<Store>,
    /// Opens from the members that are here, though a missing one may have newer writes. Those
    /// are lost. Take it out again afterwards.
    #[serde(default)]
    force: bool,
}

impl Mirror {
    fn shape(&self) -> Shape {
        let mut shape = Shape::new(FORMAT, self.on.clone(), 1);
        (shape.quorum, shape.spares) = (self.quorum.unwrap_or(1), self.spares.clone());
        (shape.metadata, shape.force) = (self.metadata.clone(), self.force);
        (shape.unit, shape.is_elastic) = (if self.metadata.is_some() { 512 } else { 4096 }, true);
        shape
    }
}

impl Service for Mirror {
    const NAME: &str = "mirror";
    const ALIASES: &[&str] = &["raid1"];
    type Drive = Mirrored;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.size = self.shape().plan()?;
        (plan.redundant, plan.transparent) = (true, self.metadata.is_some());
        plan.adjustable = &["quorum", "force"];
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Mirrored> {
        let members = Members::open(&context, self.shape(), &()).await?;
        members.start(Copies(members.clone()));
        Ok(Mirrored::new(members, context))
    }
}

pub struct Mirrored {
    members: Members,
    context: Context,
    /// The last request was a write, so the next is taken to need every copy too.
    is_writing: Cell<bool>,
}

impl Mirrored {
    pub fn new(members: Members, context: Context) -> Self {
        Self { members, context, is_writing: false.into() }
    }

    /// Goes on after the member `first` has failed a read, or in place of that read.
    #[cold]
    async fn read_slowly(
        &self,
        offset: u64,
        into: Sink,
        request: Request,
        first: Option<(usize, Error)>,
    ) -> Result {
        let range = offset..offset + into.len() as u64;
        let mut untried = self.members.current(range.clone());
        let (mut failure, mut soonest, has_deadline) =
            (first, None, request.deadline != Time::NEVER);
        // Members that are busy or gone need no repair: the next is asked.
        while let Some((role, error @ (Error::Busy { .. } | Error::Unavailable))) = failure {
            if let Error::Busy { micros } = error {
                soonest = soonest.into_iter().chain([(micros, role)]).min();
            }
            let current = self.members.current(range.clone());
            untried = untried.without(role) & current;
            let mut request = urge(request, untried.len());
            // The last copy waits, unless an earlier one has promised half of that.
            if let Some((micros, _)) = soonest.filter(|_| untried.len() == 1 && has_deadline) {
                request.deadline = self.context.now() + 2 * Duration::from_micros(micros.into());
                request.fail_fast = true;
            }
            let earlier =
                || soonest.take().map(|(_, role)| role).filter(|&it| current.contains(it));
            let Some(next) = self.members.least_busy(untried, offset).or_else(earlier) else {
                break;
            };
            match self.members.read(next, offset, into.clone(), request).await {
                Ok(()) => return Ok(()),
                Err(error) => failure = Some((next, error)),
            }
        }
        if let Some((_, Error::Aborted)) = failure {
            return Err(Error::Aborted);
        }
        let mut data = self.context.buffer(into.len()).await;
        let _held = self.members.lock().exclusive(range.clone()).await;
        let suspect = failure.map(|(role, _)| role);
        Copies(self.members.clone()).heal(range, &mut data, suspect, urge(request, 1)).await?;
        into.copy_from(&data);
        Ok(())
    }

    /// Discards or zeroes a range, if need be only where it has been written.
    async fn clear(&self, mut range: Range<u64>, zeroes: bool, request: Request) -> Result {
        let members = &self.members;
        let is_all = zeroes && !members.geometry().unwritten_zero;
        while let Some(run) =
            if is_all { Some(range.clone()) } else { members.next_written(range.clone()) }
            && let Some(part) = pieces(run, LONGEST_CLEARING).next()
        {
            let (offset, len) = (part.start, part.end - part.start);
            range.start = part.end;
            let _held = members.lock().exclusive(part.clone()).await;
            let change = members.change(part).await?;
            let clear = async |role| match zeroes {
                true => change.write_zeroes(role, offset, len, request).await,
                false => change.discard(role, offset, len, request).await,
            };
            join_all(members.online().iter().map(clear)).await?;
            change.finish().await?;
        }
        Ok(())
    }
}

/// A member may refuse a read for being busy, unless it has the last copy.
#[inline]
fn urge(mut request: Request, copies: usize) -> Request {
    request.fail_fast = true;
    if copies > 1 { request } else { request.patient() }
}

impl Drive for Mirrored {
    fn geometry(&self) -> Geometry {
        let mut geometry = self.members.geometry();
        // A resync that loses its source half way leaves a part of one copy's write in another.
        geometry.atomic_size = 512;
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let (members, range) = (&self.members, offset..offset + into.len() as u64);
        let current = members.current(range.clone());
        let mut failure = None;
        self.is_writing.set(false);
        if let Some(role) = members.least_busy(current, offset).filter(|_| members.is_synced(range))
        {
            match members.read(role, offset, into.clone(), urge(request, current.len())).await {
                Ok(()) => return Ok(()),
                Err(error) => failure = Some((role, error)),
            }
        }
        Box::pin(self.read_slowly(offset, into, request, failure)).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let (members, range) = (&self.members, offset..offset + from.len() as u64);
        self.is_writing.set(true);
        let data = self.context.stable(&from).await?;
        let _held = members.lock().exclusive(range.clone()).await;
        let change = members.change(range).await?;
        let write = |role| change.write(role, offset, data.source(), request);
        let mut roles = change.members().iter();
        match (roles.next(), roles.next(), roles.next()) {
            (Some(first), Some(second), None) => _ = join(write(first), write(second)).await,
            _ => join_all(change.members().iter().map(write)).await?,
        }
        change.finish().await
    }

    fn prefetch(&self, offset: u64) -> bool {
        let (members, online) = (&self.members, self.members.online());
        if self.is_writing.get() {
            return online.iter().filter(|&role| members.prefetch(role, offset)).count() > 0;
        }
        members.least_busy(online, offset).is_some_and(|role| members.prefetch(role, offset))
    }

    async fn flush(&self, request: Request) -> Result {
        self.members.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        // Otherwise each member would be left with something different.
        if !self.members.geometry().discarded_zero {
            return Ok(());
        }
        self.clear(offset..offset + len, !self.members.geometry().unwritten_zero, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.clear(offset..offset + len, true, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.members.is_blank(self.members.online(), offset..offset + len).await
    }

    async fn quiesce(&self) -> Result {
        self.members.quiesce().await
    }

    fn resume(&self) {
        self.members.resume();
    }

    async fn close(&self) -> Result {
        self.members.close().await
    }

    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        self.members.control(verb, arguments).await
    }

    fn status(&self, status: &mut Status) {
        self.members.status(status);
    }
}
