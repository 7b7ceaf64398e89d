//! Drives that leave addresses and contents alone.

use crate::{
    Command, Drive, Geometry, Request, Result, Setup, Sink, Source, Status, Store, Zone, ZoneAction,
};
use serde_json::Value;

/// Declares each forwarded operation once, for both [`Filter`] and its [`Drive`].
macro_rules! filter {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {
        /// A drive that shows the store below with the same addresses and contents, so it can be
        /// put into a live chain or taken out. Whatever it omits is forwarded.
        ///
        /// A command can read and write the store below. So a filter that holds data refuses them.
        ///
        /// Its methods are those of [`Drive`], and are written as `async fn` likewise.
        #[allow(unused_variables)]
        pub trait Filter: 'static {
            /// The store that is shown.
            fn below(&self) -> &Store;

            /// See [`Drive::geometry`].
            fn geometry(&self) -> Geometry {
                *self.below().geometry()
            }

            $(
                #[doc = concat!("See [`Drive::", stringify!($name), "`].")]
                #[inline(always)]
                fn $name(&self, $($argument: $type),*) -> impl Future<Output = $output> {
                    self.below().$name($($argument),*)
                }
            )*

            /// See [`Drive::prefetch`].
            fn prefetch(&self, offset: u64) -> bool {
                self.below().prefetch(offset)
            }

            /// See [`Drive::report_zones`].
            async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
                self.below().report_zones(zone, into).await
            }

            /// See [`Drive::quiesce`].
            async fn quiesce(&self) -> Result {
                Ok(())
            }

            /// See [`Drive::resume`].
            fn resume(&self) {}

            /// See [`Drive::close`].
            async fn close(&self) -> Result {
                Ok(())
            }

            /// See [`Drive::control`].
            async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
                Err(crate::drive::unknown_verb(verb))
            }

            /// See [`Drive::status`].
            fn status(&self, status: &mut Status) {}
        }

        impl<F: Filter> Drive for F {
            const IS_FILTER: bool = true;

            fn geometry(&self) -> Geometry {
                Filter::geometry(self)
            }

            $(
                #[inline(always)]
                fn $name(&self, $($argument: $type),*) -> impl Future<Output = $output> {
                    Filter::$name(self, $($argument),*)
                }
            )*

            fn prefetch(&self, offset: u64) -> bool {
                Filter::prefetch(self, offset)
            }

            async fn report_zones(&self, zone: u64, into: &mut [Zone]) -> Result {
                Filter::report_zones(self, zone, into).await
            }

            async fn quiesce(&self) -> Result {
                Filter::quiesce(self).await
            }

            fn resume(&self) {
                Filter::resume(self);
            }

            async fn close(&self) -> Result {
                Filter::close(self).await
            }

            async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
                Filter::control(self, verb, arguments).await
            }

            fn status(&self, status: &mut Status) {
                Filter::status(self, status);
            }
        }
    };
}

filter! {
    fn read(offset: u64, into: Sink, request: Request) -> Result;
    fn write(offset: u64, from: Source, request: Request) -> Result;
    fn flush(request: Request) -> Result;
    fn discard(offset: u64, len: u64, request: Request) -> Result;
    fn write_zeroes(offset: u64, len: u64, request: Request) -> Result;
    fn is_blank(offset: u64, len: u64) -> Result<bool>;
    fn append(zone: u64, from: Source, request: Request) -> Result<u64>;
    fn manage_zone(zone: u64, action: ZoneAction, request: Request) -> Result;
    fn command(command: Command, request: Request) -> Result<u64>;
}
