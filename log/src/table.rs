//! What a ledger is kept in.

use leap_sdk::persist::{Change, Interruption, Map};
use leap_sdk::{Error, Result};
use std::ops::Range;

/// Values under keys, changed in transactions, as in a [`Map`].
pub trait Table {
    /// Why a transaction stops early.
    type Stop: From<Error>;

    async fn get(&self, key: u64) -> Result<u64>;
    /// See [`Map::next`].
    async fn next(&self, keys: Range<u64>) -> Result<Option<(u64, u64)>>;
    /// See [`Map::update`].
    async fn update<T>(
        &self,
        transaction: impl FnMut(&mut dyn Keys<Self::Stop>) -> Result<T, Self::Stop>,
    ) -> Result<T>;
}

/// A transaction on a [`Table`].
pub trait Keys<Stop> {
    fn get(&mut self, key: u64) -> Result<u64, Stop>;
    /// Returns the old value.
    fn set(&mut self, key: u64, value: u64) -> Result<u64, Stop>;
}

impl Keys<Interruption> for Change<'_> {
    fn get(&mut self, key: u64) -> Result<u64, Interruption> {
        Change::get(self, key)
    }

    fn set(&mut self, key: u64, value: u64) -> Result<u64, Interruption> {
        Change::set(self, key, value)
    }
}

impl Table for Map {
    type Stop = Interruption;

    async fn get(&self, key: u64) -> Result<u64> {
        Map::get(self, key).await
    }

    async fn next(&self, keys: Range<u64>) -> Result<Option<(u64, u64)>> {
        Map::next(self, keys).await
    }

    async fn update<T>(
        &self,
        mut transaction: impl FnMut(&mut dyn Keys<Interruption>) -> Result<T, Interruption>,
    ) -> Result<T> {
        Map::update(self, |change| transaction(change)).await
    }
}
