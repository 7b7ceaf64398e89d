//! Any drive behind one pointer, with each of its futures in a pooled frame.

use crate::request::Packed;
use crate::{
    Command, Drive, Export, Request, Result, Setup, Sink, Source, Status, Store, Zone, ZoneAction,
};
use leap_executor::Frame;
use serde_json::Value;
use std::any::Any;
use std::task::{Context, Poll};

macro_rules! erased {
    ($life:lifetime; $(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {
        pub(super) trait Erased: Any {
            $(fn $name<$life>(&$life self, $($argument: $type),*) -> Frame<$life, $output>;)*
            fn begin_read<'a>(
                &'a self, offset: u64, into: Sink, request: Packed,
                task: &mut Context<'_>, parked: &mut Option<Frame<'a, Result>>,
            ) -> Poll<Result>;
            fn begin_write<'a>(
                &'a self, offset: u64, from: Source, request: Packed,
                task: &mut Context<'_>, parked: &mut Option<Frame<'a, Result>>,
            ) -> Poll<Result>;
            fn prefetch(&self, offset: u64) -> bool;
            fn resume(&self);
            fn status(&self, status: &mut Status);
        }

        impl<D: Drive> Erased for D {
            $(fn $name<$life>(&$life self, $($argument: $type),*) -> Frame<$life, $output> {
                Frame::new(move || Drive::$name(self, $($argument),*))
            })*

            fn begin_read<'a>(
                &'a self, offset: u64, into: Sink, request: Packed,
                task: &mut Context<'_>, parked: &mut Option<Frame<'a, Result>>,
            ) -> Poll<Result> {
                Frame::begin(#[inline(always)] move || Drive::read(self, offset, into, request.unpack()), task, parked)
            }

            fn begin_write<'a>(
                &'a self, offset: u64, from: Source, request: Packed,
                task: &mut Context<'_>, parked: &mut Option<Frame<'a, Result>>,
            ) -> Poll<Result> {
                Frame::begin(#[inline(always)] move || Drive::write(self, offset, from, request.unpack()), task, parked)
            }

            fn prefetch(&self, offset: u64) -> bool {
                Drive::prefetch(self, offset)
            }

            fn resume(&self) {
                Drive::resume(self);
            }

            fn status(&self, status: &mut Status) {
                Drive::status(self, status);
            }
        }
    };
}

erased! {
    'a;
    fn read(offset: u64, into: Sink, request: Request) -> Result;
    fn write(offset: u64, from: Source, request: Request) -> Result;
    fn flush(request: Request) -> Result;
    fn discard(offset: u64, len: u64, request: Request) -> Result;
    fn write_zeroes(offset: u64, len: u64, request: Request) -> Result;
    fn is_blank(offset: u64, len: u64) -> Result<bool>;
    fn append(zone: u64, from: Source, request: Request) -> Result<u64>;
    fn manage_zone(zone: u64, action: ZoneAction, request: Request) -> Result;
    fn report_zones(zone: u64, into: &'a mut [Zone]) -> Result;
    fn command(command: Command, request: Request) -> Result<u64>;
    fn quiesce() -> Result;
    fn close() -> Result;
    fn export(export: Export) -> Setup<Store>;
    fn control(verb: &'a str, arguments: Value) -> Setup<Value>;
}
