//! An image as a SoC VM has it. The host opens, locks and watches the file as it would for itself,
//! and the runtime moves data through a virtual disk.

use super::facts::Facts;
use super::image::{Change, Image, Wanted};
use super::operation::is_blank;
use super::record::Record;
use crate::soc::{Ask, Host, LoanId};
use leap_sdk::prelude::*;
use rustix::io::Errno;
use serde::Serialize;
use serde_json::{Value, json};
use std::fs::File;
use std::io;
use std::ops::Range;

/// What the disk's driver asks of the addresses of direct I/O.
const ALIGNMENT: usize = 512;

#[derive(Serialize, Deserialize)]
struct Opened {
    geometry: Geometry,
    is_device: bool,
    record: Record,
    change: Option<Change>,
}

/// A [`SetupError`]'s message, key and help.
type Refusal = (String, Option<String>, Option<String>);

#[derive(Serialize, Deserialize)]
pub enum ImageQuestion {
    Facts,
    IsBlank(Range<u64>),
}

/// The host's half.
pub struct HostImage(Image, Option<Change>);

impl HostImage {
    /// Also gives what to tell the runtime, whether that is a description or a refusal.
    pub fn open(wanted: Wanted) -> (Option<Self>, Value) {
        match Image::open(wanted) {
            Ok((image, change)) => {
                let Image { geometry, is_device, .. } = image;
                let record = image.record.clone();
                let opened = Opened { geometry, is_device, record, change: change.clone() };
                (Some(Self(image, change)), json!(Ok::<_, Refusal>(opened)))
            }
            Err(error) => (None, json!(Err::<Opened, _>((error.message, error.key, error.help)))),
        }
    }

    /// Puts the file system back as it was, when no disk could be made.
    pub fn undo(&self) {
        self.1.clone().into_iter().for_each(Change::undo);
    }

    pub fn file(&self) -> &File {
        &self.0.file
    }

    pub fn geometry(&self) -> Geometry {
        self.0.geometry
    }

    pub fn is_device(&self) -> bool {
        self.0.is_device
    }

    pub fn is_direct(&self) -> bool {
        self.0.direct_alignment.is_some()
    }

    pub fn answer(&self, question: ImageQuestion) -> io::Result<Value> {
        let Image { file, wanted, is_device, .. } = &self.0;
        Ok(match question {
            ImageQuestion::Facts => json!(Facts::of(file, &wanted.path, *is_device)),
            ImageQuestion::IsBlank(range) => json!(is_blank(file, range)?),
        })
    }
}

/// The runtime's half. All of it blocks.
#[derive(Clone, Copy)]
pub struct VirtualDisk(&'static dyn Host, LoanId);

impl VirtualDisk {
    pub fn open(host: &'static dyn Host, wanted: Wanted) -> Setup<(Image, Option<Change>)> {
        let (answer, disk) = host.ask(Ask::OpenImage(wanted.clone()))?;
        let (loan, opened): (_, Result<Opened, Refusal>) = serde_json::from_value(answer)?;
        let Opened { geometry, is_device, record, change } =
            opened.map_err(|(message, key, help)| {
                let mut error = SetupError::new(message);
                (error.key, error.help) = (key, help);
                error
            })?;
        let image = Image {
            file: disk.ok_or_else(|| SetupError::new("the host lent no disk"))?.into(),
            direct_alignment: Some(ALIGNMENT),
            writer: None,
            virtual_disk: Some(Self(host, loan)),
            wanted,
            geometry,
            is_device,
            record,
        };
        Ok((image, change))
    }

    pub fn facts(self) -> Facts {
        let gone = Facts { is_gone: true, len: 0, is_named: false, name_exists: false };
        self.0.value(Ask::Image(self.1, ImageQuestion::Facts)).unwrap_or(gone)
    }

    pub fn is_blank(self, range: Range<u64>) -> Result<bool, Errno> {
        self.0.value(Ask::Image(self.1, ImageQuestion::IsBlank(range))).map_err(|_| Errno::IO)
    }
}
