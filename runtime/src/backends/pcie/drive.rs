//! Turning requests into NVMe commands.

use super::controller::{Controller, Facts};
use super::engine::Engine;
use super::iommu::Iommu;
use super::queue::QueuePair;
use crate::backends::zoned::{Device, Zoned, zone_operations};
use crate::nvme::zone_error;
use leap_proto::nvme::opcode::io as opcode;
use leap_proto::nvme::{Command, DatasetRange, PAGE_BYTES, Status as Outcome};
use leap_sdk::host::Pinned;
use leap_sdk::pieces;
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

/// How often a command is sent, if resets cut it short or the SSD invites another try.
const ATTEMPTS: usize = 3;
/// The most that one deallocation covers, so that it ends well within the time-out.
const DISCARD_BYTES: u64 = 1 << 30;

pub struct Ssd {
    engine: Rc<Engine>,
    iommu: Iommu,
    facts: Facts,
    is_direct: bool,
    bounced: Cell<u64>,
    resent: Cell<u64>,
    zoned: Option<Box<Zoned>>,
    context: Context,
}

impl Ssd {
    pub fn new(
        controller: Controller,
        queue: QueuePair,
        timeout: Duration,
        is_direct: bool,
        zoned: Option<Box<Zoned>>,
        context: Context,
    ) -> Self {
        let (iommu, facts) = (Iommu::new(&controller.device.container), controller.facts);
        let engine = Rc::new(Engine::new(controller, queue, timeout));
        let poller = engine.clone();
        context.spawn(async move { poller.poll().await });
        let (bounced, resent) = Default::default();
        Self { engine, iommu, facts, is_direct, bounced, resent, zoned, context }
    }

    fn on_blocks(&self, opcode: u8, offset: u64, len: u64) -> Command {
        let block = u64::from(self.facts.geometry.block_size);
        Command::on_blocks(opcode, self.facts.namespace, offset / block, (len / block) as u32)
    }

    /// A reset may empty the SSD's cache behind the guest's back, so nothing is left in it.
    fn durably(&self, command: Command) -> Command {
        Command {
            cdw12: command.cdw12 | if self.facts.has_cache { Command::FUA } else { 0 },
            ..command
        }
    }

    async fn execute(
        &self,
        prepare: impl Fn(&mut QueuePair, u16) -> Result<(Command, Option<Pinned>)>,
    ) -> Result {
        let ticket = self.engine.ticket().await;
        for attempt in 0..ATTEMPTS {
            self.resent.update(|count| count + attempt as u64);
            let Some(outcome) = ticket.run(&prepare).await? else { continue };
            match outcome.kind() {
                Outcome::SUCCESS => return Ok(()),
                Outcome::CAPACITY_EXCEEDED => return Err(Error::Full),
                Outcome::WRITE_PROTECTED => return Err(Error::ReadOnly),
                Outcome::INVALID_OPCODE => return Err(Error::Unsupported),
                _ => match zone_error(outcome) {
                    Some(error) => return Err(error),
                    None if outcome.may_retry() => {}
                    None => break,
                },
            }
        }
        Err(Error::Io)
    }

    /// Whether the SSD can reach the data as it lies. A list of pages has no room for gaps, except
    /// before its first and after its last (4.3).
    fn reaches(&self, data: &Pinned) -> bool {
        let (mut segments, mut start_mask) = (data.segments().peekable(), 3);
        while let Some(segment) = segments.next() {
            let (start, end) = (segment.start.addr(), segment.start.addr() + segment.len);
            let fits =
                start & start_mask == 0 && (end % PAGE_BYTES == 0 || segments.peek().is_none());
            if !fits || self.iommu.translate(segment).is_none() {
                return false;
            }
            start_mask = PAGE_BYTES - 1;
        }
        true
    }

    /// Points `command` at data that the SSD [`Self::reaches`].
    fn point(
        &self,
        mut command: Command,
        data: &Pinned,
        queue: &mut QueuePair,
        id: u16,
    ) -> Result<Command> {
        let mut count = 0;
        for segment in data.segments() {
            let start = self.iommu.translate(segment).ok_or(Error::Io)?;
            for page in pieces(start..start + segment.len as u64, PAGE_BYTES as u64) {
                match count {
                    0 => command.prp1 = page.start,
                    _ => queue.write_page(id, count - 1, page.start),
                }
                command.prp2 = [0, page.start, queue.page_address(id)][count.min(2)];
                count += 1;
            }
        }
        Ok(command)
    }

    /// Runs `command` on the memory that `pin` gives. On `false` the SSD cannot reach that.
    /// Nothing is pinned during a wait for a slot or a reset, which would hold up the guest.
    async fn transfer(&self, command: Command, pin: impl Fn() -> Result<Pinned>) -> Result<bool> {
        let data = pin()?;
        if !self.reaches(&data) {
            let Some(arena) = data.arena() else {
                if self.is_direct {
                    self.iommu.show_guest(&data, &self.context);
                }
                self.bounced.update(|count| count + 1);
                return Ok(false);
            };
            if let Err(error) = Box::pin(self.iommu.show_arena(arena)).await {
                tracing::error!(store = self.context.name(), %error, "the SSD cannot reach a buffer");
                return Err(Error::Io);
            }
            if !self.reaches(&data) {
                return Ok(false);
            }
        }
        drop(data);
        let prepare = |queue: &mut QueuePair, id| {
            let data = pin()?;
            Ok((self.point(command, &data, queue, id)?, Some(data)))
        };
        self.execute(prepare).await.map(|()| true)
    }

    #[inline]
    async fn fetch(&self, command: Command, into: Sink) -> Result {
        if !self.transfer(command, || Pinned::sink(&into)).await? {
            let mut bounce = self.context.buffer(into.len()).await;
            let sink = bounce.sink();
            self.transfer(command, move || Pinned::sink(&sink))
                .await?
                .then_some(())
                .ok_or(Error::Io)?;
            into.copy_from(&bounce);
        }
        Ok(())
    }
}

impl Device for Ssd {
    async fn write_blocks(&self, offset: u64, from: Source, _: Request) -> Result {
        let command = self.durably(self.on_blocks(opcode::WRITE, offset, from.len() as u64));
        if !self.transfer(command, || Pinned::source(&from)).await? {
            let bounce = self.context.copy(&from).await?.source();
            self.transfer(command, || Pinned::source(&bounce))
                .await?
                .then_some(())
                .ok_or(Error::Io)?;
        }
        Ok(())
    }

    async fn manage(&self, command: Command, into: Option<Sink>, _: Request) -> Result {
        let command = Command { namespace: self.facts.namespace, ..command };
        match into {
            Some(into) => self.fetch(command, into).await,
            None => self.execute(|_, _| Ok((command, None))).await,
        }
    }

    fn resent(&self) -> u64 {
        self.resent.get()
    }
}

impl Drive for Ssd {
    fn geometry(&self) -> Geometry {
        self.facts.geometry
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        self.fetch(self.on_blocks(opcode::READ, offset, into.len() as u64), into).await
    }

    zone_operations!();

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }

    async fn discard(&self, offset: u64, len: u64, _: Request) -> Result {
        let block = u64::from(self.facts.geometry.block_size);
        for piece in pieces(offset..offset + len, DISCARD_BYTES).filter(|_| self.facts.can_discard)
        {
            let (first_block, blocks) =
                (piece.start / block, ((piece.end - piece.start) / block) as u32);
            let words: [u64; 2] =
                zerocopy::transmute!(DatasetRange { attributes: 0, blocks, first_block });
            let prepare = |queue: &mut QueuePair, id| {
                (0..).zip(words).for_each(|(index, word)| queue.write_page(id, index, word));
                let command = Command {
                    opcode: opcode::DATASET_MANAGEMENT,
                    namespace: self.facts.namespace,
                    prp1: queue.page_address(id),
                    cdw11: Command::DATASET_DEALLOCATE,
                    ..Command::default()
                };
                Ok((command, None))
            };
            self.execute(prepare).await?;
        }
        Ok(())
    }

    async fn write_zeroes(&self, offset: u64, len: u64, _: Request) -> Result {
        if !self.facts.can_write_zeroes {
            return Err(Error::Unsupported);
        }
        // Some SSDs hold this command to their transfer limit, though it moves no data.
        join_all(pieces(offset..offset + len, self.facts.geometry.max_transfer.into()).map(
            |piece| {
                let command = self.durably(self.on_blocks(
                    opcode::WRITE_ZEROES,
                    piece.start,
                    piece.end - piece.start,
                ));
                self.execute(move |_, _| Ok((command, None)))
            },
        ))
        .await
    }

    async fn close(&self) -> Result {
        self.engine.close().await;
        Ok(())
    }

    fn status(&self, status: &mut Status) {
        self.engine.status(status);
        let help = "Requests that were copied, since the SSD could not reach their memory.";
        status.counter("bounced_requests", help, self.bounced.get());
    }
}
