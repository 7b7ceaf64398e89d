//! Finds what a SoC VM is made of, or says how to install it.

use super::ssds::Source;
use crate::Arch;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The first with vhost-user's shared memory regions.
const OLDEST_QEMU: [u64; 2] = [11, 1];
const DEFAULT_MEMORY_MIB: u64 = 2048;
const LEAST_MEMORY_MIB: u64 = 512;

pub struct Parts {
    pub arch: Arch,
    pub qemu: PathBuf,
    pub kernel: PathBuf,
    pub modules: PathBuf,
    /// `leap` for the VM's processor.
    pub program: PathBuf,
    /// The program is this one, which may need the libraries that it has loaded.
    pub is_own_program: bool,
    pub memory_mib: u64,
    /// Where SSDs come from, or why the VM can have none.
    pub ssds: Result<Source, &'static str>,
}

fn setting(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The numbers in a version, in order.
fn numbers(text: &str) -> Vec<u64> {
    text.split(|it: char| !it.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
}

fn holds(path: &Path, offset: u64, magic: &[u8]) -> io::Result<bool> {
    let mut found = vec![0; magic.len()];
    Ok(File::open(path)?.read_exact_at(&mut found, offset).is_ok() && found == magic)
}

impl Parts {
    /// An error lists all that is missing.
    pub fn find(arch: Arch) -> io::Result<Self> {
        match (qemu(arch), kernel(arch), program(arch), memory_mib()) {
            (Ok(qemu), Ok((kernel, modules)), Ok(program), Ok(memory_mib)) => {
                let is_own_program = program.is_none();
                let program = program.unwrap_or("/proc/self/exe".into());
                let ssds = ssds(&modules);
                Ok(Self { arch, qemu, kernel, modules, program, is_own_program, memory_mib, ssds })
            }
            (qemu, kernel, program, memory) => {
                let problems = [qemu.err(), kernel.err(), program.err(), memory.err()];
                let list = Vec::from_iter(problems.into_iter().flatten()).join("\n- ");
                Err(io::Error::other(format!("error: the SoC VM cannot start:\n- {list}")))
            }
        }
    }
}

fn qemu(arch: Arch) -> Result<PathBuf, String> {
    let qemu = setting("LEAP_SOC_QEMU").unwrap_or(format!("qemu-system-{}", arch.name()).into());
    let problem = match Command::new(&qemu).arg("-version").stdin(Stdio::null()).output() {
        Err(error) => format!("cannot be run: {error}"),
        Ok(output) => match numbers(&String::from_utf8_lossy(&output.stdout))[..] {
            [major, minor, ..] if [major, minor] >= OLDEST_QEMU => return Ok(qemu),
            [major, minor, ..] => format!("is version {major}.{minor}"),
            _ => "does not tell its version".into(),
        },
    };
    let ([major, minor], package) = (OLDEST_QEMU, arch.pick("x86", "arm"));
    Err(format!(
        "{} {problem}. Install QEMU {major}.{minor} or later (on Debian 13: `sudo apt install -t \
         trixie-backports qemu-system-{package}`), or name one in LEAP_SOC_QEMU",
        qemu.display()
    ))
}

/// A kernel at `ROOT/boot/vmlinuz-RELEASE`, with its folder of modules.
fn check_kernel(arch: Arch, kernel: PathBuf) -> Result<(PathBuf, PathBuf), String> {
    let (offset, magic) = arch.pick((0x202, b"HdrS"), (0x38, b"ARMd"));
    let name = kernel.display();
    if !holds(&kernel, offset, magic).map_err(|error| format!("{name} cannot be read: {error}"))? {
        return Err(format!("{name} is not a Linux kernel for {}", arch.name()));
    }
    let release = kernel.file_name().and_then(|name| name.to_str()?.strip_prefix("vmlinuz-"));
    let places = release.iter().flat_map(|release| {
        ["../lib/modules", "../usr/lib/modules"].map(|it| kernel.with_file_name(it).join(release))
    });
    let modules = { places }.find(|place| place.is_dir());
    Ok((kernel.clone(), modules.ok_or(format!("{name} has no modules in ../lib/modules"))?))
}

fn kernel(arch: Arch) -> Result<(PathBuf, PathBuf), String> {
    let unpacked = format!("/usr/local/lib/leap/{}", arch.name());
    let mut kernels = Vec::from_iter(setting("LEAP_SOC_KERNEL"));
    if kernels.is_empty() {
        let folders = ["/boot".into(), format!("{unpacked}/boot")].map(std::fs::read_dir);
        let all = folders.into_iter().flatten().flatten().flatten();
        let named = all.filter(|it| it.file_name().to_string_lossy().starts_with("vmlinuz-"));
        kernels.extend(named.map(|entry| entry.path()));
        kernels.sort_by_key(|path| path.file_name().map(|it| numbers(&it.to_string_lossy())));
    }
    let none = Err(format!("there is no Linux kernel for {}", arch.name()));
    let newest = kernels.into_iter().fold(none, |older, kernel| {
        check_kernel(arch, kernel).or_else(|problem| older.map_err(|_| problem))
    });
    let debian = arch.pick("amd64", "arm64");
    let command = match arch == Arch::NATIVE {
        true => format!("sudo apt install linux-image-{debian}"),
        // Installing it would make it one of this machine's own kernels.
        false => format!(
            "sudo dpkg --add-architecture {debian} && sudo apt update && apt download $(apt-cache \
             depends linux-image-{debian}:{debian} | grep -o 'linux-image-[0-9].*') && sudo mkdir \
             -p {unpacked} && sudo dpkg-deb -x linux-image-*_{debian}.deb {unpacked}"
        ),
    };
    newest
        .map_err(|it| format!("{it}. Install one with `{command}`, or name one in LEAP_SOC_KERNEL"))
}

pub fn build_advice(arch: Arch) -> String {
    let name = arch.name();
    format!(
        "build it in Leap's source folder with `cargo xtask cross --release --arch {name}`, and put \
         it beside this program as leap-{name}, or name it in LEAP_SOC_PROGRAM"
    )
}

/// `None` is this very program.
fn program(arch: Arch) -> Result<Option<PathBuf>, String> {
    const MACHINE_OFFSET: u64 = 18;
    let name = arch.name();
    let path = match setting("LEAP_SOC_PROGRAM") {
        Some(path) => path,
        None if arch == Arch::NATIVE => return Ok(None),
        None => std::env::current_exe().unwrap_or_default().with_file_name(format!("leap-{name}")),
    };
    let problem = match holds(&path, MACHINE_OFFSET, &[arch.pick(62, 183), 0]) {
        Ok(true) => return Ok(Some(path)),
        Ok(false) => "is not a program for that processor".into(),
        Err(error) => format!("cannot be read: {error}"),
    };
    Err(format!("Leap for {name}, {}, {problem}; {}", path.display(), build_advice(arch)))
}

fn ssds(modules: &Path) -> Result<Source, &'static str> {
    let groups = std::fs::read_dir("/sys/kernel/iommu_groups");
    let source = match setting("LEAP_SOC_SSDS").and_then(|it| std::path::absolute(it).ok()) {
        Some(folder) => Source::Images(folder),
        None if groups.is_ok_and(|mut groups| groups.next().is_some()) => Source::Host,
        None => {
            return Err("the host has no IOMMU: turn it on in the firmware and, on Intel, boot \
                        with intel_iommu=on");
        }
    };
    let lack = "its kernel lacks CONFIG_VIRTIO_IOMMU: name another in LEAP_SOC_KERNEL";
    super::modules::has_iommu(modules).then_some(source).ok_or(lack)
}

fn memory_mib() -> Result<u64, String> {
    let Some(text) = setting("LEAP_SOC_MIB") else { return Ok(DEFAULT_MEMORY_MIB) };
    let mib = text.to_str().and_then(|text| text.parse().ok());
    mib.filter(|&mib| mib >= LEAST_MEMORY_MIB)
        .ok_or(format!("LEAP_SOC_MIB must be a number, {LEAST_MEMORY_MIB} or more"))
}
