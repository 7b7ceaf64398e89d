//! The VM's only file system of its own: an initramfs with `leap` as its init, and some modules.

use super::modules::{self, Modules};
use super::parts::Parts;
use std::collections::BTreeSet;
use std::ffi::{CStr, OsStr, c_int, c_void};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufWriter, IsTerminal, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// How many images the cache holds.
const CACHED: usize = 4;
const FOLDER: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;

pub fn find_or_build(parts: &Parts) -> io::Result<File> {
    let libraries = if parts.is_own_program { loaded_libraries() } else { Vec::new() };
    let mut key = DefaultHasher::new();
    for path in [&parts.program, &parts.kernel, &parts.modules].into_iter().chain(&libraries) {
        let found = path.metadata().ok();
        found.map(|it| (it.dev(), it.ino(), it.len(), it.ctime(), it.ctime_nsec())).hash(&mut key);
    }
    parts.ssds.is_ok().hash(&mut key);
    let name = format!("{}-{:016x}.cpio", parts.arch.name(), key.finish());
    let cache = cache_folder();
    if let Some(image) = cache.as_ref().and_then(|cache| File::open(cache.join(&name)).ok()) {
        let _ = image.set_modified(SystemTime::now());
        return Ok(image);
    }
    // A node with nowhere to keep the image builds it at each start.
    let draft = cache.as_ref().and_then(|cache| tempfile::NamedTempFile::new_in(cache).ok());
    let image = draft.as_ref().map_or_else(tempfile::tempfile, |draft| draft.reopen())?;
    build(parts, &libraries, &image)?;
    if let Some((cache, draft)) = cache.zip(draft) {
        image.sync_all()?;
        draft.persist(cache.join(name))?;
        prune(&cache);
    }
    Ok(image)
}

pub fn cache_folder() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let cache = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")))?;
    Some(cache.join("leap/soc-vm")).filter(|folder| fs::create_dir_all(folder).is_ok())
}

/// Removes the images that were used longest ago.
fn prune(cache: &Path) {
    let all = cache.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut images = Vec::from_iter(all.filter(|path| path.extension() == Some("cpio".as_ref())));
    images.sort_by_cached_key(|path| path.metadata().and_then(|it| it.modified()).ok());
    images.iter().rev().skip(CACHED).for_each(|image| drop(fs::remove_file(image)));
}

/// This process's shared libraries, and its loader, by the names under which they were found.
fn loaded_libraries() -> Vec<PathBuf> {
    unsafe extern "C" fn note(
        object: *mut libc::dl_phdr_info,
        _: usize,
        list: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid record with a name, and the list that it was given.
        let (name, list) =
            unsafe { (CStr::from_ptr((*object).dlpi_name), &mut *list.cast::<Vec<PathBuf>>()) };
        list.push(OsStr::from_bytes(name.to_bytes()).into());
        0
    }
    let mut libraries = Vec::<PathBuf>::new();
    // SAFETY: `note` takes this list, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut libraries).cast()) };
    libraries.retain(|path| path.is_absolute());
    libraries
}

fn build(parts: &Parts, libraries: &[PathBuf], image: &File) -> io::Result<()> {
    tracing::info!(kernel = %parts.kernel.display(), "building the SoC VM's image");
    let wanted = modules::wanted(parts.ssds.is_ok());
    let (steps, mut done) = (wanted.len() + 2, 0);
    let mut step = || {
        done += 1;
        show_progress(done, steps);
    };
    let (mut available, mut modules) = (Modules::list(&parts.modules)?, Vec::new());
    step();
    for name in wanted {
        available.take(name, &mut modules)?;
        step();
    }
    let mut archive = Archive { to: BufWriter::new(image), folders: BTreeSet::new() };
    for (place, (name, contents)) in modules.iter().enumerate() {
        let path = format!("/modules/{place:02}-{name}");
        archive.add(path.as_ref(), PROGRAM, contents.len() as u64, &contents[..])?;
    }
    let libraries = libraries.iter().map(|library| (library.as_path(), library));
    for (path, source) in libraries.chain([(Path::new("/init"), &parts.program)]) {
        let file = File::open(source)?;
        archive.add(path, PROGRAM, file.metadata()?.len(), file)?;
    }
    archive.add("TRAILER!!!".as_ref(), 0, 0, io::empty())?;
    step();
    archive.to.flush()
}

/// The last step wipes the bar.
fn show_progress(done: usize, steps: usize) {
    if io::stderr().is_terminal() {
        let bar = format!("image [{:<1$}]", "###".repeat(done), 3 * steps);
        let _ = write!(io::stderr(), "\r\x1b[K{}", if done < steps { &bar } else { "" });
    }
}

/// Writes cpio's "newc" format.
struct Archive<'a> {
    to: BufWriter<&'a File>,
    folders: BTreeSet<PathBuf>,
}

impl Archive<'_> {
    fn add(&mut self, path: &Path, mode: u32, len: u64, contents: impl Read) -> io::Result<()> {
        let parent = path.parent().filter(|parent| parent.parent().is_some());
        if let Some(parent) = parent.filter(|&parent| self.folders.insert(parent.into())) {
            self.add(parent, FOLDER, 0, io::empty())?;
        }
        let name = path.as_os_str().as_bytes();
        let size = u32::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
        // Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
        let fields = [0, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, name.len() as u32 + 1, 0];
        let header = format!("070701{}", fields.map(|field| format!("{field:08x}")).concat());
        self.to.write_all(&[header.as_bytes(), name, b"\0"].concat())?;
        self.align()?;
        if io::copy(&mut contents.take(len), &mut self.to)? < len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.align()
    }

    fn align(&mut self) -> io::Result<()> {
        let excess = self.to.stream_position()? as usize % 4;
        self.to.write_all(&[0; 4][..(4 - excess) % 4])
    }
}
