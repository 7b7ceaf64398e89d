//! Memory and devices that the host has lent, and how the agent learns that the runtime is done.
//!
//! Each is handed over as a newly opened file, with a lock on the byte whose number is the loan's.
//! Linux drops that lock with the file's last descriptor, mapping and request in flight.

use super::{pci_function, when_ready};
use crate::cannot;
use crate::wire::{SSD_SLOT, WINDOW_SLOT};
use leap_os::lock;
use leap_runtime::soc::LoanId;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// The VM's own devices. The runtime's `/dev` is the host's.
const DEVICES: &str = "/proc/1/root/dev";

/// Another opening of a loan's file, to look for its lock with; and a disk's folder in sysfs.
type Watch = (Arc<File>, Option<PathBuf>);

pub struct Borrowed {
    window_path: PathBuf,
    window: Arc<File>,
    loans: Mutex<HashMap<LoanId, Watch>>,
}

fn lock_byte(file: &File, command: i32, kind: i32, byte: u64) -> io::Result<i32> {
    let (l_type, l_start) = (kind as i16, byte as i64);
    let mut lock = libc::flock { l_type, l_whence: 0, l_start, l_len: 1, l_pid: 0 };
    // SAFETY: the lock commands take a pointer to a `flock`, and keep nothing.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn only_entry(folder: &Path) -> io::Result<std::ffi::OsString> {
    Ok(folder.read_dir()?.next().ok_or(io::ErrorKind::NotFound)??.file_name())
}

impl Borrowed {
    pub fn new() -> io::Result<Self> {
        // On ARM the plain file maps as device memory, where an unaligned access faults. On x86
        // the other one would let stores pass each other.
        let bar = if cfg!(target_arch = "aarch64") { "resource4_wc" } else { "resource4" };
        let window_path = pci_function(WINDOW_SLOT, 0).join(bar);
        let window = File::open(&window_path).map_err(cannot("open the window's BAR"))?.into();
        Ok(Self { window_path, window, loans: Mutex::default() })
    }

    fn track(&self, loan: LoanId, file: File, watch: Watch) -> io::Result<OwnedFd> {
        lock_byte(&file, libc::F_OFD_SETLK, libc::F_RDLCK, loan)?;
        lock(&self.loans).insert(loan, watch);
        Ok(file.into())
    }

    pub fn memory(&self, loan: LoanId, origin: u64) -> io::Result<OwnedFd> {
        let mut file = File::options().read(true).write(true).open(&self.window_path)?;
        file.seek(SeekFrom::Start(origin))?;
        self.track(loan, file, (self.window.clone(), None))
    }

    /// Has the kernel find a disk that was just plugged in, and opens it.
    pub fn disk(&self, loan: LoanId, target: u8, read_only: bool) -> io::Result<OwnedFd> {
        // The machine may have other adapters, but none with a driver.
        let adapters = Path::new("/sys/class/scsi_host");
        let adapter = only_entry(adapters)?;
        fs::write(adapters.join(&adapter).join("scan"), format!("0 {target} 0"))?;
        let address = format!("{}:0:{target}:0", &adapter.to_string_lossy()["host".len()..]);
        let folder = Path::new("/sys/bus/scsi/devices").join(&address);
        let (path, watch) = when_ready(|| {
            let path = Path::new(DEVICES).join(only_entry(&folder.join("block"))?);
            File::open(&path).map(|watch| (path, watch))
        })?;
        let mut options = File::options();
        let file = options.read(true).write(!read_only).custom_flags(libc::O_DIRECT).open(path)?;
        // This waits for the driver's probe, whose last step would undo the next setting.
        fs::write(folder.join("rescan"), "1")?;
        // Otherwise zeroing would fill the image, and not punch holes in it.
        let zeroing = folder.join("scsi_disk").join(address).join("zeroing_mode");
        fs::write(zeroing, "writesame_16_unmap")?;
        self.track(loan, file, (watch.into(), Some(folder)))
    }

    /// Waits until an SSD that was just plugged in is ready for VFIO, and opens a file of its folder.
    pub fn ssd(&self, loan: LoanId, port: u8) -> io::Result<OwnedFd> {
        let folder = when_ready(|| {
            let below = pci_function(SSD_SLOT, port).read_dir()?.flatten().map(|it| it.path());
            let bound = { below }.find(|folder| folder.join("vfio-dev").exists());
            bound.ok_or(io::ErrorKind::NotFound.into())
        });
        let path = folder.map_err(cannot("bind the SSD to vfio-pci in the SoC VM"))?.join("class");
        self.track(loan, File::open(&path)?, (File::open(path)?.into(), None))
    }

    /// Forgets the loans that the runtime no longer uses.
    pub fn take_unused(&self) -> Vec<LoanId> {
        let is_free = |loan, watch: &File| {
            lock_byte(watch, libc::F_OFD_GETLK, libc::F_WRLCK, loan).ok() == Some(libc::F_UNLCK)
        };
        let unused = Vec::from_iter(lock(&self.loans).extract_if(|&loan, it| is_free(loan, &it.0)));
        let remove = |(loan, (watch, disk)): (_, Watch)| {
            drop(watch);
            disk.map(|disk| fs::write(disk.join("delete"), "1"));
            loan
        };
        unused.into_iter().map(remove).collect()
    }
}
