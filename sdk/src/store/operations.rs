//! The contract between layers: what is checked, split and emulated before a drive sees it.

use super::call::{Output, Stage};
use super::{Call, Store};
use crate::request::Packed;
use crate::task::join_all;
use crate::{
    Buffer, Command, Data, Error, Request, Result, Sink, Source, Stable, Zone, ZoneAction, is_zero,
    pieces,
};
use leap_executor::{Frame, precise_now, yield_now};
use std::ops::Range;

/// How much is moved at a time when an operation is emulated by reads or writes.
const EMULATION_BYTES: u64 = 256 << 10;

thread_local! {
    static ZEROES: Stable = Buffer::zeroed(EMULATION_BYTES as usize).freeze();
}

impl Store {
    /// Fills `into` with the bytes at `offset`.
    #[inline(always)]
    pub fn read(&self, offset: u64, into: Sink, request: Request) -> Call<'_> {
        let (layer, len) = (&*self.0, into.len() as u64);
        layer.counters.count_read(len);
        let (timed, request) = (request.timed, Packed::new(request));
        if self.fits(offset, len) && !timed {
            return Call::at(layer, Stage::Read(offset, into, request));
        }
        let read = move |piece: Range<u64>| {
            layer.drive.read(piece.start, into.piece(offset, &piece), request.unpack())
        };
        Call::new(layer, self.transfer(offset, len, false, request, read))
    }

    /// Stores `from` at `offset`.
    #[inline(always)]
    pub fn write(&self, offset: u64, from: Source, request: Request) -> Call<'_> {
        let (layer, len) = (&*self.0, from.len() as u64);
        layer.counters.count_write(len);
        let (timed, request) = (request.timed, Packed::new(request));
        if self.fits(offset, len) && !timed && layer.takes_any_write {
            return Call::at(layer, Stage::Write(offset, from, request));
        }
        let write = move |piece: Range<u64>| {
            layer.drive.write(piece.start, from.piece(offset, &piece), request.unpack())
        };
        Call::new(layer, self.transfer(offset, len, true, request, write))
    }

    /// See [`crate::Drive::prefetch`].
    #[inline]
    pub fn prefetch(&self, offset: u64) -> bool {
        let layer = &*self.0;
        offset < self.size() && layer.context.contain(|| layer.drive.prefetch(offset)) == Some(true)
    }

    /// [`Store::prefetch`] for a batch of requests, which is faster than one by one.
    #[inline]
    pub fn prefetch_all(&self, offsets: impl Iterator<Item = u64> + Clone) {
        crate::look_ahead::in_rounds(|| _ = offsets.clone().all(|offset| self.prefetch(offset)));
    }

    /// Makes every completed write survive a power cut.
    pub fn flush(&self, request: Request) -> Call<'_> {
        self.other(move || async move {
            if self.geometry().volatile_cache { self.0.drive.flush(request).await } else { Ok(()) }
        })
    }

    /// Says that a range's contents are no longer needed.
    pub fn discard(&self, offset: u64, len: u64, request: Request) -> Call<'_> {
        self.other(move || async move {
            self.check(offset, len, true)?;
            if len == 0 { Ok(()) } else { self.0.drive.discard(offset, len, request).await }
        })
    }

    /// Makes a range read as zero.
    pub fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Call<'_> {
        self.other(move || async move {
            self.check(offset, len, true)?;
            match len {
                0 => return Ok(()),
                _ if self.leaves_zone(offset, len) => return Err(Error::ZoneBoundary),
                _ => match self.0.drive.write_zeroes(offset, len, request).await {
                    Err(Error::Unsupported) => {}
                    outcome => return outcome,
                },
            }
            let zeroes = ZEROES.with(Stable::clone);
            for piece in self.split(offset..offset + len, EMULATION_BYTES) {
                let from = zeroes.source().piece(piece.start, &piece);
                self.0.drive.write(piece.start, from, request).await?;
                yield_now().await;
            }
            Ok(())
        })
    }

    /// Whether a range holds nothing, according to the layer that holds its bytes.
    pub fn is_blank(&self, offset: u64, len: u64) -> Call<'_, bool> {
        self.other(move || async move {
            self.check(offset, len, false)?;
            match self.0.drive.is_blank(offset, len).await {
                Err(Error::Unsupported) => {}
                outcome => return outcome,
            }
            for piece in self.split(offset..offset + len, EMULATION_BYTES) {
                let mut buffer = Buffer::new((piece.end - piece.start) as usize);
                self.0.drive.read(piece.start, buffer.sink(), Request::new()).await?;
                if !is_zero(&buffer) {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// Writes at the write pointer of the zone that starts at `zone`, and says where that was.
    /// An append is never split, so it must fit [`crate::Geometry::max_transfer`].
    pub fn append(&self, zone: u64, from: Source, request: Request) -> Call<'_, u64> {
        let (layer, len) = (&*self.0, from.len() as u64);
        layer.counters.count_write(len);
        let checked = move || async move {
            self.check_zones(zone, 1, true)?;
            self.check(zone, len, true)?;
            if len == 0 || len > layer.geometry.max_transfer.into() {
                return Err(Error::Invalid);
            }
            layer.drive.append(zone, from, request).await
        };
        Call::new(layer, Frame::new(checked))
    }

    /// Changes the state of the zone that starts at `zone`.
    pub fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Call<'_> {
        self.other(move || async move {
            self.check_zones(zone, 1, true)?;
            self.0.drive.manage_zone(zone, action, request).await
        })
    }

    /// Describes `into.len()` zones, from the one that starts at `zone`.
    pub fn report_zones<'a>(&'a self, zone: u64, into: &'a mut [Zone]) -> Call<'a> {
        self.other(move || async move {
            self.check_zones(zone, into.len() as u64, false)?;
            self.0.drive.report_zones(zone, into).await
        })
    }

    /// Carries out an operation that a service defined. A read-only store takes only those that
    /// fetch data.
    pub fn command(&self, command: Command, request: Request) -> Call<'_, u64> {
        self.other(move || async move {
            self.check(0, 0, !matches!(command.data, Data::FromDrive(_)))?;
            self.0.drive.command(command, request).await
        })
    }

    /// Whether a read or write can go to the drive as it is.
    #[inline]
    fn fits(&self, offset: u64, len: u64) -> bool {
        let geometry = self.geometry();
        let last = offset.wrapping_add(len).wrapping_sub(1);
        (offset | len) & u64::from(geometry.block_size - 1) == 0
            && len.wrapping_sub(1) < geometry.max_transfer.into()
            && offset.max(last) < geometry.size
            && geometry.boundary.is_none_or(|boundary| offset ^ last < boundary.into())
    }

    fn check(&self, offset: u64, len: u64, changes: bool) -> Result {
        let geometry = self.geometry();
        if changes && geometry.read_only {
            Err(Error::ReadOnly)
        } else if offset.checked_add(len).is_none_or(|end| end > geometry.size) {
            Err(Error::OutOfRange)
        } else if !(offset | len).is_multiple_of(geometry.block_size.into()) {
            Err(Error::Invalid)
        } else {
            Ok(())
        }
    }

    fn leaves_zone(&self, offset: u64, len: u64) -> bool {
        self.geometry().zones.is_some_and(|zones| offset % zones.size + len > zones.capacity)
    }

    fn check_zones(&self, first: u64, count: u64, changes: bool) -> Result {
        let size = self.geometry().zones.ok_or(Error::Unsupported)?.size;
        self.check(first, count.saturating_mul(size), changes)?;
        if first.is_multiple_of(size) { Ok(()) } else { Err(Error::Invalid) }
    }

    /// Cuts a range into pieces that the drive takes, of `most` bytes at most.
    fn split(&self, range: Range<u64>, most: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let most = most.min(self.geometry().max_transfer.into());
        pieces(range, self.geometry().boundary.map_or(u64::MAX, u64::from)).flat_map(move |part| {
            let starts = (part.start..part.end).step_by(most as usize);
            starts.map(move |start| start..part.end.min(start + most))
        })
    }

    fn other<'a, T: Output, F>(&'a self, operation: impl FnOnce() -> F) -> Call<'a, T>
    where
        F: Future<Output = Result<T>> + 'a,
    {
        self.0.counters.count_other();
        Call::new(&self.0, Frame::new(operation))
    }

    /// A read or write that must be refused, split or timed.
    #[cold]
    #[inline(never)]
    fn transfer<'a>(
        &'a self,
        offset: u64,
        len: u64,
        is_write: bool,
        request: Packed,
        start: impl Fn(Range<u64>) -> Frame<'a, Result> + 'a,
    ) -> Frame<'a, Result> {
        let transfer = move || async move {
            self.check(offset, len, is_write)?;
            let began = request.unpack().timed.then(precise_now);
            let legs = self.split(offset..offset + len, u64::MAX).map(&start);
            let mut turn = None;
            if let (true, Some(zones), Some(turns)) =
                (is_write, self.geometry().zones, &self.0.zone_turns)
            {
                // No part may land of a write that would leave its zone.
                if !self.fits(offset, len) && self.leaves_zone(offset, len) {
                    return Err(Error::ZoneBoundary);
                }
                let index = offset / zones.size;
                turn = Some(turns.exclusive(index..index + 1).await);
            }
            if self.fits(offset, len) {
                // The zone's next write starts after this one has, and need not wait for its end.
                drop(turn);
                start(offset..offset + len).await?;
            } else if turn.is_some() {
                for leg in legs {
                    leg.await?;
                }
            } else {
                join_all(legs).await?;
            }
            began.inspect(|&began| self.0.counters.record(precise_now() - began));
            Ok(())
        };
        Frame::new(transfer)
    }
}
