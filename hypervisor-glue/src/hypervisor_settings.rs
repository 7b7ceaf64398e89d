//! What to tell QEMU or libvirt, so that a guest gets a drive.

use leap_os::MAX_SOCKET_PATH_BYTES;
use std::path::Path;

/// One line of shell words that give a QEMU guest `memory_bytes` of shared memory and the drives on
/// `sockets`. The error is for the user.
pub fn qemu_arguments(sockets: &[&Path], memory_bytes: u64) -> Result<String, String> {
    let size = match memory_bytes.div_ceil(1 << 20) {
        mebibytes if mebibytes % 1024 == 0 => format!("{}G", mebibytes / 1024),
        mebibytes => format!("{mebibytes}M"),
    };
    let mut line = format!(
        "-object memory-backend-memfd,id=leap-ram,size={size},share=on \
         -machine memory-backend=leap-ram"
    );
    for socket in sockets {
        line += &format!(" -device {}", shell_word(&device(socket)?));
    }
    Ok(line)
}

/// Any text, quoted for a shell.
pub fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The elements to put inside a libvirt `<domain>` for the drives on `sockets`. The error is for
/// the user.
pub fn libvirt_xml(sockets: &[&Path]) -> Result<String, String> {
    let mut xml = String::from(
        "<memoryBacking>\n  <source type='memfd'/>\n  <access mode='shared'/>\n</memoryBacking>\n\
         <qemu:commandline xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>\n",
    );
    for socket in sockets {
        let device = device(socket)?.replace('&', "&amp;").replace('<', "&lt;");
        let device = device.replace('\'', "&apos;");
        xml += &format!("  <qemu:arg value='-device'/>\n  <qemu:arg value='{device}'/>\n");
    }
    Ok(xml + "</qemu:commandline>")
}

/// The device as JSON, in which commas need no escape.
fn device(socket: &Path) -> Result<String, String> {
    let socket = std::path::absolute(socket).map_err(|error| error.to_string())?;
    let path = socket.to_str().ok_or_else(|| format!("QEMU needs UTF-8, unlike {socket:?}"))?;
    if path.len() > MAX_SOCKET_PATH_BYTES {
        return Err(format!(
            "the socket path {path} is too long for QEMU: it has {} bytes, and the limit is \
             {MAX_SOCKET_PATH_BYTES}. Attach the drive at a shorter path",
            path.len()
        ));
    }
    let socket = serde_json::json!({ "type": "unix", "path": path });
    Ok(serde_json::json!({ "driver": "vfio-user-pci", "socket": socket }).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ODD: &str = "/run/a b,c,,\"d\" $(e) `f` \\ <&>\né'.sock";

    fn path_in(device: &str) -> serde_json::Value {
        serde_json::from_str::<serde_json::Value>(device).unwrap()["socket"]["path"].clone()
    }

    #[test]
    fn odd_paths_survive_the_shell() {
        let line = qemu_arguments(&[ODD.as_ref()], 2 << 30).unwrap();
        let script = format!("printf '%s\\n' {line}");
        let output = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
        let output = String::from_utf8(output.stdout).unwrap();
        let words: Vec<_> = output.lines().collect();
        assert_eq!(words[1], "memory-backend-memfd,id=leap-ram,size=2G,share=on");
        assert_eq!((words.len(), path_in(words[5])), (6, ODD.into()));
    }

    #[test]
    fn odd_paths_survive_xml() {
        let xml = libvirt_xml(&[ODD.as_ref()]).unwrap();
        let value = xml.split('\'').find(|value| value.starts_with('{')).unwrap();
        assert!(!value.contains('<') && !value.contains("&>"));
        let text = value.replace("&apos;", "'").replace("&lt;", "<").replace("&amp;", "&");
        assert_eq!(path_in(&text), ODD);
    }

    #[test]
    fn a_path_that_qemu_cannot_reach_is_refused() {
        let path = format!("/{}", "a".repeat(MAX_SOCKET_PATH_BYTES));
        assert!(qemu_arguments(&[path.as_ref()], 1 << 30).unwrap_err().contains("too long"));
    }
}
