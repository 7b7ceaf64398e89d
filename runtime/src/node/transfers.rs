//! Imports and exports: who may have a drive, and for how long.
//!
//! A transfer holds no turn while its data moves. Each of its steps enters the drive as a host's
//! command does, so the node can be changed meanwhile.

use super::graph::{Graph, front_of};
use super::image::Image;
use super::views::View;
use super::{Cause, Failure, Node, Outcome};
use crate::control::api::transfer_request::{Open, Step};
use crate::control::api::{TransferReply, TransferRequest};
use crate::nvme::Subsystem;
use futures_util::{Stream, StreamExt};
use std::rc::Rc;
use std::sync::Arc;

pub struct Transfer {
    drive: String,
    writes: bool,
    view: Option<View>,
    subsystem: Arc<Subsystem>,
    /// Changes if the drive is removed and added again.
    identity: Option<String>,
    /// What hosts had done to the drive's contents when the transfer began.
    host_changes: u64,
}

impl Node {
    /// Answers each request in turn, until they end or one fails.
    pub async fn transfer(
        &self,
        mut requests: impl Stream<Item = TransferRequest> + Unpin,
        mut answer: impl AsyncFnMut(TransferReply),
    ) -> Outcome {
        let Some(TransferRequest { step: Some(Step::Open(open)) }) = requests.next().await else {
            return Err(Failure::new(Cause::Wrong, "a transfer starts with `open`"));
        };
        let transfer = self.begin_transfer(open.clone()).await?;
        let steps = async {
            let (mut image, mut next) = (Image::new(open.write), Some(Step::Open(open)));
            while let Some(step) = next {
                let reply;
                (image, reply) = self.take_step(&transfer, image, step).await?;
                answer(reply).await;
                next = requests.next().await.and_then(|request| request.step);
            }
            Ok(())
        };
        let outcome = steps.await;
        self.transfers.borrow_mut().retain(|other| !Rc::ptr_eq(other, &transfer));
        if let Some(view) = &transfer.view {
            let _turn = self.turns.take().await;
            self.close_view(view).await;
        }
        outcome
    }

    async fn begin_transfer(&self, Open { drive, write }: Open) -> Outcome<Rc<Transfer>> {
        let _turn = self.turns.take().await;
        let graph = self.graph();
        let (name, snapshot) = match drive.rsplit_once('@') {
            Some((name, snapshot)) if graph.manifest.drive(&drive).is_none() => {
                (name, Some(snapshot))
            }
            _ => (drive.as_str(), None),
        };
        let spec = super::commands::find_drive(&graph, name)?;
        if write && snapshot.is_some() {
            return Err(Failure::new(Cause::Wrong, "a snapshot cannot be changed"));
        } else if write {
            self.refuse_hosts(&graph, &[front_of(name)].into())?;
        } else if snapshot.is_none() && self.transfer_of(name) == Some("an import") {
            return Err(Failure::refused(format!("drive `{name}` is in use by an import")));
        }
        let view = match snapshot {
            Some(snapshot) => Some(self.open_view(spec, snapshot).await?),
            None => None,
        };
        let spec = view.as_ref().map_or(spec, |view| &view.drive);
        let (drive, subsystem) = (spec.name.clone(), self.subsystem(&spec.name, &spec.nqn));
        let identity = self.state.memory_prefix(&front_of(&drive));
        let host_changes = self.host_changes(&subsystem).await;
        let transfer = Transfer { drive, writes: write, view, subsystem, identity, host_changes };
        let transfer = Rc::new(transfer);
        self.transfers.borrow_mut().push(transfer.clone());
        Ok(transfer)
    }

    async fn take_step(
        &self,
        transfer: &Transfer,
        mut image: Image,
        step: Step,
    ) -> Outcome<(Image, TransferReply)> {
        let refuse = |what: &str| Failure::refused(format!("drive `{}` {what}", transfer.drive));
        let (turn, front) = (self.turns.take().await, front_of(&transfer.drive));
        let is_same = self.state.memory_prefix(&front) == transfer.identity;
        let open = self.opened(&front).filter(|_| is_same).ok_or_else(|| refuse("was removed"))?;
        if transfer.writes && self.hosts(&transfer.drive) > 0 {
            return Err(refuse("has got a host, so the import has stopped"));
        }
        let subsystem = transfer.subsystem.clone();
        // It is let in before the next change can pause the drive.
        let work = self.cores.run(open.home, async move || {
            image.take_step(&subsystem, step).await.map(|reply| (image, reply))
        });
        drop(turn);
        let done = work.await.map_err(|problem| refuse(&problem))?;
        if !transfer.writes && self.host_changes(&transfer.subsystem).await != transfer.host_changes
        {
            return Err(refuse("is being written, so its image would be torn: export a snapshot"));
        }
        Ok(done)
    }

    /// Trims are counted together with flushes.
    async fn host_changes(&self, subsystem: &Arc<Subsystem>) -> u64 {
        let subsystem = subsystem.clone();
        let traffic = self.on_every_core(async move || subsystem.traffic()).await;
        traffic.iter().map(|traffic| traffic.writes + traffic.others).sum()
    }

    /// What is under way on a drive, in words.
    pub(super) fn transfer_of(&self, drive: &str) -> Option<&'static str> {
        let all = self.transfers.borrow();
        let transfer = all.iter().find(|transfer| transfer.drive == drive)?;
        Some(if transfer.writes { "an import" } else { "an export" })
    }

    /// A new manifest, in which the exports of snapshots go on.
    pub(super) fn with_views(&self, graph: Graph) -> Graph {
        let (all, running) = (self.transfers.borrow(), self.graph());
        let views = all.iter().filter_map(|transfer| transfer.view.as_ref());
        let views = views.filter(|view| running.manifest.drive(&view.drive.name).is_some());
        views.fold(graph, |graph, view| view.added_to(graph.manifest))
    }
}
