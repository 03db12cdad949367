//! Walking the pool and writing its files elsewhere.
//!
//! Damage costs only the file or directory that it is in. A file that could not be read whole
//! never appears under its own name. Everything is made anew, relative to a directory handle,
//! so no name or link in the pool can lead a write out of the destination.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::{self, Xattrs};
use crate::cli::output::Progress;
use crate::daemon::Job;
use crate::failure::{Failure, Result};
use crate::fs::{self, Attr, Entry, Fs};
use crate::printable::show;

const CHUNK: u64 = 4 << 20;
/// The step in which `--partial` feels its way past damage.
const SMALL_CHUNK: u64 = 64 << 10;
const BATCH: usize = 1024;

#[derive(Default)]
pub struct Tally {
    pub files: usize,
    pub bytes: u64,
    /// Paths in the pool that could not be read.
    pub damaged: Vec<PathBuf>,
    /// Paths that the destination refused.
    pub not_written: Vec<(PathBuf, io::Error)>,
    /// For each kind of attribute: how many files lost it, and the first cause.
    pub attributes_dropped: BTreeMap<&'static str, (usize, Errno)>,
}

/// Which side of the copy failed.
enum Fault {
    Pool,
    Dest(io::Error),
}

impl From<fs::Error> for Fault {
    fn from(_: fs::Error) -> Fault {
        Fault::Pool
    }
}

impl From<Errno> for Fault {
    fn from(error: Errno) -> Fault {
        Fault::Dest(error.into())
    }
}

/// A directory that is being copied.
struct Level {
    attr: Attr,
    handle: OwnedFd,
    /// From the destination, and from the source directory.
    path: PathBuf,
    waiting: VecDeque<Entry>,
    cookie: u64,
}

impl Level {
    fn new(attr: Attr, handle: OwnedFd, path: PathBuf) -> Level {
        Level { attr, handle, path, waiting: VecDeque::new(), cookie: 0 }
    }

    fn next(&mut self, fs: &Fs) -> Result<Option<Entry>, fs::Error> {
        if self.waiting.is_empty() {
            // If a batch runs into damage, the entries before the damage can still be had.
            let read = |limit| fs.readdir(self.attr.ino, self.cookie, limit);
            self.waiting = read(BATCH).or_else(|_| read(1))?.into();
            self.cookie = self.waiting.back().map_or(self.cookie, |last| last.cookie);
        }
        Ok(self.waiting.pop_front())
    }
}

pub struct Copier<'a> {
    fs: &'a Fs,
    root: BorrowedFd<'a>,
    dest: &'a Path,
    /// The directory in the pool that becomes `dest`.
    source: PathBuf,
    keep_partial: bool,
    /// Where the first name of each file with several went.
    links: HashMap<u64, PathBuf>,
    progress: Progress,
    tally: Tally,
}

impl<'a> Copier<'a> {
    pub fn new(fs: &'a Fs, root: &'a File, dest: &'a Path, keep_partial: bool) -> Self {
        let (source, links, tally) = Default::default();
        Copier {
            fs,
            root: root.as_fd(),
            dest,
            source,
            keep_partial,
            links,
            progress: Progress::new(),
            tally,
        }
    }

    /// Copies the file at `inside`, or what is in the directory there.
    pub fn run(mut self, attr: &Attr, inside: &Path) -> Result<Tally> {
        if FileType::from_raw_mode(attr.mode) != FileType::Directory {
            let name = Path::new(inside.file_name().unwrap_or_default());
            self.source = inside.parent().unwrap_or(inside).to_owned();
            self.require_vacant(name.as_os_str())?;
            let copied = self.copy_leaf(self.root, name, attr);
            self.settle(name, copied)?;
            return Ok(self.tally);
        }
        self.source = inside.to_owned();
        let top = || {
            let handle =
                self.root.try_clone_to_owned().map_err(Failure::cannot("open", self.dest))?;
            Result::<Level>::Ok(Level::new(*attr, handle, PathBuf::new()))
        };
        let (mut preview, top) = (top()?, top()?);
        let was_empty = self.dest.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        while !was_empty && let Ok(Some(entry)) = preview.next(self.fs) {
            self.require_vacant(OsStr::from_bytes(&entry.name))?;
        }
        self.walk(top)?;
        if was_empty {
            let applied = self.apply_attributes(self.root, ".".as_ref(), attr);
            self.settle(Path::new(""), applied)?;
        }
        Ok(self.tally)
    }

    fn require_vacant(&self, name: &OsStr) -> Result<()> {
        let path = self.dest.join(name);
        if path.symlink_metadata().is_ok() {
            return Err(Failure::usage(format!("{} already exists", show(path)))
                .and("Nothing was copied. Extract into an empty directory."));
        }
        Ok(())
    }

    fn walk(&mut self, top: Level) -> Result<()> {
        let mut levels = vec![top];
        while let Some(mut level) = levels.pop() {
            let entry = level.next(self.fs);
            let Some(entry) = self.settle(&level.path, entry.map_err(Fault::from))?.flatten()
            else {
                // Last, since writing in a directory changes its time and needs its mode.
                if let (Some(parent), Some(name)) = (levels.last(), level.path.file_name()) {
                    let applied = self.apply_attributes(parent.handle.as_fd(), name, &level.attr);
                    self.settle(&level.path, applied)?;
                }
                continue;
            };
            let is_name =
                !matches!(&entry.name[..], b"" | b"." | b"..") && !entry.name.contains(&b'/');
            let is_loop = levels.iter().chain([&level]).any(|above| above.attr.ino == entry.ino);
            let path = level.path.join(OsString::from_vec(entry.name));
            let copied = match self.fs.getattr(entry.ino) {
                Ok(attr) if is_name && !is_loop => {
                    self.copy_entry(level.handle.as_fd(), &path, attr)
                }
                _ => Err(Fault::Pool),
            };
            let below = self.settle(&path, copied)?.flatten();
            levels.push(level);
            levels.extend(below);
        }
        Ok(())
    }

    /// Notes a fault and goes on, unless the destination can take nothing more.
    fn settle<T>(&mut self, path: &Path, outcome: Result<T, Fault>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(Fault::Pool) => self.tally.damaged.push(self.source.join(path)),
            Err(Fault::Dest(error)) => {
                let path = self.dest.join(path);
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS)
                ) {
                    return Err(
                        Failure::cannot("write", &path)(error).and("The copy is incomplete.")
                    );
                }
                self.tally.not_written.push((path, error));
            }
        }
        Ok(None)
    }

    /// Copies one entry of `dir`. A directory is only made, and handed back to be filled.
    fn copy_entry(
        &mut self,
        dir: BorrowedFd,
        path: &Path,
        attr: Attr,
    ) -> Result<Option<Level>, Fault> {
        if FileType::from_raw_mode(attr.mode) != FileType::Directory {
            return self.copy_leaf(dir, path, &attr).map(|()| None);
        }
        let name = path.file_name().unwrap_or_default();
        rustix::fs::mkdirat(dir, name, Mode::RWXU)?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = rustix::fs::openat(dir, name, flags, Mode::empty())?;
        Ok(Some(Level::new(attr, handle, path.to_owned())))
    }

    fn copy_leaf(&mut self, dir: BorrowedFd, path: &Path, attr: &Attr) -> Result<(), Fault> {
        let name = path.file_name().unwrap_or_default();
        if let Some(first) = self.links.get(&attr.ino.0) {
            match rustix::fs::linkat(self.root, first, dir, name, AtFlags::empty()) {
                Ok(()) => {
                    self.tally.files += 1;
                    return Ok(());
                }
                Err(error) => self.note_dropped("hard links", error),
            }
        }
        let private = Mode::RUSR | Mode::WUSR;
        match FileType::from_raw_mode(attr.mode) {
            FileType::RegularFile => self.copy_file(dir, name, attr)?,
            FileType::Symlink => {
                rustix::fs::symlinkat(&self.fs.readlink(attr.ino)?[..], dir, name)?
            }
            special => rustix::fs::mknodat(dir, name, special, private, attr.rdev.into())?,
        }
        self.tally.files += 1;
        if attr.nlink > 1 {
            self.links.insert(attr.ino.0, path.to_owned());
        }
        self.apply_attributes(dir, name, attr)
    }

    fn copy_file(&mut self, dir: BorrowedFd, name: &OsStr, attr: &Attr) -> Result<(), Fault> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?);
        let bytes_before = self.tally.bytes;
        let copied = self.copy_bytes(&file, attr);
        if matches!(copied, Err(Fault::Pool)) && self.keep_partial {
            let mut partial = name.to_owned();
            partial.push(".partial");
            if let Err(error) = rustix::fs::renameat_with(
                dir,
                name,
                dir,
                &partial,
                rustix::fs::RenameFlags::NOREPLACE,
            ) {
                self.note_dropped("readable part", error);
            } else {
                return copied;
            }
        }
        if copied.is_err() {
            self.tally.bytes = bytes_before;
            rustix::fs::unlinkat(dir, name, AtFlags::empty())?;
        }
        copied
    }

    /// Copies all but the holes.
    fn copy_bytes(&mut self, file: &File, attr: &Attr) -> Result<(), Fault> {
        file.set_len(attr.size).map_err(Fault::Dest)?;
        let mut outcome = Ok(());
        let mut offset = 0;
        while let Some(start) = self.fs.seek_data(attr.ino, offset)? {
            let end = self.fs.seek_hole(attr.ino, start)?.unwrap_or(attr.size);
            if end <= offset {
                return Err(Fault::Pool);
            }
            offset = start;
            let mut careful_until = 0;
            while offset < end {
                let step = if offset < careful_until { SMALL_CHUNK } else { CHUNK };
                let length = step.min(end - offset);
                match self.fs.read(attr.ino, offset, length as usize) {
                    Ok(bytes) if bytes.len() as u64 == length => {
                        file.write_all_at(&bytes, offset).map_err(Fault::Dest)?;
                        self.count_bytes(length);
                    }
                    _ if !self.keep_partial => return Err(Fault::Pool),
                    _ if step == CHUNK => {
                        careful_until = offset + length;
                        continue;
                    }
                    _ => outcome = Err(Fault::Pool),
                }
                offset += length;
            }
        }
        outcome
    }

    fn count_bytes(&mut self, bytes: u64) {
        self.tally.bytes += bytes;
        let space = self.fs.space();
        let total = space.total.saturating_sub(space.available);
        self.progress.show(Some(Job { name: "extract".into(), done: self.tally.bytes, total }));
    }

    fn apply_attributes(
        &mut self,
        dir: BorrowedFd,
        name: &OsStr,
        attr: &Attr,
    ) -> Result<(), Fault> {
        let with_value = |key: Vec<u8>| self.fs.get_xattr(attr.ino, &key).map(|value| (key, value));
        let xattrs: Result<Xattrs, _> = self
            .fs
            .list_xattrs(attr.ino)
            .and_then(|keys| keys.into_iter().map(with_value).collect());
        for (what, error) in
            attributes::apply(dir, name, attr, xattrs.as_ref().unwrap_or(&Vec::new()))
        {
            self.note_dropped(what, error);
        }
        Ok(xattrs.map(drop)?)
    }

    fn note_dropped(&mut self, what: &'static str, cause: Errno) {
        self.tally.attributes_dropped.entry(what).or_insert((0, cause)).0 += 1;
    }
}
