//! `cargo xtask cross`: builds `leap` for a SoC VM or a card, and runs unit tests under emulation.

use crate::process::{self, cargo};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::process::Command;

/// The crates with shared memory or the data path in them, and `leap`, whose choice of features
/// lets the tests use the libraries that were built for the program.
const TESTED: [&str; 6] =
    ["leap", "leap-executor", "leap-os", "leap-proto", "leap-runtime", "leap-sdk"];

#[derive(clap::Args)]
pub struct Options {
    /// The processor
    #[arg(long, default_value = "aarch64", value_parser = ["aarch64", "x86_64"])]
    pub arch: String,
    /// Optimise it
    #[arg(long)]
    pub release: bool,
    /// Build it for a card: with RDMA, and so on the card's own libraries
    #[arg(long)]
    pub rdma: bool,
}

impl Options {
    pub fn arm64(release: bool) -> Self {
        Self { arch: "aarch64".into(), release, rdma: false }
    }

    fn target(&self) -> String {
        format!("{}-unknown-linux-gnu", self.arch)
    }

    /// Rustup's compiler if it has the target, and otherwise Debian's.
    fn compiler(&self) -> Result<&'static str> {
        let target = self.target();
        let has_library = |rustc: &&str| {
            let ask = ["--print", "target-libdir", "--target", &target];
            let answer = Command::new(rustc).args(ask).output();
            answer.is_ok_and(|it| Path::new(String::from_utf8_lossy(&it.stdout).trim()).is_dir())
        };
        ["rustc", "/usr/bin/rustc"].into_iter().find(has_library).with_context(|| {
            let package = self.arch.replace('_', "-");
            format!("first run `rustup target add {target}` and `sudo apt install gcc-{package}-linux-gnu`")
        })
    }

    fn cargo(&self, verb: &str) -> Result<Command> {
        let (target, folder) = (self.target(), target_folder()?.join("cross"));
        let setting =
            |key| format!("CARGO_TARGET_{}_{key}", target.to_uppercase().replace('-', "_"));
        let mut command = cargo();
        command
            .args([verb, "--target", &target])
            .args(self.release.then_some("--release"))
            .env("RUSTC", self.compiler()?)
            // Another compiler would otherwise rebuild the host's own build scripts each time.
            .env("CARGO_TARGET_DIR", &folder)
            .env("CARGO_BUILD_BUILD_DIR", &folder)
            .env(setting("LINKER"), format!("{}-linux-gnu-gcc", self.arch))
            .env(setting("RUNNER"), format!("qemu-{}-static", self.arch));
        if !self.rdma {
            // A SoC VM has no libraries for another processor.
            command.env(setting("RUSTFLAGS"), "-C target-feature=+crt-static");
        }
        Ok(command)
    }

    /// Returns the program's path.
    pub fn compile(&self) -> Result<PathBuf> {
        let features = self.rdma.then_some("--features=rdma");
        process::run(self.cargo("build")?.args(["--package", "leap"]).args(features))?;
        Ok(target_folder()?.join("cross").join(self.target()).join(self.profile()).join("leap"))
    }

    fn profile(&self) -> &'static str {
        if self.release { "release" } else { "debug" }
    }

    /// Puts the program where `leap run --soc-vm` looks for it: beside the host's own.
    pub fn build(&self) -> Result<()> {
        let (built, folder) = (self.compile()?, target_folder()?.join(self.profile()));
        let program =
            folder.join(format!("leap-{}{}", self.arch, if self.rdma { "-rdma" } else { "" }));
        std::fs::create_dir_all(folder)?;
        std::fs::copy(built, &program)?;
        eprintln!("Built {}", program.display());
        Ok(())
    }

    pub fn test(&self, arguments: &[String]) -> Result<()> {
        let packages = TESTED.iter().flat_map(|name| ["--package", name]);
        let mut command = self.cargo("test")?;
        process::run(command.args(packages).args(["--lib", "--no-fail-fast", "--"]).args(arguments))
    }
}

pub fn target_folder() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.ancestors().nth(2).context("no target folder")?.into())
}
