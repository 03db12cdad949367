//! The files of a real directory as a [`Medium`].
//!
//! Invariants:
//! - Every file is reached through a handle whose label was read through that handle, so an empty
//!   mount point is never written to.
//! - A handle outlives `umount -l` and `mv`, so the path is checked again while it is in use.
//! - A handle with unsynced writes is never closed and then opened again: a later sync through a
//!   new handle would not report what the old one lost.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, CWD, FileType, OFlags};

use super::dir::{self, Found, HOME, LABELS, Mark, is_absent};
use super::{Label, Medium, PAGE, Space, gone, hardware};

/// How long the path is trusted to lead to the open handle.
const RECHECK: Duration = Duration::from_millis(100);
const MOST_OPEN: usize = 32;

pub(super) struct Files {
    path: PathBuf,
    /// Never held across I/O.
    handles: Mutex<Handles>,
    /// Held across writes and syncs.
    written: Mutex<HashMap<String, Written>>,
}

struct Handles {
    found: Found,
    /// The drive's directory, and when its path was last checked.
    root: Option<(Arc<OwnedFd>, Instant)>,
    readers: HashMap<String, Arc<File>>,
    closed: bool,
}

struct Written {
    file: File,
    dirty: bool,
    /// The folders from the file's up to the drive's, until they have been synced.
    folders: Vec<OwnedFd>,
}

impl Written {
    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        self.folders.iter().try_for_each(dir::sync_folder)?;
        self.folders.clear();
        if self.file.metadata()?.nlink() == 0 {
            return Err(gone());
        }
        self.dirty = false;
        Ok(())
    }
}

impl Files {
    pub fn new(path: PathBuf, found: Found) -> Self {
        let handles = Handles { found, root: None, readers: HashMap::new(), closed: false };
        Self { path, handles: Mutex::new(handles), written: Mutex::default() }
    }

    fn found(&self) -> Found {
        self.handles.lock().found
    }

    fn new_owner(&self) -> Option<(u32, u32)> {
        let owner = self.found().mark.owner;
        (owner.0 != 0 && rustix::process::geteuid().is_root()).then_some(owner)
    }

    /// Opens the path and reads the label through the new handle.
    fn reopen(&self) -> io::Result<OwnedFd> {
        let known = self.found();
        let root = dir::open_folder(CWD, &self.path).map_err(absent_is_gone)?;
        match dir::find_label(&root)? {
            Some(now) if now.label == known.label && now.mark.resembles(&known.mark) => {
                self.handles.lock().found = now;
                Ok(root)
            }
            _ => Err(gone()),
        }
    }

    fn root(&self) -> io::Result<Arc<OwnedFd>> {
        let held = self.handles.lock().root.clone();
        let root = match held {
            Some((root, checked)) if checked.elapsed() < RECHECK => return Ok(root),
            Some((root, _)) => self.check().map(|()| root)?,
            None => Arc::new(self.reopen()?),
        };
        let mut handles = self.handles.lock();
        if handles.closed {
            return Err(gone());
        }
        handles.root = Some((root.clone(), Instant::now()));
        Ok(root)
    }

    fn reader(&self, name: &str) -> io::Result<Arc<File>> {
        let root = self.root()?;
        if let Some(file) = self.handles.lock().readers.get(name) {
            return Ok(file.clone());
        }
        let opened = dir::open_file(&root, &at_home(name), OFlags::RDONLY | caching(name));
        let file = Arc::new(opened.or_else(|error| self.check().and(Err(error)))?);
        let mut handles = self.handles.lock();
        let full = handles.readers.len() >= MOST_OPEN;
        let evicted = full.then(|| std::mem::take(&mut handles.readers));
        if !handles.closed {
            handles.readers.insert(name.to_owned(), file.clone());
        }
        drop(handles);
        drop(evicted);
        Ok(file)
    }

    fn open_to_write(&self, name: &str, create: OFlags) -> io::Result<Written> {
        let root = self.root()?;
        self.check()?;
        let owner = self.new_owner();
        let mut folders = vec![dir::open_folder(&root, HOME).map_err(absent_is_gone)?];
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        if !folder.is_empty() {
            folders.insert(0, dir::make_folder(&folders[0], folder, owner)?);
        }
        let file = dir::open_file(&folders[0], file, OFlags::WRONLY | create | caching(name))?;
        dir::hand_over(&file, owner);
        Ok(Written { file, dirty: false, folders })
    }

    fn with_written(
        &self,
        name: &str,
        create: OFlags,
        work: impl FnOnce(&mut Written) -> io::Result<()>,
    ) -> io::Result<()> {
        self.root()?;
        let mut open = self.written.lock();
        let result = match open.get_mut(name) {
            Some(written) => work(written),
            None => {
                if open.len() >= MOST_OPEN {
                    open.retain(|_, written| written.dirty);
                }
                let written = self.open_to_write(name, create)?;
                work(open.entry(name.to_owned()).or_insert(written))
            }
        };
        if self.handles.lock().closed {
            open.clear();
        }
        result
    }

    /// Closes the handles on a name, since it may mean another file from now on.
    fn forget(&self, name: &str, even_dirty: bool) {
        let reader = self.handles.lock().readers.remove(name);
        drop(reader);
        let mut open = self.written.lock();
        if even_dirty || open.get(name).is_some_and(|written| !written.dirty) {
            open.remove(name);
        }
    }

    fn drop_handles(&self) {
        let mut handles = self.handles.lock();
        let open = (handles.root.take(), std::mem::take(&mut handles.readers));
        drop(handles);
        drop(open);
    }

    fn list(&self, folder: &str, kind: FileType) -> io::Result<Vec<(String, u64)>> {
        let folder = match dir::open_folder(self.root()?, at_home(folder)) {
            Err(error) if is_absent(&error) => return self.check().map(|()| Vec::new()),
            opened => opened?,
        };
        let mut listed = Vec::new();
        for name in dir::names_in(&folder)? {
            match fs::statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) if FileType::from_raw_mode(stat.st_mode) == kind => {
                    listed.push((name, stat.st_size as u64));
                }
                Err(rustix::io::Errno::NOTCONN) => return Err(gone()),
                // One bad inode is one missing file.
                _ => {}
            }
        }
        Ok(listed)
    }
}

impl Medium for Files {
    fn label(&self) -> Label {
        self.found().label
    }

    fn label_is_whole(&self) -> bool {
        self.found().whole
    }

    fn reread_label(&self) -> io::Result<()> {
        self.reopen().map(drop)
    }

    fn mend_label(&self) -> io::Result<()> {
        let root = self.root()?;
        dir::write_labels(&root, self.label(), self.new_owner())?;
        let found = dir::find_label(&root)?.ok_or_else(gone)?;
        self.handles.lock().found = found;
        Ok(())
    }

    fn check(&self) -> io::Result<()> {
        let known = self.found();
        let now = Mark::of(CWD, &self.path.join(known.file)).map_err(absent_is_gone)?;
        if now == known.mark {
            return Ok(());
        }
        let held = self.handles.lock().root.clone();
        let root = self.reopen()?;
        match held {
            Some((held, _)) if fs::fstat(&held)?.st_ino != fs::fstat(&root)?.st_ino => Err(gone()),
            _ => Ok(()),
        }
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let file = self.reader(name)?;
        let mut done = 0;
        while done < into.len() && done.is_multiple_of(PAGE) {
            let at = offset + done as u64;
            match or_buffered(&file, || file.read_at(&mut into[done..], at))? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut create = OFlags::empty();
        create.set(OFlags::CREATE, offset == 0);
        self.with_written(name, create, |written| {
            written.dirty = true;
            or_buffered(&written.file, || written.file.write_all_at(bytes, offset))
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.with_written(name, OFlags::empty(), Written::sync)
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        self.forget(name, false);
        match fs::statat(self.root()?, at_home(name), AtFlags::SYMLINK_NOFOLLOW) {
            Err(rustix::io::Errno::NOENT) => self.check().map(|()| 0),
            stat => Ok(stat?.st_size as u64),
        }
    }

    fn shorten(&self, name: &str, len: u64) -> io::Result<()> {
        if self.length(name)? <= len {
            return Ok(());
        }
        self.with_written(name, OFlags::empty(), |written| written.file.set_len(len))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let root = self.root()?;
        self.forget(name, true);
        unlink(&root, &at_home(name))?;
        if let Some((folder, _)) = name.rsplit_once('/') {
            // Fails, as it should, while the folder holds other files.
            let _ = fs::unlinkat(&root, at_home(folder), AtFlags::REMOVEDIR);
        }
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        let listed = self.list("", FileType::Directory)?;
        Ok(listed.into_iter().map(|(name, _)| name).collect())
    }

    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let listed = self.list(folder, FileType::RegularFile)?.into_iter();
        Ok(listed.map(|(name, len)| (format!("{folder}/{name}"), len)).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let root = self.root()?;
        let stat = fs::fstatvfs(&root)?;
        Ok(Space {
            size: stat.f_blocks.saturating_mul(stat.f_frsize),
            free: stat.f_bavail.saturating_mul(stat.f_frsize),
            device: hardware::free_space_id(&root)?,
        })
    }

    fn disown(&self) -> io::Result<()> {
        let root = self.root()?;
        LABELS.iter().try_for_each(|name| unlink(&root, name))?;
        // Stays if someone has put other files there.
        let _ = fs::unlinkat(&root, HOME, AtFlags::REMOVEDIR);
        dir::sync_folder(&root)
    }

    fn rest(&self) -> io::Result<()> {
        let Some(mut open) = self.written.try_lock() else {
            return Ok(());
        };
        let mut dirty = open.values_mut().filter(|written| written.dirty);
        let synced = dirty.try_for_each(Written::sync);
        if synced.is_err() {
            self.handles.lock().closed = true;
        }
        open.clear();
        self.drop_handles();
        synced
    }

    fn close(&self) {
        self.handles.lock().closed = true;
        self.drop_handles();
        if let Some(mut open) = self.written.try_lock() {
            open.clear();
        }
    }
}

fn at_home(name: &str) -> String {
    format!("{HOME}/{name}")
}

/// Files in folders hold bulk data, which the kernel caches above the mount already and which a
/// scrub must read from the device itself.
fn caching(name: &str) -> OFlags {
    if name.contains('/') { OFlags::DIRECT } else { OFlags::empty() }
}

/// Some filesystems accept `O_DIRECT` when opening and refuse it on use.
fn or_buffered<T>(file: &File, mut io: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    match io() {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
            fs::fcntl_setfl(file, fs::fcntl_getfl(file)? - OFlags::DIRECT)?;
            io()
        }
        result => result,
    }
}

fn unlink(root: &OwnedFd, path: &str) -> io::Result<()> {
    match fs::unlinkat(root, path, AtFlags::empty()) {
        Err(rustix::io::Errno::NOENT) => Ok(()),
        result => Ok(result?),
    }
}

fn absent_is_gone(error: io::Error) -> io::Error {
    if is_absent(&error) { gone() } else { error }
}
