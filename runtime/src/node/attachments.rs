//! The sockets on which drives are offered to guests.

use super::drives::Key;
use super::graph::{Graph, Names};
use super::{Failure, Node, Outcome};
use crate::guest;
use crate::manifest::DriveSpec;
use leap_proto::link::Doorbells;
use leap_sdk::{Setup, SetupError};
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

/// One socket of a drive's `attach`, with the keys that bear on it.
#[derive(Clone, PartialEq)]
pub struct Offer {
    drive: Key,
    socket: PathBuf,
    doorbells: Doorbells,
}

impl Offer {
    fn new(drive: &DriveSpec, socket: &Path) -> Self {
        let socket = std::path::absolute(socket).unwrap_or(socket.into());
        Self { drive: (drive.name.clone(), drive.nqn.clone()), socket, doorbells: drive.doorbells }
    }
}

fn offers(graph: &Graph) -> Vec<Offer> {
    let drives = graph.manifest.drives.iter();
    drives.flat_map(|drive| drive.sockets().map(|socket| Offer::new(drive, socket))).collect()
}

fn by_socket<'a>(offers: impl IntoIterator<Item = &'a Offer>) -> HashMap<&'a Path, &'a Offer> {
    offers.into_iter().map(|offer| (&*offer.socket, offer)).collect()
}

impl Node {
    async fn attach(&self, offer: &Offer) -> Setup<guest::Attachment> {
        let glue = self.glue.as_ref().ok_or_else(|| SetupError::new("no node is running"))?;
        let subsystem = self.subsystem(&offer.drive.0, &offer.drive.1);
        guest::attach(glue, &self.cores, subsystem, &offer.socket, offer.doorbells).await
    }

    /// Makes each offer of `graph` that is not made yet. It tries all, and returns the first error.
    pub(super) async fn attach_wanted(&self, graph: &Graph) -> Outcome {
        let mut missing = offers(graph);
        {
            let all = self.attachments.borrow();
            let made = by_socket(all.iter().map(|(made, _)| made));
            missing.retain(|offer| made.get(&*offer.socket) != Some(&offer));
        }
        let needed = by_socket(&missing);
        self.detach(|made| needed.contains_key(&*made.socket)).await;
        let outcomes =
            futures_util::future::join_all(missing.iter().map(|it| self.attach(it))).await;
        let mut outcome = Ok(());
        for (offer, attached) in missing.into_iter().zip(outcomes) {
            match attached {
                Ok(handle) => self.attachments.borrow_mut().push((offer, handle)),
                Err(error) => {
                    let problem = graph.manifest.drive_problem(&offer.drive.0, error.at("attach"));
                    outcome = outcome.and(Err(Failure::at(super::Cause::Refused, &problem)));
                }
            }
        }
        outcome
    }

    /// Withdraws what `graph` does not offer, and forgets the drives that it does not have.
    pub(super) async fn detach_unwanted(&self, graph: &Graph) {
        let wanted = offers(graph);
        let wanted = by_socket(&wanted);
        self.detach(|made| wanted.get(&*made.socket) != Some(&made)).await;
        let drives = graph.manifest.drives.iter().map(|drive| (&drive.name, &drive.nqn));
        let drives = HashSet::<_>::from_iter(drives);
        self.subsystems.borrow_mut().retain(|(name, nqn), _| drives.contains(&(name, nqn)));
    }

    async fn detach(&self, goes: impl Fn(&Offer) -> bool) {
        let going =
            Vec::from_iter(self.attachments.borrow_mut().extract_if(.., |(made, _)| goes(made)));
        // Later sockets may lie in folders that were made for earlier ones.
        for (_, handle) in going.into_iter().rev() {
            handle.detach().await;
        }
    }

    /// How many guests and remote hosts are connected to a drive.
    pub(super) fn hosts(&self, drive: &str) -> u32 {
        let all = self.attachments.borrow();
        let guests = all.iter().filter(|(made, it)| made.drive.0 == drive && it.has_guest());
        guests.count() as u32 + self.remote_hosts(drive)
    }

    /// What each of a drive's sockets has cost a card's link.
    pub(super) fn link_figures(&self, drive: &str) -> Vec<leap_sdk::Status> {
        let all = self.attachments.borrow();
        let own = all.iter().filter(|(made, _)| made.drive.0 == drive);
        own.map(|(_, attachment)| attachment.link_figures()).collect()
    }

    /// Refuses to go on if a host or a transfer is using one of the drives among `layers`.
    pub(super) fn refuse_hosts(&self, graph: &Graph, layers: &Names) -> Outcome {
        let reason = "has a host attached, under which its contents would change: detach it first";
        let refusals = graph.among(layers).into_iter().filter_map(|layer| {
            let drive = &layer.front()?.drive;
            let transfer = self.transfer_of(drive).map(|it| format!("{layer} is in use by {it}"));
            (self.hosts(drive) > 0).then(|| format!("{layer} {reason}")).or(transfer)
        });
        Failure::unless_empty(&Vec::from_iter(refusals))
    }

    /// Why `graph` cannot be applied under the hosts that are connected now.
    pub(super) fn displaced_hosts(&self, graph: &Graph) -> Vec<String> {
        let (wanted, all) = (offers(graph), self.attachments.borrow());
        let wanted = by_socket(&wanted);
        let in_use = all.iter().filter(|(_, handle)| handle.has_guest());
        let displaced = in_use.filter_map(|(made, _)| {
            let other = wanted.get(&*made.socket)?;
            let change = match other {
                _ if other.drive.0 != made.drive.0 => format!("become drive `{}`", other.drive.0),
                _ if other.drive.1 != made.drive.1 => "change its `nqn`".into(),
                _ if other.doorbells != made.doorbells => "change its `doorbells`".into(),
                _ => return None,
            };
            let (drive, socket) = (&made.drive.0, made.socket.display());
            Some(format!("drive `{drive}` cannot {change} while a host is attached at {socket}"))
        });
        let running = self.graph();
        let renamed = graph.manifest.drives.iter().filter(|drive| {
            running.manifest.drive(&drive.name).is_some_and(|was| was.nqn != drive.nqn)
                && self.remote_hosts(&drive.name) > 0
        });
        let reason = "cannot change its `nqn` while a host is connected";
        displaced.chain(renamed.map(|drive| format!("drive `{}` {reason}", drive.name))).collect()
    }
}
