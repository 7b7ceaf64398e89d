//! Copies the source under test, line for line, with this crate's atomics in place of the real ones.

use std::path::Path;

const SOURCES: [&str; 5] = [
    "../card/src/snapshot.rs",
    "../proto/src/link/registers.rs",
    "../runtime/src/guest/address.rs",
    "../runtime/src/guest/rings.rs",
    "../sdk/src/buffer/lease.rs",
];

fn main() -> std::io::Result<()> {
    let folder = std::env::var_os("OUT_DIR").expect("cargo sets it");
    for source in SOURCES.map(Path::new) {
        println!("cargo::rerun-if-changed={}", source.display());
        let text = std::fs::read_to_string(source)?
            .replace("std::sync::atomic", "crate::atomic")
            .replace("leap_proto::link::Registers", "crate::real::registers::Registers")
            // `include!` takes no inner attributes.
            .replace("//!", "//");
        std::fs::write(Path::new(&folder).join(source.file_name().expect("a file")), text)?;
    }
    Ok(())
}
