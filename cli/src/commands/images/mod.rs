//! `leap import` and `leap export`, and what they have in common.

mod container;
mod export;
mod import;

pub use export::Export;
pub use import::Import;

use crate::connection::{Connection, Transfer};
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use leap_runtime::control::api::TransferReply;
use leap_runtime::control::api::transfer_request::{Extent, Open, Step};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

/// Runs `work` on a drive, which it is given with its size and block size. The node has let go
/// of the drive by the time that this returns.
fn with_drive<T>(
    session: &Session,
    open: Open,
    work: impl FnOnce(&mut Transfer, u64, u64) -> Outcome<T>,
) -> Outcome<T> {
    let mut transfer = Connection::open(session)?.transfer()?;
    let TransferReply { length, block_size, .. } = transfer.step(Step::Open(open))?;
    let outcome = work(&mut transfer, length, block_size.into());
    transfer.end();
    outcome
}

fn extent(range: Range<u64>) -> Extent {
    Extent { offset: range.start, length: range.end - range.start }
}

/// It is drawn only on a terminal.
fn progress(total: u64) -> ProgressBar {
    let style = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let style = ProgressStyle::with_template(style).expect("the template is sound");
    ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Cuts data into runs of blocks of 4 KiB, and says of each whether it is all zeroes.
fn runs(data: &[u8]) -> Vec<(Range<usize>, bool)> {
    const BLOCK: usize = 4096;
    let mut runs: Vec<(Range<usize>, bool)> = Vec::new();
    for (start, block) in (0..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
        let (end, is_zero) = (start + block.len(), leap_sdk::is_zero(block));
        match runs.last_mut() {
            Some((run, kind)) if *kind == is_zero => run.end = end,
            _ => runs.push((start..end, is_zero)),
        }
    }
    runs
}

fn refuse_in_use(file: &File, path: &Path, even_readers: bool) -> Outcome {
    if leap_runtime::image_is_in_use(file, even_readers) {
        return Err(Failure::new(format!("{} is in use by a node or a VM", path.display())));
    }
    Ok(())
}

fn in_file(path: &Path) -> impl Fn(io::Error) -> Failure + Copy {
    move |error| Failure::new(format!("{}: {error}", path.display()))
}
