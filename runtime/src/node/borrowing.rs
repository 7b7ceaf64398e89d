//! Finding each `rack` store its lease, and giving leases back.

use super::graph::{Graph, Layer};
use super::{Failure, Node, Outcome};
use crate::control::api::RackNode;
use crate::fabrics::Borrowed;
use crate::manifest::RackSettings;
use crate::rack::{Billboard, Lease, Lender, Secret, Stage, place};
use leap_sdk::{Setup, SetupError};
use serde::Deserialize;
use std::collections::HashSet;

impl Node {
    /// The lease that holds a store's data, or else a new one. One that needs no change is known
    /// without asking anyone.
    pub(super) async fn borrow(&self, graph: &Graph, store: &Layer, anew: bool) -> Setup<Lease> {
        let (Some(rack), Some(spec)) = (&graph.manifest.rack, store.store()) else {
            return Err(SetupError::new("this node is in no rack"));
        };
        let (terms, leases) = (Borrowed::deserialize(&spec.keys)?.terms()?, self.state.leases());
        let at = |stage| leases.iter().find(|it| it.store == store.name && it.stage == stage);
        let mut avoid = self.lenders_to_avoid(graph, &store.name);
        match at(Stage::Current).filter(|_| !anew) {
            Some(lease) if lease.terms == terms => return Ok(lease.clone()),
            Some(lease) => {
                let changed = self.agree(rack, Lease { terms, ..lease.clone() }).await;
                return changed.map_err(SetupError::new);
            }
            None => {}
        }
        if let Some(unused) = at(Stage::New) {
            let is_usable = unused.terms == terms && !avoid.contains(&unused.lender);
            if is_usable && let Ok(lease) = self.agree(rack, unused.clone()).await {
                return Ok(lease);
            }
            self.state.save_lease(Lease { stage: Stage::Ending, ..unused.clone() }).await?;
        }
        avoid.insert(self.state.node().to_string());
        let mut billboard = Billboard::new(rack);
        let notices =
            async |whole| if whole { billboard.all(false).await } else { billboard.sample().await };
        let ask = async |node: &RackNode| {
            let lease = Lease {
                secret: Secret::random(),
                store: store.name.clone(),
                stage: Stage::New,
                lender: node.uuid.clone(),
                address: node.address.clone(),
                url: None,
                terms,
            };
            self.state.save_lease(lease.clone()).await.map_err(|error| error.to_string())?;
            let outcome = self.agree(rack, lease.clone()).await;
            if outcome.is_err() {
                // The lender may have made the volume all the same.
                let _ = self.state.save_lease(Lease { stage: Stage::Ending, ..lease }).await;
            }
            outcome
        };
        place(terms, &avoid, notices, ask).await.map_err(|problem| {
            let mut error = SetupError::new(problem);
            // Nodes start in any order, but an operator who applies a change wants to hear.
            error.is_outage = !self.has_served.get();
            error
        })
    }

    /// Those that hold any part of another member of an array that this store is in.
    fn lenders_to_avoid(&self, graph: &Graph, store: &str) -> HashSet<String> {
        let own = graph.and_above([store.into()]);
        let arrays = graph.among(&own).into_iter();
        let arrays = arrays.filter(|layer| layer.store().is_some_and(|it| it.plan.redundant));
        let members = arrays.flat_map(|array| &array.below).filter(|it| !own.contains(*it));
        let others = graph.and_below(members.cloned());
        let mut leases = self.state.leases();
        leases.retain(|it| others.contains(&it.store));
        leases.retain(|it| matches!(it.stage, Stage::New | Stage::Current));
        leases.into_iter().map(|lease| lease.lender).collect()
    }

    async fn agree(&self, rack: &RackSettings, mut lease: Lease) -> Result<Lease, String> {
        lease.url = Some(Lender(rack, &lease).lend(self.state.node()).await?);
        self.state.save_lease(lease.clone()).await.map_err(|error| error.to_string())?;
        let Lease { store, address: lender, terms, secret, .. } = &lease;
        tracing::info!(store, lender, lease = secret.volume(), "has borrowed {terms}");
        Ok(lease)
    }

    /// Tells a lender that a lease is over, and then forgets it.
    pub(super) async fn give_back(&self, rack: &RackSettings, lease: Lease) -> Outcome {
        Lender(rack, &lease).end().await.map_err(Failure::refused)?;
        Ok(self.state.forget_lease(lease.secret).await?)
    }

    /// Ends a lease, and deletes its data. `name` is its id, or that of a store that had it.
    pub async fn release(&self, name: &str) -> Outcome {
        let turn = self.turns.take().await;
        let (graph, rack) = (self.graph(), self.rack()?);
        if let Some(loan) = graph.manifest.loans.iter().find(|it| it.secret.volume() == name) {
            return self.end_loan(&loan.pool, &loan.secret).await;
        }
        let mut leases = self.state.leases();
        leases.retain(|it| it.store == name || it.secret.volume() == name);
        if leases.is_empty() {
            let message = format!("this node has no lease `{name}`; `leap rack status` lists them");
            return Err(Failure::new(super::Cause::Missing, message));
        }
        let is_open = |store| graph.get(store).is_some_and(|it| it.is_borrowed());
        if let Some(lease) =
            leases.iter().find(|it| it.stage == Stage::Current && is_open(&it.store))
        {
            let help = "take it out of the manifest and apply that first";
            return Err(Failure::refused(format!("store `{}` uses it: {help}", lease.store)));
        }
        for lease in &leases {
            self.state.save_lease(Lease { stage: Stage::Ending, ..lease.clone() }).await?;
        }
        drop(turn);
        for lease in leases {
            let later = |it| Failure::refused(format!("{it}; this node will go on telling it"));
            self.give_back(&rack, lease).await.map_err(later)?;
        }
        Ok(())
    }
}
