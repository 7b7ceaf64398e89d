//! Asking the file system about an open image.

use super::lock::Identity;
use leap_sdk::prelude::*;
use rustix::fs::{AtFlags, SeekFrom, StatxFlags};
use serde::Serialize;
use std::fs::File;
use std::path::Path;

/// How an open image stands in its file system.
#[derive(Serialize, Deserialize)]
pub struct Facts {
    pub is_gone: bool,
    pub len: u64,
    /// Its path still leads to it.
    pub is_named: bool,
    pub name_exists: bool,
}

impl Facts {
    pub fn of(file: &File, path: &Path, is_device: bool) -> Self {
        let (ours, named) = (file.metadata().ok(), path.metadata().ok());
        let len = rustix::fs::seek(file, SeekFrom::End(0)).unwrap_or(0);
        Self {
            is_gone: ours.is_none() || is_deleted(file) || is_device && len == 0,
            len,
            is_named: ours.as_ref().map(Identity::of) == named.as_ref().map(Identity::of),
            name_exists: named.is_some(),
        }
    }
}

pub fn is_deleted(file: &File) -> bool {
    // With this flag, not even a network file system blocks.
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    rustix::fs::statx(file, "", flags, StatxFlags::NLINK).is_ok_and(|found| found.stx_nlink == 0)
}
