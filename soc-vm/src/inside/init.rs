//! The VM's first process. It sets the machine up, runs the runtime once, and ends the VM.

use super::{HOST_ROOT, PIDS_VARIABLE, network, pci_function, when_ready};
use crate::cannot;
use crate::wire::{self, LINK_PORT, LOG_PORT, SHARE, Start, Up, WINDOW_SLOT};
use rustix::time::{ClockId, clock_settime};
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Returns only if this is not the first process of a machine.
pub fn init() -> io::Error {
    if std::process::id() != 1 || std::env::args_os().next().is_none_or(|name| name != "/init") {
        return io::Error::other("this is only for a SoC VM's own use");
    }
    if let Err(error) = run() {
        tracing::error!("{error}");
    }
    // SAFETY: it takes no pointer. QEMU exits where it would reboot.
    unsafe { libc::reboot(libc::RB_AUTOBOOT) };
    io::Error::last_os_error()
}

fn run() -> io::Result<()> {
    for (kind, folder) in [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev")] {
        mount(kind, kind, folder, "")?;
    }
    load_modules()?;
    let (mut link, log) = (open_port(LINK_PORT)?, open_port(LOG_PORT)?);
    writeln!(link, "{}", wire::greeting())?;
    let start = wire::receive::<Start>(&mut BufReader::new(&link))?;
    let Start { manifest, environment, since_epoch, pids } =
        start.ok_or(io::ErrorKind::BrokenPipe)?;
    clock_settime(ClockId::Realtime, since_epoch.try_into().map_err(io::Error::other)?)?;
    network::set_up().map_err(cannot("set the network up"))?;
    // Nothing is cached, so the runtime sees each edit of the manifest at once.
    mount(SHARE, "9p", HOST_ROOT, "trans=virtio,version=9p2000.L,msize=262144,cache=none")?;
    for (kind, folder) in [("proc", "proc"), ("sysfs", "sys")] {
        mount(kind, kind, &format!("{HOST_ROOT}/{folder}"), "")?;
    }

    let status = Command::new("/init")
        .args(["soc", "runtime", "--file"])
        .arg(manifest)
        .envs(environment)
        // The launcher's libraries and its loader's settings are not this machine's.
        .env_remove("LD_PRELOAD")
        .env(PIDS_VARIABLE, serde_json::to_string(&pids)?)
        .stdin(link.try_clone()?)
        .stdout(log.try_clone()?)
        .stderr(log)
        .status()?;
    // The runtime may have died within a line.
    link.write_all(b"\n")?;
    wire::send(link, &Up::Ended(status.to_string(), status.code().map(|code| code as u8)))
}

fn mount(source: &str, kind: &str, folder: &str, options: &str) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let [source, kind, target, options] = [source, kind, folder, options].map(CString::new);
    let (source, kind, target, options) = (source?, kind?, target?, options?);
    // SAFETY: each string is valid for the call.
    match unsafe {
        libc::mount(source.as_ptr(), target.as_ptr(), kind.as_ptr(), 0, options.as_ptr().cast())
    } {
        0 => Ok(()),
        _ => Err(cannot(format!("mount {folder}"))(io::Error::last_os_error())),
    }
}

fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn load_modules() -> io::Result<()> {
    let mut modules = entries("/modules");
    modules.sort();
    for path in modules {
        let name = path.to_string_lossy();
        let name = name.split_once('-').unwrap_or_default().1;
        let options = match name {
            // The agent finds each disk itself, when it is told of one.
            "scsi_mod" => c"scan=manual",
            // Every NVMe SSD is the runtime's, and it takes no interrupts from them.
            "vfio_pci" => {
                c"ids=ffffffff:ffffffff:ffffffff:ffffffff:010802:ffffff disable_idle_d3=1"
            }
            "vfio_iommu_type1" => c"allow_unsafe_interrupts=1",
            _ => c"",
        };
        let module = File::open(&path)?;
        // SAFETY: the descriptor and the string are valid for the call.
        if unsafe { libc::syscall(libc::SYS_finit_module, module.as_raw_fd(), options.as_ptr(), 0) }
            != 0
        {
            return Err(cannot(format!("load {}", path.display()))(io::Error::last_os_error()));
        }
        if name == "virtio_iommu" {
            // The other devices have waited for it, and now come in order, the window last.
            let is_virtio = |it: &PathBuf| it.join("features").exists();
            let has_come = || entries(pci_function(WINDOW_SLOT, 0)).iter().any(is_virtio);
            when_ready(|| has_come().then_some(()).ok_or(io::ErrorKind::TimedOut.into()))
                .map_err(cannot("find the devices behind the IOMMU"))?;
        }
    }
    Ok(())
}

fn open_port(name: &str) -> io::Result<File> {
    let is_named =
        |port: &PathBuf| fs::read_to_string(port.join("name")).is_ok_and(|it| it.trim() == name);
    when_ready(|| {
        let port = entries("/sys/class/virtio-ports").into_iter().find(is_named);
        let device = port.as_deref().and_then(Path::file_name).ok_or(io::ErrorKind::NotFound)?;
        File::options().read(true).write(true).open(Path::new("/dev").join(device))
    })
    .map_err(cannot(format!("open the serial port {name}")))
}
