//! Images and block devices, as SCSI disks of the running VM.

use super::monitor::Monitor;
use crate::cannot;
use leap_os::lock;
use leap_runtime::soc::HostImage;
use serde_json::json;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::time::Duration;

pub struct Disks {
    monitor: &'static Monitor,
    free_targets: Mutex<BTreeSet<u8>>,
}

/// A disk of the VM, for as long as this lives.
pub struct Disk {
    pub image: HostImage,
    pub target: u8,
    disks: &'static Disks,
}

impl Disks {
    pub fn new(monitor: &'static Monitor) -> Self {
        Self { monitor, free_targets: BTreeSet::from_iter(0..=u8::MAX).into() }
    }

    pub fn plug(&'static self, image: HostImage) -> io::Result<Disk> {
        let Some(target) = lock(&self.free_targets).pop_first() else {
            image.undo();
            return Err(io::Error::other("a SoC VM takes at most 256 `file` stores"));
        };
        let disk = Disk { image, target, disks: self };
        disk.add().inspect_err(|_| disk.image.undo()).map_err(cannot("make a virtual disk"))?;
        Ok(disk)
    }
}

impl Disk {
    fn name(&self) -> String {
        format!("disk{}", self.target)
    }

    fn add(&self) -> io::Result<()> {
        let (Self { image, target, disks }, name) = (self, self.name());
        let (geometry, monitor) = (image.geometry(), &disks.monitor);
        // QEMU gets our own open file, and so holds its lock until its last write has landed.
        let set = json!({ "fdset-id": target });
        monitor.execute("add-fd", set.clone(), Some(image.file().as_fd()))?;
        let node = json!({
            "driver": if image.is_device() { "host_device" } else { "file" },
            "node-name": name,
            "filename": format!("/dev/fdset/{target}"),
            "read-only": geometry.read_only,
            "cache": { "direct": image.is_direct() },
            "locking": "off",
            "discard": "unmap",
        });
        let added = monitor.execute("blockdev-add", node, None);
        monitor.execute("remove-fd", set, None).and(added)?;
        let device = json!({
            "driver": "scsi-hd",
            "id": name,
            "drive": name,
            "scsi-id": target,
            "lun": 0,
            "logical_block_size": geometry.block_size,
            "physical_block_size": geometry.block_size,
            "discard_granularity": geometry.block_size,
            "write-cache": "on",
            "rerror": "report",
            "werror": "report",
        });
        monitor.execute("device_add", device, None).map(drop)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let monitor = &self.disks.monitor;
        if monitor.execute("device_del", json!({ "id": self.name() }), None).is_err() {
            // It was never added, or QEMU has ended.
            let _ = monitor.execute("blockdev-del", json!({ "node-name": self.name() }), None);
        } else {
            // QEMU lets go of the file a moment after the device has gone.
            let delete =
                || monitor.execute("blockdev-del", json!({ "node-name": self.name() }), None);
            let pause = |_: &io::Error| std::thread::sleep(Duration::from_millis(5));
            if !(0..200).any(|_| delete().inspect_err(pause).is_ok()) {
                return tracing::warn!("the SoC VM has not let go of an image");
            }
        }
        lock(&self.disks.free_targets).insert(self.target);
    }
}
