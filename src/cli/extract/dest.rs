//! Directories and files of the destination, which may be any kind of filesystem.
//!
//! Everything is reached from a directory handle and no link is followed, so no name in the pool can
//! lead a write out of the destination.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

pub struct Dir(OwnedFd);

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether an error says only that the filesystem lacks a feature.
fn is_unsupported(error: Errno) -> bool {
    matches!(error, Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)
}

fn sync(file: impl AsFd) -> io::Result<()> {
    rustix::fs::fsync(file).or_else(|e| if is_unsupported(e) { Ok(()) } else { Err(e.into()) })
}

/// Begins to write a file back, so that the syncs of several files can share their wait.
pub fn begin_sync(file: &File) {
    // It is only a hint.
    _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// A network filesystem may not tell of a failed write until the file is synced or closed.
pub fn sync_and_close(file: File) -> io::Result<()> {
    sync(&file)?;
    // SAFETY: the descriptor was taken out of its owner, so nothing else uses or closes it.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Refuses a link, which whoever owns the directory may have put in the file's place.
pub fn set_mode(dir: BorrowedFd, name: &OsStr, mode: Mode) -> Result<(), Errno> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = rustix::fs::openat(dir, name, flags, Mode::empty())?;
    if FileType::from_raw_mode(rustix::fs::fstat(&file)?.st_mode) == FileType::Symlink {
        return Err(Errno::LOOP);
    }

    // Such a descriptor can be used only through /proc, which a rescue system may lack.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    match std::fs::symlink_metadata(&path) {
        Ok(_) => rustix::fs::chmod(path, mode),
        Err(_) => rustix::fs::chmodat(dir, name, mode, AtFlags::empty()),
    }
}

impl Dir {
    pub fn new(handle: File) -> Self {
        Self(handle.into())
    }

    pub fn stat(&self, name: &OsStr) -> Option<Stat> {
        rustix::fs::statat(self, name, AtFlags::SYMLINK_NOFOLLOW).ok()
    }

    pub fn make_dir(&self, name: &OsStr) -> io::Result<Dir> {
        rustix::fs::mkdirat(self, name, Mode::RWXU)?;
        self.open_dir(name)
    }

    /// Opens a directory to be filled. An earlier run may have given it a mode that forbids that.
    pub fn open_dir(&self, name: &OsStr) -> io::Result<Dir> {
        let mode = self.stat(name).map_or(Mode::RWXU, |stat| Mode::from_raw_mode(stat.st_mode));
        if !mode.contains(Mode::RWXU) {
            // If this fails and it matters, so does what follows.
            _ = set_mode(self.as_fd(), name, mode | Mode::RWXU);
        }

        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(Dir(rustix::fs::openat(self, name, flags, Mode::empty())?))
    }

    pub fn create(&self, name: &OsStr) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self, name, flags, PRIVATE)?.into())
    }

    pub fn open(&self, name: &OsStr) -> io::Result<File> {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self, name, flags, Mode::empty())?.into())
    }

    pub fn remove(&self, name: &OsStr) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(self, name, AtFlags::empty())?)
    }

    pub fn names(&self, wanted: impl Fn(&OsStr) -> bool) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(self)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            names.extend(wanted(name).then(|| name.to_owned()));
        }
        Ok(names)
    }

    /// Renames a file unless the new name is taken. SSHFS, NFS and others cannot do that in one step.
    pub fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()> {
        match rustix::fs::renameat_with(self, from, self, to, RenameFlags::NOREPLACE) {
            Err(error) if is_unsupported(error) => {}
            renamed => return Ok(renamed?),
        }
        match rustix::fs::statat(self, to, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) => Err(Errno::EXIST.into()),
            Err(Errno::NOENT) => Ok(rustix::fs::renameat(self, from, self, to)?),
            Err(error) => Err(error.into()),
        }
    }

    /// Makes its names durable. `syncfs` alone would not reach a FUSE filesystem.
    pub fn sync(&self) -> io::Result<()> {
        sync(self)
    }
}
