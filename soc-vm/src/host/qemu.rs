//! The QEMU process.

use super::listeners::Door;
use super::parts::Parts;
use super::ssds;
use crate::wire::{DOOR, GATEWAY, LINK_PORT, LOG_PORT, SHARE, VM_ADDRESS, WINDOW_SLOT};
use crate::{Arch, cannot};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{self, Signal};
use std::collections::VecDeque;
use std::fs::{File, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;
use std::time::Duration;
use tempfile::TempDir;

/// The lines of the console, and of QEMU's own output, that a failure shows.
const LAST_LINES: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Accelerator {
    Kvm,
    Emulation,
}

impl Accelerator {
    /// Many times what a boot takes, since the host may be busy.
    pub fn boot_limit(self) -> Duration {
        Duration::from_secs(if self == Self::Kvm { 20 } else { 300 })
    }
}

pub struct Vm {
    qemu: Child,
    log: Option<JoinHandle<()>>,
    console: Option<JoinHandle<VecDeque<String>>>,
}

/// Our ends of the VM's devices.
pub struct Ports {
    pub link: UnixStream,
    pub window: UnixStream,
    pub monitor: UnixStream,
    pub door: TempDir,
}

impl Vm {
    /// QEMU is killed when the calling thread ends.
    pub fn start(
        parts: &Parts,
        image: &File,
        loops: usize,
        accelerator: Accelerator,
    ) -> io::Result<(Self, Ports)> {
        let image = image.try_clone()?;
        let mut command = Command::new(&parts.qemu);
        command.args(["-initrd", &format!("/proc/self/fd/{}", image.as_raw_fd())]);
        let mut inherited = vec![OwnedFd::from(image)];
        let mut port = |name: &str| {
            let (ours, theirs) = UnixStream::pair()?;
            command.args(["-chardev", &format!("socket,id={name},fd={}", theirs.as_raw_fd())]);
            inherited.push(theirs.into());
            io::Result::Ok(ours)
        };
        let private = Permissions::from_mode(0o700);
        let door = tempfile::Builder::new().prefix("leap-").permissions(private).tempdir()?;
        let (link, window, monitor) = (port("link")?, port("window")?, port("monitor")?);
        let log = port("log")?;
        add_machine(&mut command, parts, loops, accelerator);
        add_devices(&mut command, &door);
        if parts.ssds.is_ok() {
            command.args(ssds::devices().iter().flat_map(|device| ["-device", device]));
        }

        let (console, to_console) = io::pipe()?;
        command.stdin(Stdio::null()).stdout(to_console.try_clone()?).stderr(to_console);
        let launcher = process::getpid();
        let prepare = move || {
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            if process::getppid() != Some(launcher) {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
            Ok(inherited.iter().try_for_each(|it| fcntl_setfd(it, FdFlags::empty()))?)
        };
        // SAFETY: the closure only makes system calls; it neither allocates nor locks.
        let qemu = unsafe { command.pre_exec(prepare) }.spawn().map_err(cannot("start QEMU"))?;
        let log = Some(std::thread::spawn(|| copy_log(log)));
        let console = Some(std::thread::spawn(|| follow_console(console)));
        Ok((Self { qemu, log, console }, Ports { link, window, monitor, door }))
    }

    /// Ends QEMU, unless the VM is about to, and returns its last lines.
    pub fn finish(&mut self, is_ending: bool) -> String {
        if !is_ending {
            let _ = self.qemu.kill();
        }
        let _ = self.qemu.wait();
        self.log.take().map(JoinHandle::join);
        let lines = self.console.take().and_then(|console| console.join().ok());
        lines.iter().flatten().fold(String::new(), |text, line| text + "\n  " + line)
    }
}

fn add_machine(command: &mut Command, parts: &Parts, loops: usize, accelerator: Accelerator) {
    let Parts { arch, memory_mib, .. } = *parts;
    // With one CPU or thread, emulated atomics would not be atomic towards the host.
    let accelerator = if accelerator == Accelerator::Kvm { "kvm" } else { "tcg,thread=multi" };
    command.args(["-accel", accelerator, "-smp", &(loops.max(1) + 1).to_string()]);
    // Emulating all of a new ARM processor, with its pointer authentication, is much slower.
    let cpu = if arch == Arch::Aarch64 && arch != Arch::NATIVE { "cortex-a72" } else { "max" };
    let machine = arch.pick("q35", "virt,gic-version=max");
    let console = arch.pick("console=ttyS0 no_timer_check", "console=ttyAMA0");
    command
        .args(["-cpu", cpu, "-machine", &format!("{machine},memory-backend=ram")])
        .args(["-m", &format!("{memory_mib}M"), "-object"])
        .arg(format!("memory-backend-memfd,id=ram,size={memory_mib}M,share=on"))
        .args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"])
        .args(["-serial", "stdio", "-qmp", "chardev:monitor", "-kernel"])
        .arg(&parts.kernel)
        .arg("-append")
        // The VM runs one program, which has nothing to keep from itself.
        .arg(format!("{console} quiet panic=-1 mitigations=off cryptomgr.notests -- soc init"));
}

fn add_devices(command: &mut Command, door: &TempDir) {
    let door = Door::path(door).to_string_lossy().replace(',', ",,");
    let network = format!("net={GATEWAY}/24,host={GATEWAY},ipv6=off");
    let devices = [
        // QEMU maps files only for a device that has a driver, so this one claims to be a console.
        format!(
            "vhost-user-test-device-pci,chardev=window,virtio-id=3,num_vqs=2,addr={WINDOW_SLOT}"
        ),
        "virtio-serial-pci,max_ports=3".into(),
        format!("virtserialport,chardev=link,name={LINK_PORT}"),
        format!("virtserialport,chardev=log,name={LOG_PORT}"),
        "virtio-scsi-pci,hotplug=off".into(),
        "virtio-net-pci,netdev=net,romfile=".into(),
        format!("virtio-9p-pci,fsdev=share,mount_tag={SHARE}"),
    ];
    command
        .args(["-fsdev", "local,id=share,path=/,security_model=none,multidevs=remap", "-netdev"])
        .arg(format!("user,id=net,{network},hostfwd=unix:{door}-{VM_ADDRESS}:{DOOR}"))
        .args(devices.iter().flat_map(|device| ["-device", device]));
}

/// By whole lines, since the glue logs to the same place.
fn copy_log(log: UnixStream) {
    for line in BufReader::new(log).split(b'\n').map_while(Result::ok) {
        let _ = io::stderr().write_all(&[&line[..], b"\n"].concat());
    }
}

fn follow_console(console: io::PipeReader) -> VecDeque<String> {
    let mut last = VecDeque::new();
    for line in BufReader::new(console).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line).replace(char::is_control, "");
        tracing::debug!("SoC VM: {line}");
        if last.len() == LAST_LINES {
            last.pop_front();
        }
        last.push_back(line);
    }
    last
}
