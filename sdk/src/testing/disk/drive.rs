//! A simulated disk, as the stack above sees it.

use super::{Device, Disk};
use crate::testing::medium::{PAGE, within_page};
use crate::{
    Drive, Error, Geometry, Request, Result, Sink, Source, State, Status, is_zero, pieces,
};
use std::ops::Range;

pub(in crate::testing) struct DiskDrive(pub Disk);

/// A command that changes the disk. It ends when this is dropped, by a crash too.
struct Running<'a> {
    device: &'a Device,
    command: u64,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.device.running.borrow_mut().retain(|&other| other != self.command);
        if !self.device.medium.borrow().geometry.volatile_cache {
            self.make_durable();
        }
    }
}

impl Running<'_> {
    fn make_durable(&self) {
        self.device.medium.borrow_mut().make_durable(|command| command == self.command);
    }
}

impl Device {
    fn chance(&self, one_in: u32) -> bool {
        self.random.borrow_mut().u32(..one_in) == 0
    }

    /// Half of a request's time, after which it may have failed.
    pub(super) async fn travel(&self) -> Result {
        let typical = self.latency.get().as_nanos() as u64;
        let longest = if self.chance(32) { 20 * typical } else { typical };
        let nanos = self.random.borrow_mut().u64(longest.min(1)..=longest);
        leap_executor::sleep(std::time::Duration::from_nanos(nanos)).await;
        if self.is_stalled.get() {
            self.unstalled.until(|| !self.is_stalled.get()).await;
        }
        if self.is_away.get() {
            return Err(Error::Unavailable);
        }
        let fails = self.random.borrow_mut().f64() < self.error_rate.get() / 2.0;
        if fails { Err(Error::Io) } else { Ok(()) }
    }

    /// Has `apply` change a range: in two steps at times, unless that would break a promise.
    async fn change(
        &self,
        range: Range<u64>,
        request: Request,
        apply: impl Fn(u64, Range<u64>, bool) -> Result,
    ) -> Result {
        let command = self.commands.replace(self.commands.get() + 1);
        self.running.borrow_mut().push(command);
        let running = Running { device: self, command };
        let Geometry { atomic_size, block_size, .. } = self.medium.borrow().geometry;
        let is_atomic = range.end - range.start <= atomic_size.into();
        let mut middle = range.end;
        if !is_atomic && self.chance(4) {
            middle =
                self.random.borrow_mut().u64(range.clone()).next_multiple_of(block_size.into());
        }
        for part in [range.start..middle, middle..range.end] {
            if !part.is_empty() {
                self.travel().await?;
                apply(command, part.clone(), is_atomic)?;
                self.unreadable.borrow_mut().retain(|block| !part.contains(block));
            }
        }
        self.travel().await?;
        if request.fua {
            running.make_durable();
        }
        Ok(())
    }

    async fn fill(&self, range: Range<u64>, byte: u8, request: Request) -> Result {
        let apply = |command, range, is_atomic| {
            let medium = &mut *self.medium.borrow_mut();
            for part in medium.allocated(range) {
                let mut page = medium.page(part.start);
                page[within_page(&part)].fill(byte);
                page[medium.metadata_of(&part)].fill(byte);
                let is_hole = is_zero(&page);
                medium.change(command, part, (!is_hole).then_some(page), is_atomic);
            }
            Ok(())
        };
        self.change(range, request, apply).await
    }
}

impl Drive for DiskDrive {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        let (device, range) = (&*self.0.0, offset..offset + into.len() as u64);
        device.travel().await?;
        if device.unreadable.borrow().range(range.clone()).next().is_some() {
            return Err(Error::Io);
        }
        for part in pieces(range, PAGE) {
            let (medium, into) = (device.medium.borrow(), into.piece(offset, &part));
            let page = medium.image.0.get(&(part.start / PAGE));
            page.map_or_else(|| into.zero(), |page| into.copy_from(&page[within_page(&part)]));
            if let Some(mut metadata) = into.metadata() {
                metadata.copy_from_slice(&medium.page(part.start)[medium.metadata_of(&part)]);
            }
        }
        device.travel().await
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let device = &*self.0.0;
        let apply = |command, range, is_atomic| {
            let medium = &mut *device.medium.borrow_mut();
            for part in pieces(range, PAGE) {
                let (mut page, from) = (medium.page(part.start), from.piece(offset, &part));
                from.copy_to(&mut page[within_page(&part)])?;
                match from.metadata() {
                    Some(metadata) => page[medium.metadata_of(&part)].copy_from_slice(&metadata),
                    None => page[medium.metadata_of(&part)].fill(0),
                }
                medium.change(command, part, Some(page), is_atomic);
            }
            Ok(())
        };
        device.change(offset..offset + from.len() as u64, request, apply).await
    }

    async fn flush(&self, _: Request) -> Result {
        let device = &*self.0.0;
        // Only what has completed by now is covered.
        let (next, running) = (device.commands.get(), device.running.borrow().clone());
        device.travel().await?;
        let covers = |command| command < next && !running.contains(&command);
        device.medium.borrow_mut().make_durable(covers);
        device.travel().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        match self.geometry().discarded_zero {
            true => self.write_zeroes(offset, len, request).await,
            false if self.0.0.chance(2) => self.0.0.travel().await,
            false => self.0.0.fill(offset..offset + len, 0xdd, request).await,
        }
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.0.0.fill(offset..offset + len, 0, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.0.0.travel().await?;
        let medium = self.0.0.medium.borrow();
        let is_blank = |part: &Range<u64>| is_zero(&medium.page(part.start)[within_page(part)]);
        Ok(medium.allocated(offset..offset + len).iter().all(is_blank))
    }

    fn status(&self, status: &mut Status) {
        if self.0.0.is_away.get() {
            status.report(State::Failed, "the disk is away");
        }
    }
}
