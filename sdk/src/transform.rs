//! Drives that change contents, and leave addresses alone.

use crate::{Context, Drive, Geometry, Request, Result, Setup, Sink, Source, Store};

/// The unit of a [`Transform`]. Requests are never cut, nor writes torn, inside one.
pub type Sector = [u8; 512];

/// A reversible change to each sector, on its way to the store below. [`Transformed`] makes a
/// drive of it. The [tutorial](crate::tutorial) has an example.
pub trait Transform: 'static {
    /// The store that holds the changed sectors.
    fn below(&self) -> &Store;

    /// Changes the sector that is being written at `offset`.
    fn encode(&self, offset: u64, sector: &mut Sector);

    /// Undoes [`Transform::encode`]. A sector that was never written may hold anything.
    fn decode(&self, offset: u64, sector: &mut Sector);
}

/// The drive of a [`Transform`]. Zeroes are encoded like any data, and discards are passed on.
pub struct Transformed<T> {
    transform: T,
    context: Context,
}

impl<T: Transform> Transformed<T> {
    /// Call it from [`crate::Service::open`]. It refuses a zoned store, whose appends learn
    /// their offset only afterwards.
    pub fn new(transform: T, context: Context) -> Setup<Self> {
        let below = transform.below();
        if below.geometry().zones.is_some() {
            return Err(below.refusal("has zones"));
        }
        Ok(Self { transform, context })
    }
}

fn sectors(offset: u64, bytes: &mut [u8]) -> impl Iterator<Item = (u64, &mut Sector)> {
    (offset..).step_by(size_of::<Sector>()).zip(bytes.as_chunks_mut().0)
}

impl<T: Transform> Drive for Transformed<T> {
    fn geometry(&self) -> Geometry {
        let below = *self.transform.below().geometry();
        Geometry { unwritten_zero: false, discarded_zero: false, metadata_size: 0, ..below }
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let mut bytes = self.context.buffer(into.len()).await;
        self.transform.below().read(offset, bytes.sink(), request).await?;
        sectors(offset, &mut bytes).for_each(|(at, sector)| self.transform.decode(at, sector));
        into.copy_from(&bytes);
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let mut bytes = self.context.copy(&from).await?;
        sectors(offset, &mut bytes).for_each(|(at, sector)| self.transform.encode(at, sector));
        self.transform.below().write(offset, bytes.source(), request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.transform.below().prefetch(offset)
    }

    async fn flush(&self, request: Request) -> Result {
        self.transform.below().flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.transform.below().discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.transform.below().is_blank(offset, len).await
    }
}
