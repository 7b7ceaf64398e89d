//! Keeping requests that overlap apart.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

const BUCKETS: usize = 2048;
/// A range of more grains than this is not entered in the buckets.
const WIDE_GRAINS: u64 = 64;

/// Shared and exclusive locks on ranges of bytes, blocks or anything else, on one core.
///
/// Ranges that conflict are granted in order of asking, so nobody starves. For the same reason,
/// never wait for a range while holding one that may overlap it, even if both are shared.
/// A wait can be dropped at any time. Clones are the same lock.
///
/// ```
/// # use leap_sdk::{RangeLock, prelude::*};
/// async fn invert(lock: &RangeLock, store: &Store, offset: u64) -> Result {
///     let _held = lock.exclusive(offset..offset + 4096).await;
///     let mut block = Buffer::new(4096);
///     store.read(offset, block.sink(), Request::new()).await?;
///     block.iter_mut().for_each(|byte| *byte = !*byte);
///     store.write(offset, block.source(), Request::new()).await
/// }
/// ```
#[derive(Clone)]
pub struct RangeLock(Rc<RefCell<Table>>);

struct Table {
    grain_shift: u32,
    /// How many shared and exclusive claims touch each bucket. It spares most of them a search.
    buckets: [[u32; 2]; BUCKETS],
    wide_claims: u32,
    exclusive_claims: u32,
    /// Free places hold empty ranges.
    claims: Vec<Claim>,
    free: Vec<usize>,
    tickets: u64,
}

#[derive(Default)]
struct Claim {
    range: Range<u64>,
    exclusive: bool,
    ticket: u64,
    /// Earlier claims that conflict with this one.
    blockers: u32,
    blocks_others: bool,
    waker: Option<Waker>,
}

impl Claim {
    #[inline]
    fn conflicts(&self, other: &Self) -> bool {
        self.range.start.max(other.range.start) < self.range.end.min(other.range.end)
            && (self.exclusive || other.exclusive)
    }
}

impl Table {
    /// Counts a claim in or out, and says whether another may conflict with it.
    #[inline]
    fn count(&mut self, claim: &Claim, change: i32) -> bool {
        let exclusive = change * i32::from(claim.exclusive);
        self.exclusive_claims = self.exclusive_claims.wrapping_add_signed(exclusive);
        let first = claim.range.start >> self.grain_shift;
        let last = claim.range.end.saturating_sub(1) >> self.grain_shift;
        if last.saturating_sub(first) >= WIDE_GRAINS {
            self.wide_claims = self.wide_claims.wrapping_add_signed(change);
            return true;
        }
        let mut rivals = self.wide_claims;
        for grain in first..=last {
            let hash = grain.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2());
            let counts = &mut self.buckets[hash as usize];
            rivals |= counts[1] | if claim.exclusive { counts[0] } else { 0 };
            let own = &mut counts[usize::from(claim.exclusive)];
            *own = own.wrapping_add_signed(change);
        }
        rivals != 0
    }
}

impl RangeLock {
    /// A lock whose ranges are mostly about `grain` long. That only affects its speed.
    pub fn new(grain: u64) -> Self {
        Self(Rc::new(RefCell::new(Table {
            grain_shift: grain.max(1).ilog2(),
            buckets: [[0; 2]; BUCKETS],
            wide_claims: 0,
            exclusive_claims: 0,
            claims: Vec::new(),
            free: Vec::new(),
            tickets: 0,
        })))
    }

    /// Waits until no earlier exclusive lock overlaps `range`.
    #[inline]
    pub async fn shared(&self, range: Range<u64>) -> RangeGuard {
        self.claim(range, false).granted().await
    }

    /// Waits until no earlier lock overlaps `range`.
    #[inline]
    pub async fn exclusive(&self, range: Range<u64>) -> RangeGuard {
        self.claim(range, true).granted().await
    }

    /// [`RangeLock::shared`], if that needs no wait.
    pub fn try_shared(&self, range: Range<u64>) -> Option<RangeGuard> {
        Some(self.claim(range, false)).filter(RangeGuard::is_granted)
    }

    /// Runs `work` under a shared lock, which costs next to nothing if it never waits: until it
    /// does, nothing else runs.
    #[inline]
    pub async fn while_shared<F: Future>(
        &self,
        range: Range<u64>,
        work: impl FnOnce() -> F,
    ) -> F::Output {
        let mut held = None;
        if self.0.borrow().exclusive_claims > 0 {
            held = Some(self.shared(range.clone()).await);
        }
        let mut work = pin!(work());
        poll_fn(|task| {
            let progress = work.as_mut().poll(task);
            if progress.is_pending() && held.is_none() {
                held = Some(self.claim(range.clone(), false));
            }
            progress
        })
        .await
    }

    fn claim(&self, range: Range<u64>, exclusive: bool) -> RangeGuard {
        let table = &mut *self.0.borrow_mut();
        table.tickets += 1;
        let mut claim = Claim { range, exclusive, ticket: table.tickets, ..Claim::default() };
        if table.count(&claim, 1) {
            for earlier in &mut table.claims {
                if earlier.conflicts(&claim) {
                    earlier.blocks_others = true;
                    claim.blockers += 1;
                }
            }
        }
        let place = table.free.pop().unwrap_or_else(|| {
            table.claims.push(Claim::default());
            table.claims.len() - 1
        });
        table.claims[place] = claim;
        RangeGuard { lock: self.clone(), place }
    }
}

/// A locked range, released on drop.
#[must_use = "the range is released when this is dropped"]
pub struct RangeGuard {
    lock: RangeLock,
    place: usize,
}

impl RangeGuard {
    fn is_granted(&self) -> bool {
        self.lock.0.borrow().claims[self.place].blockers == 0
    }

    #[inline]
    async fn granted(self) -> Self {
        poll_fn(|task| {
            let claim = &mut self.lock.0.borrow_mut().claims[self.place];
            if claim.blockers == 0 {
                return Poll::Ready(());
            }
            claim.waker = Some(task.waker().clone());
            Poll::Pending
        })
        .await;
        self
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let table = &mut *self.lock.0.borrow_mut();
        let claim = std::mem::take(&mut table.claims[self.place]);
        table.free.push(self.place);
        table.count(&claim, -1);
        if !claim.blocks_others {
            return;
        }
        for later in &mut table.claims {
            if later.ticket > claim.ticket && later.conflicts(&claim) {
                later.blockers -= 1;
                later.waker.take_if(|_| later.blockers == 0).into_iter().for_each(Waker::wake);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_granted_exactly_when_no_earlier_one_conflicts() {
        let (lock, mut random) = (RangeLock::new(4), fastrand::Rng::with_seed(1));
        let mut line: Vec<(Range<u64>, bool, RangeGuard)> = Vec::new();
        for _ in 0..5000 {
            if random.usize(..24) < line.len() {
                drop(line.remove(random.usize(..line.len())));
            } else {
                let (start, longest) = (random.u64(..600), [10, 10, 10, 500][random.usize(..4)]);
                let (range, exclusive) = (start..start + random.u64(..longest), random.bool());
                line.push((range.clone(), exclusive, lock.claim(range, exclusive)));
            }
            for (index, (range, exclusive, guard)) in line.iter().enumerate() {
                let blocked = line[..index].iter().any(|(other, other_exclusive, _)| {
                    (*exclusive || *other_exclusive)
                        && range.start.max(other.start) < range.end.min(other.end)
                });
                assert_eq!(guard.is_granted(), !blocked);
            }
        }
        assert!(lock.0.borrow().claims.len() <= 24);
    }
}
