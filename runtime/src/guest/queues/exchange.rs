//! On a card: keeping a poller's copies of its rings in step with the guest's.
//!
//! Fetching and posting work on the copies, which outlive the runtime. One round trip delivers all
//! new completions and reads all doorbells, and a second reads all new commands. A new runtime
//! delivers the last lap of completions again: the same bytes in the same places, so that the guest
//! gets those that it lacks and none twice.

use super::super::rings::{POLLING, Ring};
use super::super::state::NO_VECTOR;
use super::{Queues, SLOTS};
use leap_card::{Far, Move, Place, Purpose};
use leap_proto::nvme::register::{completion_doorbell, submission_doorbell};
use leap_proto::nvme::{Command, Completion};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use zerocopy::{FromBytes, IntoBytes};

/// What a poller knows of the guest's side.
#[derive(Default)]
pub struct Exchanged {
    /// How many completions this runtime knows to be there.
    delivered: u64,
    resignals: Option<u32>,
    /// The last exchange brought commands, so the next need not ask for doorbell writes.
    is_busy: bool,
}

/// When the next exchange is due, if no command ends before.
#[derive(PartialEq)]
pub enum Next {
    Now,
    /// Nothing is sure to ring the bell.
    AfterNap,
    AtBell,
}

/// `count` places of a ring from `first`, as runs that do not wrap.
fn runs(first: u32, count: u32, entries: u32) -> impl Iterator<Item = Range<u32>> {
    let end = first + count;
    [first..end.min(entries), 0..end.saturating_sub(entries)]
        .into_iter()
        .filter(|run| !run.is_empty())
}

impl Queues<'_> {
    /// Delivers what has been posted, and fetches what the guest has submitted. Also says whether
    /// anything moved.
    pub async fn exchange(&mut self, far: &Far, known: &mut Exchanged) -> (Next, bool) {
        let delivered = known.delivered;
        let Some(is_shadowed) = self.refresh(far, known).await else {
            return (Next::AfterNap, false);
        };
        let was_busy = std::mem::take(&mut known.is_busy);
        while self.fetch() {
            known.is_busy = true;
        }
        let is_empty = |(id, ring): &(u16, Ring<Command>)| {
            ring.doorbell() == Some(self.heads[usize::from(*id)])
        };
        let next = if is_shadowed && (was_busy || known.is_busy) {
            Next::Now
        } else if self.submissions.iter().all(is_empty)
            && !self.commands.client.borrow().mapped_doorbells
        {
            Next::AtBell
        } else {
            Next::AfterNap
        };
        (next, known.is_busy || known.delivered != delivered)
    }

    /// Says whether the doorbells are shadow ones, or nothing if the rings are out of reach.
    async fn refresh(&self, far: &Far, known: &mut Exchanged) -> Option<bool> {
        let (ring, events) = (self.ring.as_ref()?, self.commands.client.borrow().events);
        let (posted, vector) = (self.record.count.load(Relaxed), self.record.layout().partner);
        let resignals = Some(self.state.registers.resignals.load(Acquire));
        let interrupt = || (vector != NO_VECTOR).then_some(Move::Interrupt(vector));
        let mut moves = self.deliveries(ring, known.delivered, posted);
        moves.extend(interrupt().filter(|_| posted != known.delivered));

        let shadow =
            ring.is_shadowed().then(|| self.state.shadow.each_ref().map(|page| page.load(Acquire)));
        let doorbells = self.submissions.iter().map(|(id, _)| submission_doorbell(*id));
        let doorbells = Vec::from_iter(doorbells.chain([completion_doorbell(self.id)]));
        let (first, last) = (*doorbells.iter().min()?, *doorbells.iter().max()?);
        let mut place = Place::Doorbell(first);
        if let Some([tails, indexes]) = shadow {
            place = Place::Guest(tails + 4 * first as u64);
            // The read below cannot pass these writes, which stands for the barrier on a host.
            moves.extend(self.submissions.iter().map(|(id, _)| {
                let index = if known.is_busy { POLLING } else { self.heads[usize::from(*id)] };
                let place = Place::Guest(indexes + 4 * submission_doorbell(*id) as u64);
                Move::Write(place, index.as_bytes().into())
            }));
        }
        moves.push(Move::Read(place, 4 * (last - first + 1)));
        let values = far.run(events, Purpose::Control, moves).await.ok()?;
        let value = |doorbell: usize| {
            u32::read_from_prefix(&values[4 * (doorbell - first)..]).map_or(0, |(value, _)| value)
        };
        known.delivered = posted;

        let head = value(completion_doorbell(self.id));
        if known.resignals != resignals && head != self.tail {
            far.run(events, Purpose::Control, Vec::from_iter(interrupt())).await.ok()?;
        }
        known.resignals = resignals;
        self.copy_commands(far, events, |id| value(submission_doorbell(id))).await?;
        ring.set_doorbell(head);
        Some(shadow.is_some())
    }

    fn deliveries(&self, ring: &Ring<Completion>, delivered: u64, posted: u64) -> Vec<Move> {
        let count = (posted - delivered).min(u64::from(ring.entries - 1));
        let first = ((posted - count) % u64::from(ring.entries)) as u32;
        let write = |run: Range<u32>, flip: u64| {
            let offset = u64::from(run.start) * size_of::<Completion>() as u64;
            let entries = run.map(|index| ring.copy(index));
            let entries = Vec::from_iter(entries.map(|[result, last]| [result, last ^ flip]));
            let place = Place::Guest(self.record.layout().address + offset);
            Move::Write(place, entries.as_bytes().into())
        };
        // A runtime that died between the passes below may have left the tail's tag turned.
        let is_in_doubt = delivered == 0 && posted >= u64::from(ring.entries);
        let mut moves = Vec::from_iter(is_in_doubt.then(|| write(self.tail..self.tail + 1, 0)));
        // An adapter may place one write's bytes in any order, so the phase tags turn in a second.
        for flip in [1 << 48, 0] {
            moves.extend(runs(first, count as u32, ring.entries).map(|run| write(run, flip)));
        }
        moves
    }

    /// Copies the entries before each queue's tail, and only then moves its doorbell's copy.
    async fn copy_commands(
        &self,
        far: &Far,
        events: u64,
        tail_of: impl Fn(u16) -> u32,
    ) -> Option<()> {
        const ENTRY: usize = size_of::<Command>();
        let waiting = Vec::from_iter(
            self.submissions
                .iter()
                .map(|(id, ring)| {
                    let (head, tail) = (self.heads[usize::from(*id)], tail_of(*id));
                    if tail >= ring.entries {
                        // Fetching tells the guest of its mistake.
                        return (*id, ring, runs(0, 0, 0), tail);
                    }
                    let count = ring.distance(head, tail).min(SLOTS as u32);
                    (*id, ring, runs(head, count, ring.entries), (head + count) % ring.entries)
                })
                .map(|(id, ring, runs, tail)| (id, ring, Vec::from_iter(runs), tail)),
        );
        let mut moves = Vec::new();
        for (id, _, runs, _) in &waiting {
            let start = self.state.submissions[usize::from(*id)].layout().address;
            moves.extend(runs.iter().map(|run| {
                Move::Read(
                    Place::Guest(start + u64::from(run.start) * ENTRY as u64),
                    run.len() * ENTRY,
                )
            }));
        }
        let mut bytes = Vec::new();
        if !moves.is_empty() {
            // These commands may use a map of which we have not heard yet.
            moves.push(Move::Read(Place::Events, size_of::<u64>()));
            bytes = far.run(events, Purpose::Control, moves).await.ok()?;
            self.state.registers.events.fetch_max(u64::read_from_suffix(&bytes).ok()?.1, Release);
        }
        let mut entries = bytes.chunks_exact(ENTRY).flat_map(<[u64; 8]>::read_from_bytes);
        for (_, ring, runs, tail) in waiting {
            runs.into_iter()
                .flatten()
                .zip(&mut entries)
                .for_each(|(at, entry)| ring.place(at, entry));
            ring.set_doorbell(tail);
        }
        Some(())
    }
}
