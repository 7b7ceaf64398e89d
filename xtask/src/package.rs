//! `cargo xtask package`: a .deb and a tarball of the same files, for each processor.

use crate::cross::{self, target_folder};
use crate::process::{self, cargo};
use anyhow::{Context, Result, ensure};
use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// What is copied from the repository, and where it goes.
const COPIED: [(&str, &str); 7] = [
    ("deploy/systemd/.", "lib/systemd/system"),
    ("deploy/leap.sysusers", "usr/lib/sysusers.d/leap.conf"),
    ("deploy/examples/.", "usr/share/doc/leap/examples"),
    ("deploy/monitoring/.", "usr/share/leap/monitoring"),
    ("proto/control.proto", "usr/share/leap/control.proto"),
    ("README.md", "usr/share/doc/leap/README.md"),
    ("docs/.", "usr/share/doc/leap/docs"),
];
/// What `leap` prints, and where that goes.
const PRINTED: [(&str, &str); 4] = [
    ("schema", "usr/share/leap/manifest.schema.json"),
    ("completions bash", "usr/share/bash-completion/completions/leap"),
    ("completions zsh", "usr/share/zsh/vendor-completions/_leap"),
    ("completions fish", "usr/share/fish/vendor_completions.d/leap.fish"),
];

#[derive(clap::Args)]
pub struct Options {
    /// Only for this processor
    #[arg(long, value_parser = ["aarch64", "x86_64"])]
    arch: Option<String>,
    /// Pack this program, which runs on this machine, and build nothing
    #[arg(long, value_name = "PATH", conflicts_with = "arch")]
    binary: Option<PathBuf>,
    /// Where the packages go [default: target/packages]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

pub fn run(options: Options) -> Result<()> {
    let out = std::path::absolute(options.out.unwrap_or(target_folder()?.join("packages")))?;
    fs::create_dir_all(&out)?;
    if let Some(binary) = options.binary {
        return pack(ARCH, &binary, &binary, &out);
    }
    process::run(cargo().args(["build", "--release", "--package", "leap", "--features", "rdma"]))?;
    let native = target_folder()?.join("release/leap");
    for arch in options.arch.as_deref().map_or(vec!["x86_64", "aarch64"], |arch| vec![arch]) {
        let cross = cross::Options { arch: arch.into(), release: true, rdma: true };
        let program = if arch == ARCH { native.clone() } else { cross.compile()? };
        pack(arch, &program, &native, &out)?;
    }
    Ok(())
}

/// `native` is the same program for this machine, which writes the pages that describe it.
fn pack(arch: &str, program: &Path, native: &Path, out: &Path) -> Result<()> {
    let (stage, source) = (tempfile::tempdir()?, Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let place = |path: &str| {
        let path = stage.path().join(path);
        fs::create_dir_all(path.parent().context("it has no folder")?)?;
        anyhow::Ok(path)
    };
    let copy = |from, to| {
        process::run(Command::new("cp").arg("-rT").arg(source.join(from)).arg(place(to)?))
    };
    let in_stage = |script: &str| {
        process::run(Command::new("sh").args(["-ec", script]).current_dir(stage.path()))
    };
    let leap = place("usr/bin/leap")?;
    let strip = if arch == ARCH { "strip".into() } else { format!("{arch}-linux-gnu-strip") };
    process::run(Command::new(strip).args(["-R.comment", "-o"]).arg(&leap).arg(program))?;
    COPIED.into_iter().try_for_each(|(from, to)| copy(from, to))?;
    for (arguments, to) in PRINTED {
        fs::write(place(to)?, output(Command::new(native).args(arguments.split(' ')))?)?;
    }
    let pages = place("usr/share/man/man1")?;
    fs::create_dir_all(&pages)?;
    process::run(Command::new(native).arg("man-pages").arg(pages))?;
    in_stage("gzip -9n usr/share/man/man1/*; chmod -R u=rwX,go=rX .")?;
    let tarball = out.join(format!("leap-{VERSION}-{arch}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "--sort=name", "-czf"]).arg(&tarball).args(["lib", "usr"]);
    process::run(tar.current_dir(stage.path()))?;

    copy("deploy/debian/.", "DEBIAN")?;
    let arch = if arch == "x86_64" { "amd64" } else { "arm64" };
    let kib = output(Command::new("du").arg("-sk").arg(stage.path()))?;
    let date = output(Command::new("date").arg("-R"))?;
    let values = [
        ("@VERSION@", VERSION),
        ("@ARCH@", arch),
        ("@KIB@", kib.split('\t').next().unwrap_or_default()),
        ("@GLIBC@", &glibc_needed(&leap)?),
        ("@DATE@", date.trim()),
    ];
    for path in [place("DEBIAN/control")?, place("DEBIAN/changelog")?] {
        let fill = |text: String, &(mark, value): &(&str, &str)| text.replace(mark, value);
        fs::write(&path, values.iter().fold(fs::read_to_string(&path)?, fill))?;
    }
    in_stage(
        "chmod -R u=rwX,go=rX DEBIAN; gzip -9n DEBIAN/changelog
         mv DEBIAN/changelog.gz DEBIAN/copyright usr/share/doc/leap
         find lib usr -type f -exec md5sum {} + >DEBIAN/md5sums; chmod 644 DEBIAN/md5sums",
    )?;
    let deb = out.join(format!("leap_{VERSION}_{arch}.deb"));
    let build = ["--root-owner-group", "-Zgzip", "--build"];
    process::run(Command::new("dpkg-deb").args(build).arg(stage.path()).arg(&deb))?;
    eprintln!("Built {} and {}", deb.display(), tarball.display());
    Ok(())
}

/// The newest version of the C library's symbols that a program uses.
fn glibc_needed(program: &Path) -> Result<String> {
    let symbols = output(Command::new("readelf").arg("--version-info").arg(program))?;
    let minor = |rest: &str| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse::<u32>().ok();
    let newest = symbols.split("GLIBC_2.").skip(1).filter_map(minor).max();
    Ok(format!("2.{}", newest.context("the program does not use the C library")?))
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
