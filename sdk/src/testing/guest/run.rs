//! Running a guest's commands, and judging how they end.

use super::Mind;
use super::commands::{Command, Kind, Mischief};
use crate::task::race;
use crate::testing::guest_memory::GuestMemory;
use crate::testing::model::{SECTOR, Tags, fill};
use crate::testing::simulation::PROGRESS;
use crate::{Buffer, Error, Request, Result, Store};
use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::Duration;

/// Keeps one slot of the queue busy while there are commands `left`.
pub(super) async fn serve_slot(mind: &RefCell<Mind>, store: &Store, slot: usize, left: &Cell<u64>) {
    let mut memory = GuestMemory::default();
    loop {
        let unfinished = mind.borrow().slots[slot].clone();
        let command = match unfinished {
            Some((old, _)) => Command { request: Request { repeated: true, ..old.request }, ..old },
            None if left.get() == 0 => return,
            None => {
                left.set(left.get() - 1);
                mind.borrow_mut().issue()
            }
        };
        let began = mind.borrow_mut().model.tick();
        mind.borrow_mut().slots[slot] = Some((command.clone(), began));
        let outcome = execute(mind, store, &command, &mut memory).await;
        assert!(memory.loan.is_returned(), "{store:?} kept the memory of {command:?}");
        let was_revoked =
            matches!(command.mischief, Some(Mischief::Revoke)) && memory.lease.is_revoked();
        mind.borrow_mut().complete(store, slot, outcome, was_revoked);
        PROGRESS.set(true);
        // A drive that never waits would otherwise leave no moment for a crash.
        if mind.borrow_mut().random.u8(..4) == 0 {
            leap_executor::yield_now().await;
        }
    }
}

fn data(tags: Tags, sectors: usize) -> Buffer {
    let mut bytes = Buffer::new(sectors * SECTOR);
    bytes.chunks_mut(SECTOR).enumerate().for_each(|(index, sector)| fill(sector, tags.at(index)));
    bytes
}

/// Returns what was read.
async fn execute(
    mind: &RefCell<Mind>,
    store: &Store,
    command: &Command,
    memory: &mut GuestMemory,
) -> Result<Option<Buffer>> {
    let Command { kind, ref sectors, tags, request, mischief, .. } = *command;
    let (offset, len) = (mind.borrow().offset_of(sectors.start), sectors.len() * SECTOR);
    store.prefetch(offset);
    let mut bytes = match kind {
        Kind::Flush => return store.flush(request).await.map(|()| None),
        Kind::Discard => return store.discard(offset, len as u64, request).await.map(|()| None),
        Kind::Zeroes => {
            return store.write_zeroes(offset, len as u64, request).await.map(|()| None);
        }
        Kind::Write => data(tags, sectors.len()),
        Kind::Read => {
            let mut junk = Buffer::new(len);
            junk.fill(0xee);
            junk
        }
    };
    let random = |limit: usize| mind.borrow_mut().random.usize(..limit);
    // Requests from other nodes come in the node's own memory.
    if mischief.is_none() && random(3) == 0 {
        return match kind {
            Kind::Read => store.read(offset, bytes.sink(), request).await.map(|()| Some(bytes)),
            _ => store.write(offset, bytes.freeze().source(), request).await.map(|()| None),
        };
    }
    let grain = [4, SECTOR, len][random(3)];
    memory.lend(&bytes, random(len / grain) * grain);
    let mut call = pin!(match kind {
        Kind::Read => store.read(offset, memory.loan.sink(), request),
        _ => store.write(offset, memory.loan.source(), request),
    });
    let delay = mischief.map_or(Duration::MAX, |_| Duration::from_nanos(1 << random(19)));
    match race(call.as_mut(), leap_executor::sleep(delay)).await {
        Ok(outcome) => outcome?,
        Err(()) => {
            match mischief {
                Some(Mischief::Scribble(tags)) => {
                    memory.loan.sink().copy_from(&data(tags, sectors.len()))
                }
                _ => memory.lease.revoke(),
            }
            call.await?;
        }
    }
    Ok((kind == Kind::Read && memory.loan.source().copy_to(&mut bytes).is_ok()).then_some(bytes))
}

impl Mind {
    fn complete(
        &mut self,
        store: &Store,
        slot: usize,
        outcome: Result<Option<Buffer>>,
        was_revoked: bool,
    ) {
        let (command, began) = self.slots[slot].take().expect("the slot is in use");
        self.completed += 1;
        if let Err(error) = outcome {
            let is_expected = (error == Error::Aborted && was_revoked) || (self.tolerates)(error);
            let (name, offset) = (store.name(), self.offset_of(command.sectors.start));
            assert!(
                is_expected,
                "{name:?} at byte {offset}: {error}, for no reason, in {command:?}"
            );
        }
        match (command.kind, outcome) {
            (Kind::Read, Ok(Some(bytes))) => {
                self.judge(store, command.sectors.start, &bytes, began, drop)
            }
            (Kind::Flush, Ok(_)) => self.model.end_flush(began),
            (Kind::Read | Kind::Flush, _) => {}
            (_, outcome) => {
                let is_durable = command.request.fua || !self.geometry.volatile_cache;
                self.model.end_write(command.sectors, command.begin, outcome.is_err(), is_durable);
            }
        }
    }
}
