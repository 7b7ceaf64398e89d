//! Telling a raw image from a file that has one inside it.

use leap_glue::shell_word;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Where a signature lies, from the start or if negative from the end, and `qemu-img`'s name for
/// its format.
const IMAGES: &[(i64, &[u8], &str)] = &[
    (0, b"QFI\xfb\0\0\0\x01", "qcow"),
    (0, b"QFI\xfb", "qcow2"),
    (0, b"QED\0", "qed"),
    (0, b"KDMV", "vmdk"),
    (0, b"COWD", "vmdk"),
    (0, b"# Disk DescriptorFile", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0, b"conectix", "vpc"),
    (-512, b"conectix", "vpc"),
    (0x40, b"\x7f\x10\xda\xbe", "vdi"),
    (0, b"WithoutFreeSpace", "parallels"),
    (0, b"WithouFreSpacExt", "parallels"),
    (-512, b"koly\0\0\0\x04", "dmg"),
];

const COMPRESSED: &[(i64, &[u8], &str)] = &[
    (0, b"\xfd7zXZ\0", "xz"),
    (0, b"\x1f\x8b\x08", "gzip"),
    (0, b"\x28\xb5\x2f\xfd", "zstd"),
    (4, b"1AY&SY", "bzip2"),
];

/// If the file is not a raw image: what it is, and the command that makes one of it.
pub fn advice(file: &File, size: u64, path: &Path) -> io::Result<Option<String>> {
    let is_there = |&&(at, signature, _): &&(i64, &[u8], &str)| {
        let at = u64::try_from(at).ok().or(size.checked_add_signed(at));
        let mut found = vec![0; signature.len()];
        at.is_some_and(|at| file.read_exact_at(&mut found, at).is_ok()) && found == signature
    };
    // An absolute path is never taken for an option or a protocol.
    let whole = std::path::absolute(path)?.display().to_string();
    let (from, to) = (shell_word(&whole), shell_word(&format!("{whole}.raw")));
    let convert = IMAGES.iter().find(is_there).map(|(.., format)| {
        format!("a {format} image. Convert it:\n  qemu-img convert -f {format} -O raw {from} {to}")
    });
    let unpack = COMPRESSED.iter().find(is_there).map(|(.., program)| {
        format!("compressed. Unpack it:\n  {program} --decompress --stdout {from} > {to}")
    });
    Ok(convert.or(unpack))
}
