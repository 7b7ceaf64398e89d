//! `cargo xtask install`: gets what the tests need, as listed in `tests/src/needs.rs`.

use crate::process;
use anyhow::{Result, ensure};
use leap_tests::lab;
use leap_tests::needs::{self, Need, Source};
use std::process::Command;

pub fn run() -> Result<()> {
    let missing = install_all(needs::ALL);
    ensure!(missing.is_empty(), "cannot install\n{}", missing.join("\n"));
    Ok(())
}

/// Installs every need that is not met, and returns a line for each one that still is not.
pub fn install_all(needs: &[Need]) -> Vec<String> {
    let mut apt = Apt { updated: false };
    let mut missing = Vec::new();
    for need in needs.iter().filter(|need| !need.is_met()) {
        eprintln!("Installing {}", need.what);
        if let Err(error) = install(need, &mut apt) {
            missing.push(format!("{}: {error:#}", need.what));
        }
    }
    missing
}

fn install(need: &Need, apt: &mut Apt) -> Result<()> {
    match need.source {
        Source::Debian(packages) => apt.install(packages),
        Source::Unpacked(packages) => {
            std::fs::create_dir_all(need.folder())?;
            apt.unpack(packages, &need.folder())?;
            Ok(std::fs::write(need.receipt(), "")?)
        }
        Source::Script([name]) => {
            std::fs::create_dir_all(need.folder())?;
            process::run(Command::new(lab::script(name)).current_dir(need.folder()))?;
            Ok(std::fs::write(need.receipt(), "")?)
        }
        Source::Lab => {
            let mut build = lab::command("build");
            let (root, script) = (lab::root(), build.get_program());
            let folder = root.parent().unwrap_or(&root);
            require_root_and_apt(&format!("LAB_DIR={folder:?} {script:?} build"))?;
            process::run(&mut build)
        }
        Source::Pip(packages) => {
            let make_environment = || {
                process::run(
                    Command::new("python3").args(["-m", "venv", "--clear"]).arg(need.folder()),
                )
            };
            if make_environment().is_err() {
                apt.install(&["python3-venv"])?;
                make_environment()?;
            }
            process::run(
                Command::new(need.folder().join("bin/pip")).args(["install", "-q"]).args(packages),
            )?;
            Ok(std::fs::write(need.receipt(), "")?)
        }
        Source::Npm(packages) => {
            if Command::new("npm").arg("--version").output().is_err() {
                apt.install(&["npm"])?;
            }
            process::run(
                Command::new("npm")
                    .args(["install", "--no-audit", "--no-fund", "--loglevel=error", "--prefix"])
                    .arg(need.folder())
                    .args(packages),
            )?;
            Ok(std::fs::write(need.receipt(), "")?)
        }
    }
}

struct Apt {
    updated: bool,
}

impl Apt {
    fn update(&mut self) -> Result<()> {
        if !self.updated {
            process::run(Command::new("apt-get").args(["update", "-qq"]))?;
            self.updated = true;
        }
        Ok(())
    }

    /// Unpacks the first of `packages` that this release has.
    fn unpack(&mut self, packages: &[&str], folder: &std::path::Path) -> Result<()> {
        if rustix::process::geteuid().is_root() {
            self.update()?;
        }
        let script = r#"for name; do apt-get download -qq "$name" 2>log && break; done
            cat log >&2; dpkg-deb -x ./*.deb . && rm ./*.deb"#;
        process::run(
            Command::new("sh").args(["-c", script, "sh"]).args(packages).current_dir(folder),
        )
    }

    fn install(&mut self, packages: &[&str]) -> Result<()> {
        require_root_and_apt(&format!("apt-get install {}", packages.join(" ")))?;
        self.update()?;
        process::run(
            Command::new("apt-get")
                .args(["install", "-y", "-qq", "--no-install-recommends"])
                .args(packages)
                .env("DEBIAN_FRONTEND", "noninteractive"),
        )
    }
}

fn require_root_and_apt(command: &str) -> Result<()> {
    let has_apt = Command::new("apt-get").arg("--version").output().is_ok();
    ensure!(has_apt, "this comes from Debian's packages, and there is no apt-get here");
    ensure!(rustix::process::geteuid().is_root(), "installing needs root: sudo {command}");
    Ok(())
}
