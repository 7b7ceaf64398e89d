//! What the layer above sees, on each core.

use super::borrower::Borrower;
use super::{BLOCK, Engine};
use leap_sdk::Command;
use leap_sdk::prelude::*;
use serde_json::Value;
use std::rc::Rc;

/// The engine as a drive, which also takes the other cores' messages.
pub struct Home {
    pub(super) engine: Rc<Engine>,
}

impl Drive for Home {
    fn geometry(&self) -> Geometry {
        let layout = &self.engine.layout;
        let mut geometry = Geometry::new(layout.blocks * BLOCK, BLOCK as u32);
        (geometry.atomic_size, geometry.durability) =
            (BLOCK as u32, self.engine.members.geometry().durability);
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.engine.read(offset, into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.engine.write(offset, from, request).await
    }

    async fn flush(&self, request: Request) -> Result {
        self.engine.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.engine.trim(offset / BLOCK..(offset + len) / BLOCK, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        Ok(self.engine.ledger.map.next(offset / BLOCK..(offset + len) / BLOCK).await?.is_none())
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        self.engine.answer(command, request).await
    }
}

pub struct AfaDrive {
    /// The home core's [`Home`]. No host's command is passed on to it.
    pub(super) door: Store,
    pub(super) role: Role,
}

pub(super) enum Role {
    Home(Rc<Engine>),
    Away(Rc<Borrower>),
}

impl Drive for AfaDrive {
    fn geometry(&self) -> Geometry {
        *self.door.geometry()
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.door.read(offset, into, request).await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        match &self.role {
            Role::Home(_) => self.door.write(offset, from, request).await,
            Role::Away(borrower) => borrower.write(offset, from, request).await,
        }
    }

    async fn flush(&self, request: Request) -> Result {
        self.door.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.door.discard(offset, len, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.door.discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.door.is_blank(offset, len).await
    }

    async fn quiesce(&self) -> Result {
        let engine = match &self.role {
            Role::Home(engine) => engine,
            Role::Away(borrower) => return borrower.give_back().await,
        };
        engine.pause.begin().await;
        let outcome =
            async { engine.flush_map().await.and(engine.ledger.map.checkpoint().await) }.await;
        engine.members.quiesce().await?;
        // With too few members it must still let them be replaced.
        if engine.members.online().len() < engine.layout.data { Ok(()) } else { outcome }
    }

    fn resume(&self) {
        if let Role::Home(engine) = &self.role {
            engine.pause.end();
            engine.members.resume();
        }
    }

    async fn close(&self) -> Result {
        let engine = match &self.role {
            Role::Home(engine) => engine,
            Role::Away(borrower) => return borrower.give_back().await,
        };
        engine.pause.begin().await;
        // The next opening could not leave these to the members.
        for _ in (0..engine.layout.slots).step_by(engine.batch()) {
            if engine.convert().await != Ok(true) {
                break;
            }
        }
        engine.members.quiesce().await?;
        engine.flush_map().await?;
        engine.alive.store(0, 0);
        engine.ledger.map.close().await?;
        engine.members.close().await
    }

    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        match &self.role {
            Role::Home(engine) => engine.members.control(verb, arguments).await,
            Role::Away(_) => Err(SetupError::new("only its home core takes commands")),
        }
    }

    fn status(&self, status: &mut Status) {
        let Role::Home(engine) = &self.role else { return };
        let Engine { members, ledger, layout, counts, space, .. } = &**engine;
        members.status(status);
        ledger.map.status(status);
        status.used_bytes = Some(ledger.live_blocks.get() * BLOCK);
        for (name, help, count) in [
            ("offloaded_chunks", "Parity that members worked out.", counts.offloaded.get()),
            ("computed_chunks", "Parity that the array worked out.", counts.computed.get()),
            ("collected_bytes", "Live data that was moved.", counts.collected_blocks.get() * BLOCK),
            ("lent_stripes", "Stripes that other cores were let write.", counts.loans.get()),
            ("recalls", "Times that those were called back.", counts.recalls.get()),
        ] {
            status.counter(name, help, count);
        }
        let (space, stripe) = (space.borrow(), (layout.stripe_blocks() * BLOCK) as f64);
        let help = "Stripes that are full, and have backups in place of parity.";
        status.gauge("unconverted_bytes", help, space.full.len() as f64 * stripe);
        status.gauge(
            "free_bytes",
            "Stripes that hold nothing.",
            engine.spare(&space) as f64 * stripe,
        );
    }
}
