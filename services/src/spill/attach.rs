//! Finding the far tiers, which may be down, by their labels.

use super::extents::Extents;
use super::ledger::{FORMAT, Layout, MAX_TIERS, ROLES};
use super::tier::RETRY;
use leap_sdk::label::{self, Found, Label};
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, Signal};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

/// How long an opening waits for a far tier that does not answer.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq)]
pub enum Link {
    /// The first look at it has yet to end.
    Looking,
    Unreachable(Error),
    /// It holds nothing of ours, and may be what has become of a tier that is missing.
    Unclaimed,
    Refused(SetupError),
    Attached,
}

pub struct Links {
    /// By rank.
    pub states: RefCell<Vec<Link>>,
    pub changed: Signal,
    /// Held while a role is given to a store.
    choosing: Semaphore,
    /// By rank: whether this opening has labelled it.
    labelled: [Cell<bool>; MAX_TIERS],
}

impl Links {
    pub fn new(count: usize) -> Self {
        let link = |rank| if rank == 0 { Link::Attached } else { Link::Looking };
        let (changed, labelled) = Default::default();
        let states = Vec::from_iter((0..count).map(link)).into();
        Self { states, changed, choosing: Semaphore::new(1), labelled }
    }

    pub fn is_looking(&self) -> bool {
        self.states.borrow().contains(&Link::Looking)
    }

    fn set(&self, rank: usize, link: Link) {
        self.states.borrow_mut()[rank] = link;
        self.changed.notify();
    }
}

/// Why a tier was not attached.
enum Setback {
    Unreachable(Error),
    Refused(SetupError),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Unreachable(error)
    }
}

impl From<SetupError> for Setback {
    fn from(error: SetupError) -> Self {
        Self::Refused(error)
    }
}

impl Extents {
    /// The bytes of the extents on tiers that are not attached.
    pub fn missing_bytes(&self) -> u64 {
        let missing = (1..MAX_TIERS).filter(|&role| self.by_role[role].get().is_none());
        missing.map(|role| self.ledger.live[role].get() * self.layout.extent).sum()
    }

    /// Attaches those that answer, and goes on looking for the others in the background.
    pub async fn attach_far_tiers(self: &Rc<Self>) -> Setup {
        let (context, states) = (&self.context, &self.links.states);
        context.on_failure(self.clone().undo_labels());
        (1..self.stores.len()).for_each(|rank| context.spawn(self.clone().keep_looking(rank)));
        let will_change = |link: &Link| match link {
            Link::Unclaimed => self.missing_bytes() == 0,
            link => *link == Link::Looking,
        };
        let settled = self.links.changed.until(|| !states.borrow().iter().any(will_change));
        if context.must_format() {
            settled.await;
        } else {
            context.timeout(PATIENCE, settled).await;
        }
        let mut may_return = false;
        for (store, link) in self.stores.iter().zip(&*states.borrow()) {
            match link {
                Link::Refused(error) => return Err(error.clone()),
                Link::Unreachable(error) if context.must_format() => {
                    return Err(store.refusal(format!("cannot be used: {error}")));
                }
                Link::Looking | Link::Unreachable(_) => may_return = true,
                Link::Unclaimed | Link::Attached => {}
            }
        }
        if self.missing_bytes() > 0 && !may_return {
            let problem =
                format!("a tier that holds {} is not among these", Size(self.missing_bytes()));
            let help = "check that its stores are the right ones, and mounted; `leap format` starts afresh";
            return Err(SetupError::in_key("on", problem).help(help));
        }
        Ok(())
    }

    async fn undo_labels(self: Rc<Self>) {
        self.pause.ask();
        for (store, _) in self.stores.iter().zip(&self.links.labelled).filter(|(_, it)| it.get()) {
            let _ =
                store.write_zeroes(0, label::reserved(store), Request::new().with_fua(true)).await;
        }
    }

    async fn keep_looking(self: Rc<Self>, rank: usize) {
        loop {
            match self.attach(rank).await {
                Ok(()) => return self.links.set(rank, Link::Attached),
                Err(Setback::Refused(error)) => return self.links.set(rank, Link::Refused(error)),
                Err(Setback::Unreachable(error)) => self.links.set(rank, Link::Unreachable(error)),
            }
            self.context.sleep(RETRY).await;
        }
    }

    async fn attach(self: &Rc<Self>, rank: usize) -> Result<(), Setback> {
        let store = &self.stores[rank];
        let found = match self.context.must_format() {
            true if store.planned_size().is_none() => Found::Unreachable(Error::Unavailable),
            true => Found::Blank,
            false => Label::find(store, FORMAT).await?,
        };
        if let Found::Unreachable(error) = found {
            return Err(error.into());
        }
        let start = label::reserved(store).next_multiple_of(self.layout.extent);
        self.layout.check_tier(store, start)?;
        if let Found::Label(label) = found {
            let (role, layout) = (label.role as usize, label.payload::<Layout>()?);
            let is_ours = label.origin == self.label.origin && (1..MAX_TIERS).contains(&role);
            if !is_ours && (layout.lasts || self.layout.lasts) {
                let help = "check the manifest; `leap format` erases what is there";
                return Err(store.refusal("is a tier of another `spill`").help(help).into());
            }
            let _choosing = self.links.choosing.acquire(1).await;
            if is_ours && self.ledger.map.get(ROLES + 2 * role as u64).await? == layout.id {
                if self.by_role[role].get().is_some() {
                    return Err(store
                        .refusal("is the same disk as another tier, or a copy")
                        .into());
                }
                // The note of what its cache holds may have been lost with the kept memory.
                if self.unflushed.load(8 * role as u64) == 0 && !store.geometry().read_only {
                    store.flush(Request::new()).await?;
                }
                return Ok(self.add_tier(role, rank, start).await?);
            }
        }
        self.links.set(rank, Link::Unclaimed);
        self.links.changed.until(|| self.missing_bytes() == 0).await;
        if self.stores[0].geometry().read_only || store.geometry().read_only {
            return Err(store
                .refusal("is not one of its tiers, and cannot become one while read-only")
                .into());
        }
        let (_step, _choosing) = (self.pause.step().await, self.links.choosing.acquire(1).await);
        let role = self.adopt(rank).await?;
        Ok(self.add_tier(role, rank, start).await?)
    }

    /// Labels a store for a role that holds nothing, and returns that.
    async fn adopt(&self, rank: usize) -> Result<usize> {
        let (store, map) = (&self.stores[rank], &self.ledger.map);
        let mut vacant =
            (rank..MAX_TIERS).chain(1..rank).filter(|&it| self.by_role[it].get().is_none());
        let (role, mut layout) =
            (vacant.next().expect("there is a role for each store"), self.layout);
        let mut label = self.label.clone();
        (label.role, layout.id) = (role as u32, self.context.random() | 1);
        label.set_payload(&layout).map_err(|_| Error::Invalid)?;
        self.links.labelled[rank].set(true);
        if self.context.must_format() {
            store.discard(0, store.size(), Request::new()).await?;
        }
        label.write(store).await?;
        map.update(|change| change.set(ROLES + 2 * role as u64, layout.id)).await?;
        map.flush().await.map(|()| role)
    }
}
