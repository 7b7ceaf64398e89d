//! `leap import`.

use super::{container, extent, in_file, progress, refuse_in_use, runs, with_drive};
use crate::connection::Transfer;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use crate::terminal::{confirm, warn};
use indicatif::ProgressBar;
use leap_runtime::control::api::transfer_request::{Data, Flush, Open, Step};
use leap_sdk::Size;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use serde_json::json;
use std::fs::File;
use std::io::Seek;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::PathBuf;

/// The data in one request.
const PIECE: u64 = 2 << 20;
/// Fewer zeroes than this between data are cheaper to write than to leave out.
const SMALLEST_HOLE: usize = 32 << 10;

#[derive(clap::Args)]
pub struct Import {
    /// The drive to overwrite. No host may be attached
    drive: String,
    /// A raw image, or a block device
    #[arg(id = "FILE")]
    file: PathBuf,
    /// Take the file as raw, whatever it looks like
    #[arg(long)]
    raw: bool,
    /// Leave what lies beyond the image's end as it is, and do not make it zeroes
    #[arg(long)]
    keep_rest: bool,
    /// Do not ask before overwriting data
    #[arg(short, long)]
    yes: bool,
}

impl Import {
    pub fn run(self, session: &Session) -> Outcome {
        let (file, size) = self.open()?;
        let (name, path) = (&self.drive, self.file.display());
        let open = Open { drive: name.clone(), write: true };
        let written = with_drive(session, open, |drive, room, block| {
            if size > room {
                return Err(Failure::new(format!(
                    "{path} does not fit: it has {size} bytes, and drive `{name}` has {room}; \
                     give the drive a larger `size`"
                )));
            }
            let padded = size.next_multiple_of(block);
            let end = if self.keep_rest { padded } else { room };
            if !self.yes && !is_blank(drive, end)? {
                confirm(&format!("this destroys the data on drive `{name}`"), false)?;
            }
            let mut writer = Writer { drive, done: 0, written: 0, bar: progress(end) };
            let copied = self.copy(&file, size, padded, &mut writer);
            let copied = copied.and_then(|()| writer.zero_until(end));
            copied
                .and_then(|()| writer.drive.step(Step::Flush(Flush {})).map(|_| writer.written))
                .inspect_err(|_| warn(&format!("`{name}` may hold only a part of the image")))
        })?;
        session.report(
            &json!({ "drive": name, "size_bytes": size, "data_bytes": written }),
            &format!("imported {} into `{name}`, with {} of data", Size(size), Size(written)),
        )
    }

    fn open(&self) -> Outcome<(File, u64)> {
        let (path, explain) = (self.file.display(), in_file(&self.file));
        // Opening a pipe would wait for its writer.
        let kind = self.file.metadata().map_err(explain)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Failure::new(format!("{path} is neither a file nor a block device")));
        }
        let mut file = File::open(&self.file).map_err(explain)?;
        refuse_in_use(&file, &self.file, false)?;
        let size = file.seek(std::io::SeekFrom::End(0)).map_err(explain)?;
        match container::advice(&file, size, &self.file)?.filter(|_| !self.raw) {
            Some(advice) => Err(Failure::new(format!("{path} is not a raw image: it is {advice}"))),
            None if size == 0 => Err(Failure::new(format!("{path} is empty"))),
            None => Ok((file, size)),
        }
    }

    /// Sends all the data. The image is `padded` with zeroes to a whole block.
    fn copy(&self, file: &File, size: u64, padded: u64, writer: &mut Writer) -> Outcome {
        let mut next = 0;
        while next < size {
            let start = match seek(file, SeekFrom::Data(next)) {
                Err(Errno::NXIO) => break,
                // Block devices and some file systems cannot tell.
                found => found.map_or(next, |data| data - data % PIECE),
            };
            next = padded.min(start + PIECE);
            let mut piece = vec![0; next.saturating_sub(start) as usize];
            let present = &mut piece[..size.min(next).saturating_sub(start) as usize];
            file.read_exact_at(present, start).map_err(in_file(&self.file))?;
            let holes = runs(&piece).into_iter().filter(|(_, is_zero)| *is_zero).map(|it| it.0);
            let (mut from, end) = (0, piece.len());
            for hole in holes.filter(|it| it.len() >= SMALLEST_HOLE).chain(Some(end..end)) {
                writer.write(start + from as u64, &piece[from..hole.start])?;
                from = hole.end;
            }
        }
        Ok(())
    }
}

fn is_blank(drive: &mut Transfer, end: u64) -> Outcome<bool> {
    let bar = progress(end);
    while bar.position() < end {
        match drive.step(Step::SkipBlank(extent(bar.position()..end)))?.length {
            0 => return Ok(false),
            blank => bar.inc(blank),
        }
    }
    Ok(true)
}

/// Writes a drive from its start, with zeroes wherever it is given nothing.
struct Writer<'a> {
    drive: &'a mut Transfer,
    done: u64,
    written: u64,
    bar: ProgressBar,
}

impl Writer<'_> {
    fn write(&mut self, offset: u64, data: &[u8]) -> Outcome {
        if data.is_empty() {
            return Ok(());
        }
        self.zero_until(offset)?;
        self.written += data.len() as u64;
        self.advance(Step::Write(Data { offset, data: data.into() }))
    }

    fn zero_until(&mut self, end: u64) -> Outcome {
        while self.done < end {
            self.advance(Step::Zero(extent(self.done..end)))?;
        }
        Ok(())
    }

    fn advance(&mut self, step: Step) -> Outcome {
        self.done += self.drive.step(step)?.length;
        self.bar.set_position(self.done);
        Ok(())
    }
}
