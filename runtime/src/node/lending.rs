//! Volumes for other nodes. Each is a drive of the running graph, and is committed with it.

use super::graph::Graph;
use super::{Cause, Failure, Node, Outcome, instances};
use crate::control::api::RackNode;
use crate::manifest::{MAX_NAME_BYTES, RackSettings};
use crate::rack::api::{Claim, LendRequest};
use crate::rack::{Loan, Secret, Terms};
use leap_sdk::State;
use serde_json::json;
use std::collections::HashSet;
use std::rc::Rc;

impl Node {
    /// What this node tells the rack.
    pub(super) async fn notice(&self, rack: &RackSettings) -> RackNode {
        let (graph, uuid) = (self.graph(), self.state.node());
        let spare = self.spare(&graph, rack).await;
        RackNode {
            uuid: uuid.to_string(),
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            address: rack.address.clone().unwrap_or_default(),
            spare_bytes: spare.size,
            spare_iops: spare.iops,
            spare_bandwidth: spare.bandwidth,
            leases: graph.manifest.loans.iter().map(|loan| loan.describe(uuid)).collect(),
        }
    }

    /// What is promised to nobody. A volume counts in full, however little of it is written.
    async fn spare(&self, graph: &Graph, rack: &RackSettings) -> Terms {
        let Some((pool, open)) =
            rack.pool.clone().and_then(|it| Some((it.clone(), self.opened(&it)?)))
        else {
            return Terms::default();
        };
        let (manifest, room) = (&graph.manifest, open.geometry.size);
        let lent = HashSet::<_>::from_iter(manifest.loans.iter().map(|it| it.secret.volume()));
        let own = manifest.drives.iter().filter(|it| it.on == pool && !it.read_only);
        let own = own.filter(|drive| !lent.contains(&drive.name));
        let own = own.filter_map(|it| self.state.geometry(&super::graph::export_of(&it.name)));
        let unplanned = own.fold(room, |room, volume| room.saturating_sub(volume.size));
        let offer = Terms {
            size: rack.space.map_or(unplanned, |space| space.0.min(room)),
            iops: rack.iops,
            bandwidth: rack.bandwidth.unwrap_or_default().0,
        };
        let mut spare = manifest.loans.iter().fold(offer, |rest, loan| rest.less(loan.terms));
        let status =
            self.cores.run(open.home, async move || instances::store(&pool).status()).await;
        let used = status.used_bytes.filter(|_| status.state != State::Failed);
        spare.size = spare.size.min(room.saturating_sub(used.unwrap_or(room)));
        spare
    }

    /// Refuses a claim that is meant for another rack or node.
    fn hear(&self, claim: Claim) -> Outcome<(RackSettings, String, Secret)> {
        let rack = self.graph().manifest.rack.clone().filter(|rack| rack.name == claim.rack);
        let rack = rack.ok_or_else(|| Failure::refused("it is not in that rack"))?;
        if claim.lender != self.state.node().to_string() {
            return Err(Failure::refused("another node has this address now"));
        }
        let pool = rack.pool.clone().ok_or_else(|| Failure::refused("it offers no pool"))?;
        let secret = Secret::parse(claim.secret);
        Ok((rack, pool, secret.ok_or_else(|| Failure::new(Cause::Wrong, "that is no secret"))?))
    }

    /// Returns where the volume is served.
    pub async fn lend(&self, request: LendRequest) -> Outcome<String> {
        let LendRequest { claim, borrower, store, size_bytes, iops, must_exist, .. } = request;
        let borrower = borrower.parse().ok().filter(|_| store.len() <= MAX_NAME_BYTES);
        let borrower = borrower.ok_or_else(|| Failure::new(Cause::Wrong, "a name is wrong"))?;
        let _turn = self.turns.take().await;
        let (graph, (rack, pool, secret)) = (self.graph(), self.hear(claim.unwrap_or_default())?);
        let mut loans = graph.manifest.loans.clone();
        let had = loans.extract_if(.., |it| it.secret == secret).next().map(|it| it.terms);
        if must_exist && had.is_none() {
            return Err(Failure::new(Cause::Missing, "it has no such lease"));
        }
        let (had, spare) = (had.unwrap_or_default(), self.spare(&graph, &rack).await);
        let terms =
            Terms { size: size_bytes.max(had.size), iops, bandwidth: request.bytes_per_second };
        if !terms.less(had).fit_in(spare) {
            return Err(Failure::refused(format!("it can spare only {spare}")));
        }
        tracing::info!(lease = secret.volume(), %borrower, store, "lending {terms}");
        loans.push(Loan { secret, borrower, store, pool, terms });
        self.serve_loans(loans).await.map(|()| rack.attach.unwrap_or_default())
    }

    pub async fn take_back(&self, claim: Claim) -> Outcome {
        let _turn = self.turns.take().await;
        let (_, pool, secret) = self.hear(claim)?;
        self.end_loan(&pool, &secret).await
    }

    /// The volume may be all that a crash has left of the loan.
    pub(super) async fn end_loan(&self, pool: &str, secret: &Secret) -> Outcome {
        let mut loans = self.graph().manifest.loans.clone();
        if loans.extract_if(.., |it| it.secret == *secret).next().is_some() {
            self.serve_loans(loans).await?;
            tracing::info!(lease = secret.volume(), "a lease has ended");
        }
        let (graph, which) = (self.graph(), json!({ "volume": secret.volume(), "brief": true }));
        let found = self.command(&graph, pool, "list".into(), which.clone()).await?;
        if found["volumes"].get(0).is_some() {
            self.command(&graph, pool, "delete".into(), which).await?;
        }
        self.rack_changed.notify_one();
        Ok(())
    }

    async fn serve_loans(&self, loans: Vec<Loan>) -> Outcome {
        let manifest = self.graph().manifest.clone().with_loans(loans, &self.types)?;
        let mut changes = self.changes(Rc::new(Graph::new(manifest))).await?;
        // A borrower's request is no reason to give this node's failed stores another try.
        changes.reopened.clear();
        self.reconcile(&changes).await
    }
}
