//! The conformance kit on both halves of the command set, with a wire that loses answers.

use super::{Device, Zoned, zone_operations};
use crate::nvme::{Admission, Shape};
use leap_proto::nvme::Command;
use leap_sdk::prelude::*;
use leap_sdk::testing::Check;
use leap_sdk::{Data, Priority, ServiceType};
use std::cell::Cell;

#[derive(Deserialize, JsonSchema)]
struct Lossy {
    on: Store,
}

/// Its target, like anyone's but Leap's, is never told that a command is repeated.
struct Wire {
    target: Admission,
    zoned: Option<Box<Zoned>>,
    resent: Cell<u64>,
    context: Context,
}

impl Service for Lossy {
    const NAME: &str = "lossy";
    type Drive = Wire;

    async fn open(self, context: Context) -> Setup<Wire> {
        let Geometry { size, block_size, .. } = *self.on.geometry();
        let (priority, deadline) = (Priority::Foreground, None);
        let shape = Shape { size, block_size, read_only: false, priority, deadline };
        let zoned = Zoned::open(self.on.geometry(), &context).await?;
        let target = Admission { store: self.on, shape, request: Request::new() };
        Ok(Wire { target, zoned, resent: 0.into(), context })
    }
}

impl Wire {
    async fn send(&self, attempt: impl AsyncFn(Request) -> Result) -> Result {
        loop {
            // The command may be lost, or its answer.
            let fate = self.context.random() % 8;
            let outcome =
                if fate == 0 { Ok(()) } else { attempt(Request::new().with_fua(true)).await };
            if fate > 1 {
                return outcome;
            }
            self.resent.update(|count| count + 1);
        }
    }
}

impl Device for Wire {
    async fn write_blocks(&self, offset: u64, from: Source, _: Request) -> Result {
        self.send(async |request| self.target.store.write(offset, from.clone(), request).await)
            .await
    }

    async fn manage(&self, command: Command, into: Option<Sink>, _: Request) -> Result {
        let data = into.map_or(Data::None, Data::FromDrive);
        self.send(async |it| self.target.on_zones(&command, data.clone(), it).await.map(drop)).await
    }

    fn resent(&self) -> u64 {
        self.resent.get()
    }
}

impl Drive for Wire {
    fn geometry(&self) -> Geometry {
        *self.target.store.geometry()
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        self.target.store.read(offset, into, request).await
    }

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }

    zone_operations!();
}

#[test]
fn zones_conform_though_commands_are_sent_twice() {
    let stack = "store.a = { type = 'disk', size = '1MiB', volatile_cache = false, zones = \
                 { size = '64k', capacity = '48k', max_open = 4, offline = [1], endurance = 9 } }
                 store.b = { type = 'lossy', on = 'a' }";
    Check::new(&[ServiceType::of::<Lossy>()], stack).run();
}
