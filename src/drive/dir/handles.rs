//! The handle of a drive's directory, and the files that are open for reading.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{self, CWD, OFlags};

use super::beneath::{self, Owner, is_absent};
use super::descriptors::files_to_keep;
use super::label_files::{FileIdentity, FoundLabel, HOME, find_label};
use crate::drive::error::gone;

/// How long the path is trusted to lead to the open handle.
const RECHECK: Duration = Duration::from_millis(100);

/// Opens a drive's directory on demand, and makes sure that it is still the same drive.
///
/// Invariants:
/// - Every file is reached through a handle whose label was read through that handle, so an empty
///   mount point is never written to.
/// - A handle outlives `umount -l` and `mv`, so the path is checked again while it is in use.
/// - The lock is never held across a system call, not even `close`.
pub(super) struct Handles {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    label: FoundLabel,
    /// The drive's directory, and when its path was last checked.
    root: Option<(Arc<OwnedFd>, Instant)>,
    readers: HashMap<String, Arc<File>>,
    /// The directory is not to be opened again.
    closed: bool,
}

impl Handles {
    pub fn new(path: PathBuf, label: FoundLabel) -> Self {
        let state = State { label, root: None, readers: HashMap::new(), closed: false };
        Self { path, state: Mutex::new(state) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The label as it was last read.
    pub fn label(&self) -> FoundLabel {
        self.state.lock().label
    }

    pub fn set_label(&self, label: FoundLabel) {
        self.state.lock().label = label;
    }

    /// Whom new files must be given to. That is the label's owner, if root works on a user's drive.
    pub fn new_owner(&self) -> Option<Owner> {
        let owner = self.label().identity.owner;
        (owner.0 != 0 && rustix::process::geteuid().is_root()).then_some(owner)
    }

    /// Opens the path and reads the label through the new handle.
    pub fn reopen(&self) -> io::Result<OwnedFd> {
        let known = self.label();
        let root = beneath::open_root(&self.path).map_err(absent_is_gone)?;
        match find_label(&root)? {
            Some(now) if now.label == known.label && now.identity.resembles(&known.identity) => {
                self.set_label(now);
                Ok(root)
            }
            _ => Err(gone()),
        }
    }

    /// Fails unless the path still leads to this drive. Usually that takes one `stat`.
    pub fn check(&self) -> io::Result<()> {
        let known = self.label();
        let now = FileIdentity::of(CWD, &self.path.join(known.file)).map_err(absent_is_gone)?;
        if now == known.identity {
            return Ok(());
        }

        let held = self.state.lock().root.clone();
        let root = self.reopen()?;
        match held {
            Some((held, _)) if fs::fstat(&held)?.st_ino != fs::fstat(&root)?.st_ino => Err(gone()),
            _ => Ok(()),
        }
    }

    /// The drive's directory, whose path has been checked within the last [`RECHECK`].
    pub fn root(&self) -> io::Result<Arc<OwnedFd>> {
        let held = self.state.lock().root.clone();
        let root = match held {
            Some((root, checked)) if checked.elapsed() < RECHECK => return Ok(root),
            Some((root, _)) => self.check().map(|()| root)?,
            None => Arc::new(self.reopen()?),
        };

        let mut state = self.state.lock();
        if state.closed {
            return Err(gone());
        }
        let replaced = state.root.replace((root.clone(), Instant::now()));
        drop(state);
        drop(replaced);
        Ok(root)
    }

    /// A file that is open for reading.
    pub fn reader(&self, name: &str) -> io::Result<Arc<File>> {
        let root = self.root()?;
        if let Some(file) = self.state.lock().readers.get(name) {
            return Ok(file.clone());
        }

        // If the drive has left, that is the error to report, and not that a file is missing.
        let opened = beneath::open_file(&root, &at_home(name), OFlags::RDONLY | caching(name));
        let file = Arc::new(opened.or_else(|error| self.check().and(Err(error)))?);

        let mut state = self.state.lock();
        let is_full = state.readers.len() >= files_to_keep();
        let evicted = is_full.then(|| std::mem::take(&mut state.readers));
        let replaced = (!state.closed).then(|| state.readers.insert(name.to_owned(), file.clone()));
        drop(state);
        drop((evicted, replaced));
        Ok(file)
    }

    pub fn close_reader(&self, name: &str) {
        let reader = self.state.lock().readers.remove(name);
        drop(reader);
    }

    /// Closes the directory and all readers. The next call opens them again.
    pub fn close_until_used(&self) {
        let mut state = self.state.lock();
        let open = (state.root.take(), std::mem::take(&mut state.readers));
        drop(state);
        drop(open);
    }

    /// Has every call fail as if the drive had left, as soon as the directory has been closed or is
    /// due for a check.
    pub fn refuse_to_reopen(&self) {
        self.state.lock().closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }
}

/// The path of one of the medium's files, relative to the drive's directory.
pub(super) fn at_home(name: &str) -> String {
    format!("{HOME}/{name}")
}

/// Files in folders hold bulk data, which the kernel caches above the mount already and which a
/// scrub must read from the device itself.
pub(super) fn caching(name: &str) -> OFlags {
    if name.contains('/') { OFlags::DIRECT } else { OFlags::empty() }
}

pub(super) fn absent_is_gone(error: io::Error) -> io::Error {
    if is_absent(&error) { gone() } else { error }
}
