//! What every core knows of an open image: whether it is there, and what has gone wrong.

use super::WRITES_LOST;
use super::facts::{Facts, is_deleted};
use super::image::{Image, Wanted};
use super::lock::Writer;
use super::operation::{Operation, is_blank};
use super::record::Record;
use super::virtual_disk::VirtualDisk;
use crate::backends::helper::unblock;
use leap_os::lock;
use leap_sdk::prelude::*;
use leap_sdk::{Kept, State, Time};
use rustix::io::Errno;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

const CHECK_NANOS: u64 = 1_000_000_000;
/// A file system with less than this to spare still counts as full.
const ROOM_BYTES: u64 = 1 << 20;

pub struct Shared {
    /// Its number stays the same, even when it comes to stand for a restored image or for nothing.
    pub file: File,
    pub geometry: Geometry,
    pub is_device: bool,
    pub direct_alignment: Option<usize>,
    wanted: Wanted,
    kept: Kept,
    is_gone: AtomicBool,
    holds_data: AtomicBool,
    /// Something was changed since the last sync began.
    is_dirty: AtomicBool,
    has_write_error: AtomicBool,
    syncs_begun: AtomicU64,
    /// The number of the last sync that succeeded, held while one runs.
    last_sync: tokio::sync::Mutex<u64>,
    details: Mutex<Details>,
}

struct Details {
    record: Record,
    writer: Option<Writer>,
    virtual_disk: Option<VirtualDisk>,
    is_closed: bool,
    /// What is wrong with the file itself.
    trouble: Option<String>,
    /// The last request that failed, until its cause has gone.
    failure: Option<(Operation, Errno)>,
}

/// Looks at the image every second. All stores do so at the same moment, so an idle loop wakes once.
pub async fn watch(shared: Arc<Shared>, context: Context) {
    loop {
        let next = (context.now().as_nanos() + 1).next_multiple_of(CHECK_NANOS);
        context.sleep_until(Time::from_nanos(next)).await;
        let checker = shared.clone();
        if unblock(move || checker.check()).await {
            shared.try_to_save_record(&context).await;
        }
    }
}

impl Shared {
    pub fn new(image: Image, kept: Kept) -> Self {
        let Image {
            file,
            wanted,
            geometry,
            is_device,
            direct_alignment,
            record,
            writer,
            virtual_disk,
        } = image;
        Self {
            is_gone: false.into(),
            holds_data: record.holds_data.into(),
            is_dirty: wanted.is_restart.into(),
            has_write_error: false.into(),
            syncs_begun: 0.into(),
            last_sync: 0.into(),
            details: Details {
                record,
                writer,
                virtual_disk,
                is_closed: false,
                trouble: None,
                failure: None,
            }
            .into(),
            file,
            geometry,
            is_device,
            direct_alignment,
            wanted,
            kept,
        }
    }

    fn details(&self) -> MutexGuard<'_, Details> {
        lock(&self.details)
    }

    pub async fn save_record(&self, context: &Context) -> Setup {
        let record = self.details().record.clone();
        record.save(context).await
    }

    async fn try_to_save_record(&self, context: &Context) {
        if let Err(error) = self.save_record(context).await {
            tracing::warn!(store = self.wanted.store, %error, "cannot record the image");
        }
    }

    #[inline]
    pub fn holds_data(&self) -> bool {
        self.holds_data.load(SeqCst)
    }

    pub async fn note_first_write(&self, context: &Context) {
        if !self.holds_data.swap(true, SeqCst) {
            self.details().record.holds_data = true;
            self.try_to_save_record(context).await;
        }
    }

    pub fn is_dirty(&self) -> bool {
        self.is_dirty.load(SeqCst)
    }

    /// Notes a write that succeeded. Cores share these lines, so they are seldom stored to.
    #[inline]
    pub fn changed(&self) {
        if !self.is_dirty() {
            self.is_dirty.store(true, SeqCst);
        }
        if self.has_write_error.load(SeqCst) {
            self.has_write_error.store(false, SeqCst);
            self.details().failure.take_if(|(_, error)| !is_full(*error));
        }
    }

    #[cold]
    pub fn failed(&self, operation: Operation, error: Errno) -> Error {
        if self.details().failure.replace((operation, error)).is_none() {
            tracing::warn!(store = self.wanted.store, %error, "a request to the file failed");
        }
        self.has_write_error.store(!matches!(operation, Operation::Read { .. }), SeqCst);
        match error {
            _ if is_full(error) => Error::Full,
            Errno::ROFS | Errno::PERM => Error::ReadOnly,
            Errno::NODEV | Errno::NXIO | Errno::STALE => Error::Unavailable,
            _ => Error::Io,
        }
    }

    /// Runs `sync`, unless one that began after this call serves as well.
    ///
    /// Linux reports a lost write to one sync only, and lets later ones succeed. So they run one
    /// at a time, and a loss is remembered for as long as the node runs.
    pub async fn sync(&self, sync: impl Future<Output = Result<usize, Errno>>) -> Result {
        let earlier = self.syncs_begun.load(SeqCst);
        let mut last = self.last_sync.lock().await;
        if *last <= earlier {
            let number = self.syncs_begun.fetch_add(1, SeqCst) + 1;
            let was_dirty = self.is_dirty.swap(false, SeqCst);
            if let Err(error) = sync.await {
                if was_dirty || self.is_dirty() || self.direct_alignment.is_none() {
                    self.kept.store(WRITES_LOST, 1);
                }
                return Err(self.failed(Operation::Sync, error));
            }
            *last = number;
        }
        if self.kept.load(WRITES_LOST) == 0 { Ok(()) } else { Err(Error::Io) }
    }

    #[inline]
    pub fn check_present(&self) -> Result {
        if self.is_gone.load(SeqCst) { Err(Error::Unavailable) } else { Ok(()) }
    }

    fn virtual_disk(&self) -> Option<VirtualDisk> {
        crate::soc::host().and_then(|_| self.details().virtual_disk)
    }

    /// It blocks.
    pub fn is_blank(&self, range: Range<u64>) -> Result<bool, Errno> {
        match self.virtual_disk() {
            Some(disk) => disk.is_blank(range),
            None => is_blank(&self.file, range),
        }
    }

    /// Nothing in a deleted file is durable, whatever a sync says.
    pub async fn check_linked(&self) -> Result {
        let is_gone = match self.virtual_disk() {
            Some(disk) => Box::pin(unblock(move || disk.facts().is_gone)).await,
            None => is_deleted(&self.file),
        };
        if is_gone { Err(Error::Unavailable) } else { Ok(()) }
    }

    /// Closes the file, and so unlocks it, though handles to the store may linger.
    pub fn release(&self) {
        let mut details = self.details();
        (details.is_closed, details.writer) = (true, None);
        self.is_gone.store(true, SeqCst);
        let _ = File::open("/").map(|nothing| self.stand_for(&nothing));
    }

    fn stand_for(&self, other: &File) {
        // SAFETY: both descriptors are open, and ours stays open.
        unsafe { libc::dup3(other.as_raw_fd(), self.file.as_raw_fd(), libc::O_CLOEXEC) };
    }

    /// Brings the health up to date, and says whether a restored image was taken up. It blocks.
    fn check(&self) -> bool {
        let path = &self.wanted.path;
        let facts @ Facts { len, is_named, .. } = match self.virtual_disk() {
            Some(disk) => disk.facts(),
            None => Facts::of(&self.file, path, self.is_device),
        };
        let (mut is_gone, mut restored) = (true, false);
        let trouble = if facts.is_gone {
            self.is_gone.store(true, SeqCst);
            let outcome = match facts.name_exists {
                true => self.take_up_restored(),
                false => Err(SetupError::new(format!("{path:?} has vanished"))),
            };
            (is_gone, restored) = (outcome.is_err(), outcome.is_ok());
            outcome.err().map(|error| error.message)
        } else if len < self.geometry.size {
            Some(format!("{path:?} was cut to {len} of its {} bytes", self.geometry.size))
        } else {
            is_gone = false;
            (!is_named).then(|| format!("{path:?} was moved: put it back before the next restart"))
        };

        let failure = self.details().failure;
        let has_passed = restored || failure.is_some_and(|failure| self.has_passed(failure));
        let mut details = self.details();
        if !details.is_closed {
            details.failure.take_if(|_| has_passed);
            if let Some(trouble) = trouble.as_ref().filter(|_| trouble != details.trouble) {
                tracing::warn!(store = self.wanted.store, "{trouble}");
            }
            details.trouble = trouble;
            self.is_gone.store(is_gone, SeqCst);
        }
        restored
    }

    fn has_passed(&self, (operation, error): (Operation, Errno)) -> bool {
        match operation {
            _ if is_full(error) => rustix::fs::fstatvfs(&self.file)
                .is_ok_and(|space| space.f_bavail.saturating_mul(space.f_frsize) >= ROOM_BYTES),
            Operation::Read { offset } => {
                is_blank(&self.file, offset..offset + u64::from(self.geometry.block_size)).is_ok()
            }
            // A write that succeeds clears the others.
            _ => false,
        }
    }

    /// Switches to the file that now has our path, if a restart would accept it as it is.
    fn take_up_restored(&self) -> Setup {
        let known = Some(self.details().record.clone());
        self.details().writer = None;
        let wanted = Wanted { known, size: None, is_restart: false, ..self.wanted.clone() };
        let (image, _) = Image::open(wanted)?;
        if image.geometry != self.geometry || image.direct_alignment != self.direct_alignment {
            let path = &self.wanted.path;
            return Err(SetupError::new(format!("{path:?} is back, with another size or shape")));
        }
        if self.is_dirty() && self.file.sync_data().is_err() {
            self.kept.store(WRITES_LOST, 1);
        }
        let mut details = self.details();
        if !details.is_closed {
            self.stand_for(&image.file);
            (details.record, details.writer) = (image.record, image.writer);
            details.virtual_disk = image.virtual_disk;
            tracing::warn!(store = self.wanted.store, "the image is back, and is served as found");
        }
        Ok(())
    }

    pub fn status(&self, status: &mut Status) {
        let (details, path) = (self.details(), &self.wanted.path);
        if let Some(trouble) = details.trouble.as_ref().filter(|_| self.check_present().is_err()) {
            status.report(State::Failed, trouble);
        } else if self.kept.load(WRITES_LOST) != 0 {
            let advice = "flushes fail until the node is restarted";
            status.report(
                State::Failed,
                format!("a sync of {path:?} failed and may have lost writes: {advice}"),
            );
        } else if let Some((_, error)) = details.failure {
            status.report(State::Degraded, format!("{path:?}: {error}"));
        } else if let Some(trouble) = &details.trouble {
            status.report(State::Degraded, trouble);
        }
    }
}

fn is_full(error: Errno) -> bool {
    matches!(error, Errno::NOSPC | Errno::DQUOT)
}
