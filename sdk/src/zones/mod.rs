//! The rules of a zoned drive, for a service that makes one.

mod appends;

pub use appends::Appends;

use crate::{
    Context, Error, Kept, RangeGuard, RangeLock, Request, Result, Setup, Source, Zone, ZoneAction,
    ZoneState, Zones, pieces,
};
use std::cell::Cell;
use std::ops::Range;

/// A zone's word is the bytes written, which are whole blocks, plus its state's place here.
const STATES: [ZoneState; 7] = {
    use ZoneState::*;
    [Empty, Open, HeldOpen, Closed, Full, ReadOnly, Offline]
};
const STATE_BITS: u64 = 7;

/// Every zone's state and write pointer, in kept memory, on one core.
///
/// Each zone takes its writes one at a time, in order of arrival, and its pointer passes only what
/// has been stored. So a [`Request::repeated`] write does just what its first attempt left undone,
/// and a repeated append that had landed says where.
///
/// ```
/// use leap_sdk::{Durability, Kept, Zone, ZoneAction, ZoneTable, Zones, prelude::*};
///
/// /// Zones in RAM.
/// #[derive(Deserialize, JsonSchema)]
/// struct Ram {}
/// struct RamDrive { data: Kept, table: ZoneTable }
/// const SIZE: u64 = 1 << 20;
/// const ZONES: Zones = Zones::new(64 << 10, 4);
///
/// impl Service for Ram {
///     const NAME: &str = "ram";
///     type Drive = RamDrive;
///     async fn open(self, context: Context) -> Setup<RamDrive> {
///         let table = ZoneTable::open(&context, ZONES, SIZE).await?;
///         Ok(RamDrive { data: context.keep("data", SIZE).await?, table })
///     }
/// }
///
/// impl Drive for RamDrive {
///     fn geometry(&self) -> Geometry {
///         let mut geometry = Geometry::new(SIZE, 4096);
///         (geometry.zones, geometry.durability) = (Some(ZONES), Durability::Restart);
///         geometry
///     }
///     async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
///         for part in self.table.readable(offset..offset + into.len() as u64)? {
///             match part {
///                 (part, true) => self.data.read_to(part.start, &into.piece(offset, &part)),
///                 (part, false) => into.piece(offset, &part).zero(),
///             }
///         }
///         Ok(())
///     }
///     async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
///         let store = async |at, from| self.data.write_from(at, &from);
///         self.table.write(offset, from, request, store).await
///     }
///     async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
///         let store = async |at, from| self.data.write_from(at, &from);
///         self.table.append(zone, from, request, store).await
///     }
///     async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
///         self.table.manage(zone, action, request).await
///     }
///     async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
///         self.table.report(zone, into);
///         Ok(())
///     }
///     async fn flush(&self, _: Request) -> Result {
///         Ok(())
///     }
/// }
///
/// let types = [leap_sdk::ServiceType::of::<Ram>()];
/// leap_sdk::testing::Check::new(&types, "store.a = { type = 'ram' }").seeds(2).run();
/// ```
pub struct ZoneTable {
    zones: Zones,
    words: Kept,
    appends: Appends,
    /// How many zones count against [`Zones::max_open`].
    active: Cell<u32>,
    turns: RangeLock,
}

impl ZoneTable {
    /// The table of a drive of `size` bytes, as the last runtime left it, or else all empty.
    pub async fn open(context: &Context, zones: Zones, size: u64) -> Setup<Self> {
        let words = context.keep("zones", size / zones.size * 8).await?;
        Ok(Self::within(zones, words, Appends::open(context).await?))
    }

    pub(crate) fn within(zones: Zones, words: Kept, appends: Appends) -> Self {
        let table = Self { zones, words, appends, active: 0.into(), turns: RangeLock::new(1) };
        let starts = (0..table.words.size() / 8).map(|index| index * zones.size);
        table.active.set(starts.filter(|&zone| table.get(zone).1.is_active()).count() as u32);
        let starts_at = |end: u64| (end - 1) - (end - 1) % zones.size;
        table.appends.retain(|end| end <= starts_at(end) + table.get(starts_at(end)).0);
        table
    }

    /// Whether no earlier runtime left it. A drive that outlives kept memory then calls
    /// [`ZoneTable::set`] with what it has saved.
    pub fn is_new(&self) -> bool {
        self.words.is_new()
    }

    /// How many bytes the zone around `offset` holds, and its state.
    #[inline]
    pub fn get(&self, offset: u64) -> (u64, ZoneState) {
        let word = self.words.load(offset / self.zones.size * 8);
        (word & !STATE_BITS, STATES[(word & STATE_BITS) as usize])
    }

    /// Sets what [`ZoneTable::get`] gives, whatever the rules say: for a zone that has worn out,
    /// or one that is restored.
    #[inline]
    pub fn set(&self, offset: u64, written: u64, state: ZoneState) {
        let change = i32::from(state.is_active()) - i32::from(self.get(offset).1.is_active());
        self.active.update(|count| count.wrapping_add_signed(change));
        let code = STATES.iter().position(|&other| other == state).unwrap_or_default();
        self.words.store(offset / self.zones.size * 8, written | code as u64);
    }

    /// Cuts a read's range into parts, and says of each whether it holds data. Those that do not
    /// must read as zero.
    pub fn readable(&self, range: Range<u64>) -> Result<impl Iterator<Item = (Range<u64>, bool)>> {
        let parts = pieces(range, self.zones.size);
        if parts.clone().any(|part| self.get(part.start).1 == ZoneState::Offline) {
            return Err(Error::ZoneOffline);
        }
        let halves = parts.flat_map(|part| {
            let pointer = part.start - part.start % self.zones.size + self.get(part.start).0;
            let pointer = pointer.clamp(part.start, part.end);
            [(part.start..pointer, true), (pointer..part.end, false)]
        });
        Ok(halves.filter(|(part, _)| !part.is_empty()))
    }

    /// Checks a write, has `store` put its data at an offset, and moves the write pointer.
    /// The zone's next request waits for `store`, so do slow things afterwards.
    pub async fn write(
        &self,
        offset: u64,
        from: Source,
        request: Request,
        store: impl AsyncFnOnce(u64, Source) -> Result,
    ) -> Result {
        let (zone, end) = (offset - offset % self.zones.size, offset + from.len() as u64);
        let _turn = self.turn(zone).await;
        let pointer = zone + self.get(zone).0;
        let start = if request.repeated { pointer.clamp(offset, end) } else { offset };
        if start == end {
            return Ok(());
        }
        self.admit(zone, start..end)?;
        self.advance(zone, end, store(start, from.piece(offset, &(start..end))).await)
    }

    /// [`ZoneTable::write`] at the write pointer, which it returns.
    pub async fn append(
        &self,
        zone: u64,
        from: Source,
        request: Request,
        store: impl AsyncFnOnce(u64, Source) -> Result,
    ) -> Result<u64> {
        let (_turn, len) = (self.turn(zone).await, from.len() as u64);
        if let Some(end) = self.appends.find(request) {
            return Ok(end - len);
        }
        let start = zone + self.get(zone).0;
        self.admit(zone, start..start + len)?;
        self.appends.note(request, start + len);
        let stored = store(start, from).await.inspect_err(|_| self.appends.forget(request));
        self.advance(zone, start + len, stored).map(|()| start)
    }

    /// Changes a zone's state, after the writes that came before.
    pub async fn manage(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        use ZoneState::*;
        let _turn = self.turn(zone).await;
        let (written, state) = self.get(zone);
        let next = match (action, state) {
            (_, Offline) => return Err(Error::ZoneOffline),
            (_, ReadOnly) => return Err(Error::ZoneReadOnly),
            (ZoneAction::Reset, _) => Empty,
            (ZoneAction::Finish, _) => Full,
            (_, Full) => return Err(Error::ZoneState),
            (ZoneAction::Open, _) => self.check_room(state).map(|()| HeldOpen)?,
            (ZoneAction::Close, Empty) if !request.repeated => return Err(Error::ZoneState),
            (ZoneAction::Close, _) if written == 0 => Empty,
            (ZoneAction::Close, _) => Closed,
        };
        self.set(zone, if next == Empty { 0 } else { written }, next);
        Ok(())
    }

    /// See [`crate::Drive::report_zones`].
    pub fn report(&self, zone: u64, into: &mut [Zone]) {
        for (start, entry) in (zone..).step_by(self.zones.size as usize).zip(into) {
            let (written, state) = self.get(start);
            let used = if state == ZoneState::Full { self.zones.capacity } else { written };
            *entry = Zone { start, write_pointer: start + used, state };
        }
    }

    async fn turn(&self, zone: u64) -> RangeGuard {
        let index = zone / self.zones.size;
        self.turns.exclusive(index..index + 1).await
    }

    fn check_room(&self, state: ZoneState) -> Result {
        let has_room = state.is_active() || self.active.get() < self.zones.max_open;
        if has_room { Ok(()) } else { Err(Error::TooManyZones) }
    }

    /// Opens a zone for a write that keeps the rules.
    fn admit(&self, zone: u64, range: Range<u64>) -> Result {
        let (written, state) = self.get(zone);
        match state {
            ZoneState::Offline => return Err(Error::ZoneOffline),
            ZoneState::ReadOnly => return Err(Error::ZoneReadOnly),
            ZoneState::Full => return Err(Error::ZoneFull),
            _ if range.start != zone + written => return Err(Error::ZoneOrder),
            _ if range.end > zone + self.zones.capacity => return Err(Error::ZoneBoundary),
            ZoneState::Empty | ZoneState::Closed => {
                self.check_room(state)?;
                self.set(zone, written, ZoneState::Open);
            }
            ZoneState::Open | ZoneState::HeldOpen => {}
        }
        Ok(())
    }

    fn advance(&self, zone: u64, end: u64, stored: Result) -> Result {
        let (written, state) = self.get(zone);
        match (stored, state) {
            // It wore out meanwhile.
            (_, ZoneState::Offline) => return Err(Error::ZoneOffline),
            (Err(_), ZoneState::Open) if written == 0 => self.set(zone, 0, ZoneState::Empty),
            (Err(_), _) => {}
            _ if end - zone == self.zones.capacity => self.set(zone, end - zone, ZoneState::Full),
            _ => self.set(zone, end - zone, state),
        }
        stored
    }
}
