//! The kernel's modules that the VM's devices need.

use crate::cannot;
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Those that have no file are taken to be built in.
pub fn wanted(with_ssds: bool) -> Vec<&'static str> {
    let for_ssds = ["virtio_iommu", "vfio_iommu_type1", "vfio_pci"];
    let rest = ["virtio_console", "virtio_net", "virtio_scsi", "sd_mod", "9pnet_virtio", "9p"];
    [&["virtio_pci"][..], if with_ssds { &for_ssds } else { &[] }, &rest].concat()
}

/// Whether the kernel whose modules are in `folder` has the driver for the VM's IOMMU.
pub fn has_iommu(folder: &Path) -> bool {
    let files = folder.join("kernel/drivers/iommu").read_dir().into_iter().flatten().flatten();
    let built_in = std::fs::read_to_string(folder.join("modules.builtin")).unwrap_or_default();
    let mut names = files.map(|file| file.file_name().to_string_lossy().into()).chain([built_in]);
    names.any(|names| names.contains("virtio-iommu.ko"))
}

/// The modules that have not been taken yet. A kernel that was only unpacked has no index.
pub struct Modules(HashMap<String, PathBuf>);

impl Modules {
    pub fn list(folder: &Path) -> io::Result<Self> {
        let (mut modules, mut folders) = (HashMap::new(), vec![folder.join("kernel")]);
        while let Some(folder) = folders.pop() {
            for entry in folder.read_dir().map_err(cannot(format!("read {}", folder.display())))? {
                let entry = entry?;
                if entry.file_type()?.is_dir() {
                    folders.push(entry.path());
                } else if let Some((name, _)) =
                    entry.file_name().to_string_lossy().split_once(".ko")
                {
                    modules.insert(name.replace('-', "_"), entry.path());
                }
            }
        }
        Ok(Self(modules))
    }

    /// Adds a module's name and contents to `order`, after those that it depends on.
    pub fn take(&mut self, name: &str, order: &mut Vec<(String, Vec<u8>)>) -> io::Result<()> {
        let Some((name, path)) = self.0.remove_entry(&name.replace('-', "_")) else {
            return Ok(());
        };
        let contents = unpack(&path)?;
        let list = contents.split(|&byte| byte == 0).find_map(|it| it.strip_prefix(b"depends="));
        for needed in String::from_utf8_lossy(list.unwrap_or_default()).split(',') {
            self.take(needed, order)?;
        }
        order.push((name, contents));
        Ok(())
    }
}

fn unpack(path: &Path) -> io::Result<Vec<u8>> {
    let (tool, package) = match path.extension().and_then(|it| it.to_str()) {
        Some("xz") => ("xz", "xz-utils"),
        Some("zst") => ("zstd", "zstd"),
        Some("gz") => ("gzip", "gzip"),
        _ => return std::fs::read(path),
    };
    let output = Command::new(tool).args(["-dc", "--"]).arg(path).output();
    let output = output.map_err(cannot(format!("run {tool} (`sudo apt install {package}`)")))?;
    let complaint = || io::Error::other(String::from_utf8_lossy(&output.stderr).into_owned());
    if output.status.success() { Ok(output.stdout) } else { Err(complaint()) }
}
