//! The .deb, installed where only this test sees it.

use leap_tests::{Guest, Node, Process, leap_binary, needs, require, run};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

/// In a mount namespace: installs `$1` over the machine's own files, and runs it as its user.
const INSTALL_AND_RUN: &str = r#"
    mkdir layers; mount -t tmpfs none layers
    for top in etc usr var; do
        mkdir layers/$top layers/$top.work
        mount -t overlay none -o lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work /$top
    done
    mount -t tmpfs none /run
    dpkg --install "$1"
    complaints=$(systemd-analyze verify --man=no /lib/systemd/system/leap*.service 2>&1)
    [ -z "$complaints" ] || { echo "$complaints"; exit 1; }
    bash -n /usr/share/bash-completion/completions/leap
    exec setpriv --reuid leap --regid leap --init-groups /usr/bin/leap run"#;

#[test]
#[ignore = "it is slow, and needs root"]
fn the_deb_is_sound_and_serves_a_guest_without_root() {
    require!(LAB, PACKAGING);
    if !rustix::process::geteuid().is_root() {
        return needs::skip("needs root, to install a package");
    }
    let mut node = Node::new(
        "store.disk = { type = 'file', path = 'disk.img', size = '64MiB' }\n\
         drive.d = { on = 'disk', attach = ['vfio-user:d.sock'] }",
    );
    fs::set_permissions(node.folder(), fs::Permissions::from_mode(0o777)).unwrap();
    let slowly = |command: &mut Command| Process::spawn(command).wait(Duration::from_secs(900));
    let mut package = Command::new(env!("CARGO_BIN_EXE_xtask"));
    package.args(["package", "--binary"]).arg(leap_binary()).arg("--out").arg(node.folder());
    slowly(&mut package).success();
    let version = env!("CARGO_PKG_VERSION");
    let deb = node.path(format!("leap_{version}_amd64.deb"));
    print!("{}", slowly(Command::new("lintian").args(["--fail-on", "error"]).arg(&deb)).success());
    let tarball = node.path(format!("leap-{version}-x86_64.tar.gz"));
    let listed = run(Command::new("tar").arg("-tf").arg(tarball)).success();
    for file in ["usr/bin/leap", "leap-rack-status.1.gz", "manifest.schema.json", "leap.service"] {
        assert!(listed.contains(file), "{listed}");
    }

    let mut install = Command::new("unshare");
    install.args(["--mount", "sh", "-ec", INSTALL_AND_RUN, "sh"]).arg(&deb);
    node.run_command(install.current_dir(node.folder()));
    let status = fs::read_to_string(format!("/proc/{}/status", node.runtime_pid())).unwrap();
    assert!(status.contains("Uid:") && !status.contains("Uid:\t0"));
    Guest::new(r#"verify_io "$(drive 0)"; expect_quiet_kernel"#).drive(&node, "d").run();
    node.stop();
}
