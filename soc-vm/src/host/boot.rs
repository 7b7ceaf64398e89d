//! Getting a VM as far as its greeting: under KVM if that works, and otherwise emulated.

use super::glue::Glue;
use super::image::cache_folder;
use super::listeners::Door;
use super::monitor::Monitor;
use super::parts::{Parts, build_advice};
use super::qemu::{Accelerator, Ports, Vm};
use super::window::Window;
use crate::{Arch, cannot, wire};
use leap_proto::link::Request;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

/// How often a VM that is starting is looked at.
pub const LOOK_PERIOD: Duration = Duration::from_secs(1);
/// How long QEMU may take to set the machine up.
const QEMU_LIMIT: Duration = Duration::from_secs(60);
const EMULATING: &str = "so the SoC VM is emulated, which is slow";

/// A VM that waits for [`wire::Start`].
pub struct Booted {
    pub link: BufReader<UnixStream>,
    pub window: &'static Window,
    pub monitor: &'static Monitor,
    pub door: Door,
}

struct Failure {
    error: io::Error,
    /// QEMU made the machine, which then did not run.
    has_stalled: bool,
}

pub struct Boot<'a> {
    pub glue: &'a Glue,
    pub parts: &'a Parts,
    pub image: File,
    pub loops: usize,
}

impl Boot<'_> {
    pub fn run(&self) -> io::Result<(Vm, Booted)> {
        let emulate = || self.attempt(Accelerator::Emulation).map_err(|failure| failure.error);
        let is_told = std::env::var_os("LEAP_SOC_EMULATE").is_some_and(|value| value == "1");
        if is_told || self.parts.arch != Arch::NATIVE {
            return emulate();
        }
        // A KVM that opens and does not work takes seconds to show it, which a restart lacks.
        let (note, boot_id) = (cache_folder().map(|it| it.join("no-kvm")), leap_os::boot_id());
        let is_current = |note: &_| fs::read_to_string(note).is_ok_and(|it| it == boot_id);
        if let Some(note) = note.clone().filter(is_current) {
            let advice = format!("delete {} to try it again", note.display());
            tracing::warn!("KVM has failed since this machine started, {EMULATING}; {advice}");
            return emulate();
        }
        let Failure { error, has_stalled } = match self.attempt(Accelerator::Kvm) {
            Ok(booted) => return Ok(booted),
            Err(failure) if failure.error.kind() == ErrorKind::InvalidData => {
                return Err(failure.error);
            }
            Err(failure) => failure,
        };
        let error = error.to_string();
        let reason = Vec::from_iter(error.lines().take(2).map(str::trim)).join(": ");
        tracing::warn!(reason, "KVM does not work here, {EMULATING}");
        // Only now is it sure that the fault is KVM's.
        emulate().inspect(|_| drop(note.filter(|_| has_stalled).map(|it| fs::write(it, boot_id))))
    }

    fn attempt(&self, accelerator: Accelerator) -> Result<(Vm, Booted), Failure> {
        let started = Vm::start(self.parts, &self.image, self.loops, accelerator);
        let (mut vm, Ports { link, window, monitor, door }) =
            started.map_err(|error| Failure { error, has_stalled: false })?;
        let (window, mut has_stalled) = (Window::serve(window), false);
        let booted = (|| {
            let monitor = Monitor::new(monitor, QEMU_LIMIT).map_err(cannot("start QEMU"))?;
            let (monitor, door) = (&*Box::leak(Box::new(monitor)), Door::take(door)?);
            let mut link = BufReader::new(link);
            has_stalled = true;
            self.check_version(&self.greeting(&mut link, monitor, accelerator.boot_limit())?)?;
            monitor.wait_without_limit()?;
            io::Result::Ok(Booted { link, window, monitor, door })
        })();
        match booted {
            Ok(booted) => Ok((vm, booted)),
            Err(error) => {
                let error = io::Error::new(error.kind(), format!("{error}{}", vm.finish(false)));
                Err(Failure { error, has_stalled })
            }
        }
    }

    fn greeting(
        &self,
        link: &mut BufReader<UnixStream>,
        monitor: &Monitor,
        limit: Duration,
    ) -> io::Result<String> {
        let (began, mut line) = (Instant::now(), String::new());
        link.get_ref().set_read_timeout(Some(LOOK_PERIOD))?;
        let what = loop {
            self.glue.tell(&Request::Heartbeat, None)?;
            match link.read_line(&mut line) {
                Ok(1..) => return link.get_ref().set_read_timeout(None).map(|()| line),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => break "ended".into(),
            }
            if let Some(state) = monitor.stopped_state() {
                break format!("stopped, in QEMU's state `{state}`,");
            } else if began.elapsed() > limit {
                break format!("took over {limit:?}");
            }
        };
        Err(io::Error::other(format!("the SoC VM {what} before Leap had started in it")))
    }

    fn check_version(&self, theirs: &str) -> io::Result<()> {
        let (theirs, ours) = (theirs.trim_end(), wire::greeting());
        if theirs == ours {
            return Ok(());
        }
        let (program, advice) = (self.parts.program.display(), build_advice(self.parts.arch));
        let message = format!("{program} is {theirs}, but this is {ours}: {advice}");
        Err(io::Error::new(ErrorKind::InvalidData, message))
    }
}
