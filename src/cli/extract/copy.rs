//! Copying one file of any type but a directory.
//!
//! A regular file is written under a temporary name, and gets its own only once it is whole, synced
//! and closed. So whatever ends a run, the next can rely on the names that it finds.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Mode, Stat};
use rustix::io::Errno;

use super::attributes::{self, Xattrs};
use super::contents::{self, Contents};
use super::dest::{self, Dir};
use super::marker::Marker;
use super::tally::{Fault, Tally};
use crate::fs::{Attr, Fs, Ino, NAME_MAX, Time};

/// Files are synced in groups of up to this many, or this many bytes, so that they share the wait.
const GROUP_FILES: usize = 32;
const GROUP_BYTES: u64 = 16 << 20;

/// A directory in the pool, and the one in the destination that it is copied to.
pub struct Target {
    pub source: Ino,
    pub dir: Dir,
    /// From the top of the copy, on either side.
    pub path: PathBuf,
}

/// Where the copy comes from and goes to.
pub struct Ends<'a> {
    /// The directory in the pool that becomes `dest`.
    pub source: &'a Path,
    pub dest: &'a Path,
    pub dest_handle: &'a Dir,
}

/// A file that is written, but does not have its name yet.
struct Staged {
    file: File,
    temporary: OsString,
    name: OsString,
    attr: Attr,
    bytes: u64,
}

/// Copies files one by one, and keeps the tally. A regular file gets its name only once it is durable.
pub struct Copier<'a> {
    fs: &'a Fs,
    ends: Ends<'a>,
    marker: &'a Marker,
    contents: Contents<'a>,
    /// All of these are in one directory.
    staged: Vec<Staged>,
    temporaries: u64,
    /// Where the first name of each file with several went.
    links: HashMap<Ino, PathBuf>,
    tally: Tally,
}

/// `NAME.partial`, then `NAME.2.partial` and so on, with NAME cut short if need be.
fn partial_name(name: &OsStr, attempt: u32) -> OsString {
    let ending = if attempt == 1 { ".partial".to_owned() } else { format!(".{attempt}.partial") };
    let longest = NAME_MAX - ending.len();
    let kept =
        name.to_str().map_or(longest.min(name.len()), |text| text.floor_char_boundary(longest));
    OsString::from_vec([&name.as_bytes()[..kept], ending.as_bytes()].concat())
}

/// Whether the times show that a copy was made after its original last changed. Where they do not,
/// as when the destination rounds them, the bytes have to decide.
fn is_current(copy: &Stat, original: &Attr) -> bool {
    let mtime = Time { secs: copy.st_mtime, nanos: copy.st_mtime_nsec as u32 };
    let ctime = Time { secs: copy.st_ctime, nanos: copy.st_ctime_nsec as u32 };
    mtime == original.mtime && ctime > original.ctime
}

impl<'a> Copier<'a> {
    pub fn new(fs: &'a Fs, ends: Ends<'a>, marker: &'a Marker, contents: Contents<'a>) -> Self {
        let (staged, temporaries, links, tally) = Default::default();
        Self { fs, ends, marker, contents, staged, temporaries, links, tally }
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn into_tally(self) -> Tally {
        self.tally
    }

    /// False once the user has interrupted, or the destination can take nothing more.
    pub fn goes_on(&mut self) -> bool {
        self.record(Path::new(""), self.contents.check_signals());
        !self.tally.is_stopped()
    }

    /// Records the fault in the tally if there is one, and otherwise returns the value.
    pub fn record<T>(&mut self, path: &Path, outcome: Result<T, Fault>) -> Option<T> {
        let below = |top: &Path| top.join(path).components().collect();
        let (source, dest) = (self.ends.source, self.ends.dest);
        outcome.map_err(|fault| self.tally.note(fault, below(source), below(dest))).ok()
    }

    /// Copies a file. It may not have its name until [`Copier::publish`] is called for the target,
    /// which must happen before anything is copied to another.
    pub fn copy(&mut self, target: &Target, name: &OsStr, ino: Ino) {
        let outcome = self.try_copy(target, name, ino);
        self.record(&target.path.join(name), outcome);

        // A file's other names can be linked to it only once it has one.
        let is_linked = self.staged.last().is_some_and(|last| last.attr.nlink > 1);
        let bytes: u64 = self.staged.iter().map(|staged| staged.bytes).sum();
        if is_linked || self.staged.len() >= GROUP_FILES || bytes >= GROUP_BYTES {
            self.publish(target);
        }
    }

    fn try_copy(&mut self, target: &Target, name: &OsStr, ino: Ino) -> Result<(), Fault> {
        let (attr, path, dir) = (self.fs.linked_attr(ino)?, target.path.join(name), &target.dir);
        if let Some(found) = self.marker.resumes().then(|| dir.stat(name)).flatten() {
            return self.adopt(target, name, &attr, &found);
        }

        if let Some(first) = self.links.get(&ino) {
            match rustix::fs::linkat(self.ends.dest_handle, first, dir, name, AtFlags::empty()) {
                Ok(()) => {
                    self.tally.note_copied(0);
                    return Ok(());
                }
                Err(error) => self.tally.note_dropped("hard links", error),
            }
        }

        let made = match FileType::from_raw_mode(attr.mode) {
            FileType::RegularFile => return self.stage(target, name, attr),
            FileType::Symlink => rustix::fs::symlinkat(&self.fs.readlink(ino)?[..], dir, name),
            special => {
                rustix::fs::mknodat(dir, name, special, Mode::RUSR | Mode::WUSR, attr.rdev.into())
            }
        };
        made.map_err(|error| match error {
            Errno::PERM | Errno::NOSYS | Errno::OPNOTSUPP => Fault::Refused(error.into()),
            error => error.into(),
        })?;

        self.apply_attributes(dir, name, &attr, &path);
        self.tally.note_copied(0);
        self.note_name(&attr, path);
        Ok(())
    }

    fn note_name(&mut self, attr: &Attr, path: PathBuf) {
        if attr.nlink > 1 {
            self.links.insert(attr.ino, path);
        }
    }

    /// Accepts a file that an earlier run seems to have made, if it is still a true copy.
    fn adopt(
        &mut self,
        target: &Target,
        name: &OsStr,
        attr: &Attr,
        found: &Stat,
    ) -> Result<(), Fault> {
        let (dir, kind) = (&target.dir, FileType::from_raw_mode(attr.mode));
        let is_copy = match kind {
            _ if kind != FileType::from_raw_mode(found.st_mode) => false,
            FileType::RegularFile if found.st_size as u64 != attr.size => false,
            FileType::RegularFile => {
                is_current(found, attr) || self.contents.matches(attr, &dir.open(name)?)?
            }
            FileType::Symlink => {
                rustix::fs::readlinkat(dir, name, [])?.as_bytes() == self.fs.readlink(attr.ino)?
            }
            _ => found.st_rdev == u64::from(attr.rdev),
        };
        if !is_copy {
            let why = "it exists already, and differs from the file in the pool";
            return Err(Fault::Refused(io::Error::other(why)));
        }

        // A regular file had its attributes before it had its name, unless its xattrs were out of reach.
        let path = target.path.join(name);
        if kind != FileType::RegularFile || !self.fs.list_xattrs(attr.ino)?.is_empty() {
            self.apply_attributes(dir, name, attr, &path);
        }
        self.tally.note_present();
        self.contents.advance(attr.stored);
        self.note_name(attr, path);
        Ok(())
    }

    /// Writes a regular file under a temporary name.
    fn stage(&mut self, target: &Target, name: &OsStr, attr: Attr) -> Result<(), Fault> {
        self.temporaries += 1;
        let temporary = self.marker.temporary(self.temporaries);
        let file = target.dir.create(&temporary)?;

        let copied = match self.contents.copy(&attr, &file) {
            Ok(copied) => copied,
            Err(fault) => {
                drop(file);
                self.discard(target, &temporary);
                return Err(fault);
            }
        };
        dest::begin_sync(&file);
        let staged = Staged { file, temporary, name: name.to_owned(), attr, bytes: copied.bytes };

        let Some(damage) = copied.damage else {
            self.staged.push(staged);
            return Ok(());
        };
        self.record::<()>(&target.path.join(name), Err(damage.into()));
        let temporary = staged.temporary.clone();
        self.publish_partial(target, staged).inspect_err(|_| self.discard(target, &temporary))
    }

    fn discard(&mut self, target: &Target, temporary: &OsStr) {
        self.record(
            &target.path.join(temporary),
            target.dir.remove(temporary).map_err(Fault::from),
        );
    }

    /// Gives the staged files their names.
    pub fn publish(&mut self, target: &Target) {
        for Staged { file, temporary, name, attr, bytes } in std::mem::take(&mut self.staged) {
            let path = target.path.join(&name);
            let named = dest::sync_and_close(file).and_then(|()| {
                self.apply_attributes(&target.dir, &temporary, &attr, &path);
                target.dir.rename(&temporary, &name)
            });

            if self.record(&path, named.map_err(Fault::from)).is_some() {
                self.tally.note_copied(bytes);
                self.note_name(&attr, path);
            } else {
                self.discard(target, &temporary);
            }
        }
    }

    /// Gives what is left of a file a name that neither the pool nor the destination uses, unless an
    /// earlier run has saved just the same.
    fn publish_partial(&mut self, target: &Target, staged: Staged) -> Result<(), Fault> {
        let Staged { file, temporary, name, bytes, .. } = staged;
        let (dir, ours) = (&target.dir, &temporary);
        dest::sync_and_close(file)?;

        for name in (1..).map(|attempt| partial_name(&name, attempt)) {
            if self.fs.entry(target.source, name.as_bytes()).is_ok() {
                continue;
            }
            if dir.stat(&name).is_none() {
                dir.rename(ours, &name)?;
                self.tally.note_partial(bytes);
                break;
            }
            let is_same = |theirs: File| contents::are_equal(&dir.open(ours)?, &theirs);
            if dir.open(&name).and_then(is_same).unwrap_or(false) {
                dir.remove(ours)?;
                break;
            }
        }
        Ok(())
    }

    /// Gives `name` in `dir` the attributes of the file at `path`, and notes what it could not.
    pub fn apply_attributes(&mut self, dir: &Dir, name: &OsStr, attr: &Attr, path: &Path) {
        let with_value = |key: Vec<u8>| self.fs.get_xattr(attr.ino, &key).map(|value| (key, value));
        let keys = self.fs.list_xattrs(attr.ino);
        let xattrs: Result<Xattrs, _> =
            keys.and_then(|keys| keys.into_iter().map(with_value).collect());
        let xattrs = self.record(path, xattrs.map_err(Fault::from)).unwrap_or_default();

        for (what, error) in attributes::apply(dir.as_fd(), name, attr, xattrs) {
            self.tally.note_dropped(what, error);
        }
    }
}
