//! Runs the runtime in a VM that stands in for a card. Internal to Leap.
//!
//! The glue and the runtime each speak the ordinary link. Between them stand the launcher, which
//! the glue takes for its runtime, and the agent in the VM, which the runtime takes for its glue.
//! They pass the link's messages on, and replace each descriptor with something that works on the
//! other side. The VM lasts as long as one runtime does.

mod host;
mod inside;
mod signals;
mod splice;
mod wire;

pub use host::launch;
pub use inside::{init, with_agent};

use std::io;

/// The processor of a SoC VM.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Arch {
    X86_64,
    Aarch64,
}

impl Arch {
    pub const NATIVE: Self =
        if cfg!(target_arch = "aarch64") { Self::Aarch64 } else { Self::X86_64 };

    pub fn name(self) -> &'static str {
        self.pick("x86_64", "aarch64")
    }

    fn pick<T>(self, x86_64: T, aarch64: T) -> T {
        if self == Self::X86_64 { x86_64 } else { aarch64 }
    }
}

impl std::str::FromStr for Arch {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "x86_64" | "x86-64" | "amd64" => Ok(Self::X86_64),
            "aarch64" | "arm64" => Ok(Self::Aarch64),
            _ => Err("write x86_64 or aarch64"),
        }
    }
}

/// Says what was being tried when an error came.
fn cannot<E: Into<io::Error>>(what: impl std::fmt::Display) -> impl FnOnce(E) -> io::Error {
    move |error| io::Error::other(format!("cannot {what}: {}", error.into()))
}

/// Starts a thread without which nothing works. When it ends so does the process, and the glue
/// starts afresh.
fn essential(name: &'static str, work: impl FnOnce() -> io::Result<()> + Send + 'static) {
    std::thread::spawn(move || {
        if let Ok(Err(error)) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)) {
            tracing::error!(%error, "the SoC VM's {name} failed");
        }
        std::process::exit(1);
    });
}
