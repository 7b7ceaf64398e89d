//! Upgrades that succeed, and those that fail at each step.

use crate::device::{new_eventfd, signal, was_signalled};
use crate::harness::{Glue, wait_for, wait_until};
use crate::runtime::Runtime;
use leap_initiator::{Client, Memory};
use leap_proto::link::{Event, Reply, Request};
use leap_proto::nvme::register::VERSION_1_4;
use leap_proto::vfio_user::{DmaMap, Header, command, irq, region};
use std::fs;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use zerocopy::IntoBytes;

/// In the glue's role, makes the program named `alien` find a hand-over of another version, and
/// `late-alien` find one only after it has passed its trial.
pub fn pose_as_another_version() {
    let Ok(variable) = std::env::var("LEAP_HAND_OVER") else { return };
    let (purpose, number): (serde_json::Value, i32) = serde_json::from_str(&variable).unwrap();
    let program = std::env::current_exe().unwrap();
    let poses = program.ends_with("alien") || program.ends_with("late-alien") && purpose == "Serve";
    let path = format!("/proc/self/fd/{number}");
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    // Mirroring the first digit changes the version, and doing so again restores it.
    let at = r#"{"version":"#.len() as u64;
    let mut digit = [0];
    file.read_exact_at(&mut digit, at).unwrap();
    if poses || purpose.get("Return").is_some() {
        file.write_all_at(&[b'1' + b'9' - digit[0]], at).unwrap();
    }
}

fn install(glue: &Glue, name: &str) -> std::path::PathBuf {
    fs::hard_link(std::env::current_exe().unwrap(), glue.path(name)).unwrap();
    glue.path(name)
}

fn start_upgrade(runtime: &Runtime, binary: &Path) -> Reply {
    runtime.ask(Request::Upgrade { binary: binary.into() }).0
}

/// Why the latest upgrade failed, once it has ended.
fn outcome(runtime: &Runtime) -> Option<String> {
    wait_for(|| match runtime.ask(Request::UpgradeStatus).0 {
        Reply::Upgrade(status) => (!status.running).then_some(status.failure),
        other => panic!("{other:?}"),
    })
}

/// Brings up the next runtime, which must be the program `name`.
fn serve_with(glue: &Glue, name: &str) -> Runtime {
    let (runtime, welcome) = glue.welcome_runtime();
    assert!(runtime.program().contains(&format!("/{name}")), "{}", runtime.program());
    assert_eq!(welcome, (false, 0), "an upgrade is not a crash");
    runtime.attach(&glue.socket());
    runtime.send(Request::Ready);
    runtime
}

fn glue_program(glue: &Glue) -> String {
    fs::read_link(format!("/proc/{}/exe", glue.process.id())).unwrap().display().to_string()
}

fn assert_served(client: &Client) {
    assert_eq!(client.read::<u32>(region::BAR0, 8).unwrap(), VERSION_1_4);
}

#[test]
fn everything_survives_upgrades() {
    let (glue, mut runtime, _function) = Glue::serving();
    let (client, line, kept) = (glue.client(), new_eventfd(), new_eventfd());
    client.write(region::CONFIG, 0x10, 0xabcd_0000u32.as_bytes()).unwrap();
    client.set_interrupts(irq::INTX, 0, &[line.as_fd()]).unwrap();
    let relay = runtime.vector(0).unwrap();
    runtime.send_with(Request::Keep { name: "kept".into() }, &[kept.as_fd()]);
    runtime.receive();
    let memory = Memory::new(0, 4096).unwrap();
    let map = DmaMap { argsz: 32, flags: 3, offset: 0, address: 1 << 20, size: 4096 };
    let message = Header::command(77, command::DMA_MAP).message(map.as_bytes());
    client.send(&message[..21], &[memory.file().as_fd()]).unwrap();

    let mut descriptors = Vec::new();
    for name in ["second", "third", "fourth"] {
        assert!(matches!(start_upgrade(&runtime, &install(&glue, name)), Reply::Upgrade(_)));
        let old = std::mem::replace(&mut runtime, serve_with(&glue, name));
        old.wait_for_death();
        assert_eq!(outcome(&runtime), None);
        assert!(glue_program(&glue).ends_with(name));
        descriptors.push(glue.open_descriptors());
        fs::remove_file(glue.path(name)).unwrap();
    }
    wait_until(|| glue.open_descriptors() <= descriptors[0]);

    client.send(&message[21..], &[]).unwrap();
    assert_eq!(client.receive().unwrap().header.error, 0);
    assert!(matches!(runtime.event(), (Event::Map(_), Some(_))));
    assert_eq!(client.read::<u32>(region::CONFIG, 0x10).unwrap(), 0xabcd_0004);
    signal(&relay);
    wait_until(|| was_signalled(&line));
    signal(&runtime.ask(Request::Fetch { name: "kept".into() }).1[0]);
    assert!(was_signalled(&kept));
    runtime.exit(1);
    assert!(glue.next_runtime().program().contains("/fourth"));
}

#[test]
fn a_program_that_fails_its_checks_disturbs_nothing() {
    let (glue, runtime, _function) = Glue::serving();
    let client = glue.client();
    for unrunnable in ["missing", "log", "made"] {
        let refusal = start_upgrade(&runtime, &glue.path(unrunnable));
        assert!(matches!(refusal, Reply::Refused { message } if message.contains("cannot run")));
    }
    let fails_with = |binary: &Path, reason: &str| {
        start_upgrade(&runtime, binary);
        let failure = outcome(&runtime).unwrap();
        assert!(failure.contains(reason), "{failure}");
        assert_served(&client);
    };
    fails_with("/bin/true".as_ref(), "exited");
    fails_with(&install(&glue, "alien"), "of the hand-over");
    // Written by another process, since a fork here could keep the file open, and so busy.
    let script = glue.path("hangs");
    let write = r#"printf '#!/bin/sh\nexec sleep 100\n' >"$0""#;
    std::process::Command::new("sh").args(["-c", write]).arg(&script).status().unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();
    fails_with(&script, "did not answer");

    start_upgrade(&runtime, &install(&glue, "newer"));
    assert!(matches!(start_upgrade(&runtime, &script), Reply::Refused { .. }));
    let newer = glue.next_runtime();
    newer.send(Request::Hello { version: 999 });
    assert!(outcome(&runtime).unwrap().contains("version 999"));
    newer.wait_for_death();
}

#[test]
fn the_old_program_returns_when_the_new_one_fails_late() {
    let (glue, runtime, _function) = Glue::serving();
    let client = glue.client();
    fs::remove_file(glue.path("installed")).unwrap();

    start_upgrade(&runtime, &install(&glue, "newer"));
    let (newer, _) = glue.welcome_runtime();
    newer.send(Request::Failed { message: "unknown type".into(), exit_status: 2 });
    newer.exit(2);
    let runtime = serve_with(&glue, "installed");
    assert!(outcome(&runtime).unwrap().contains("unknown type"));

    start_upgrade(&runtime, &install(&glue, "late-alien"));
    let _newer = serve_with(&glue, "late-alien");
    let runtime = serve_with(&glue, "installed");
    assert!(outcome(&runtime).unwrap().contains("of the hand-over"));
    assert!(glue_program(&glue).contains("/installed"));
    assert_served(&client);
}
