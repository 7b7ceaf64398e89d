//! Reading blocks.

use crate::drive::Core;
use crate::{BLOCK, Entry, Medium, Table};
use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use std::cell::Cell;

/// Counts the reads in flight, so that no segment is deleted under one.
#[derive(Default)]
pub struct Readers {
    counts: [Cell<usize>; 2],
    current: Cell<usize>,
    ended: Signal,
}

struct Reading<'a>(&'a Readers, usize);

impl Drop for Reading<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.counts[self.1].update(|count| count - 1);
        if self.1 != self.0.current.get() {
            self.0.ended.notify();
        }
    }
}

impl Readers {
    #[inline]
    fn enter(&self) -> Reading<'_> {
        self.counts[self.current.get()].update(|count| count + 1);
        Reading(self, self.current.get())
    }

    /// Waits for the reads that have begun, and holds up no others. One call runs at a time.
    pub async fn outlast(&self) {
        let old = self.current.replace(1 - self.current.get());
        self.ended.until(|| self.counts[old].get() == 0).await;
    }
}

impl<M: Medium> Core<M> {
    pub async fn read(&self, first: u64, into: Sink, request: Request) -> Result {
        let (_reading, table) = (self.readers.enter(), &self.medium.ledger().table);
        if into.len() == BLOCK {
            return self.read_run(first, &[Entry(table.get(first).await?)], into, request).await;
        }
        let mut entries = [Entry(0); 256];
        let entries = &mut entries[..into.len() / BLOCK];
        for (entry, block) in entries.iter_mut().zip(first..) {
            *entry = Entry(table.get(block).await?);
        }
        let adjoin = |this: &Entry, next: &Entry| match (this.0, next.0) {
            (0, _) | (_, 0) => this == next,
            _ => this.segment() == next.segment() && this.bytes().end == next.bytes().start,
        };
        let mut end = 0;
        join_all(entries.chunk_by(adjoin).map(|run| {
            let start = end;
            end += run.len();
            self.read_run(
                first + start as u64,
                run,
                into.slice(start * BLOCK..end * BLOCK),
                request,
            )
        }))
        .await
    }

    /// Reads holes, or records that lie side by side.
    #[inline]
    async fn read_run(&self, first: u64, run: &[Entry], into: Sink, request: Request) -> Result {
        if run[0].0 == 0 {
            into.zero();
            return Ok(());
        }
        let (segment, staging) = (run[0].segment(), self.medium.staging());
        let range = run[0].bytes().start..run[run.len() - 1].bytes().end;
        let decode = |bytes: &[u8]| {
            run.iter().enumerate().try_for_each(|(at, entry)| {
                let record = bytes.get(entry.bytes().start - range.start..).unwrap_or_default();
                let into = into.slice(at * BLOCK..(at + 1) * BLOCK);
                self.coder.decode(first + at as u64, record, |block| into.copy_from(block))
            })
        };
        match staging.find(segment) {
            Some(staged) => {
                let mut bytes = Buffer::new(range.len());
                staging.read(&staged, range.start, &mut bytes);
                decode(&bytes)
            }
            None => decode(&self.medium.read(segment, range.clone(), request).await?),
        }
    }
}
