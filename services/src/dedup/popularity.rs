//! Saturating counts of each content's reads, in a fixed amount of memory.

use leap_sdk::prelude::*;
use std::cell::Cell;

/// How many counters are looked at before other work gets a turn.
const STRIDE: usize = 1 << 14;

/// Contents that share a counter wear down each other's count, so the most read one keeps it.
pub struct Popularity(Box<[Cell<Counter>]>);

#[derive(Clone, Copy, Default)]
struct Counter {
    content: u32,
    reads: u16,
}

impl Popularity {
    pub fn new(counters: u64) -> Self {
        Self(vec![Cell::default(); counters.max(1) as usize].into())
    }

    #[inline]
    fn counter(&self, content: u64) -> &Cell<Counter> {
        &self.0[(content as u32 % self.0.len() as u32) as usize]
    }

    #[inline]
    pub fn of(&self, content: u64) -> u32 {
        let counter = self.counter(content).get();
        if u64::from(counter.content) == content { counter.reads.into() } else { 0 }
    }

    #[inline]
    pub fn count(&self, content: u64) {
        let content = content as u32;
        self.counter(content.into()).update(|old| match old.reads {
            reads if old.content == content => Counter { content, reads: reads.saturating_add(1) },
            0 => Counter { content, reads: 1 },
            reads => Counter { reads: reads - 1, ..old },
        });
    }

    #[inline]
    pub fn forget(&self, content: u64) {
        if self.of(content) > 0 {
            self.counter(content).take();
        }
    }

    /// The contents with so many reads at least, in no order.
    pub async fn at_least(&self, reads: u32, context: &Context) -> Vec<u64> {
        let mut contents = Vec::new();
        for counters in self.0.chunks(STRIDE) {
            let popular = counters.iter().map(Cell::get).filter(|it| u32::from(it.reads) >= reads);
            contents.extend(popular.map(|counter| u64::from(counter.content)));
            context.yield_now().await;
        }
        contents
    }

    pub async fn halve(&self, context: &Context) {
        for counters in self.0.chunks(STRIDE) {
            counters.iter().for_each(|it| it.update(|old| Counter { reads: old.reads / 2, ..old }));
            context.yield_now().await;
        }
    }
}
