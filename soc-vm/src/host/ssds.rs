//! The host's NVMe SSDs, passed through to the running VM.
//!
//! The VM has an IOMMU of its own, so the runtime drives an SSD through VFIO just as on a host.
//! QEMU repeats each of its mappings in the host's IOMMU, those of guests' memory included.

use super::monitor::Monitor;
use crate::cannot;
use crate::wire::{SSD_PORTS, SSD_SLOT};
use leap_os::lock;
use serde_json::{Value, json};
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How long an SSD may take to leave this VM, or a dead one.
const LEAVING_LIMIT: Duration = Duration::from_secs(15);
const PAUSE: Duration = Duration::from_millis(20);

pub enum Source {
    Host,
    /// A folder of raw images, named by PCI address, for QEMU to emulate SSDs on.
    Images(PathBuf),
}

#[derive(Clone, Copy, PartialEq)]
enum Port {
    Free,
    Used,
    /// The VM's kernel has been asked to give its SSD up.
    Leaving,
}

pub struct Ssds {
    monitor: &'static Monitor,
    source: Result<Source, &'static str>,
    ports: Mutex<[Port; SSD_PORTS as usize]>,
    /// One is plugged in at a time.
    turn: Mutex<()>,
}

/// An SSD of the VM, for as long as this lives.
pub struct Ssd {
    pub port: u8,
    ssds: &'static Ssds,
}

/// What the VM needs from its start. Each port makes an IOMMU group of its own.
pub fn devices() -> Vec<String> {
    let port = |port| {
        format!(
            "pcie-root-port,id=port{port},chassis={},addr={SSD_SLOT}.{port},multifunction=on,\
             io-reserve=0",
            port + 1
        )
    };
    ["virtio-iommu-pci".into()].into_iter().chain((0..SSD_PORTS).map(port)).collect()
}

fn name(port: u8) -> String {
    format!("ssd{port}")
}

impl Ssds {
    pub fn new(monitor: &'static Monitor, source: Result<Source, &'static str>) -> Self {
        Self { monitor, source, ports: [Port::Free; _].into(), turn: Mutex::default() }
    }

    /// Whether addresses name the host's own devices.
    pub fn are_real(&self) -> bool {
        !matches!(self.source, Ok(Source::Images(_)))
    }

    pub fn plug(&'static self, address: &str) -> io::Result<Ssd> {
        let refuse = |reason| io::Error::other(format!("the SoC VM cannot take an SSD: {reason}"));
        let source = self.source.as_ref().map_err(refuse)?;
        let (_turn, began) = (lock(&self.turn), Instant::now());
        // The SSD may be one of those.
        while self.free_left_ports() && began.elapsed() < LEAVING_LIMIT {
            std::thread::sleep(PAUSE);
        }
        let free = lock(&self.ports).iter().position(|&port| port == Port::Free);
        let limit = || io::Error::other(format!("a SoC VM takes at most {SSD_PORTS} SSDs"));
        let port = free.ok_or_else(limit)? as u8;
        let add = || self.add(source, address, port);
        let is_held = |error: &io::Error| {
            ["busy", "\" lock"].iter().any(|words| error.to_string().contains(words))
        };
        let mut added = add();
        while added.as_ref().is_err_and(is_held) && began.elapsed() < LEAVING_LIMIT {
            std::thread::sleep(PAUSE);
            added = add();
        }
        added.map_err(cannot(format!("pass {address} to the SoC VM")))?;
        lock(&self.ports)[usize::from(port)] = Port::Used;
        Ok(Ssd { port, ssds: self })
    }

    fn add(&self, source: &Source, address: &str, port: u8) -> io::Result<Value> {
        let id = name(port);
        let mut device = match source {
            Source::Host => json!({ "driver": "vfio-pci", "host": address, "rombar": 0 }),
            Source::Images(folder) => {
                let _ = self.monitor.execute("blockdev-del", json!({ "node-name": id }), None);
                let path = folder.join(address);
                let node = json!({ "driver": "file", "node-name": id, "filename": path.to_str() });
                self.monitor.execute("blockdev-add", node, None)?;
                json!({ "driver": "nvme", "drive": id, "serial": address })
            }
        };
        (device["id"], device["bus"]) = (id.into(), format!("port{port}").into());
        self.monitor.execute("device_add", device, None)
    }

    /// Says whether any SSD has yet to leave.
    fn free_left_ports(&self) -> bool {
        let ports = *lock(&self.ports);
        let mut leaving = (0..).zip(ports).filter(|&(_, state)| state == Port::Leaving);
        leaving.any(|(port, _)| {
            let path = json!({ "path": format!("/machine/peripheral/{}", name(port)) });
            let is_there = self.monitor.execute("qom-list", path, None).is_ok();
            if !is_there {
                let node = json!({ "node-name": name(port) });
                let _ = self.monitor.execute("blockdev-del", node, None);
                lock(&self.ports)[usize::from(port)] = Port::Free;
            }
            is_there
        })
    }
}

impl Drop for Ssd {
    /// Does not wait, since the VM's kernel may take seconds.
    fn drop(&mut self) {
        let _ = self.ssds.monitor.execute("device_del", json!({ "id": name(self.port) }), None);
        lock(&self.ssds.ports)[usize::from(self.port)] = Port::Leaving;
    }
}
