//! Finishes the updates that a crash interrupted.

use super::Stripes;
use super::gather::Answers;
use super::record::{self, BLOCK, Header};
use super::update::{Update, copy};
use leap_sdk::members::Roles;
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

const STEP: u64 = 256 << 10;

/// An update, and the pieces of it that have been found.
struct Found {
    header: Header,
    pieces: BTreeMap<usize, Vec<u8>>,
}

impl Found {
    fn rows(&self) -> Range<u64> {
        self.header.rows[0].get()..self.header.rows[1].get()
    }

    fn sent_to(&self, among: Roles) -> impl Iterator<Item = usize> {
        among.into_iter().filter(|role| self.header.roles.get() >> role & 1 == 1)
    }

    fn update(&self, everybody: Roles) -> Update {
        let mut update = Update::new(self.rows(), self.header.kind.get(), everybody);
        if update.kind == record::DATA {
            update.roles = Roles::NONE;
            for (&role, bytes) in &self.pieces {
                update.pieces[role] = Some(copy(bytes));
                update.roles = update.roles | Roles::only(role);
            }
        }
        update
    }
}

impl Stripes {
    /// The first `len` bytes of a member's journal, and whether all of them could be read.
    async fn read_journal(&self, role: usize, len: u64) -> (Vec<u8>, bool) {
        let (mut journal, mut is_whole) = (vec![0; len as usize], true);
        let mut read = async |part: Range<u64>| {
            let mut bytes = Buffer::new(super::length(&part));
            let outcome =
                self.members.read_own(role, part.start, bytes.sink(), Request::new()).await;
            outcome
                .map(|()| journal[part.start as usize..part.end as usize].copy_from_slice(&bytes))
        };
        for step in pieces(0..len, STEP) {
            if read(step.clone()).await.is_err() {
                for block in pieces(step, BLOCK as u64) {
                    is_whole &= read(block).await.is_ok();
                }
            }
        }
        (journal, is_whole)
    }

    pub(super) async fn replay(&self) -> Result {
        let (journal, heads) = (&self.journal, RefCell::new(Vec::new()));
        join_all(self.members.survivors().into_iter().map(async |role| {
            let (block, _) = self.read_journal(role, BLOCK as u64).await;
            let head = Header::decode(&block, 0, journal.salt);
            heads.borrow_mut().extend(head.map(|(head, _)| (role, head)));
            Result::<()>::Ok(())
        }))
        .await?;
        let mut heads = heads.into_inner();
        journal.epoch.set(heads.iter().map(|(_, head)| head.epoch()).max().unwrap_or_default());
        heads.retain(|(_, head)| head.epoch() == journal.epoch.get());
        journal.is_open.set(heads.iter().any(|(_, head)| head.kind == record::OPEN));
        if !journal.is_open.get() {
            return Ok(());
        }

        let (mut witnesses, mut found) = (Roles::NONE, BTreeMap::new());
        for (role, _) in heads {
            let (bytes, is_whole) = self.read_journal(role, journal.size).await;
            // Only a whole journal can show that a piece was never written.
            witnesses = witnesses | Roles::from_iter(is_whole.then_some(role));
            // Records are written side by side, so there may be gaps between them.
            let positions = (BLOCK..bytes.len()).step_by(BLOCK);
            let records = positions.filter_map(|at| Header::decode(&bytes, at, journal.salt));
            for (header, data) in records.filter(|(it, _)| it.epoch() == journal.epoch.get()) {
                let new = Found { header, pieces: BTreeMap::new() };
                found.entry(header.number.get()).or_insert(new).pieces.insert(role, data.into());
            }
        }
        found.retain(|_, it| it.sent_to(witnesses).all(|role| it.pieces.contains_key(&role)));

        // The lock is granted in order of asking, which is the updates' own.
        let everybody = Roles::all(self.layout.count);
        join_all(found.values().map(async |found| {
            let _held = self.members.lock().exclusive(found.rows()).await;
            let change = self.members.change(found.rows()).await?;
            found.update(everybody).apply(&change, Request::new()).await?;
            change.finish().await
        }))
        .await?;

        // A member that is here and could not show its pieces gets them from the others.
        for found in found.values().filter(|found| found.header.kind == record::DATA) {
            let here = found.sent_to(self.members.current(found.rows()));
            let blind: Roles = here.filter(|role| !found.pieces.contains_key(role)).collect();
            if !blind.is_empty() {
                let answers = Answers::new();
                blind.iter().for_each(|role| answers.note(role, Err(Error::Corrupt)));
                self.gather_whole(found.rows(), blind, answers, Request::new()).await?;
            }
        }
        journal.close().await
    }
}
