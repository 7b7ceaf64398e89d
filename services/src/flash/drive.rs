//! The drive, in whichever mode.

use super::block::BlockDrive;
use super::design::{Design, Layout};
use super::medium::Medium;
use super::zoned::ZonedDrive;
use leap_sdk::prelude::*;
use leap_sdk::{Command, Zone, ZoneAction};

pub enum FlashDrive {
    Block(Box<BlockDrive>),
    Zoned(Box<ZonedDrive>),
}

impl FlashDrive {
    pub(super) async fn open(design: Design, on: Option<Store>, context: Context) -> Setup<Self> {
        let medium = Medium::open(&design, on, &context).await?;
        Ok(match &design.layout {
            Layout::Block(layout) => {
                Self::Block(BlockDrive::open(&design, *layout, medium, context).await?.into())
            }
            Layout::Zoned(layout) => {
                Self::Zoned(ZonedDrive::open(&design, layout, medium, context).await?.into())
            }
        })
    }
}

macro_rules! either {
    ($self:ident.$($call:tt)*) => {
        match $self {
            Self::Block(drive) => drive.$($call)*,
            Self::Zoned(drive) => drive.$($call)*,
        }
    };
}

impl Drive for FlashDrive {
    fn geometry(&self) -> Geometry {
        either!(self.geometry())
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        either!(self.read(offset, into, request).await)
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        either!(self.write(offset, from, request).await)
    }

    fn prefetch(&self, offset: u64) -> bool {
        either!(self.prefetch(offset))
    }

    async fn flush(&self, request: Request) -> Result {
        either!(self.flush(request).await)
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        either!(self.discard(offset, len, request).await)
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        either!(self.write_zeroes(offset, len, request).await)
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        either!(self.is_blank(offset, len).await)
    }

    async fn append(&self, zone: u64, from: Source, request: Request) -> Result<u64> {
        either!(self.append(zone, from, request).await)
    }

    async fn manage_zone(&self, zone: u64, action: ZoneAction, request: Request) -> Result {
        either!(self.manage_zone(zone, action, request).await)
    }

    async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
        either!(self.report_zones(zone, into).await)
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        either!(self.command(command, request).await)
    }

    async fn quiesce(&self) -> Result {
        either!(self.quiesce().await)
    }

    async fn close(&self) -> Result {
        either!(self.close().await)
    }

    fn status(&self, status: &mut Status) {
        either!(self.status(status))
    }
}
