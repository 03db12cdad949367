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
use rustix::fs::{self, CWD, FileType, OFlags};

use super::beneath::{self, Owner, is_absent};
use super::descriptors::files_to_keep;
use super::dir::{self, Found, HOME, LABELS, Mark};
use super::{Label, Medium, PAGE, Space, filesystem, gone, is_unanswered, watch};

/// How long the path is trusted to lead to the open handle.
const RECHECK: Duration = Duration::from_millis(100);

pub(super) struct Files {
    path: PathBuf,
    /// Never held across I/O.
    handles: Mutex<Handles>,
    /// Held across writes and syncs.
    written: Mutex<HashMap<String, Written>>,
    /// See [`Medium::reports_errors_late`].
    late_errors: bool,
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
        for folder in &self.folders {
            watch::answered();
            beneath::sync_folder(folder)?;
        }
        self.folders.clear();
        if self.file.metadata()?.nlink() == 0 {
            return Err(gone());
        }
        self.dirty = false;
        Ok(())
    }
}

impl Files {
    pub fn new(path: PathBuf, found: Found, late_errors: bool) -> Self {
        let handles = Handles { found, root: None, readers: HashMap::new(), closed: false };
        Self { path, handles: Mutex::new(handles), written: Mutex::default(), late_errors }
    }

    fn found(&self) -> Found {
        self.handles.lock().found
    }

    fn new_owner(&self) -> Option<Owner> {
        let owner = self.found().mark.owner;
        (owner.0 != 0 && rustix::process::geteuid().is_root()).then_some(owner)
    }

    /// Opens the path and reads the label through the new handle.
    fn reopen(&self) -> io::Result<OwnedFd> {
        let known = self.found();
        let root = beneath::open_root(&self.path).map_err(absent_is_gone)?;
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
        let opened = beneath::open_file(&root, &at_home(name), OFlags::RDONLY | caching(name));
        let file = Arc::new(opened.or_else(|error| self.check().and(Err(error)))?);
        let mut handles = self.handles.lock();
        let full = handles.readers.len() >= files_to_keep();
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
        let mut folders = vec![beneath::open_folder(&root, HOME).map_err(absent_is_gone)?];
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        if !folder.is_empty() {
            folders.insert(0, beneath::make_folder(&folders[0], folder, owner)?);
        }
        let file = beneath::open_for(&folders[0], file, create | caching(name), owner)?;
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
            None => self.make_way(&mut open).and_then(|()| {
                let written = self.open_to_write(name, create)?;
                work(open.entry(name.to_owned()).or_insert(written))
            }),
        };

        // The caller has been told of the loss. The handle might go on repeating it for ever.
        if result.is_err() && self.reports_errors_late() {
            open.remove(name);
        }
        if self.handles.lock().closed {
            open.clear();
        }
        result.map_err(|error| self.explain(error))
    }

    /// Closes files until another may be opened.
    fn make_way(&self, open: &mut HashMap<String, Written>) -> io::Result<()> {
        if open.len() >= files_to_keep() {
            open.retain(|_, written| written.dirty);
        }
        if open.len() >= files_to_keep() { self.sync_and_close(open) } else { Ok(()) }
    }

    /// Nobody is waiting to hear of these syncs, so after a failure the medium takes no more calls.
    fn sync_and_close(&self, open: &mut HashMap<String, Written>) -> io::Result<()> {
        let mut dirty = open.values_mut().filter(|written| written.dirty);
        let synced = dirty.try_for_each(|written| written.sync().inspect(|()| watch::answered()));
        if synced.is_err() {
            self.handles.lock().closed = true;
        }
        open.clear();
        synced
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

    fn explain(&self, error: io::Error) -> io::Error {
        match self.root() {
            Ok(root) => filesystem::explain(&root, error),
            Err(_) => error,
        }
    }

    fn drop_handles(&self) {
        let mut handles = self.handles.lock();
        let open = (handles.root.take(), std::mem::take(&mut handles.readers));
        drop(handles);
        drop(open);
    }

    fn list(&self, folder: &str, kind: FileType) -> io::Result<Vec<(String, u64)>> {
        let folder = match beneath::open_folder(self.root()?, &at_home(folder)) {
            Err(error) if is_absent(&error) => return self.check().map(|()| Vec::new()),
            opened => opened?,
        };
        let mut listed = Vec::new();
        for name in beneath::names_in(&folder)? {
            watch::answered();
            match beneath::stat(&folder, &name) {
                Ok(stat) if FileType::from_raw_mode(stat.st_mode) == kind => {
                    listed.push((name, stat.st_size as u64));
                }
                Err(error) if is_unanswered(&error) => return Err(error),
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

    fn reports_errors_late(&self) -> bool {
        self.late_errors
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        let Written { file, .. } = self
            .open_to_write(name, OFlags::CREATE | OFlags::EXCL)
            .map_err(|error| self.explain(error))?;
        filesystem::allocate(&file, len).map_err(|error| self.explain(error))
    }

    fn allocated(&self, name: &str) -> io::Result<u64> {
        match beneath::stat(self.root()?, &at_home(name)) {
            Err(error) if is_absent(&error) => self.check().map(|()| 0),
            stat => stat.map(|stat| filesystem::allocated(&stat)),
        }
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.with_written(name, OFlags::empty(), Written::sync)
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        self.forget(name, false);
        match beneath::stat(self.root()?, &at_home(name)) {
            Err(error) if is_absent(&error) => self.check().map(|()| 0),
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
        beneath::unlink(&root, &at_home(name))?;
        if let Some((folder, _)) = name.rsplit_once('/') {
            beneath::tidy(&root, &at_home(folder));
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
        let space = filesystem::space(&*self.root()?)?;
        // Some network filesystems always say that they have no inode left. If one really has none,
        // the next write finds that out.
        Ok(Space { inodes: space.inodes.filter(|&left| left > 0 || !self.late_errors), ..space })
    }

    fn flush(&self) -> io::Result<()> {
        self.root().map(filesystem::flush)
    }

    fn disown(&self) -> io::Result<()> {
        let root = self.root()?;
        LABELS.iter().try_for_each(|name| beneath::unlink(&root, name))?;
        beneath::tidy(&root, HOME);
        beneath::sync_folder(&root)
    }

    fn rest(&self) -> io::Result<()> {
        let Some(mut open) = self.written.try_lock() else {
            return Ok(());
        };
        let synced = self.sync_and_close(&mut open);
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

fn absent_is_gone(error: io::Error) -> io::Error {
    if is_absent(&error) { gone() } else { error }
}
