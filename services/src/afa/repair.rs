//! Rebuilding, resyncing and scrubbing, for which the member set locks the rows.

use super::ledger::{Phase, State};
use super::{BLOCK, Engine};
use crate::mirror::Copies;
use leap_sdk::members::{Array, Findings, Roles};
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::ops::Range;
use std::rc::Rc;

const REQUEST: Request = Request::background();

pub struct Repairs(pub(super) Rc<Engine>);

impl Repairs {
    /// The map's part of the members is a mirror.
    fn mirror(&self, range: &Range<u64>) -> Option<Copies> {
        (range.start < self.0.layout.map_bytes).then(|| Copies(self.0.members.clone()))
    }

    /// The stripes in a range, once no other core can be writing to them.
    async fn states(&self, range: Range<u64>) -> Result<Vec<State>> {
        let (Engine { layout, ledger, .. }, mut states) = (&*self.0, Vec::new());
        let [first, end] =
            [range.start, range.end].map(|it| (it - layout.map_bytes) / layout.chunk);
        for number in first..end.min(layout.stripes) {
            let state = ledger.state(number).await?;
            if state.phase == Phase::Replicated {
                self.0.reclaim(state.stripe.slot).await;
            }
            states.push(state);
        }
        Ok(states)
    }
}

impl Array for Repairs {
    async fn rebuild(&self, range: Range<u64>, targets: Roles) -> Result {
        if let Some(mirror) = self.mirror(&range) {
            return mirror.rebuild(range, targets).await;
        }
        join_all(self.states(range).await?.into_iter().map(|it| self.0.rebuild(it, targets))).await
    }

    /// Only dead blocks can differ, and a stripe that may have such is sealed.
    async fn resync(&self, range: Range<u64>) -> Result {
        match self.mirror(&range) {
            Some(mirror) => mirror.resync(range).await,
            None => Ok(()),
        }
    }

    async fn scrub(&self, range: Range<u64>) -> Result<Findings> {
        if let Some(mirror) = self.mirror(&range) {
            return mirror.scrub(range).await;
        }
        let (mut findings, whole) = (Findings::default(), 0..self.0.layout.chunk);
        for state in self.states(range).await? {
            match self.0.check(state, whole.clone()).await {
                Err(Error::Io | Error::Corrupt) => {}
                outcome => {
                    findings += outcome?;
                    continue;
                }
            }
            for block in pieces(whole.clone(), BLOCK) {
                match self.0.check(state, block).await {
                    Err(Error::Io | Error::Corrupt) => findings.lost += BLOCK,
                    outcome => findings += outcome?,
                }
            }
        }
        Ok(findings)
    }
}

impl Engine {
    async fn rebuild(&self, state: State, targets: Roles) -> Result {
        let (shards, copies) = self.shape(state);
        for shard in 0..shards {
            let spots = (0..copies).map(|copy| self.layout.spot(state.stripe, shard, copy));
            let mut spots = spots.filter(|spot| targets.contains(spot.role)).peekable();
            if spots.peek().is_some() {
                let part = self.gather(state, shard, 0, 0..self.layout.chunk, REQUEST).await?;
                self.members.count_repair(part.healed);
                let bytes = part.bytes.freeze();
                join_all(spots.map(|spot| self.repair(state, spot, 0, bytes.source()))).await?;
            }
        }
        Ok(())
    }

    /// Reads every copy of some of a stripe's rows, and makes them agree.
    async fn check(&self, state: State, range: Range<u64>) -> Result<Findings> {
        let ((shards, copies), mut findings) = (self.shape(state), Findings::default());
        let mut all = Vec::new();
        for (shard, copy) in (0..shards).flat_map(|shard| (0..copies).map(move |it| (shard, it))) {
            let part = self.gather(state, shard, copy, range.clone(), REQUEST).await?;
            findings.repaired += part.healed;
            all.push(part.bytes);
        }
        let current = self.members.current(self.layout.rows(state.stripe.number));
        let can_locate = current.len() > self.layout.data + 1;
        for within in range.clone().step_by(BLOCK as usize) {
            let place = (within - range.start) as usize..(within - range.start + BLOCK) as usize;
            let mut blocks = Vec::from_iter(all.iter_mut().map(|part| &mut part[place.clone()]));
            let mut wrong = Vec::new();
            if state.phase == Phase::Striped {
                let mask = self.code.correct(&mut blocks, can_locate);
                wrong.extend((0..shards).filter(|shard| mask >> shard & 1 == 1));
                match wrong.len() {
                    0 => {}
                    1 if can_locate => findings.repaired += BLOCK,
                    _ => findings.mismatched += BLOCK,
                }
            }
            for (shard, same) in blocks.chunks_mut(copies.max(1)).enumerate() {
                let index = shard as u64 * self.layout.chunk_blocks() + within / BLOCK;
                if same.iter().all(|it| *it == same[0]) {
                    continue;
                }
                let votes = |one: &[u8]| same.iter().filter(|other| **other == one).count();
                let right = same.iter().find(|it| 2 * votes(it) > copies && can_locate);
                // Dead blocks may differ, but are made alike for the parity's sake.
                if self.ledger.live_owner(state.stripe, index).await?.is_some() {
                    *if right.is_some() {
                        &mut findings.repaired
                    } else {
                        &mut findings.mismatched
                    } += BLOCK;
                }
                let right = right.unwrap_or(&same[0]).to_vec();
                for (copy, block) in same.iter_mut().enumerate().filter(|(_, it)| ***it != right) {
                    block.copy_from_slice(&right);
                    wrong.push(shard * copies + copy);
                }
            }
            for at in wrong {
                let spot = self.layout.spot(state.stripe, at / copies, at % copies);
                if current.contains(spot.role) {
                    self.repair(state, spot, within, all[at].source().slice(place.clone())).await?;
                }
            }
        }
        Ok(findings)
    }
}
