//! Private Unix sockets, at paths of any length.

use rustix::fs::{CWD, Mode, OFlags, RenameFlags, fchmod, open, renameat_with};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};
use serde::{Deserialize, Serialize};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The longest path that fits in a socket address.
pub const MAX_SOCKET_PATH_BYTES: usize = 107;

const BACKLOG: i32 = 128;

/// What [`listen`] made on disk. Dropping it removes nothing, since a socket may outlive its maker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SocketFile {
    path: PathBuf,
    /// The device and inode, once the socket exists.
    identity: Option<(u64, u64)>,
    /// Outermost first.
    made_folders: Vec<PathBuf>,
}

impl SocketFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Lets the folder's group connect, if the folder is set-group-ID and so meant to be shared.
    pub fn share_like_its_folder(&self) -> io::Result<()> {
        let folder = self.path.parent().ok_or(ErrorKind::IsADirectory)?;
        if Mode::from_raw_mode(fs::metadata(folder)?.mode()).contains(Mode::SGID) {
            fs::set_permissions(&self.path, fs::Permissions::from_mode(0o660))?;
        }
        Ok(())
    }

    /// Removes the socket, unless something else has taken its place.
    pub fn remove(&self) {
        if identity(&self.path).is_ok_and(|found| Some(found) == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }

    /// Removes the socket, and the folders that were made for it if they are empty.
    pub fn undo(&self) {
        self.remove();
        for folder in self.made_folders.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
    }

    fn create(&mut self) -> io::Result<UnixListener> {
        let folder = self.path.parent().ok_or(ErrorKind::IsADirectory)?;
        let missing: Vec<_> = folder.ancestors().take_while(|folder| !folder.exists()).collect();
        for folder in missing.into_iter().rev() {
            match fs::create_dir(folder) {
                Ok(()) => self.made_folders.push(folder.into()),
                Err(_) if folder.is_dir() => {}
                Err(error) => return Err(error),
            }
        }
        remove_stale(&self.path)?;
        let socket = new_socket(SocketFlags::NONBLOCK)?;
        // Linux gives the file the socket's own mode, so it is never open to others.
        fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        bind(&socket, &self.path, folder)?;
        self.identity = Some(identity(&self.path)?);
        rustix::net::listen(&socket, BACKLOG)?;
        Ok(socket.into())
    }
}

/// Listens, without blocking, on a new socket of mode 0600. Makes missing folders and replaces a
/// stale socket. A live socket is `AddrInUse`, and any other file `AlreadyExists`. An error names
/// the path, and leaves nothing behind.
pub fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    let mut file =
        SocketFile { path: std::path::absolute(path)?, identity: None, made_folders: Vec::new() };
    match file.create() {
        Ok(listener) => Ok((listener, file)),
        Err(error) => {
            file.undo();
            let message = format!("cannot listen on {}: {error}", path.display());
            Err(io::Error::new(error.kind(), message))
        }
    }
}

/// Connects to the socket at `path`. The stream blocks.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    Ok(connect_with(path, SocketFlags::empty())?.into())
}

fn connect_with(path: &Path, flags: SocketFlags) -> rustix::io::Result<OwnedFd> {
    let socket = new_socket(flags)?;
    if fits(path) {
        rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    } else {
        let (_handle, alias) = short_alias(path)?;
        rustix::net::connect(&socket, &SocketAddrUnix::new(alias)?)?;
    }
    Ok(socket)
}

fn bind(socket: &OwnedFd, path: &Path, folder: &Path) -> io::Result<()> {
    if fits(path) {
        return Ok(rustix::net::bind(socket, &SocketAddrUnix::new(path)?)?);
    }
    // The last part alone may be too long, so the socket starts under another name.
    let (_handle, alias) = short_alias(folder)?;
    let temporary = alias.join(format!(".leap-{}-{}", std::process::id(), socket.as_raw_fd()));
    rustix::net::bind(socket, &SocketAddrUnix::new(&temporary)?)?;
    renameat_with(CWD, &temporary, CWD, path, RenameFlags::NOREPLACE).map_err(|error| {
        let _ = fs::remove_file(&temporary);
        error.into()
    })
}

fn remove_stale(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(found) if !found.file_type().is_socket() => {
            Err(io::Error::new(ErrorKind::AlreadyExists, "it exists, and is not a socket"))
        }
        Ok(_) => match connect_with(path, SocketFlags::NONBLOCK) {
            Err(Errno::CONNREFUSED) => fs::remove_file(path),
            Ok(_) | Err(Errno::AGAIN | Errno::PROTOTYPE) => {
                Err(io::Error::new(ErrorKind::AddrInUse, "it is in use by a running program"))
            }
            Err(error) => Err(error.into()),
        },
    }
}

fn new_socket(flags: SocketFlags) -> rustix::io::Result<OwnedFd> {
    socket_with(AddressFamily::UNIX, SocketType::STREAM, flags | SocketFlags::CLOEXEC, None)
}

fn fits(path: &Path) -> bool {
    path.as_os_str().len() <= MAX_SOCKET_PATH_BYTES
}

/// Another name for `path`, good while the descriptor is open.
fn short_alias(path: &Path) -> rustix::io::Result<(OwnedFd, PathBuf)> {
    let handle = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let alias = format!("/proc/self/fd/{}", handle.as_raw_fd());
    Ok((handle, alias.into()))
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|found| (found.dev(), found.ino()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_long_paths_are_private_reachable_and_undone() {
        let root = tempfile::tempdir().unwrap();
        for name in ["a/b/s".to_string(), format!("{0}/{0}", "long ".repeat(40))] {
            let path = root.path().join(name);
            let (listener, file) = listen(&path).unwrap();
            assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
            connect(&path).unwrap();
            listener.accept().unwrap();
            assert_eq!(listen(&path).unwrap_err().kind(), ErrorKind::AddrInUse);
            drop(listener);
            listen(&path).expect("a stale socket is replaced").1.remove();
            file.undo();
            assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
        }
    }

    #[test]
    fn other_files_are_left_alone() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("s");
        let (_listener, file) = listen(&path).unwrap();
        fs::remove_file(&path).unwrap();
        fs::write(&path, "data").unwrap();
        file.remove();
        assert_eq!(listen(&path).unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"data");
    }
}
