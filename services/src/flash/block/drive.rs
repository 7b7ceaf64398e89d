//! Requests to a drive in block mode: each moves its data, and waits as long as the model says.

use super::{Controller, Progress, Write};
use crate::flash::commands::{ADVISE, CHIPS, Chips, SET_WINDOW, WEAR, Window};
use crate::flash::design::{BlockLayout, Design};
use crate::flash::medium::Medium;
use crate::flash::tally::{Count, Tally};
use crate::parity::{CONVERT, Converter};
use leap_sdk::prelude::*;
use leap_sdk::task::{Semaphore, join};
use leap_sdk::{Command, State, Time, pieces};
use std::cell::{RefCell, RefMut};
use std::ops::Range;

/// How many stripes a discard forgets before it lets other work run.
const DISCARD_STEP: u64 = 8192;

pub struct BlockDrive {
    controller: RefCell<Controller>,
    medium: Medium,
    geometry: Geometry,
    has_delays: bool,
    endurance: u64,
    /// Held by the write that is first in line for the buffer.
    admission: Semaphore,
    tally: Tally,
    converter: Converter,
    context: Context,
}

impl BlockDrive {
    pub async fn open(
        design: &Design,
        layout: BlockLayout,
        medium: Medium,
        context: Context,
    ) -> Setup<Self> {
        let blocks = design.hardware.planes() * layout.blocks_per_plane();
        let tally = Tally::open(&context, blocks.into()).await?;
        let mut geometry = medium.geometry(design.size);
        geometry.write_unit = layout.unit as u32;
        Ok(Self {
            controller: Controller::new(design, layout, tally.clone(), &context).into(),
            medium,
            geometry,
            has_delays: design.has_delays,
            endurance: design.endurance,
            admission: Semaphore::new(1),
            tally,
            converter: Converter::new(&context),
            context,
        })
    }

    fn controller(&self) -> RefMut<'_, Controller> {
        let mut controller = self.controller.borrow_mut();
        controller.advance(self.context.now().as_nanos());
        controller
    }

    async fn model_write(&self, range: Range<u64>, request: Request) {
        let (mut write, mut turn) = (Write::new(range, request), None);
        let is_buffered = self.controller.borrow().is_buffered();
        if is_buffered {
            let arrival = self.context.now();
            turn = Some(self.admission.acquire(1).await);
            if self.context.now() > arrival {
                self.controller().note_stall(&mut write);
            }
        }
        let end = loop {
            let progress = self.controller().write(&mut write);
            match progress {
                Progress::EndsAt(end) => break end,
                Progress::WaitsUntil(next) => {
                    self.context.sleep_until(Time::from_nanos(next)).await
                }
            }
        };
        drop(turn);
        self.context.sleep_until(Time::from_nanos(end)).await;
    }

    async fn forget(&self, offset: u64, len: u64) {
        self.medium.zero_metadata(offset, len);
        let step = DISCARD_STEP * self.controller().stripe_bytes();
        for part in pieces(offset..offset + len, step) {
            if self.controller().is_empty() {
                break;
            }
            self.controller().discard(part);
            self.context.yield_now().await;
        }
    }
}

impl Drive for BlockDrive {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        if !self.has_delays {
            return self.medium.read(offset, into, request).await;
        }
        let end = self.controller().read(offset..offset + into.len() as u64, request.fail_fast)?;
        self.medium.read(offset, into, request).await?;
        self.context.sleep_until(Time::from_nanos(end)).await;
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let model = self.model_write(offset..offset + from.len() as u64, request);
        join(model, self.medium.write(offset, from, request)).await.1
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.medium.store.prefetch(self.medium.start + offset)
    }

    async fn flush(&self, request: Request) -> Result {
        self.medium.store.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.forget(offset, len).await;
        self.medium.store.discard(offset, len, request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.forget(offset, len).await;
        self.medium.store.write_zeroes(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.medium.store.is_blank(offset, len).await
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        match (command.code, command.arguments) {
            (CONVERT, arguments) => {
                let read = async |offset, into, request| self.read(offset, into, request).await;
                let write = async |offset, from, request| self.write(offset, from, request).await;
                self.converter.run(arguments, self.geometry.size, read, write, request).await
            }
            (SET_WINDOW, arguments) => {
                let window = Window::from_arguments(arguments).ok_or(Error::Invalid)?;
                self.controller().set_window(window);
                Ok(self.tally.get(Count::ForcedCollections))
            }
            (ADVISE, [turns @ 1..=0xffff, load]) => {
                Ok(self.controller().advise(turns as u32, load).answer())
            }
            (CHIPS, _) => self.controller().chips().map(Chips::answer).ok_or(Error::Unsupported),
            (WEAR, [offset, _]) if offset >= self.geometry.size => Err(Error::OutOfRange),
            (WEAR, [offset, _]) => Ok(self.controller().wear(offset)),
            (ADVISE, _) => Err(Error::Invalid),
            _ => Err(Error::Unsupported),
        }
    }

    fn status(&self, status: &mut Status) {
        let controller = self.controller();
        let (layout, mapped) = (&controller.layout, u64::from(controller.ftl.mapped()));
        let stripes = mapped.div_ceil(controller.stripes.width.into());
        status.used_bytes = Some((stripes * controller.stripe_bytes()).min(self.geometry.size));
        let block = u64::from(layout.units_per_block) * layout.unit;
        status.gauge("erase_block_bytes", "What is erased at once.", block as f64);
        self.tally.status(status);
        self.converter.status(status);
        if self.tally.get(Count::MostErases) > self.endurance {
            status.report(State::Degraded, "some blocks are worn beyond their endurance");
        }
    }
}
