//! The network under a `remote` store, which needs real sockets and so cannot run in virtual time.

use leap_sdk::Time;
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::time::Duration;

const GIGABITS_PER_SECOND: u64 = 100;
const ONE_WAY: Duration = Duration::from_micros(10);
const HEADER_BYTES: usize = 72;

/// One connection. Each way, messages of every class go in order.
#[derive(Deserialize, JsonSchema)]
pub struct Wire {
    on: Store,
}

pub struct Link {
    on: Store,
    /// When each way is next free.
    outward: Cell<Time>,
    homeward: Cell<Time>,
    context: Context,
}

impl Service for Wire {
    const NAME: &str = "wire";
    type Drive = Link;

    async fn open(self, context: Context) -> Setup<Link> {
        let (outward, homeward) = Default::default();
        Ok(Link { on: self.on, outward, homeward, context })
    }
}

impl Link {
    async fn carry(&self, way: &Cell<Time>, bytes: usize) {
        let span = Duration::from_nanos((HEADER_BYTES + bytes) as u64 * 8 / GIGABITS_PER_SECOND);
        way.set(way.get().max(self.context.now()) + span);
        self.context.sleep_until(way.get() + ONE_WAY).await;
    }
}

impl Filter for Link {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let len = into.len();
        self.carry(&self.outward, 0).await;
        self.on.read(offset, into, request).await?;
        self.carry(&self.homeward, len).await;
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        self.carry(&self.outward, from.len()).await;
        self.on.write(offset, from, request).await?;
        self.carry(&self.homeward, 0).await;
        Ok(())
    }
}
