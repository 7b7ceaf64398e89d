//! Does on the host what the runtime cannot do in the VM. Each of these may block.

use super::relay::{Loan, Relay};
use crate::wire::Handle;
use leap_os::lock;
use leap_proto::link::Request;
use leap_runtime::soc::{Ask, HostImage, WantedImage, listen_tcp, lock_folder, ssd_refusal};
use rustix::fs::{FallocateFlags, fallocate, fstat, ftruncate};
use rustix::io::retry_on_intr;
use serde_json::{Value, json};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

type Answer = io::Result<(Value, Option<Handle>)>;

impl Relay {
    pub fn answer(&'static self, ask: Ask) -> Answer {
        let listen = |socket| Ok((Value::Null, Some(self.lend_listener(socket)?)));
        let not_lent = || io::Error::other("the host has not lent that");
        match ask {
            Ask::Memory { name, len } => self.keep_memory(name, len),
            Ask::Allocate { memory, free, offset, len } => {
                let Some(Loan::Memory(pane)) = self.loan(memory) else { return Err(not_lent()) };
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let mode = if free { punch } else { FallocateFlags::empty() };
                if len > 0 {
                    retry_on_intr(|| fallocate(&pane.file, mode, offset, len))?;
                }
                Ok((Value::Null, None))
            }
            Ask::LockFolder(path) => {
                let folder = lock_folder(&path)?;
                *lock(&self.folder) = Some(folder);
                Ok((Value::Null, None))
            }
            Ask::ListenUnix(path) => listen(leap_os::listen(&path)?.0.into()),
            Ask::ListenTcp(address) => listen(listen_tcp(&address)?),
            Ask::OpenImage(wanted) => self.open_image(wanted),
            Ask::Ssd(address) => self.pass_ssd(&address),
            Ask::Image(disk, question) => match self.loan(disk) {
                Some(Loan::Disk(disk)) => Ok((disk.image.answer(question)?, None)),
                _ => Err(not_lent()),
            },
        }
    }

    fn keep_memory(&self, name: String, len: u64) -> Answer {
        // Only whole pages can be shown. With one to spare, the file's size still tells the length.
        let spare = rustix::param::page_size() as u64;
        let size = len.checked_add(spare).ok_or(io::ErrorKind::OutOfMemory)?;
        let fetched = self.glue.ask(&Request::Fetch { name: name.clone() }, None)?;
        let kept = fetched.recv().map_err(io::Error::other)?.1.pop();
        let is_new = kept.is_none();
        let file = kept.map_or_else(|| leap_os::sealed_memory("leap-kept", size), Ok)?;
        let size = size.max(fstat(&file)?.st_size as u64);
        ftruncate(&file, size)?;
        let (loan, origin) = self.show(file.try_clone()?)?;
        self.glue.ask(&Request::Keep { name }, Some(file.as_fd()))?;
        Ok((json!((loan, size - spare, is_new)), Some(Handle::Memory { loan, origin })))
    }

    fn pass_ssd(&'static self, address: &str) -> Answer {
        if let Some(refusal) = ssd_refusal(address).filter(|_| self.ssds.are_real()) {
            return Ok((refusal, None));
        }
        let ssd = Arc::new(self.ssds.plug(address)?);
        let port = ssd.port;
        let loan = self.lend(|_| Ok(Loan::Ssd { _plugged: ssd }))?;
        Ok((Value::Null, Some(Handle::Ssd { loan, port })))
    }

    fn open_image(&'static self, wanted: WantedImage) -> Answer {
        let (image, outcome) = HostImage::open(wanted);
        let Some(image) = image else { return Ok((json!((0, outcome)), None)) };
        let read_only = image.geometry().read_only;
        let disk = Arc::new(self.disks.plug(image)?);
        let target = disk.target;
        let loan = self.lend(|_| Ok(Loan::Disk(disk)))?;
        Ok((json!((loan, outcome)), Some(Handle::Disk { loan, target, read_only })))
    }
}
