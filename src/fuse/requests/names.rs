//! The requests that look up, make, remove and rename the entries of directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fuser::{Errno, INodeNo, Owner, RenameFlags};

use super::dirsync::DirSync;
use super::reply::Result;
use crate::fs::{Fs, Ino, NewFile, Rename};
use crate::fuse::inodes::{Description, Inodes};
use crate::fuse::workers::Workers;

/// Each file that these handlers return is held until the kernel forgets it.
pub struct Names {
    fs: Arc<Fs>,
    inodes: Arc<Inodes>,
    dirsync: Arc<DirSync>,
    /// How many forgotten files a worker has yet to free. While there are any, one worker is at it.
    to_free: Arc<AtomicUsize>,
}

/// A file to be made, of the type in `mode`.
pub fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { umask, ..NewFile::new(mode, (owner.uid, owner.gid)) }
}

impl Names {
    pub fn new(fs: Arc<Fs>, inodes: Arc<Inodes>, dirsync: Arc<DirSync>) -> Names {
        Names { fs, inodes, dirsync, to_free: Arc::default() }
    }

    /// The kernel asks for `.` and `..` only to open a file handle. Then `parent` need not be a
    /// directory, nor be held, nor even exist.
    pub fn lookup(&self, parent: INodeNo, name: &OsStr) -> Result<Description> {
        let parent = Ino(parent.0);
        Ok(match name.as_bytes() {
            b"." => self.inodes.hold_by_number(parent)?,
            b".." => self.inodes.hold_by_number(self.fs.getattr(parent)?.parent())?,
            name => self.inodes.hold_and_describe(&self.inodes.lookup(parent, name)?),
        })
    }

    /// Freeing a deleted file may wait for the drives. The kernel sends any number of these requests
    /// without waiting for an answer, so those that no FUSE thread can be spared for share one worker.
    pub fn forget(&self, ino: INodeNo, lookups: u64, workers: &Arc<Workers>) {
        if let Some(_permit) = workers.permit_to_wait() {
            return self.fs.forget(Ino(ino.0), lookups);
        }

        let is_to_free = self.fs.forget_without_freeing(Ino(ino.0), lookups);
        if is_to_free && self.to_free.fetch_add(1, SeqCst) == 0 {
            let (fs, to_free) = (self.fs.clone(), self.to_free.clone());
            workers.hand_over(Box::new(move || {
                let mut files = 1;
                while files > 0 {
                    fs.reap_all();
                    files = to_free.fetch_sub(files, SeqCst) - files;
                }
            }));
        }
    }

    pub fn make(&self, parent: INodeNo, name: &OsStr, new: &NewFile) -> Result<Description> {
        let file = self.fs.create(Ino(parent.0), Some(name.as_bytes()), new)?;
        self.dirsync.commit(&[], &[(parent, name)])?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    /// Makes a file for `O_TMPFILE`. The filesystem holds a file without a name from the start.
    pub fn make_unnamed(&self, parent: INodeNo, new: &NewFile) -> Result<Description> {
        let file = self.fs.create(Ino(parent.0), None, new)?;
        let mut description = self.inodes.describe(&file);
        // The kernel expects one link, and takes it away itself.
        description.attr.nlink = 1;
        Ok(description)
    }

    pub fn link(&self, ino: INodeNo, parent: INodeNo, name: &OsStr) -> Result<Description> {
        let file = self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes())?;
        self.dirsync.commit(&[ino], &[(parent, name)])?;
        Ok(self.inodes.hold_and_describe(&file))
    }

    pub fn unlink(&self, parent: INodeNo, name: &OsStr) -> Result<()> {
        self.fs.remove(Ino(parent.0), name.as_bytes(), false)?;
        self.dirsync.commit(&[], &[(parent, name)])
    }

    pub fn rmdir(&self, parent: INodeNo, name: &OsStr) -> Result<()> {
        self.fs.remove(Ino(parent.0), name.as_bytes(), true)?;
        self.dirsync.commit(&[], &[(parent, name)])
    }

    /// `owner` is whose the whiteout is to be, if the flags ask for one.
    pub fn rename(
        &self,
        (parent, name): (INodeNo, &OsStr),
        (new_parent, new_name): (INodeNo, &OsStr),
        flags: RenameFlags,
        owner: Option<Owner>,
    ) -> Result<()> {
        let leaves_whiteout = flags.bits() & libc::RENAME_WHITEOUT != 0;
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE if !leaves_whiteout => Rename::Exchange,
            _ => return Err(Errno::EINVAL),
        };

        let from = (Ino(parent.0), name.as_bytes());
        let to = (Ino(new_parent.0), new_name.as_bytes());
        if leaves_whiteout {
            let owner = owner.ok_or(Errno::EINVAL)?;
            self.fs.rename_leaving_whiteout(from, to, how, (owner.uid, owner.gid))?;
        } else {
            self.fs.rename(from, to, how)?;
        }
        self.dirsync.commit(&[], &[(parent, name), (new_parent, new_name)])
    }
}
