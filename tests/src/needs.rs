//! What the tests need from outside this repository. `cargo xtask test` installs it all.

use crate::lab;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

macro_rules! needs {
    ($($name:ident: $what:literal, $source:expr;)*) => {
        $(#[doc = $what] pub const $name: Need = Need { what: $what, source: $source };)*
        /// Every need, in the order of installation.
        pub const ALL: &[Need] = &[$($name),*];
    };
}

needs! {
    LAB: "the lab's QEMU and guest", Source::Lab;
    RDMA_BUILD: "the tools that build the `rdma` feature", Source::Debian(&["cmake", "libclang-dev", "make"]);
    BOOT_LOADERS: "boot loaders", Source::Debian(&["mtools", "syslinux", "systemd-boot-efi"]);
    LIBVIRT: "libvirt's tools", Source::Debian(&["libvirt-clients", "libxml2-utils"]);
    // Later versions report telemetry unless told not to, and need a newer Node.js than Debian's.
    AZURITE: "Azurite, which emulates Azure Storage", Source::Npm(&["azurite@3.33.0"]);
    AZURE_CLIENT: "Azure's client library", Source::Pip(&["azure-storage-blob==12.31.1"]);
    MOTO: "moto, which emulates S3",
        Source::Pip(&["moto[s3]==5.2.5", "flask==3.1.3", "flask-cors==6.0.5"]);
    PROMTOOL: "Prometheus's promtool", Source::Unpacked(&["promtool", "prometheus"]);
    JSON_SCHEMA: "a JSON Schema validator", Source::Pip(&["jsonschema==4.25.1"]);
    GRPC_PYTHON: "gRPC for Python",
        Source::Pip(&["grpcio-tools==1.86.0", "grpcio-reflection==1.86.0", "grpcio-health-checking==1.86.0"]);
    ARM64_KERNEL: "a Linux kernel for ARM64", Source::Script(&["arm64-kernel"]);
    ARM64_TOOLS: "a C compiler and an emulator for ARM64",
        Source::Debian(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "qemu-user-static"]);
    ARM64_RUST: "Rust's library for ARM64", Source::Script(&["arm64-rust"]);
    QEMU_IMG: "qemu-img", Source::Debian(&["qemu-utils"]);
    ETCD: "etcd", Source::Unpacked(&["etcd-server"]);
    IPROUTE: "ip, to make network namespaces", Source::Debian(&["iproute2"]);
    OPENSSL: "OpenSSL, to make a certificate", Source::Debian(&["openssl"]);
}

/// What only the tests of `cargo xtask soak` need, in the order of installation.
pub const FOR_SOAK: &[Need] = &[
    Need { what: "the tools that build Linux", source: Source::Debian(&["bc", "bison", "flex"]) },
    ARM64_64K_KERNEL,
    PACKAGING,
];
pub const PACKAGING: Need = Need {
    what: "the tools that check a package",
    source: Source::Debian(&["lintian", "systemd"]),
};
pub const ARM64_64K_KERNEL: Need = Need {
    what: "an ARM64 kernel with 64 KiB pages",
    source: Source::Script(&["arm64-64k-kernel"]),
};

/// Names a file in which skipped tests are listed, for `cargo xtask test` to sum up.
pub const SKIP_LIST_VARIABLE: &str = "LEAP_SKIP_LIST";

/// What `cargo xtask test` has cargo build.
pub const WHOLE_SELECTION: [&str; 2] = ["--workspace", "--all-features"];

pub struct Need {
    pub what: &'static str,
    pub source: Source,
}

pub enum Source {
    /// Debian packages.
    Debian(&'static [&'static str]),
    /// The first of these Debian packages that exists, unpacked under [`Need::folder`], since
    /// installing it could start a server.
    Unpacked(&'static [&'static str]),
    /// `tests/lab/lab build`.
    Lab,
    /// What this script of `tests/lab` makes, when it is run in [`Need::folder`].
    Script(&'static [&'static str; 1]),
    /// Python packages, as `name==version`, in a virtual environment at [`Need::folder`].
    Pip(&'static [&'static str]),
    /// Node packages, as `name@version`, in `node_modules` under [`Need::folder`].
    Npm(&'static [&'static str]),
}

impl Need {
    pub fn is_met(&self) -> bool {
        match self.source {
            Source::Debian(packages) => packages.iter().all(|package| debian_has(package)),
            Source::Lab => lab::command("check").status().is_ok_and(|status| status.success()),
            Source::Unpacked(_) | Source::Script(_) | Source::Pip(_) | Source::Npm(_) => {
                self.receipt().exists()
            }
        }
    }

    /// Where its packages go. It is named after them, so a new version gets a new folder.
    pub fn folder(&self) -> PathBuf {
        let packages = match self.source {
            Source::Unpacked(packages) | Source::Pip(packages) | Source::Npm(packages) => packages,
            Source::Script(name) => name,
            _ => panic!("{} has no folder of its own", self.what),
        };
        lab::root().with_file_name("tools").join(packages.join("+").replace('/', "-"))
    }

    /// A file that is written once the folder is complete.
    pub fn receipt(&self) -> PathBuf {
        self.folder().join("installed")
    }
}

fn debian_has(package: &str) -> bool {
    let mut query = Command::new("dpkg-query");
    query.args(["--show", "--showformat=${db:Status-Status}", package]).stderr(Stdio::null());
    query.output().is_ok_and(|output| output.stdout.starts_with(b"installed"))
}

/// Whether skipping is forbidden.
pub fn under_ci() -> bool {
    std::env::var("CI").is_ok_and(|value| !matches!(value.as_str(), "" | "0" | "false"))
}

/// Reports that the calling test is about to return early. Under CI it fails the test instead.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(!under_ci(), "under CI no test may be skipped, but this one {reason}");
    let line = format!("{}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
    // Not `eprintln!`, whose output the test harness hides when a test passes.
    write!(std::io::stderr(), "SKIPPED {line}").expect("standard error");
    if let Some(path) = std::env::var_os(SKIP_LIST_VARIABLE) {
        let list = std::fs::File::options().append(true).open(path);
        list.and_then(|mut list| list.write_all(line.as_bytes())).expect("the list of skips");
    }
}

/// Skips the test unless the named [`needs`](crate::needs) are met: `require!(LAB);`.
#[macro_export]
macro_rules! require {
    ($($name:ident),+) => {
        for need in [$($crate::needs::$name),+] {
            if !need.is_met() {
                return $crate::needs::skip(&format!("needs {}", need.what));
            }
        }
    };
}
