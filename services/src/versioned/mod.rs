//! Atomic writes as ordered versions, and readers that are pinned to one.
//!
//! Every write goes to free places, and one update of the map then makes it the next version. The
//! blocks that it replaces stay in the log for as long as a pinned version shows them.

mod chain;
mod commit;
mod control;
mod log;
mod pins;
mod read;
mod write;

use crate::layout::{BLOCK, Layout};
use leap_sdk::persist::Map;
use leap_sdk::prelude::*;
use leap_sdk::{Command, Export};
use log::{Log, SHARES};
use pins::{LATEST, Pin};
use serde_json::Value;
use std::rc::Rc;
use write::{Extent, Options};

/// The most that one write or commit carries, which is the most that a host can send.
const MAX_BYTES: u32 = 512 << 10;

/// Makes every write atomic, and keeps readers on a version while the writer advances.
#[derive(Deserialize, JsonSchema)]
pub struct Versioned {
    /// The store that holds the data and the log. It is formatted on first use.
    on: Store,
    /// RAM for the map: 16MiB by default. Each MiB covers 256 MiB of data in frequent use.
    cache_size: Option<Size>,
}

impl Service for Versioned {
    const NAME: &str = "versioned";
    type Drive = View;

    fn plan(&self, plan: &mut Plan) -> Setup {
        (plan.exports, plan.adjustable) = (true, &["cache_size"]);
        self.on.planned_size().map_or(Ok(()), |size| Layout::new(&SHARES, &self.on, size).map(drop))
    }

    fn plan_export(&self, export: &Export, earlier: &[Export]) -> Setup {
        if export.from.is_some() {
            let error = SetupError::in_key("from", "a `versioned` store keeps no snapshots");
            return Err(error.help("a `read_only` drive with a `version` shows an earlier state"));
        }
        match (&export.version, earlier.iter().find(|other| other.version.is_none())) {
            (Some(_), _) if !export.read_only => {
                let error = SetupError::in_key("version", "a version cannot be written to");
                Err(error.help("add `read_only = true`"))
            }
            (Some(name), _) if name != LATEST => {
                pins::check_name(name).map_err(|problem| SetupError::in_key("version", problem))
            }
            (None, Some(Export { name, .. })) => {
                let error = format!("a `versioned` store has one writer, and that is `{name}`");
                Err(SetupError::in_key("on", error)
                    .help("give this one `read_only` and a `version`"))
            }
            _ => Ok(()),
        }
    }

    async fn open(self, context: Context) -> Setup<View> {
        let log = Log::open(context, self.on, self.cache_size).await?;
        let (size, read_only) = (log.layout.blocks() * BLOCK, log.on.geometry().read_only);
        Ok(View { log, pin: None, size, read_only, drive: None })
    }
}

/// The store itself, or a drive on it.
pub struct View {
    log: Rc<Log>,
    /// What it shows, if not the latest version.
    pin: Option<Rc<Pin>>,
    size: u64,
    read_only: bool,
    drive: Option<String>,
}

impl View {
    /// The log, if this is the store, whose life it shares.
    fn own_log(&self) -> Option<&Log> {
        self.drive.is_none().then_some(&*self.log)
    }
}

impl Drive for View {
    fn geometry(&self) -> Geometry {
        // Small blocks are its own work: patching them in a layer above would tear a write.
        let mut geometry = Geometry::new(self.size, 512);
        geometry.write_unit = BLOCK as u32;
        (geometry.atomic_size, geometry.max_transfer) = (MAX_BYTES, MAX_BYTES);
        geometry.durability = self.log.on.geometry().durability;
        (geometry.unwritten_zero, geometry.discarded_zero) = (true, true);
        (geometry.read_only, geometry.volatile_cache) = (self.read_only, !self.read_only);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let Some(pin) = &self.pin else { return self.log.read_latest(offset, into, request).await };
        // Its blocks stay for as long as it is held, wherever the pin goes.
        let version = pin.version();
        match self.log.shortcut(&version, offset, into.len() as u64) {
            Some(place) => self.log.on.read(place, into, request).await,
            None => self.log.read_version(&version, offset, into, request).await,
        }
    }

    fn prefetch(&self, offset: u64) -> bool {
        let known = self.pin.as_ref().and_then(|pin| pin.version().place_of(offset, 1));
        let place = known.or_else(|| self.log.latest_place(offset, Map::peek));
        place.is_none_or(|place| self.log.on.prefetch(place))
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let extent = Extent { range: offset..offset + from.len() as u64, data: Some(from) };
        self.log.write(&[extent], Options::default(), request).await?;
        self.log.map.finish(request).await
    }

    async fn flush(&self, _: Request) -> Result {
        self.log.map.flush().await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.log.zero(offset..offset + len, request).await?;
        self.log.map.finish(request).await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        self.discard(offset, len, request).await
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        self.serve(command, request).await
    }

    async fn quiesce(&self) -> Result {
        let Some(log) = self.own_log() else { return Ok(()) };
        log.pause.begin().await;
        log.space.reclaim().await?;
        log.map.flush().await?;
        log.map.checkpoint().await
    }

    fn resume(&self) {
        self.own_log().inspect(|log| log.pause.end());
    }

    async fn close(&self) -> Result {
        if let Some(drive) = &self.drive {
            self.pin.as_ref().inspect(|pin| _ = pin.readers.borrow_mut().remove(drive));
            return Ok(());
        }
        self.log.pause.begin().await;
        self.log.map.close().await
    }

    async fn export(&self, export: Export) -> Setup<Store> {
        let size = export.size.unwrap_or(self.size);
        if size > self.size {
            let error = format!("{} does not fit in {}", Size(size), Size(self.size));
            let help = "make the store larger, or remove `size` to use all of it";
            return Err(SetupError::in_key("size", error).help(help));
        }
        let pin = match export.version.as_deref() {
            None | Some(LATEST) => None,
            Some(name) => Some(self.log.pin_for_reader(name).await?),
        };
        pin.as_ref().inspect(|pin| _ = pin.readers.borrow_mut().insert(export.name.clone()));
        let (log, read_only) = (self.log.clone(), self.read_only || export.read_only);
        let view = View { log, pin, size, read_only, drive: Some(export.name.clone()) };
        self.log.context.store(&export.name, view)
    }

    async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        self.log.control(verb, arguments).await
    }

    fn status(&self, status: &mut Status) {
        self.own_log().inspect(|log| log.status(status));
    }
}
