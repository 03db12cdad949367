//! Walking the pool's directories, and making them in the destination.
//!
//! Damage costs only the file or directory that it is in. What can be listed of a damaged directory
//! is copied, even if the directory's own inode is lost.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use libc::S_IFDIR;
use rustix::fs::FileType;

use super::copy::{Copier, Target};
use super::dest::Dir;
use super::marker::Marker;
use super::tally::Fault;
use crate::fs::{self, Entry, Fs, Ino, Listing};
use crate::wire::Malformed;

const BATCH: usize = 1024;

/// The entries of a directory in the pool, one at a time.
pub struct Entries {
    listing: Listing,
    waiting: VecDeque<Entry>,
    cookie: u64,
}

impl Entries {
    pub fn new(fs: &Fs, dir: Ino) -> Self {
        Self { listing: fs.begin_listing(dir), waiting: VecDeque::new(), cookie: 0 }
    }

    pub fn next(&mut self, fs: &Fs) -> fs::Result<Option<Entry>> {
        if self.waiting.is_empty() {
            self.waiting = fs.list(&mut self.listing, self.cookie, BATCH)?.into();
            self.cookie = self.waiting.back().map_or(self.cookie, |last| last.cookie);
        }
        Ok(self.waiting.pop_front())
    }
}

/// A directory that is being copied.
struct Level {
    target: Target,
    entries: Entries,
}

/// Makes a directory, or goes on with the one that an earlier run made.
fn enter(parent: &Dir, name: &OsStr, marker: &Marker) -> Result<Dir, Fault> {
    let found = marker.resumes().then(|| parent.stat(name)).flatten();
    if found.is_none_or(|stat| FileType::from_raw_mode(stat.st_mode) != FileType::Directory) {
        return Ok(parent.make_dir(name)?);
    }

    let dir = parent.open_dir(name)?;
    remove_leftovers(&dir, marker)?;
    Ok(dir)
}

/// Removes the incomplete files of a run that was killed.
pub fn remove_leftovers(dir: &Dir, marker: &Marker) -> Result<(), Fault> {
    Ok(dir.names(|name| marker.is_temporary(name))?.iter().try_for_each(|name| dir.remove(name))?)
}

/// Copies all that is below a directory.
pub fn walk(fs: &Fs, copier: &mut Copier, marker: &Marker, top: Target) {
    let mut levels = vec![Level { entries: Entries::new(fs, top.source), target: top }];
    while let Some(mut level) = levels.pop() {
        let next = copier.goes_on().then(|| level.entries.next(fs).map_err(Fault::from));
        let Some(entry) = next.and_then(|next| copier.record(&level.target.path, next)).flatten()
        else {
            leave(fs, copier, &level.target, levels.last().map(|above| &above.target));
            continue;
        };

        let target = &level.target;
        let is_loop = levels.iter().chain([&level]).any(|above| above.target.source == entry.ino);
        let name = OsString::from_vec(entry.name);
        let mut below = None;
        if entry.kind != S_IFDIR {
            copier.copy(target, &name, entry.ino);
        } else {
            copier.publish(target);
            let path = target.path.join(&name);
            let dir = match is_loop {
                true => Err(Malformed("chain of parents").into()),
                false => enter(&target.dir, &name, marker),
            };
            below = copier.record(&path, dir).map(|dir| Level {
                target: Target { source: entry.ino, dir, path },
                entries: Entries::new(fs, entry.ino),
            });
        }

        levels.push(level);
        levels.extend(below);
    }
}

/// Finishes a directory. Its attributes come last, since writing in it changes its time and needs
/// its mode.
fn leave(fs: &Fs, copier: &mut Copier, target: &Target, parent: Option<&Target>) {
    copier.publish(target);
    copier.record(&target.path, target.dir.sync().map_err(Fault::from));

    let attr = copier.record(&target.path, fs.linked_attr(target.source).map_err(Fault::from));
    if let (Some(attr), Some(parent), Some(name)) = (attr, parent, target.path.file_name())
        && copier.goes_on()
    {
        copier.apply_attributes(&parent.dir, name, &attr, &target.path);
    }
}

/// The first name of a directory in the pool that is taken in `dest`.
pub fn first_taken(fs: &Fs, dir: Ino, dest: &Path) -> Option<PathBuf> {
    let mut entries = Entries::new(fs, dir);
    std::iter::from_fn(|| entries.next(fs).ok().flatten())
        .map(|entry| dest.join(OsStr::from_bytes(&entry.name)))
        .find(|path| path.symlink_metadata().is_ok())
}
