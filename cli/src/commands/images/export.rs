//! `leap export`.

use super::{extent, in_file, progress, refuse_in_use, runs, with_drive};
use crate::commands::bench::interruption;
use crate::connection::Transfer;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use crate::terminal::confirm;
use leap_runtime::control::api::transfer_request::{Open, Step};
use leap_sdk::Size;
use serde_json::json;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

#[derive(clap::Args)]
pub struct Export {
    /// A drive, or one of its snapshots
    #[arg(value_name = "DRIVE[@SNAPSHOT]")]
    drive: String,
    /// The raw image to make
    #[arg(id = "FILE")]
    file: PathBuf,
    /// Do not ask before replacing a file
    #[arg(short, long)]
    yes: bool,
}

impl Export {
    pub fn run(self, session: &Session) -> Outcome {
        let (explain, path) = (in_file(&self.file), self.file.display());
        let open = Open { drive: self.drive.clone(), write: false };
        let (size, written) = with_drive(session, open, |drive, size, _| {
            let target = self.target()?;
            let folder = target.parent().unwrap_or(Path::new("/"));
            // It gets its name only when it is whole.
            let mut draft = tempfile::Builder::new();
            let draft = draft.prefix(".leap-export-").tempfile_in(folder).map_err(explain)?;
            draft.as_file().set_len(size).map_err(explain)?;
            let written = self.copy(drive, size, draft.as_file())?;
            draft.as_file().sync_all().map_err(explain)?;
            draft.persist(&target).map_err(|failure| explain(failure.error))?;
            File::open(folder).and_then(|folder| folder.sync_all()).map_err(explain)?;
            Ok((size, written))
        })?;
        session.report(
            &json!({ "drive": self.drive, "size_bytes": size, "data_bytes": written }),
            &format!("exported {} to {path}, with {} of data", Size(size), Size(written)),
        )
    }

    /// The path to make or replace, beyond any link.
    fn target(&self) -> Outcome<PathBuf> {
        let (explain, path) = (in_file(&self.file), self.file.display());
        match self.file.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                std::path::absolute(&self.file).map_err(explain)
            }
            Ok(found) if !found.is_file() => {
                Err(Failure::new(format!("{path} is not a regular file")))
            }
            _ => {
                refuse_in_use(&File::open(&self.file).map_err(explain)?, &self.file, true)?;
                confirm(&format!("this replaces {path}"), self.yes)?;
                self.file.canonicalize().map_err(explain)
            }
        }
    }

    /// Writes all that is not zero, and returns how much that was.
    fn copy(&self, drive: &mut Transfer, size: u64, file: &File) -> Outcome<u64> {
        let (bar, interrupted) = (progress(size), interruption()?);
        let (mut offset, mut written) = (0, 0);
        while offset < size {
            if interrupted.load(Ordering::Relaxed) {
                return Err(Failure::new("interrupted, so no image was made"));
            }
            let reply = drive.step(Step::Read(extent(offset..size)))?;
            for (run, _) in runs(&reply.data).into_iter().filter(|(_, is_zero)| !is_zero) {
                written += run.len() as u64;
                let at = offset + run.start as u64;
                file.write_all_at(&reply.data[run], at).map_err(in_file(&self.file))?;
            }
            offset += reply.length;
            bar.set_position(offset);
        }
        Ok(written)
    }
}
