//! Taking up the stripes that the last run left in their slots.

use super::layout::{Run, Stripe};
use super::space::Slot;
use super::tags::Tag;
use super::{BLOCK, Engine};
use leap_sdk::Stable;
use leap_sdk::prelude::*;
use std::cell::RefCell;

impl Engine {
    pub(super) async fn recover(&self) -> Result {
        let (layout, mut tagged) = (&self.layout, Vec::new());
        let mut slots = vec![Slot::default(); layout.slots];
        for (index, slot) in slots.iter_mut().enumerate() {
            match self.ledger.tenant(index).await? {
                Some((stripe, was_sealed)) => {
                    *slot = Slot { stripe, is_sealed: true, ..Slot::default() };
                    self.space.borrow_mut().full.push_back(index);
                    tagged.extend((!was_sealed).then_some(stripe));
                }
                None => self.space.borrow_mut().vacant.push_back(index),
            }
        }
        self.space.borrow_mut().slots = slots;
        if layout.metadata_size > 0 && self.alive.load(0) != layout.salt {
            self.apply_tags(&tagged).await?;
        }
        for stripe in &tagged {
            self.ledger.seal(stripe.slot);
            self.ledger.update(|_| Ok(())).await?;
        }
        self.ledger.map.flush().await?;
        self.alive.store(0, layout.salt);
        Ok(())
    }

    async fn apply_tags(&self, stripes: &[Stripe]) -> Result {
        let (layout, found) = (&self.layout, RefCell::new(Vec::new()));
        let firsts =
            |stripe| (0..layout.data as u64).map(move |it| (stripe, it * layout.chunk_blocks()));
        let scan = async |(stripe, index)| {
            for (tag, run, data) in self.scan(layout.run(stripe, index, u64::MAX)).await? {
                // The cut may have left only some of its copies.
                self.replicate(run, data.source(), Request::new()).await?;
                found.borrow_mut().push((tag, run));
            }
            Result::<()>::Ok(())
        };
        join_all(stripes.iter().copied().flat_map(firsts).map(scan)).await?;
        let mut found = found.into_inner();
        found.sort_by_key(|(tag, _)| *tag);
        for (tag, run) in found {
            self.ledger.update(|books| books.assign(tag.block, run)).await?;
        }
        Ok(())
    }

    /// The blocks of a chunk that have a sound tag in some copy, and that the map does not know of.
    async fn scan(&self, chunk: Run) -> Result<Vec<(Tag, Run, Stable)>> {
        let (layout, stripe, size) =
            (&self.layout, chunk.stripe, self.layout.metadata_size as usize);
        let (mut unknown, mut found) = (Vec::new(), Vec::new());
        for index in chunk.index..chunk.index + chunk.count {
            unknown.extend(self.ledger.owner(stripe, index).await?.is_none().then_some(index));
        }
        let mut error = Some(Error::Unavailable);
        for spot in layout.spots(chunk) {
            if unknown.is_empty() {
                return Ok(found);
            }
            if !self.members.current(layout.rows(stripe.number)).contains(spot.role) {
                continue;
            }
            let mut bytes = Buffer::new(layout.chunk as usize);
            bytes.attach_metadata(BLOCK as usize, size);
            let outcome = self.read_spot(spot, 0, bytes.sink(), Request::new()).await;
            error = error.and(outcome.err());
            if outcome.is_err() {
                continue;
            }
            let (tags, bytes) =
                (bytes.metadata().map(|it| it.to_vec()).unwrap_or_default(), bytes.freeze());
            unknown.retain(|&index| {
                let at = (index - chunk.index) as usize;
                let data = bytes.slice(at * BLOCK as usize..(at + 1) * BLOCK as usize);
                let tag = Tag::decode(layout, stripe, index, &data, &tags[at * size..]);
                found.extend(tag.map(|tag| (tag, Run { stripe, index, count: 1 }, data)));
                tag.is_none()
            });
        }
        error.map_or(Ok(found), Err)
    }
}
