//! The kind of guest that suits a drive.

use crate::testing::{Guest, ZonedGuest};
use crate::{Error, Geometry, Store};

pub(super) enum Load {
    Blocks(Guest),
    Zones(Box<ZonedGuest>),
}

macro_rules! either {
    ($load:expr, $guest:ident => $call:expr) => {
        match $load {
            Self::Blocks($guest) => $call,
            Self::Zones($guest) => $call,
        }
    };
}

impl Load {
    pub fn new(geometry: &Geometry, span: u64, seed: u64) -> Self {
        match geometry.zones {
            None => Self::Blocks(Guest::new(geometry, span, seed)),
            Some(_) => Self::Zones(ZonedGuest::new(geometry, span, seed).into()),
        }
    }

    pub fn tolerate(&self, errors: impl Fn(Error) -> bool + 'static) {
        either!(self, guest => guest.tolerate(errors));
    }

    pub fn completed(&self) -> u64 {
        either!(self, guest => guest.completed())
    }

    pub fn lose_power(&self) {
        either!(self, guest => guest.lose_power());
    }

    pub fn expect_flushed(&self) {
        either!(self, guest => guest.expect_flushed());
    }

    pub async fn work(&self, instances: Vec<Store>, count: u64) {
        either!(self, guest => guest.work(instances, count).await);
    }

    pub async fn verify(&self, store: Store) {
        either!(self, guest => guest.verify(store).await);
    }
}
