//! Hedged requests: what MittOS is compared with.

use leap_sdk::prelude::*;
use leap_sdk::task::Signal;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

/// A mirror's member. A read that it has not answered in time goes to the next copy as well, and
/// the first answer wins. It moves no data.
#[derive(Deserialize, JsonSchema)]
pub struct Hedged {
    /// Its own copy, and then the others.
    on: Vec<Store>,
    after: Interval,
}

pub struct Hedger {
    copies: Vec<Store>,
    after: Duration,
    context: Context,
}

impl Service for Hedged {
    const NAME: &str = "hedged";
    type Drive = Hedger;

    async fn open(self, context: Context) -> Setup<Hedger> {
        Ok(Hedger { copies: self.on, after: self.after.0, context })
    }
}

impl Filter for Hedger {
    fn below(&self) -> &Store {
        &self.copies[0]
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        let answer = Rc::new((Cell::new(None), Signal::default()));
        let answered = || answer.1.until(|| answer.0.get().is_some());
        for copy in self.copies.clone() {
            let (shared, mut scrap) = (answer.clone(), Buffer::new(into.len()));
            self.context.spawn(async move {
                shared.0.set(Some(copy.read(offset, scrap.sink(), Request::new()).await));
                shared.1.notify();
            });
            if self.context.timeout(self.after, answered()).await.is_some() {
                break;
            }
        }
        answered().await;
        into.skip();
        answer.0.get().expect("a copy has answered")
    }
}
