//! Where recent appends went, so that one which is run again is not stored twice.

use crate::{Context, Kept, Request, Setup};

/// An entry is needed only from the append's landing to its completion's posting.
const ENTRIES: u64 = 4096;
/// Each entry is a ticket and where its data ends. After them comes a count of all that were made.
const ENTRY_BYTES: u64 = 16;
const COUNT: u64 = ENTRIES * ENTRY_BYTES;

/// A ring in kept memory. Its owner forgets, before it appends more, those that did not land.
pub struct Appends(pub(crate) Kept);

#[allow(missing_docs)]
impl Appends {
    pub(crate) const BYTES: u64 = COUNT + 8;

    pub async fn open(context: &Context) -> Setup<Self> {
        context.keep("appends", Self::BYTES).await.map(Self)
    }

    /// The newest first.
    fn places(&self) -> impl Iterator<Item = u64> + use<> {
        let count = self.0.load(COUNT);
        (count.saturating_sub(ENTRIES)..count).rev().map(|index| index % ENTRIES * ENTRY_BYTES)
    }

    fn place_of(&self, request: Request) -> Option<u64> {
        let ticket = request.ticket()?;
        self.places().find(|&place| self.0.load(place) == ticket)
    }

    /// Call this before the data is stored.
    pub fn note(&self, request: Request, end: u64) {
        let Some(ticket) = request.ticket() else { return };
        let count = self.0.load(COUNT);
        let place = count % ENTRIES * ENTRY_BYTES;
        self.0.store(place, 0);
        self.0.store(place + 8, end);
        self.0.store(place, ticket);
        self.0.store(COUNT, count + 1);
    }

    /// Where an earlier attempt at this append ended.
    pub fn find(&self, request: Request) -> Option<u64> {
        let place = request.repeated.then(|| self.place_of(request))??;
        Some(self.0.load(place + 8))
    }

    pub fn forget(&self, request: Request) {
        self.place_of(request).inspect(|&place| self.0.store(place, 0));
    }

    /// Keeps those that have landed, judging by where they end.
    pub fn retain(&self, has_landed: impl Fn(u64) -> bool) {
        for place in self.places() {
            if self.0.load(place) != 0 && !has_landed(self.0.load(place + 8)) {
                self.0.store(place, 0);
            }
        }
    }
}
