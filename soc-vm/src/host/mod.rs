//! The launcher: the glue's child, which runs one VM and stands for the runtime inside it.

mod asks;
mod boot;
mod disks;
mod glue;
mod image;
mod listeners;
mod modules;
mod monitor;
mod parts;
mod qemu;
mod relay;
mod ssds;
mod window;

use crate::wire::{self, Start};
use crate::{Arch, cannot};
use boot::{Boot, Booted};
use glue::Glue;
use monitor::Monitor;
use parts::Parts;
use relay::Relay;
use std::io;
use std::path::Path;
use std::time::UNIX_EPOCH;

/// Serves `manifest`, whose loops poll on `cores`, from a new VM. Returns the exit status.
pub fn launch(arch: Arch, manifest: &Path, cores: &[usize]) -> u8 {
    let glue = &*Box::leak(Box::new(Glue::default()));
    run(glue, arch, manifest, cores).unwrap_or_else(|error| {
        glue.fail(&error.to_string());
        1
    })
}

fn run(glue: &'static Glue, arch: Arch, manifest: &Path, cores: &[usize]) -> io::Result<u8> {
    let parts = Parts::find(arch)?;
    let image = image::find_or_build(&parts).map_err(cannot("build the SoC VM's image"))?;
    let (mut vm, booted) = Boot { glue, parts: &parts, image, loops: cores.len() }.run()?;
    let outcome = serve(glue, parts, booted, manifest, cores);
    // The runtime's last words are in the log before the glue's.
    let last_words = vm.finish(outcome.is_ok());
    outcome.map_err(|error| io::Error::other(format!("{error}{last_words}")))
}

fn serve(
    glue: &'static Glue,
    parts: Parts,
    Booted { link, window, monitor, door }: Booted,
    manifest: &Path,
    cores: &[usize],
) -> io::Result<u8> {
    monitor.pin(cores).map_err(cannot("pin the SoC VM to the manifest's `cores`"))?;
    // An upgrade leaves the old runtime in place until this, so the boot and all checks come first.
    glue.greet()?;
    let start = Start {
        manifest: manifest.into(),
        environment: std::env::vars_os()
            .chain([(leap_os::BOOT_ID_VARIABLE.into(), leap_os::boot_id().into())])
            .collect(),
        since_epoch: UNIX_EPOCH.elapsed().unwrap_or_default(),
        pids: (std::process::id(), std::os::unix::process::parent_id()),
    };
    // The runtime names images as its manifest does.
    std::env::set_current_dir(manifest.parent().unwrap_or(manifest))?;
    let to_vm = link.get_ref().try_clone()?;
    wire::send(&to_vm, &start)?;
    std::thread::spawn(|| watch_start(glue, monitor));
    let (disks, ssds) = (disks::Disks::new(monitor), ssds::Ssds::new(monitor, parts.ssds));
    Relay::start(glue, to_vm, window, disks, ssds, door)?.follow(link)
}

/// The glue gives a first start as long as it takes, so it would never notice a VM that stopped.
fn watch_start(glue: &Glue, monitor: &Monitor) {
    while !glue.has_been_ready() {
        if let Some(state) = monitor.stopped_state() {
            glue.fail(&format!("the SoC VM stopped as it started, in QEMU's state `{state}`"));
            std::process::exit(1);
        }
        std::thread::sleep(boot::LOOK_PERIOD);
    }
}
