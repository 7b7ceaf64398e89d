//! A connection's life, as every thread sees it.

use crate::nvme::Subsystem;
use leap_os::lock;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

#[derive(Default)]
enum Writes {
    /// It is no I/O queue, or it has ended and none of its writes can land.
    #[default]
    None,
    Possible(Arc<Subsystem>),
    /// It has ended, and everyone's newer writes wait for its own.
    Draining {
        _fence: Box<dyn Send>,
    },
}

#[derive(Default)]
pub struct Seat {
    ended: watch::Sender<bool>,
    writes: Mutex<Writes>,
}

impl Seat {
    /// Notes that the connection will write to `subsystem`, unless it has already ended.
    pub fn start_writing(&self, subsystem: &Arc<Subsystem>) -> bool {
        let mut writes = lock(&self.writes);
        (!self.has_ended()).then(|| *writes = Writes::Possible(subsystem.clone())).is_some()
    }

    /// Ends the connection. From this moment no write of its can land after a newer one.
    pub fn end(&self) {
        let mut writes = lock(&self.writes);
        if let Writes::Possible(subsystem) = &*writes {
            *writes = Writes::Draining { _fence: Box::new(subsystem.fence()) };
        }
        self.ended.send_replace(true);
    }

    pub fn has_ended(&self) -> bool {
        *self.ended.borrow()
    }

    pub async fn ended(&self) {
        let _ = self.ended.subscribe().wait_for(|&ended| ended).await;
    }

    /// Lifts the fence.
    pub fn drained(&self) {
        *lock(&self.writes) = Writes::None;
    }

    pub fn may_write(&self) -> bool {
        !matches!(*lock(&self.writes), Writes::None)
    }
}
