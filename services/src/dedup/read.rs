//! Reading, from the least busy copy.

use super::Contents;
use super::tables::{Places, place_in, places_of};
use crate::layout::BLOCK;
use leap_sdk::RangeGuard;
use leap_sdk::prelude::*;
use smallvec::{SmallVec, smallvec};

/// Where a block can be read, the best place first. Zeroes have none.
#[derive(Default)]
struct Choice {
    places: Places,
    _copies: Option<RangeGuard>,
}

impl Contents {
    pub async fn read(&self, first: u64, into: Sink, request: Request) -> Result {
        let blocks = first..first + into.len() as u64 / BLOCK;
        let _held = self.lock.shared(blocks.clone()).await;
        let mut choices = SmallVec::<[Choice; 1]>::new();
        for block in blocks {
            choices.push(match place_in(self.map.get(block).await?) {
                Some(content) => self.choose(content).await?,
                None => Choice::default(),
            });
        }
        if choices.len() == 1 {
            return self.fetch(&choices, into, request).await;
        }
        let is_run = |this: &Choice, next: &Choice| match (this.places.first(), next.places.first())
        {
            (Some(&this), Some(&next)) => self.lanes.follows(this, next),
            (this, next) => this == next,
        };
        let mut end = 0;
        let fetches = choices.chunk_by(is_run).map(|run| {
            let start = end;
            end += run.len() * BLOCK as usize;
            self.fetch(run, into.slice(start..end), request)
        });
        join_all(fetches).await
    }

    #[inline]
    async fn choose(&self, content: u64) -> Result<Choice> {
        let mut choice = Choice { places: smallvec![content], _copies: None };
        if self.copies.get() > 0
            && let Some(held) = self.copier.lock.try_shared(content..content + 1)
        {
            let mut places = self.map.update(|change| places_of(change, content)).await?;
            let best = (0..places.len()).min_by_key(|&at| self.lanes.load_at(places[at]));
            places.swap(0, best.unwrap_or(0));
            choice = Choice { places, _copies: Some(held) };
        }
        self.copier.note_read(content, &choice.places);
        Ok(choice)
    }

    /// Reads blocks whose best places lie side by side. If that fails, their others are tried.
    #[inline]
    async fn fetch(&self, run: &[Choice], into: Sink, request: Request) -> Result {
        let Some(&place) = run[0].places.first() else {
            into.zero();
            return Ok(());
        };
        let outcome = self.lanes.read(place, into.clone(), request).await;
        if outcome.is_ok() || run.iter().all(|choice| choice.places.len() == 1) {
            return outcome;
        }
        for (choice, start) in run.iter().zip((0..).step_by(BLOCK as usize)) {
            let (block, mut outcome) = (into.slice(start..start + BLOCK as usize), outcome);
            for &place in choice.places.iter().rev() {
                if outcome.is_err() {
                    outcome = self.lanes.read(place, block.clone(), request).await;
                }
            }
            outcome?;
        }
        Ok(())
    }
}
