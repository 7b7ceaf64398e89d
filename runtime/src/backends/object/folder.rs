//! A folder as a bucket. `object_store` has no conditional put for files.

use crate::backends::helper::unblock;
use hyper::body::Bytes;
use leap_log::objects::{Bucket, Call, Fault, Reply};
use sha2::{Digest, Sha256};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::pin::Pin;

/// Where an object's next version is written.
const NEXT: &str = ".next";

#[derive(Clone)]
pub struct Folder(PathBuf);

fn version(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

impl Folder {
    pub fn new(path: PathBuf) -> io::Result<Self> {
        std::path::absolute(path).map(Self)
    }

    /// It is written in place: nothing points at it until this has returned, and a late attempt
    /// writes the same bytes.
    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut options = File::options();
        let file = options.write(true).create(true).mode(0o600).open(self.0.join(name))?;
        file.write_all_at(bytes, 0)?;
        file.set_len(bytes.len() as u64)?;
        file.sync_data()
    }

    fn read(&self, name: &str) -> io::Result<Bytes> {
        let mut bytes = Vec::new();
        File::open(self.0.join(name))?.take(super::OBJECT_BYTES as u64).read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }

    fn swap(&self, name: &str, bytes: &[u8], old: Option<String>) -> io::Result<()> {
        if old.is_none() && !self.0.exists() {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            File::open(self.0.join(".."))?.sync_all()?;
        }
        let folder = File::open(&self.0)?;
        folder.lock()?;
        let found = match self.read(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(version(&found?)),
        };
        if found != old {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.write(NEXT, bytes)?;
        fs::rename(self.0.join(NEXT), self.0.join(name))?;
        folder.sync_all()
    }

    fn perform(&self, call: Call) -> io::Result<Reply> {
        let mut reply = Reply::default();
        match call {
            Call::Get(name, None) => {
                reply.bytes = self.read(&name)?;
                reply.tag = Some(version(&reply.bytes));
                // A swap that failed at its last step shows here, and is then taken as done.
                File::open(&self.0)?.sync_all()?;
            }
            Call::Get(name, Some(range)) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                File::open(self.0.join(name))?.read_exact_at(&mut bytes, range.start)?;
                reply.bytes = bytes.into();
            }
            Call::Put(name, bytes) => {
                self.write(&name, &bytes)?;
                File::open(&self.0)?.sync_all()?;
            }
            Call::Swap(name, bytes, old) => {
                self.swap(&name, &bytes, old)?;
                reply.tag = Some(version(&bytes));
            }
            Call::Delete(names) => {
                let remove = |name| fs::remove_file(self.0.join(name)).err();
                let mut errors = names.into_iter().filter_map(remove);
                errors.find(|error| error.kind() != ErrorKind::NotFound).map_or(Ok(()), Err)?;
            }
            Call::List(_) if !self.0.exists() => {}
            Call::List(_) => {
                for entry in fs::read_dir(&self.0)? {
                    let entry = entry?;
                    if entry.file_name() != NEXT && !entry.file_type()?.is_dir() {
                        reply.names.push(entry.file_name().to_string_lossy().into());
                    }
                }
            }
        }
        Ok(reply)
    }
}

impl Bucket for Folder {
    fn call(&self, call: Call) -> Pin<Box<dyn Future<Output = Result<Reply, Fault>> + '_>> {
        let folder = self.clone();
        Box::pin(unblock(move || {
            folder.perform(call).map_err(|error| match error.kind() {
                ErrorKind::NotFound | ErrorKind::UnexpectedEof => Fault::Missing,
                ErrorKind::AlreadyExists => Fault::Conflict,
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Fault::Full,
                _ => Fault::Refused(format!("{:?}: {error}", folder.0)),
            })
        }))
    }
}
