//! The part of the state that is about the rack.

use super::{Names, Saved, State};
use crate::rack::{Lease, Loan, RECORD, Secret, Stage};
use leap_os::lock;
use serde::Deserialize;
use std::io;
use std::sync::Arc;

impl Saved {
    pub(super) fn new_leases(&self) -> impl Iterator<Item = &Lease> {
        self.leases.iter().filter(|lease| lease.stage == Stage::New)
    }

    /// A store changes over to a new lease in the same write that commits the layers above it.
    pub(super) fn adopt_leases(&mut self) {
        let is_committed = |lease: &&Lease| {
            let record = self.layers.get(&lease.store).and_then(|it| it.records.get(RECORD));
            record
                .is_some_and(|it| Lease::deserialize(it).is_ok_and(|it| it.secret == lease.secret))
        };
        for adopted in Vec::from_iter(self.new_leases().filter(is_committed).cloned()) {
            for lease in self.leases.iter_mut().filter(|lease| lease.store == adopted.store) {
                if lease.secret == adopted.secret {
                    lease.stage = Stage::Current;
                } else if lease.stage == Stage::Current {
                    lease.stage = Stage::Replaced;
                }
            }
        }
    }
}

impl State {
    pub fn loans(&self) -> Vec<Loan> {
        lock(&self.contents).saved.loans.clone()
    }

    /// It is saved with the next commit.
    pub fn forget_loans_in(&self, pools: &Names) {
        lock(&self.contents).saved.loans.retain(|loan| !pools.contains(&loan.pool));
    }

    pub fn leases(&self) -> Vec<Lease> {
        lock(&self.contents).saved.leases.clone()
    }

    /// Adds a lease or changes it, at once, even while its store is only staged.
    pub async fn save_lease(self: &Arc<Self>, lease: Lease) -> io::Result<()> {
        self.save(false, move |contents| {
            let leases = &mut contents.saved.leases;
            match leases.iter_mut().find(|known| known.secret == lease.secret) {
                Some(known) => *known = lease,
                None => leases.push(lease),
            }
        })
        .await
    }

    pub async fn forget_lease(self: &Arc<Self>, secret: Secret) -> io::Result<()> {
        self.save(false, move |it| it.saved.leases.retain(|lease| lease.secret != secret)).await
    }
}
