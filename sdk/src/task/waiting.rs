//! Waiting in line: for a condition, or for a share of a pool.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// Lets tasks wait for a condition on state that others change.
#[derive(Debug, Default)]
pub struct Signal {
    /// In order of ticket. A wait that ends by itself takes its entry out.
    waiters: RefCell<Line>,
    tickets: Cell<u64>,
}

impl Signal {
    /// Waits until `condition` holds. It is tried at once, and after each [`Signal::notify`].
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        let mut place = None;
        poll_fn(|context| {
            if condition() {
                return Poll::Ready(());
            }
            place.get_or_insert_with(|| Place::new(&self.waiters, &self.tickets)).stand(context);
            Poll::Pending
        })
        .await;
    }

    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        !self.waiters.borrow().is_empty()
    }

    /// Has every waiter try its condition again.
    #[inline]
    pub fn notify(&self) {
        while let Some((_, waker)) = self.waiters.borrow_mut().pop_front() {
            waker.wake();
        }
    }
}

type Line = VecDeque<(u64, Waker)>;

/// A place in a line, given up on drop.
struct Place<'a> {
    line: &'a RefCell<Line>,
    ticket: u64,
}

impl<'a> Place<'a> {
    fn new(line: &'a RefCell<Line>, tickets: &Cell<u64>) -> Self {
        Self { line, ticket: tickets.replace(tickets.get() + 1) }
    }

    fn find(&self) -> Result<usize, usize> {
        self.line.borrow().binary_search_by_key(&self.ticket, |(ticket, _)| *ticket)
    }

    /// Joins the line, or stays in it, and says how many are ahead.
    fn stand(&self, context: &Context<'_>) -> usize {
        let (found, mut line) = (self.find(), self.line.borrow_mut());
        match found {
            Ok(index) => line[index].1.clone_from(context.waker()),
            Err(index) => line.insert(index, (self.ticket, context.waker().clone())),
        }
        found.unwrap_or_else(|index| index)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Ok(index) = self.find() {
            self.line.borrow_mut().remove(index);
        }
    }
}

/// A bounded pool of units, handed out in order of asking. With one unit it is a mutex.
#[derive(Clone, Debug)]
pub struct Semaphore(Rc<Units>);

#[derive(Debug)]
struct Units {
    total: usize,
    free: Cell<usize>,
    tickets: Cell<u64>,
    /// In order of ticket.
    line: RefCell<Line>,
}

impl Units {
    #[inline]
    fn wake_first(&self) {
        self.line.borrow().front().inspect(|(_, waker)| waker.wake_by_ref());
    }
}

/// Gives the next in a semaphore's line its turn, when one has left it.
struct PassOn<'a>(&'a Units);

impl Drop for PassOn<'_> {
    fn drop(&mut self) {
        self.0.wake_first();
    }
}

impl Semaphore {
    /// A pool of `total` units.
    pub fn new(total: usize) -> Self {
        let (free, tickets) = (Cell::new(total), Cell::new(0));
        Self(Rc::new(Units { total, free, tickets, line: RefCell::default() }))
    }

    /// Takes `count` units, or the whole pool if it is smaller, if that needs no wait.
    #[inline]
    pub fn try_acquire(&self, count: usize) -> Option<Permit> {
        self.0.line.borrow().is_empty().then(|| self.take(count))?
    }

    /// Waits for `count` units, or for the whole pool if it is smaller.
    pub async fn acquire(&self, count: usize) -> Permit {
        if let Some(permit) = self.try_acquire(count) {
            return permit;
        }
        // Declared first, so that it is dropped after the place.
        let _pass_on = PassOn(&self.0);
        let place = Place::new(&self.0.line, &self.0.tickets);
        poll_fn(|context| {
            let permit = (place.stand(context) == 0).then(|| self.take(count)).flatten();
            permit.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    #[inline]
    fn take(&self, count: usize) -> Option<Permit> {
        let count = count.min(self.0.total);
        self.0.free.set(self.0.free.get().checked_sub(count)?);
        Some(Permit { units: self.0.clone(), count })
    }
}

/// Units of a [`Semaphore`], returned on drop.
#[derive(Debug)]
#[must_use = "the units are returned when this is dropped"]
pub struct Permit {
    units: Rc<Units>,
    count: usize,
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.units.free.set(self.units.free.get() + self.count);
        self.units.wake_first();
    }
}
